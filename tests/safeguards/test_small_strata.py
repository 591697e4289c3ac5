"""Resampling within strata of which some, or all, are small."""

import warnings

import dask.array as da
import numpy as np
import pytest
from helpers import ignoring_cautions, planned_draws
from scipy import sparse

from mtest import Estimates, MTestWarning, StepDown
from mtest.resampling import Bootstrap, Subsampling
from mtest.statistics import FunctionStatistic

#: Thirty strata of two rows, and one of 200.
STRATA = np.repeat(np.arange(31), [2] * 30 + [200])
PAIRED = STRATA < 30


def trial(rng, n_strata, n_treated, n_controls, between=0):
    size = n_treated + n_controls
    strata, place = np.divmod(np.arange(n_strata * size), size)
    X = rng.normal(size=(len(strata), 5)) + between * rng.normal(size=(n_strata, 5))[strata]
    return X, place < n_treated, strata


def variance_of_mean(X, strata):
    """Return the textbook variance of a mean under proportional stratified sampling."""
    cells = [X[strata == stratum] for stratum in np.unique(strata)]
    return sum(len(cell) * cell.var(axis=0, ddof=1) for cell in cells) / len(X) ** 2


def drawn_variance(X, *y, **design):
    """Return the variance of the resampled estimates."""
    settings = {"resampler": design.pop("resampler", "bootstrap"), "n_resamples": 3999}
    test = StepDown(studentize=False, random_state=0, **settings).fit(X, *y, **design)
    scale = test.statistics_ / test.summary()["estimate"].to_numpy()
    return test.null_statistics_.var(axis=0) / scale**2


@ignoring_cautions
@pytest.mark.parametrize("resampler", [Bootstrap(), Bootstrap(buckets=100)])
@pytest.mark.parametrize("n_treated", [2, 3, 5])
def test_a_small_arm_in_each_stratum_keeps_its_variance(rng, n_treated, resampler):
    X, y, strata = trial(rng, 10, n_treated, 120)
    expected = variance_of_mean(X[y], strata[y]) + variance_of_mean(X[~y], strata[~y])
    found = drawn_variance(X, y, strata=strata, resampler=resampler)
    np.testing.assert_allclose(found, expected, rtol=0.08)


@ignoring_cautions
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, da.from_array])
def test_small_strata_with_a_large_spread_keep_their_variance(rng, kind):
    X = rng.normal(size=(260, 5)) * np.where(PAIRED, 10, 1)[:, None]
    found = drawn_variance(kind(X), strata=STRATA)
    np.testing.assert_allclose(found, variance_of_mean(X, STRATA), rtol=0.08)


@ignoring_cautions
@pytest.mark.parametrize("cause", ["weights", "clusters"])
def test_the_draws_of_a_survey_agree_with_its_standard_error(rng, cause):
    design = {"strata": STRATA, "weights": np.where(PAIRED, 10, 1)}
    if cause == "clusters":
        groups = np.repeat(np.arange(260), np.where(PAIRED, 20, 1))
        design = {"strata": STRATA[groups], "groups": groups}
    X = rng.normal(size=(len(design["strata"]), 5))
    errors = StepDown(n_resamples=99).fit(X, **design).summary()["se"]
    np.testing.assert_allclose(drawn_variance(X, **design), errors**2, rtol=0.08)


def mean_difference(X, y):
    return X[y].mean(axis=0) - X[~y].mean(axis=0)


def leaves_one_out(test, *data, **design):
    return "leaving one out" in repr(test.fit(*data, **design).resamples_)


