"""`resamples[names]`, and families whose outcomes have different hypotheses."""

import pickle
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, normal_resamples
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import train_test_split

import mtest
from mtest import MTestWarning, Resamples, SingleStep, StepDown
from mtest._engine.resamples import cache_of
from mtest._resources import storage
from mtest.plotting import plot_intervals, plot_volcano
from mtest.procedures._rescaling import pools_of
from mtest.statistics import MeanDifference

ARM = np.repeat(["a", "b", "c"], [60, 60, 20])
X = pd.DataFrame(np.random.default_rng(0).normal(size=(140, 12))).add_prefix("y")
X["y3"] += 1.5 * (ARM == "b")
X["y1"] -= 2.0 * (ARM == "c")
RAGGED = [("y3", "b - a"), ("y1", "c - a"), ("y5", "b - a"), ("y3", "c - a")]


def fit(X, **settings):
    settings = {"statistic": MeanDifference(control="a"), "n_resamples": 199} | settings
    return StepDown(random_state=0, **settings).fit(X, ARM)


@pytest.fixture(scope="module")
def whole():
    return fit(X).resamples_


@ignoring_cautions
@pytest.mark.parametrize("drawn", [{}, {"resampler": "permutation"}, {"statistic": "anova"}])
@pytest.mark.parametrize("flags", [{}, {"balance": True}])
def test_a_subfamily_equals_a_fit_of_its_columns(drawn, flags):
    chosen = ["y3", "y1", "y7"]
    taken = StepDown(**flags).fit(fit(X, **drawn).resamples_[chosen])
    pd.testing.assert_frame_equal(taken.summary(), fit(X[chosen], **drawn, **flags).summary())


@ignoring_cautions
@pytest.mark.parametrize(
    "name", ["StepDown", "SingleStep", "Augmentation", "EmpiricalBayes", "GeneralizedHolm"]
)
def test_every_procedure_takes_a_ragged_family(whole, name):
    sides = {"y1": "less", "y3": "greater", "y5": "two-sided"}
    test = getattr(mtest, name)(alternative=sides, gamma=0.1).fit(whole[RAGGED])
    assert set(test.decision_.rejected_names) == set(RAGGED[:2])
    assert test.get_feature_names_out().tolist() == ["y3", "y1"]
    t, p = test.statistics_, test.decision_.pvalues
    assert test.scores_.tolist() == [max(t[0], t[3]), -t[1], abs(t[2])]
    assert test.pvalues_.tolist() == [min(p[0], p[3]), p[1], p[2]]


def test_flags_intervals_and_plots_of_a_ragged_family(whole):
    sides = {"y1": "greater", "y3": "greater", "y5": "less"}
    test = StepDown(alternative=sides, balance=True, drop_inferior=True).fit(whole[RAGGED])
    assert test.decision_.rejected_names == RAGGED[:1]
    table = test.set_params(drop_inferior=False).summary()
    assert np.isinf(table["upper"]).tolist() == [True, True, False, True]
    assert len(plot_intervals(table).get_yticks()) == 4 + 3
    assert plot_volcano(test.decision_).lines


def test_pools_follow_the_names_and_a_short_one_is_never_alone(whole):
    family = cache_of(whole[RAGGED]).family
    assert pools_of(family, randomized=True).tolist() == [0, 1, 0, 1]
    # A bootstrap column that is balanced by its own tail rejects too often.
    alike = replace(family.observed, support=np.full(4, 50))
    assert not pools_of(replace(family, observed=alike), randomized=False).any()
    many = cache_of(whole[[name for name in whole.names if name[1] == "b - a"] + RAGGED[1:2]])
    alike = replace(many.family.observed, support=np.full(13, 50))
    assert not pools_of(replace(many.family, observed=alike), randomized=False).any()


@given(st.lists(st.integers(0, 23), min_size=1, unique=True))
def test_any_selection_keeps_its_own_columns(whole, positions):
    part = whole[whole.names[positions]]
    assert part.names.tolist() == whole.names[positions].tolist()
    np.testing.assert_array_equal(part.null_statistics, whole.null_statistics[:, positions])
    np.testing.assert_array_equal(part.statistics, whole.statistics[positions])
    family = cache_of(part).family
    assert family.outcomes[family.outcome_codes].tolist() == [name[0] for name in part.names]


