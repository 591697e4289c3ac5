"""What mtest assumes of the libraries around it."""

import errno
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from functools import partial
from types import SimpleNamespace

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import threadpoolctl
from dask.base import tokenize
from distributed import Client, LocalCluster
from helpers import DATA, assert_same_results, ignoring_cautions, peak_memory
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_validate

from mtest import MTestWarning, Resamples, StepDown, Studentizer, make_pipeline
from mtest._engine import memory
from mtest._resources import machine, storage
from mtest.control import _subsets
from mtest.resampling import BlockBootstrap, Gaussian
from mtest.statistics import FunctionStatistic, Mean, MeanDifference

pytestmark = ignoring_cautions
N = 60
Y = (np.arange(N) + 1) % 2


@pytest.fixture
def X(rng):
    return pd.DataFrame(rng.normal(size=(N, 4)) + np.outer(Y, [2, 0, 2, 0])).add_prefix("c")


def step_down(**options):
    return StepDown(**{"n_resamples": 99, "random_state": 0} | options)


USER_MODULE = """
from functools import partial
from shift import SHIFT
def helper(X): return X.mean(axis=0) + {helper} + SHIFT
def function(X, factor=1): return helper(X) * factor
class Callable:
    def __call__(self, X): return function(X)
KINDS = [function, partial(function, factor=2), Callable()]
"""
USER_SCRIPT = """
import numpy as np, mtest, user
X = np.random.default_rng(0).normal(size=(200, 3))
for function in user.KINDS:
    statistic = mtest.statistics.FunctionStatistic(function)
    test = mtest.StepDown(statistic=statistic, n_resamples=39, random_state=0, memory="store")
    print(test.fit(X).decision_.n_rejected)
"""


def test_memory_notices_edits_to_what_a_function_calls(tmp_path):
    def rejections(helper, shift):
        (tmp_path / "user.py").write_text(USER_MODULE.format(helper=helper))
        (tmp_path / "shift.py").write_text(f"SHIFT = {shift}")
        command = [sys.executable, "-B", "-c", USER_SCRIPT]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout.split()

    assert rejections(5, 0) == ["3"] * 3
    assert rejections(0, 0) == ["0"] * 3
    assert rejections(0, 5) == ["3"] * 3


def test_memory_keeps_the_draws_of_other_code_apart(X, tmp_path, monkeypatch):
    for code in ("one", "one", "another"):
        monkeypatch.setattr(memory, "_source_digest", lambda code=code: code)
        step_down(memory=tmp_path).fit(X)
    assert len(list(tmp_path.rglob("output.pkl"))) == 2


def no_room(*arguments, **options):
    raise OSError(errno.ENOSPC, "No space left on device")


def half_written(value, file, **options):
    file.write(b"half")
    no_room()


@pytest.mark.filterwarnings("ignore:Unable to cache")
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("step", ["resamples", "lock"])
def test_a_full_memory_folder_loses_no_fit(step, compress, X, tmp_path, monkeypatch):
    expected = step_down().fit(X, Y).summary()
    test = step_down(memory=joblib.Memory(tmp_path, compress=compress, verbose=0))
    with monkeypatch.context() as full:
        if step == "lock":
            full.setattr(memory.sqlite3, "connect", no_room)
        else:
            full.setattr(joblib.numpy_pickle, "dump", half_written)
        with pytest.warns(MTestWarning, match="could not be stored in memory="):
            pd.testing.assert_frame_equal(test.fit(X, Y).summary(), expected)
    assert not list(tmp_path.rglob("output.pkl*"))
    pd.testing.assert_frame_equal(test.fit(X, Y).summary(), expected)
    assert len(list(tmp_path.rglob("output.pkl"))) == 1


def test_a_failure_of_the_fit_is_not_blamed_on_the_memory_folder(X, tmp_path, monkeypatch):
    monkeypatch.setattr("mtest.procedures._resampled.fill_cache", no_room)
    with pytest.raises(OSError, match="No space"):
        step_down(memory=tmp_path).fit(X, Y)


@pytest.mark.parametrize("compress", [False, True])
def test_a_memory_hit_outlives_its_store(compress, X, tmp_path):
    store = joblib.Memory(tmp_path, compress=compress, verbose=0)
    first, again = (step_down(memory=store).fit(X, Y) for _ in range(2))
    store.clear(warn=False)
    pd.testing.assert_frame_equal(again.summary(), first.summary())
    assert b"memmap" not in pickle.dumps(again.resamples_)


