"""Threads over tiles, with BLAS held to one thread each."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from joblib import cpu_count, effective_n_jobs
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_limit_owner = threading.Lock()


@contextmanager
def _single_threaded_blas() -> Iterator[bool]:
    """Hold BLAS to one thread, unless another thread of ours does; yield whether this one does.

    The limit is mostly process-wide, and only the thread that set it can lift it.
    """
    if not _limit_owner.acquire(blocking=False):
        yield False
        return
    try:
        with _blas().limit(limits=1):
            yield True
    finally:
        _limit_owner.release()


def _limit_this_thread() -> None:
    """Set the limit that MKL and OpenMP keep for each thread, and which ends with it."""
    for pool in _blas().lib_controllers:
        if pool.internal_api == "mkl" or getattr(pool, "threading_layer", None) == "openmp":
            pool.set_num_threads(1)


def count_threads(n_jobs: int | None) -> int:
    """Resolve `n_jobs`; None takes over the threads that BLAS would have used.

    joblib and Dask lower that number in their workers, so nested use does not oversubscribe.
    """
    if n_jobs is not None:
        return effective_n_jobs(n_jobs)
    return min((pool.num_threads for pool in _blas().lib_controllers), default=0) or cpu_count()


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    """Apply `function` to the items, keeping their order."""
    with _single_threaded_blas() as owner:
        if min(n_threads, len(items)) <= 1:
            return [function(item) for item in items]
        start = _limit_this_thread if owner else None
        with ThreadPoolExecutor(n_threads, initializer=start) as pool:
            return list(pool.map(function, items))


def interruptibly(work: Callable[[], Result]) -> Result:
    """Run compiled code in another thread, so that Ctrl-C need not wait for it."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()


def slices(length: int, step: int) -> list[slice]:
    """Cut range(length) into runs of `step`."""
    step = max(1, step)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
