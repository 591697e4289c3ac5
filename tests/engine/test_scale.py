"""Threads, tiles, disk and Dask change where the work is done, and never the result."""

import gc
import mmap
import tempfile

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import threadpoolctl
from distributed import Client, LocalCluster
from helpers import assert_same_results, ignoring_cautions, peak_memory

from mtest import EmpiricalBayes, Resamples, StepDown
from mtest._resources import storage
from mtest._resources.parallel import thread_map
from mtest.control._dask_matrix import DaskMatrix
from mtest.statistics import FunctionStatistic

pytestmark = ignoring_cautions


@pytest.fixture
def X(rng):
    return rng.normal(0.7 * (np.arange(2100) % 10 == 0), 1, (40, 2100))


def fit(X, y=None, **options):
    return StepDown(n_resamples=99, random_state=0, **options).fit(X, y)


@pytest.mark.parametrize(
    "resampler", ["bootstrap", "permutation", "subsampling", "wild", "block", "gaussian"]
)
def test_threads_and_tiles(resampler, X):
    y = np.arange(40) % 2
    expected = fit(X, y, resampler=resampler, n_jobs=1)
    with sklearn.config_context(working_memory=1):
        small_tiles = fit(X, y, resampler=resampler, n_jobs=3)
        assert_same_results(small_tiles, expected, k=3)
    for test in (small_tiles, fit(X, y, resampler=resampler, n_jobs=2)):
        np.testing.assert_allclose(test.null_statistics_, expected.null_statistics_, atol=1e-10)
    assert len(np.unique(expected.null_statistics_[:, 0])) == 99


def test_blas_is_held_to_one_thread_and_then_released():
    def blas_threads(_=None):
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    before = blas_threads()
    assert all(inside <= {1} for inside in thread_map(blas_threads, range(4), 2))
    assert blas_threads() == before


def test_float32_cache(X):
    single, double = fit(X, dtype="float32"), fit(X)
    np.testing.assert_array_equal(
        single.null_statistics_, double.null_statistics_.astype("float32")
    )
    assert_same_results(single, double, gamma=0.1)
    exact = fit(0.1 * np.arange(1, 7)[:, None], dtype="float32", resampler="sign_flip")
    assert exact.decision_.pvalues[0] == 2 / 64


@pytest.mark.parametrize("rho", [0, 0.9])
def test_peak_memory(rho, rng):
    X = np.sqrt(1 - rho) * rng.normal(size=(20, 12_000)) + np.sqrt(rho) * rng.normal(size=(20, 1))
    X[:, :1200] += 2

    def work():
        test = StepDown(n_resamples=999, random_state=0, n_jobs=2).fit(X)
        test.decide(k=10).to_frame(), test.decide(gamma=0.1).to_frame()

    assert peak_memory(work) < 1.3 * 999 * 12_000 * 8


def test_a_large_cache_goes_to_a_scratch_file_that_leaves_no_trace(X, tmp_path, monkeypatch):
    expected = fit(X)
    expected_ranked = fit(X, prepivot=True, k=100).decision_.adjusted_pvalues
    np.save(tmp_path / "X.npy", X)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(storage, "memory_allowance", lambda: 1000)
    with sklearn.config_context(working_memory=0.5):  # so that the file takes several buffers
        test = fit(np.load(tmp_path / "X.npy", mmap_mode="r"))
        ranked = StepDown(prepivot=True, k=100).fit(test.resamples_)
    np.testing.assert_array_equal(ranked.decision_.adjusted_pvalues, expected_ranked)
    assert isinstance(test.resamples_._cache.null.base.base.obj, mmap.mmap)
    assert_same_results(test, expected, gamma=0.1)
    del test, ranked
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **options) as local, Client(local) as client:
        yield client


def test_dask_array(cluster, X, tmp_path):
    y = np.arange(40) % 2
    X = X[:, :600] * (1 + 2 * y)[:, None]
    X[:, 5] = 1
    spread, local = fit(da.from_array(X, chunks=(15, 250)), y), fit(X, y)
    assert isinstance(spread.null_statistics_, da.Array)
    for settings in ({"k": 1}, {"k": 3}, {"gamma": 0.1}):
        frames = (test.decide(**settings).to_frame() for test in (spread, local))
        pd.testing.assert_frame_equal(*frames)
    pd.testing.assert_frame_equal(spread.confidence_intervals(), local.confidence_intervals())
    assert spread.max_false_positives(range(300)) == local.max_false_positives(range(300))
    for other in (StepDown(prepivot=True, k=20), EmpiricalBayes(gamma=0.1, random_state=0)):
        results = [
            other.fit(test.resamples_).decision_.adjusted_pvalues for test in (spread, local)
        ]
        np.testing.assert_array_equal(*results)
    spread.resamples_.save(tmp_path / "cache")
    loaded = Resamples.load(tmp_path / "cache")
    np.testing.assert_allclose(loaded.null_statistics, local.null_statistics_, atol=1e-10)


def test_only_tails_leave_the_dask_workers(cluster, rng, monkeypatch):
    X, received, apply = rng.normal(np.arange(8000) % 40 == 0, 1, (40, 8000)), [], DaskMatrix.apply

    def counted(*arguments):
        results = apply(*arguments)
        received.extend(
            np.asarray(own[0] if isinstance(own, tuple) else own).size for own in results
        )
        return results

    monkeypatch.setattr(DaskMatrix, "apply", counted)
    test = fit(da.from_array(X, chunks=(-1, 2000)))
    assert test.decide(k=10).n_rejected > 100 < test.decide(gamma=0.1).n_rejected
    assert 0 < sum(received) < 0.1 * 99 * 8000
    assert all(cluster.has_what().values())


def test_function_statistic_on_the_dask_backend(cluster, X):
    statistic = FunctionStatistic(lambda X: np.median(X, axis=0))
    before = sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())
    with joblib.parallel_config(backend="dask"):
        spread = fit(X[:, :20], statistic=statistic, n_jobs=-1)
    assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
    local = fit(X[:, :20], statistic=statistic)
    np.testing.assert_array_equal(spread.null_statistics_, local.null_statistics_)