def test_a_memory_hit_on_a_large_cache_goes_to_a_scratch_file(rng, tmp_path, monkeypatch):
    X, test = (
        rng.normal(size=(10, 6000)),
        step_down(memory=tmp_path, n_resamples=999, k=2, balance=False),
    )
    test.fit(X)
    monkeypatch.setattr(storage, "memory_allowance", lambda: 10**6)
    assert peak_memory(lambda: test.fit(X)) < 999 * 6000 * 8 / 2


def test_drawn_resamples_are_compared_in_full(rng):
    X, null = rng.normal(size=(20, 2000)), np.zeros(2000)
    drawn = step_down(statistic=Mean(null)).fit(X).resamples_
    step_down(statistic=Mean(null.tolist())).fit(drawn)
    with pytest.raises(ValueError, match="cannot be honoured"):
        step_down(statistic=Mean(null + (np.arange(2000) == 1000))).fit(drawn)
    cov = np.eye(40)
    drawn = step_down(resampler=Gaussian(cov)).fit(X[:, :40]).resamples_
    cov[20, 20] = 2
    with pytest.raises(ValueError, match="cannot be honoured"):
        step_down(resampler=Gaussian(cov)).fit(drawn)


def test_functions_are_compared_by_what_they_hold(X):
    def shifted(shift):
        return FunctionStatistic(partial(lambda X, factor: (X.mean() + shift) * factor, factor=2))

    drawn = step_down(statistic=shifted(1)).fit(X).resamples_
    step_down(statistic=shifted(1)).fit(drawn)
    with pytest.raises(ValueError, match="cannot be honoured"):
        step_down(statistic=shifted(2)).fit(drawn)


class Unprintable:
    __slots__ = ()

    def __repr__(self):
        raise RuntimeError


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (np.timedelta64(1, "D"), np.timedelta64(2, "D")),
        (np.array([1, 2], "m8[D]"), np.array([1, 3], "m8[D]")),
        (pd.Series(pd.to_timedelta([1], "h")).dt.as_unit("s"), pd.Series([1.5])),
        (np.array("a"), np.array("b")),
        (10**400, 10**401),
        (Unprintable(), None),
    ],
    ids=["time", "times", "series", "0-d", "huge", "unprintable"],
)
def test_a_function_may_hold_anything(one, other, X):
    def holding(value):
        return FunctionStatistic(lambda X: X.mean() + (value is X))

    drawn = step_down(statistic=holding(one), n_resamples=19).fit(X).resamples_
    step_down(statistic=holding(one)).fit(drawn)
    with pytest.raises(ValueError, match="cannot be honoured"):
        step_down(statistic=holding(other)).fit(drawn)


def test_how_estimators_are_printed_does_not_matter(X):
    drawn = step_down(resampler=BlockBootstrap(block_length=2)).fit(X).resamples_
    with sklearn.config_context(print_changed_only=False):
        step_down(resampler=BlockBootstrap(block_length=2)).fit(drawn)
        step_down(statistic=MeanDifference()).fit(Resamples.load(DATA / "resamples_v1.npz"))


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        pd.Series,
        pl.Series,
        pa.array,
        lambda own: pd.Series(own, dtype=pd.ArrowDtype(pa.decimal128(5, 1))),
    ],
)
def test_decimals_are_numbers(wrap, X):
    dose, age = np.arange(N) * 7 % N / 2, np.arange(N) % 4 / 2
    y, covariates = (wrap([Decimal(f"{value:.1f}") for value in own]) for own in (dose, age))
    assert_same_results(step_down().fit(X, y), step_down().fit(X, dose))
    assert_same_results(
        step_down().fit(X, Y, covariates=covariates), step_down().fit(X, Y, covariates=age)
    )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda own: pa.array(own).dictionary_encode(),
        lambda own: pa.table({"y": pa.array(own).dictionary_encode()}),
        lambda own: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(own).dictionary_encode())),
        lambda own: pl.Series(own, dtype=pl.Categorical),
    ],
)
def test_encoded_labels_are_sorted_categories(wrap, X):
    labels, sites = np.array(["a", "b"])[Y].tolist(), [str(own % 15) for own in range(N)]
    found = step_down(alternative="greater").fit(X, wrap(labels), covariates=wrap(sites))
    assert_same_results(
        found, step_down(alternative="greater").fit(X, Y, covariates=pd.Categorical(sites))
    )
    assert found.decision_.rejected_names == ["c0", "c2"]


