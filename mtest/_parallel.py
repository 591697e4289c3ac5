"""Threads over tiles, with BLAS held to one thread each."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count, effective_n_jobs
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SingleThreadedBlas:
    """BLAS's thread limit is process-wide: the first user sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _blas().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


_single_threaded_blas = _SingleThreadedBlas()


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
    with _single_threaded_blas.held():
        if min(n_threads, len(items)) <= 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(function, items))


def slices(length: int, step: int) -> list[slice]:
    """Cut range(length) into runs of `step`."""
    step = max(1, step)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
