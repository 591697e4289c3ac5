"""Threads over tiles, with BLAS held to one thread each."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from joblib import cpu_count, effective_n_jobs
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

#: In seconds: how often a waiting thread looks up.
_POLL = 0.1
#: In seconds: how long stopped threads get to finish.
_GRACE = 1.0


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
    blas_threads = min((pool.num_threads for pool in _blas().lib_controllers), default=0)
    return blas_threads or cpu_count()


class Stop:
    """Asks the threads that share some work to give it up at their next item."""

    def __init__(self, outer: "Stop | None" = None) -> None:
        self._outer = outer
        self._asked = False

    def ask(self) -> None:
        self._asked = True

    @property
    def asked(self) -> bool:
        """Whether this work is given up, or the work that it is a part of."""
        return self._asked or (self._outer is not None and self._outer.asked)

    def run(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Call a function so that every `thread_map` inside it heeds this."""
        token = _stop.set(self)
        try:
            stop_if_asked()
            return function(*arguments)
        finally:
            _stop.reset(token)


_stop: ContextVar[Stop | None] = ContextVar("stop", default=None)


def stop_if_asked() -> None:
    """End this thread's work if nobody waits for it any more."""
    stop = _stop.get()
    if stop is not None and stop.asked:
        raise CancelledError


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    """Apply `function` to the items, keeping their order. Ctrl-C or an error stops all threads."""
    with _single_threaded_blas() as holds_limit:
        if min(n_threads, len(items)) <= 1:
            results = []
            for item in items:
                stop_if_asked()
                results.append(function(item))
            return results
        stop = Stop(_stop.get())
        futures: list[Future[Result]] = []
        pool = ThreadPoolExecutor(
            n_threads, initializer=_limit_this_thread if holds_limit else None
        )
        try:
            futures.extend(pool.submit(stop.run, function, item) for item in items)
            # In short waits: on Windows, or once polars is imported, Ctrl-C does not end one.
            while (state := wait(futures, _POLL, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()  # raises what its thread raised
            return [future.result() for future in futures]
        except BaseException:
            stop.ask()
            pool.shutdown(wait=False, cancel_futures=True)
            # An item that takes longer ends on its own, and its result is dropped.
            wait([future for future in futures if future.running()], _GRACE)
            raise
        finally:
            pool.shutdown(wait=not stop.asked)


def interruptibly(work: Callable[[], Result]) -> Result:
    """Run compiled code, or a long wait, in another thread, so that Ctrl-C need not wait for it."""
    if threading.current_thread() is not threading.main_thread():
        return work()  # no signal arrives here
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    while not wait([future], timeout=_POLL).done:
        pass
    return future.result()


def slices(length: int, step: int) -> list[slice]:
    """Cut range(length) into runs of `step`."""
    step = max(1, step)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
