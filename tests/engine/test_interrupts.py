"""Ctrl-C stops a fit, and the threads that work for it."""

import signal
import sqlite3
import threading
import time
from contextlib import closing

import dask.array as da
import polars  # noqa: F401  (its signal handler makes waits without a timeout deaf to Ctrl-C)
import pytest

from mtest import StepDown
from mtest._arithmetic.moments.contrast_tile import ContrastTile
from mtest._engine import memory
from mtest._resources import parallel


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def wait_to_be_stopped():
    """Stand for a long batch, and return whether its thread was asked to stop."""
    stop = parallel._stop.get()
    for _ in range(3000):
        if stop.asked:
            break
        time.sleep(0.01)
    return stop.asked


@pytest.mark.parametrize("kind", ["tiles", "batches", "dask"])
def test_no_thread_begins_a_batch_after_ctrl_c(kind, rng, monkeypatch):
    first, stopped, ended = threading.Lock(), [], threading.Event()

    def fill(self, draws, out):
        if first.acquire(blocking=False):
            press_ctrl_c()
        stopped.append(wait_to_be_stopped())
        assert stopped[-1]
        ended.set()

    monkeypatch.setattr(ContrastTile, "fill", fill)
    X = rng.normal(size=(20, 2 if kind == "batches" else 2048))
    X = da.from_array(X, chunks=(-1, 1024)) if kind == "dask" else X
    with pytest.raises(KeyboardInterrupt):
        StepDown(n_resamples=9999, n_jobs=2).fit(X)
    assert ended.wait(60)
    time.sleep(0.2)  # in which a thread that went on would begin many more
    assert stopped in ([True], [True, True])


def test_an_error_in_one_thread_stops_the_other():
    begun = threading.Event()
    done = []

    def work(item):
        if item:
            begun.wait(60)
            raise ZeroDivisionError
        parallel.thread_map(batch, range(100), 1)

    def batch(number):
        begun.set()
        done.append(number)
        wait_to_be_stopped()

    with pytest.raises(ZeroDivisionError):
        parallel.thread_map(work, [0, 1], 2)
    assert done == [0]


def test_ctrl_c_ends_the_wait_for_another_fits_draws(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(memory.joblib, "hash", lambda *_, **__: "key")
    (tmp_path / "mtest-locks").mkdir()
    test, locked, tries = StepDown(random_state=0, memory=tmp_path), memory._locked, []

    def counted(connection):
        tries.append(locked(connection))
        if len(tries) == 2:
            press_ctrl_c()
        return tries[-1]

    monkeypatch.setattr(memory, "_locked", counted)
    with closing(sqlite3.connect(tmp_path / "mtest-locks" / "key")) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(KeyboardInterrupt):
            test.fit(rng.normal(size=(100, 2)))
    assert not any(tries)
    assert test.fit(rng.normal(size=(100, 2))).null_statistics_.shape == (1999, 2)