def test_ways_to_choose(whole):
    both = [("y1", "b - a"), ("y1", "c - a")]
    table = SingleStep().fit(whole).summary()
    mask = pd.Series(table.index.get_level_values(0) == "y1", table.index)
    for selection in ("y1", ["y1"], both, set(both), mask, mask.to_numpy(), table.index[mask]):
        assert whole[selection].names.tolist() == both
    assert whole["y1", "c - a"].names.tolist() == both[1:]
    assert whole[[RAGGED[0], "y1"]].names.tolist() == [RAGGED[0], *both]
    numbered = Resamples([1, 2, 3], normal_resamples(3, 0, 0).null_statistics, names=[2, 0, 1])
    assert numbered[0].statistics.tolist() == [2]
    with pytest.raises(ValueError, match="another order"):
        whole[mask[::-1]]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        (["y1", "z"], "No hypothesis is named 'z'. The names are"),
        (("y1", "y2"), r"named \('y1', 'y2'\)"),
        (["y1", ("y1", "b - a")], "more than once"),
        ([], "at least one"),
        ([False] * 24, "at least one"),
        ([True, False], "mask of 2 for 24"),
        (0, "by position"),
        (slice(2), "by position"),
        ([["y1", "b - a"]], "as a tuple"),
    ],
)
def test_bad_selections(whole, selection, message):
    with pytest.raises(ValueError, match=message):
        whole[selection]


def test_it_is_no_sequence(whole):
    assert not (np.iterable(whole) or isinstance(whole, Iterable))
    assert not pd.api.types.is_list_like(whole)
    assert np.asarray(whole).shape == ()
    assert np.array([whole, whole]).shape == pd.Series([whole, whole]).shape == (2,)
    assert pd.DataFrame({"fit": whole}, index=[0]).iloc[0, 0] is whole
    for misuse in (list, train_test_split, lambda own: "y1" in own):
        with pytest.raises(TypeError):
            misuse(whole)


def test_warnings_are_kept_and_say_what_they_are_about():
    with pytest.warns(MTestWarning, match="Left out"):
        whole = fit(X.assign(flat=1.0)).resamples_
    words = " ".join(str(StepDown().fit(whole[["y1", "y2"]]["y1"]).decision_).split())
    assert words.count("whole family that these hypotheses were taken from: Left out") == 1
    assert words.count("whole family") == words.count("This is a subfamily") == 1
    assert "subfamily" not in str(StepDown().fit(whole[whole.names[::-1]]).decision_)
    with pytest.raises(ValueError, match=r"nothing to test.*flat.*constant"):
        whole["flat"]


def test_a_later_warning_is_still_given(rng):
    whole = StepDown(n_resamples=199, random_state=0).fit(rng.exponential(size=(40, 30)) - 1)
    with pytest.warns(MTestWarning, match="whole family.*skewed"):
        mtest.GeneralizedHolm().fit(whole.resamples_[["x1", "x2"]])


@pytest.mark.parametrize("route", ["file", "pickle", "scratch", "dask"])
def test_every_store_gives_the_same_table(whole, route, tmp_path, monkeypatch):
    part = whole[RAGGED]
    expected = StepDown(balance=True).fit(part)
    if route == "file":
        part.save(tmp_path / "part.npz")
        part = Resamples.load(tmp_path / "part.npz")
    elif route == "pickle":
        part = pickle.loads(pickle.dumps(expected)).resamples_
    elif route == "scratch":
        monkeypatch.setattr(storage, "memory_allowance", lambda: 1000)
        part = fit(X).resamples_[RAGGED]
        assert not cache_of(part).null.flags.owndata
    else:
        blocks = pytest.importorskip("dask.array").from_array(X.to_numpy(), chunks=(-1, 4))
        part = fit(blocks).resamples_[[(own.replace("y", "x"), rest) for own, rest in RAGGED]]
        assert not isinstance(part.null_statistics, np.ndarray)
    found = StepDown(balance=True).fit(part)
    np.testing.assert_allclose(found.summary().astype(float), expected.summary().astype(float))
    assert "This is a subfamily" in str(found.decision_)