@ignoring_cautions
def test_every_kind_of_estimate_leaves_one_out(rng):
    test = StepDown(n_resamples=99, random_state=0, nan_policy="omit")
    X, spread = rng.normal(size=(260, 5)), np.where(PAIRED, 10, 1)
    assert not leaves_one_out(test, X, strata=STRATA)
    assert leaves_one_out(test, X, rng.normal(size=260) * spread, strata=STRATA)
    assert leaves_one_out(test, X, strata=STRATA, by=PAIRED)
    holes = ~PAIRED[:, None] & (rng.random(X.shape) < 0.9)
    assert leaves_one_out(test, np.where(holes, np.nan, X), strata=STRATA)
    assert leaves_one_out(test, X * spread[:, None] * 1e150, strata=STRATA)
    influence = X * spread[:, None]
    estimates = Estimates(np.zeros(5), influence=influence - influence.mean(axis=0))
    assert leaves_one_out(test, estimates, strata=STRATA)
    X, y, strata = trial(rng, 30, 2, 20)
    test.set_params(statistic=FunctionStatistic(mean_difference))
    assert leaves_one_out(test, X, y, strata=strata)


@ignoring_cautions
def test_each_cell_keeps_its_size_and_lacks_a_unit(rng):
    X, y, strata = trial(rng, 30, 3, 20)
    counts = planned_draws(StepDown(random_state=0), X, y, strata=strata).counts
    treated = counts[:, y].reshape(-1, 30, 3)
    assert (treated.sum(axis=2) == 3).all() and (treated.min(axis=2) == 0).all()
    assert (counts[:, ~y].reshape(-1, 30, 20).sum(axis=2) == 20).all()
    np.testing.assert_allclose(treated.mean(axis=(0, 1)), 1, atol=0.02)


@ignoring_cautions
def test_a_small_stratum_that_does_not_matter_changes_nothing(rng):
    strata = np.repeat([0, 1, 2], [2, 200, 200])
    X = np.column_stack([rng.normal(size=(402, 3)), strata, np.ones(402)])
    assert not leaves_one_out(StepDown(n_resamples=99), X, strata=strata)


@ignoring_cautions
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("strata", [STRATA, np.arange(990) // 33])
def test_subsets_are_not_tilted_towards_some_strata(rng, strata, center):
    X = rng.normal(size=(len(strata), 5)) + strata[:, None] / 7
    test = StepDown(resampler=Subsampling(center=center), random_state=0)
    test.fit(X - X.mean(axis=0), strata=strata)
    assert "across strata" in repr(test.resamples_)
    assert abs(np.median(test.null_statistics_)) < 0.15


@ignoring_cautions
def test_centred_subsets_vary_in_a_small_arm(rng):
    X, y, strata = trial(rng, 30, 2, 20)
    test = StepDown(resampler=Subsampling(center=True), random_state=0).fit(X, y, strata=strata)
    assert test.null_statistics_.std() == pytest.approx(1, abs=0.15)


@ignoring_cautions
@pytest.mark.parametrize("center", [False, True])
def test_subsets_stay_within_strata_that_can_keep_their_shares(rng, center):
    X, y, strata = trial(rng, 4, 50, 50, between=3)
    test = StepDown(resampler=Subsampling(40, center=center), n_resamples=99)
    counts = planned_draws(test, X, y, strata=strata).counts
    assert (counts.reshape(99, 8, 50).sum(axis=2) == 5).all()


def cautions(test, *data, **design):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        test.fit(*data, **design)
    return " ".join(str(own.message) for own in caught)


def test_few_differences_within_the_strata_are_warned_of(rng):
    X, y, strata = trial(rng, 5, 2, 2, between=3)
    words = cautions(StepDown(random_state=0), X, y, strata=strata)
    assert "about 10 degrees of freedom" in words and "resampler='permutation'" in words
    shuffled = StepDown(resampler="permutation", random_state=0)
    assert "strata hold too few" not in cautions(shuffled, X, y, strata=strata)
    words = cautions(StepDown(random_state=0), X, strata=np.arange(20) // 2)
    assert "about 10 degrees of freedom" in words and "Leave out strata=" in words


@pytest.mark.parametrize(("n_strata", "size", "between"), [(20, 2, 3), (2, 8, 0)])
def test_many_strata_or_alike_ones_are_not(rng, n_strata, size, between):
    X, y, strata = trial(rng, n_strata, size, size, between)
    assert "strata hold too few" not in cautions(StepDown(random_state=0), X, y, strata=strata)
