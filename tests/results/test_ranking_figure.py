"""The figure of ranks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mtest import Estimates, GeneralizedHolm
from mtest.plotting import plot_ranking
from mtest.statistics import MeanDifference


def ranking_of(names, alpha=0.05):
    values = pd.Series(np.arange(len(names)) * 2.0, names)
    pairs = Estimates(values, se=np.ones(len(names))).compare(contrasts="pairwise")
    return GeneralizedHolm().fit(pairs).ranking(alpha=alpha)


def test_each_bar_spans_its_items_ranks_beside_its_name():
    table = ranking_of(["$a_$", "<b>", "c", "d", "e"], alpha=0.1)
    ax = plot_ranking(table)
    ax.figure.canvas.draw()  # "$a_$" is not valid mathtext, so typesetting it would fail
    names = [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]
    name_at = dict(zip(ax.get_yticks(), names, strict=True))
    drawn = {
        name_at[start[1]]: [round(start[0]), round(end[0]), bars.get_label() == "could be best"]
        for bars in ax.collections
        for start, end in bars.get_segments()
    }
    assert drawn == table[["best_rank", "worst_rank", "could_be_best"]].T.to_dict("list")
    assert ax.yaxis_inverted()
    assert "90%" in ax.get_title()


def test_a_hundred_names_are_shown_only_where_they_fit():
    table = ranking_of([f"model {own}" for own in range(100)])
    ax = plot_ranking(table)
    labels = ax.get_yticklabels()
    assert len(labels) == 100
    assert labels[0].get_size() <= 72 * ax.bbox.height / ax.figure.dpi / 100
    small = plt.subplots(figsize=(4, 3))[1]
    assert plot_ranking(table, ax=small) is small
    assert not small.get_yticklabels()


def test_subgroups_get_headings_even_if_the_rows_are_mixed(rng):
    arm, sex = rng.choice(list("abc"), 200), rng.choice(["f", "m"], 200)
    test = GeneralizedHolm(statistic=MeanDifference(contrasts="pairwise"))
    table = test.fit(rng.normal(size=(200, 1)), arm, by=sex).ranking()
    ax = plot_ranking(table.sort_values("rank", kind="stable"))
    texts = np.array([own.get_text() for own in ax.get_yticklabels()])[np.argsort(ax.get_yticks())]
    items = table.index.get_level_values("item")
    assert texts.tolist() == ["x0, f", *items[:3], "x0, m", *items[3:]]


def test_other_things_are_refused():
    table = ranking_of(list("abc"))
    with pytest.raises(ValueError, match=r"table from ranking\(\)"):
        plot_ranking(table[["estimate"]])
    with pytest.raises(ValueError, match="no rows"):
        plot_ranking(table.iloc[:0])


def test_a_bar_that_reaches_first_place_in_vain_is_explained():
    values = pd.Series([3.2, 0, -0.1, *-np.linspace(0.2, 1, 7)], list("abcdefghij"))
    pairs = Estimates(values, se=np.full(10, 0.7)).compare(contrasts="pairwise")
    tables = [
        GeneralizedHolm().fit(pairs).ranking(alpha=own) for own in np.geomspace(1e-4, 0.3, 40)
    ]
    puzzling = [((own["best_rank"] == 1) & ~own["could_be_best"]).any() for own in tables]
    assert [
        ("although best_rank is 1" in " ".join(repr(own).split())) for own in tables
    ] == puzzling
    for expected in (True, False):
        ax = plot_ranking(tables[puzzling.index(expected)])
        assert any("can reach rank 1" in own.get_text() for own in ax.texts) == expected
