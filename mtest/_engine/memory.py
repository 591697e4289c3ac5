"""Sharing one set of draws between fits, through joblib's `Memory`."""

import inspect
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import joblib
from joblib.externals.loky.backend.reduction import dumps
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_memory

from mtest._engine.resamples import Resamples
from mtest._input.table import is_dask
from mtest._version import __version__
from mtest.resampling._base import Resampler
from mtest.resampling._plan import DrawRequest

MemoryLike: TypeAlias = str | Path | joblib.Memory | None
_LONGEST_WAIT = 7 * 24 * 3600


def remembered(
    memory: MemoryLike, request: DrawRequest, resampler: Resampler, draw: Callable[[], Resamples]
) -> Resamples:
    """Return ``draw()``, or what an earlier call with the same data, settings and seed gave."""
    if is_dask(request.table.values):
        raise ValueError("memory cannot be used with a Dask array: it would gather the cache.")
    store = check_memory(str(memory) if isinstance(memory, Path) else memory)
    table, covariates = request.table, request.design.covariates
    # A copy, without the cached properties.
    design = replace(request.design, covariates=covariates and replace(covariates))
    parts = (table.values, table.names.tolist(), table.index is None, design)
    settings = (
        request.n_resamples,
        request.seed,
        request.studentize,
        request.dtype,
        request.automatic,
        __version__,
    )
    key = joblib.hash(
        (parts, settings, _fingerprint(request.statistic), _fingerprint(resampler)),
        coerce_mmap=True,
    )
    with _exclusive(getattr(store, "location", None), key):
        return store.cache(_draw_resamples, ignore=["draw"])(key, draw)


def _draw_resamples(key: str, draw: Callable[[], Resamples]) -> Resamples:
    return draw()


def _fingerprint(component: BaseEstimator) -> object:
    """Describe a statistic or resampler, with its functions by content and not just by name."""
    described = {}
    for name, value in component.get_params(deep=False).items():
        described[name] = value
        if callable(value):
            described[name] = [bytes(dumps(value))]
            with suppress(OSError, TypeError):
                described[name].append(inspect.getsource(value))
    return type(component).__qualname__, described


@contextmanager
def _exclusive(location: str | None, key: str) -> Iterator[None]:
    """Make a second worker wait for the first one's draws instead of repeating them.

    SQLite is the standard library's one portable file lock, and a crash releases it.
    """
    if location is None:
        yield
        return
    folder = Path(location).expanduser() / "mtest-locks"
    folder.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / key, timeout=_LONGEST_WAIT)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        yield
