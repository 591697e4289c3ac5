"""A NaN among the draws never counts for a rejection, whatever route it takes."""

import pickle

import numpy as np
import pytest
from helpers import ignoring_cautions, peak_memory

from mtest import Resamples, StepDown
from mtest._arithmetic.moments.contrast_tile import ContrastTile
from mtest._engine import cache
from mtest.resampling import ParametricBootstrap
from mtest.statistics import FunctionStatistic

pytestmark = ignoring_cautions


@pytest.fixture
def X(rng):
    return rng.normal(size=(60, 3))


@pytest.mark.parametrize("route", ["array", "memory", "dask"])
def test_a_fault_in_the_engine(route, X, monkeypatch, tmp_path):
    def spoilt(tile, draws, out):
        fill(tile, draws, out)
        out[-1, 1] = np.nan

    fill = ContrastTile.fill
    monkeypatch.setattr(ContrastTile, "fill", spoilt)
    if route == "dask":
        X = pytest.importorskip("dask.array").from_array(X)
    memory = tmp_path if route == "memory" else None
    with pytest.raises(ValueError, match="resamples of 'x1' are NaN"):
        StepDown(n_resamples=99, random_state=0, memory=memory).fit(X)


def test_a_users_function(X):
    def means(sample):
        return sample.mean(axis=0) * [1, 1 if np.array_equal(sample, X) else np.nan, 1]

    with pytest.raises(ValueError, match=r"NaN.*'x1'"):
        StepDown(statistic=FunctionStatistic(means), n_resamples=99).fit(X)


def test_a_users_sampler(X):
    def sampler(X, rng):
        return rng.normal(size=X.shape) * [1, np.nan, 1]

    with pytest.raises(ValueError, match="NaN"):
        StepDown(resampler=ParametricBootstrap(sampler), n_resamples=99).fit(X)


@pytest.mark.parametrize("make", [Resamples, Resamples.from_estimates])
def test_arrays(make, X):
    X[5, 1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        make([0.1, 0.2, 0.3], X)


def test_what_was_stored(X, tmp_path):
    test = StepDown(n_resamples=99, random_state=0).fit(X)
    test.resamples_._cache.null[5, 1] = np.nan
    for stored in (test, test.resamples_):
        with pytest.raises(ValueError, match=r"'x1' are NaN.*fit the data again"):
            pickle.loads(pickle.dumps(stored))
    test.resamples_.save(tmp_path / "study.npz")
    with pytest.raises(ValueError, match="NaN"):
        Resamples.load(tmp_path / "study.npz")


def test_a_hypothesis_that_is_left_out_does_no_harm(X):
    X[:, 1] = 1.0
    test = StepDown(n_resamples=99, random_state=0).fit(X)
    expected = test.decision_.adjusted_pvalues
    test.resamples_._cache.null[:, 1] = np.nan
    again = StepDown().fit(pickle.loads(pickle.dumps(test.resamples_)))
    np.testing.assert_array_equal(again.decision_.adjusted_pvalues, expected)
    assert not again.resamples_.null_statistics[:, 1].any()


def test_the_search_for_nan_holds_only_a_few_rows_of_a_wide_cache(monkeypatch):
    null = np.zeros((200, 20_000))
    null[0, 3] = null[-1, 7] = np.nan
    monkeypatch.setattr(cache, "_PIECE", 2 * null.shape[1])
    assert np.flatnonzero(cache._columns_with_nan(null)).tolist() == [3, 7]
    assert peak_memory(lambda: cache._columns_with_nan(null)) < 5 * null[0].nbytes
