"""Sharing one set of draws between fits, through joblib's `Memory`."""

import inspect
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
from joblib.externals.loky.backend.reduction import dumps
from sklearn.utils.validation import check_memory

from mtest._input.table import is_dask
from mtest._version import __version__
from mtest.resampling._base import Resampler
from mtest.resampling._plan import Study
from mtest.resampling._resamples import Resamples

_LONGEST_WAIT = 7 * 24 * 3600


def remembered(
    memory: Any, study: Study, resampler: Resampler, draw: Callable[[], Resamples]
) -> Resamples:
    """Return ``draw()``, or what an earlier call with the same data, settings and seed gave."""
    if is_dask(study.table.values):
        raise ValueError("memory cannot be used with a Dask array: it would gather the cache.")
    memory = check_memory(str(memory) if isinstance(memory, Path) else memory)
    design, table = replace(study.design), study.table  # a copy, without the cached properties
    parts = (table.values, table.names.tolist(), table.index is None, design)
    settings = (study.n_resamples, study.seed, study.studentize, study.dtype, __version__)
    key = joblib.hash(
        (parts, settings, _fingerprint(study.statistic), _fingerprint(resampler)), coerce_mmap=True
    )
    with _exclusive(getattr(memory, "location", None), key):
        return memory.cache(_draw_resamples, ignore=["draw"])(key, draw)


def _draw_resamples(key: str, draw: Callable[[], Resamples]) -> Resamples:
    return draw()


def _fingerprint(component: Any) -> Any:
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
def _exclusive(location: Any, key: str) -> Iterator[None]:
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
