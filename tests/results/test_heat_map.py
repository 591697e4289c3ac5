"""The heat map shows each pair's estimate in its place, and marks just the rejections."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions

from mtest import GeneralizedHolm
from mtest.plotting import plot_heatmap
from mtest.statistics import Mean

pytestmark = ignoring_cautions


def decided(statistic, *data, **design):
    return GeneralizedHolm(statistic=statistic).fit(*data, **design).decision_


def shown(ax):
    rows, columns = (
        [own.get_text() for own in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis)
    )
    return pd.DataFrame(ax.images[0].get_array().filled(np.nan), rows, columns)


def test_correlations_keep_their_order_and_stars_mark_rejections(rng):
    X = pd.DataFrame(rng.normal(size=(80, 3)), columns=["b", "$a$", "c"])
    X["c"] += X["b"]
    ax = plot_heatmap(pickle.loads(pickle.dumps(decided("correlation", X))))
    np.testing.assert_allclose(shown(ax), X.corr().mask(np.eye(3, dtype=bool)))
    assert shown(ax).index.tolist() == ["b", r"\$a\$", "c"]
    assert {own.get_position() for own in ax.texts if "*" in own.get_text()} == {(0, 2), (2, 0)}


def test_two_large_tables_get_a_rectangle_with_dots(rng):
    X = rng.normal(size=(80, 20))
    ax = plot_heatmap(decided("correlation", X, X[:, [7, 3]] + rng.normal(size=(80, 2))))
    assert shown(ax).shape == (20, 2)
    assert ax.collections[0].get_offsets().tolist() == [[1, 3], [0, 7]]


def test_differences_are_row_minus_column_from_the_largest_down(rng):
    X = pd.DataFrame(rng.normal([1, 3, 2], size=(40, 3)), columns=list("abc"))
    table = shown(plot_heatmap(decided(Mean(contrasts="pairwise"), X)))
    assert table.index.tolist() == table.columns.tolist() == ["b", "c", "a"]
    assert table.loc["a", "b"] == -table.loc["b", "a"] == pytest.approx((X["a"] - X["b"]).mean())


def test_one_subgroup_is_chosen_by_name(rng):
    X, by = rng.normal(size=(60, 3)), np.repeat(["north", "south"], 30)
    decision = decided("correlation", X, by=by)
    table = shown(plot_heatmap(decision, subgroup="south"))
    assert table.loc["x0", "x2"] == pytest.approx(np.corrcoef(X[30:].T)[0, 2])
    for choice, words in (
        ({}, "Choose it with subgroup=, from 'north'"),
        ({"subgroup": "east"}, "must be one of 'north'"),
        ({"outcome": "x0"}, "leave outcome= out"),
    ):
        with pytest.raises(ValueError, match=words):
            plot_heatmap(decision, **choice)


def test_a_family_without_pairs_is_told_what_to_fit(rng):
    with pytest.raises(ValueError, match="contrasts='pairwise'"):
        plot_heatmap(decided("mean", rng.normal(size=(20, 3))))