def test_a_dask_frame_is_checked_as_a_pandas_one(X):
    spread = partial(dd.from_pandas, npartitions=3, sort=False)
    test = step_down().fit(spread(X), spread(pd.Series(Y)))
    assert test.decision_.rejected_names == ["c0", "c2"]
    assert test.transform(spread(X)).shape == (N, 2)
    with pytest.raises(ValueError, match="looks like an ID"):
        test.fit(spread(X.assign(id=np.arange(N))))
    with pytest.raises(ValueError, match="another order"):
        test.fit(spread(X), pd.Series(Y)[::-1])


def test_a_dask_array_chunked_by_rows_stays_in_blocks(X):
    test = step_down().fit(da.from_array(X.to_numpy(), chunks=(15, -1)), Y)
    assert test.null_statistics_.numblocks == (1, 4)
    assert_same_results(test, step_down().fit(X, Y))


def test_transform_keeps_the_mask(X):
    masked = np.ma.masked_greater(X.to_numpy(), 3)
    test = step_down(nan_policy="omit").fit(masked, Y)
    kept = test.transform(masked)
    np.testing.assert_array_equal(kept.mask, masked.mask[:, [0, 2]])
    assert test.inverse_transform(kept).mask.sum() == kept.mask.sum() > 0
    np.testing.assert_array_equal(
        test.set_output(transform="pandas").transform(masked).isna(), kept.mask
    )


def test_every_way_into_a_pipeline_checks_the_rows(X):
    pipe = make_pipeline(Studentizer(), step_down(), KMeans(2))
    for method in (pipe.fit_predict, pipe.fit(X, Y).score):
        with pytest.raises(ValueError, match="another order"):
            method(X, pd.Series(Y)[::-1])
    pipe.fit_predict(X, Y)
    assert pipe.decide().rejected_names == ["c0", "c2"]


def blas_threads():
    return {
        own["num_threads"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"
    }


def test_blas_gets_its_threads_back_and_stays_under_the_users_control(rng):
    X, before = rng.normal(size=(40, 600)), blas_threads()

    def limited():
        with threadpoolctl.threadpool_limits(1):
            return blas_threads()

    with ThreadPoolExecutor(2) as pool:
        step_down().fit(da.from_array(X, chunks=(-1, 50)))
        list(pool.map(lambda width: step_down().fit(X[:, :width]), [50, 600] * 6))
        assert blas_threads() == before
        step_down().fit(X)
        assert pool.submit(limited).result() == {1}
    assert blas_threads() == before


def test_saving_keeps_a_files_mode(X, tmp_path):
    (path := tmp_path / "file").touch(mode=0o600)
    step_down().fit(X).resamples_.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_full_scratch_folder_is_not_a_damaged_file(monkeypatch):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(storage, "memory_allowance", lambda: 1000)
    monkeypatch.setattr(os, "posix_fallocate", over_quota, raising=False)
    with pytest.raises(OSError, match=r"scratch folder: Disk quota exceeded.*TMPDIR"):
        Resamples.load(DATA / "resamples_v1.npz")


class InScratchFile(StepDown):
    def fit(self, X, y=None):
        allowance, storage.memory_allowance = storage.memory_allowance, lambda: 1000
        try:
            return super().fit(X, y)
        finally:
            storage.memory_allowance = allowance


def test_a_fit_in_a_scratch_file_crosses_processes(X):
    fits = cross_validate(
        InScratchFile(random_state=0), X, Y, cv=2, n_jobs=2, return_estimator=True
    )
    assert fits["estimator"][0].decision_.rejected_names == ["c0", "c2"]
    sent = InScratchFile(random_state=0).fit(X, Y)
    assert joblib.Parallel(2)([joblib.delayed(getattr)(sent, "decision_")])[0].n_rejected == 2


def test_a_pickle_outlives_its_cluster(X, tmp_path):
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        test = step_down().fit(da.from_array(X.to_numpy(), chunks=(-1, 2)), Y)
        stored = pickle.dumps((test, test.decide(k=2)))
    again, decision = pickle.loads(stored)
    assert_same_results(again, expected := step_down().fit(X, Y), k=2)
    np.testing.assert_array_equal(decision.adjusted_pvalues, expected.decide(k=2).adjusted_pvalues)
    for use in (
        lambda: test.decide(k=3).to_frame(),
        lambda: test.resamples_.save(tmp_path / "file"),
        *(partial(pickle.dumps, own) for own in (test, test.resamples_, test.decision_)),
    ):
        with pytest.raises(RuntimeError, match=r"cluster.*save"):
            use()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("7:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_nested_memory_limits(own, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("12345\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"3:cpu,cpuacct:/\n{own}\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    assert machine.memory_limit() == 12345


def test_a_scratch_folder_in_memory_counts_as_memory(X, tmp_path, monkeypatch):
    (tmp_path / "mounts").write_text(f"disk / ext4 rw 0 0\ntmpfs {tmp_path} tmpfs rw 0 0\n")
    monkeypatch.setattr(machine, "_MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr(storage, "memory_allowance", lambda: 1000)
    monkeypatch.setattr(storage, "memory_limit", lambda: 4000)
    step_down().fit(X)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(MemoryError, match="tmpfs"):
        step_down().fit(X)


@pytest.mark.parametrize(
    ("status", "message", "x", "best", "outcome"),
    [
        (1, "Time limit", [1, 1, 0], False, [True, True, False]),
        (1, "Time limit", [1, 1, 0], True, _subsets.WorkLimitError),
        (1, "Time limit", None, False, _subsets.WorkLimitError),
        (2, "The problem is infeasible.", None, False, None),
        (2, "Model error", None, False, RuntimeError),
        (4, "Solve error", None, True, RuntimeError),
    ],
)
def test_what_each_solver_status_means(status, message, x, best, outcome, monkeypatch):
    result = SimpleNamespace(status=status, message=message, x=x and np.array(x))
    monkeypatch.setattr(_subsets, "milp", lambda *_, **__: result)
    solve = partial(
        _subsets.SubsetSearch()._solve, np.array([[True, True, False]]), np.array([2]), 2, 1, best
    )
    if isinstance(outcome, type):
        with pytest.raises(outcome) as caught:
            solve()
        assert caught.type is outcome
    else:
        np.testing.assert_equal(solve(), outcome)


def test_the_solver_does_not_hold_up_an_interrupt(monkeypatch):
    released = threading.Event()

    def stuck(*_, **__):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(20)

    monkeypatch.setattr(_subsets, "milp", stuck)
    with pytest.raises(KeyboardInterrupt):
        _subsets.SubsetSearch()._solve(np.ones((1, 3), dtype=bool), np.array([2]), 2, 1, True)
    released.set()


def test_an_index_that_a_conversion_made_up_is_not_compared(X):
    X = X.sort_values("c1")
    y, age = Y[X.index], np.sin(np.arange(N))
    found = step_down().fit(X, pa.array(y), covariates=pl.DataFrame({"age": age}))
    assert_same_results(found, step_down().fit(X, y, covariates=age))
    step_down().fit(X, pa.table({"y": y}))


@pytest.mark.parametrize("kind", [pa.Table, pa.RecordBatch])
@pytest.mark.parametrize("indexed", [False, True])
def test_arrow_tables_in_selectors_and_pipelines(kind, indexed, X):
    table = kind.from_pandas(X.set_axis(np.arange(N) ** 2) if indexed else X)
    np.testing.assert_array_equal(step_down().fit_transform(table, Y), X[["c0", "c2"]])
    pipe = make_pipeline(Studentizer(), step_down()).fit(table, Y)
    assert pipe.decide().rejected_names == ["c0", "c2"]
    assert pipe.transform(table).shape == (N, 2)


def test_a_column_transformer_with_repeated_names(X):
    twice = make_column_transformer(
        (Studentizer(), ["c0"]), ("passthrough", ["c0", "c1"]), verbose_feature_names_out=False
    )
    assert make_pipeline(twice, step_down()).fit(X, Y).decide().rejected_names == ["x0", "x1"]


def test_dask_takes_a_fit_as_more_than_its_parameters(X):
    one, other = (StepDown(n_resamples=99, random_state=0).fit(own) for own in (X, X + 1))
    assert tokenize(one) != tokenize(other)
    passed_on, _ = dask.compute(one, dask.delayed(0))
    np.testing.assert_array_equal(passed_on.statistics_, one.statistics_)
