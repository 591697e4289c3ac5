"""Sharing one set of draws between fits, through joblib's `Memory`."""

import inspect
import pickle
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path
from pickle import PicklingError
from typing import Any, TypeAlias

import joblib
import numpy as np
from joblib.externals.loky.backend.reduction import dumps
from sklearn.utils.validation import check_memory

from mtest._common.messages import warn
from mtest._engine.cache import Cache
from mtest._engine.fill import probe
from mtest._input.foreign import is_dask
from mtest._resources.storage import copied
from mtest._version import __version__
from mtest.resampling._base import Resampler
from mtest.resampling._plan import DrawRequest

MemoryLike: TypeAlias = str | Path | joblib.Memory | None
#: In seconds. Ctrl-C goes unnoticed while SQLite waits, so it waits only briefly at a time.
_WAIT = 0.2
_STORE_FAILURES = OSError, sqlite3.Error


def remembered(
    memory: MemoryLike, request: DrawRequest, resampler: Resampler, draw: Callable[[], Cache]
) -> Cache:
    """Return ``draw()``, or what an earlier call with the same data, settings and seed gave."""
    if is_dask(request.table.values):
        raise ValueError(
            "memory cannot be used with a Dask array: it would gather the cache. Set memory=None."
        )
    key = joblib.hash([_key(request, resampler), _source_digest()])
    fresh, draw_began = [], False

    def draw_state() -> dict[str, Any]:
        nonlocal draw_began
        draw_began = True
        fresh.append(draw())
        return fresh[0].to_state()

    try:
        state = _through(memory, key, draw_state)
    except _STORE_FAILURES as failure:
        if draw_began and not fresh:  # it is the fit that failed
            raise
        warn(
            f"The resamples could not be stored in memory={memory!r}, which may be full or "
            f"read-only: {failure}. This fit is complete, but the next one will draw them again. "
            "Make room there, choose another folder, or set memory=None."
        )
        return fresh[0] if fresh else draw()
    if fresh:
        return fresh[0]
    # Copied, since the store may be cleared while the fit lives on.
    observed = {name: np.array(array) for name, array in state["family"]["observed"].items()}
    family = state["family"] | {"observed": observed}
    return Cache.from_state(state | {"family": family, "null": copied(state["null"])})


def _through(memory: MemoryLike, key: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return what is stored under a key, or else make and store it."""
    store = check_memory(str(memory) if isinstance(memory, Path) else memory)
    if not isinstance(store, joblib.Memory) or store.location is None:
        return store.cache(_stored, ignore=["make"])(key, make)
    # Mapped, so that a large cache is never whole in memory. Only the constructor can set that.
    options = {"compress": store.compress} if store.compress else {"mmap_mode": "r"}
    options |= {"backend": store.backend, "backend_options": store.backend_options}
    cached = joblib.Memory(store.location, verbose=0, **options).cache(_stored, ignore=["make"])
    with _exclusive(store.location, key):
        # joblib only warns if it cannot write, and then fails to read what it has not written.
        shelved = cached.call_and_shelve(key, make)
        try:
            return shelved.get()
        except KeyError:
            shelved.clear()  # a half-written file would keep the folder full
            raise OSError("the file could not be written or read back") from None


def _stored(key: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    return make()


def key_if_any(request: DrawRequest, resampler: Resampler) -> str | None:
    """Return a digest of all that decides the draws, unless some of that cannot be read."""
    if is_dask(request.table.values):
        return None
    try:
        return _key(request, resampler)
    except Exception:  # a user's function may hold anything, and sharing is not worth a failed fit
        return None


def _key(request: DrawRequest, resampler: Resampler) -> str:
    table, covariates = request.table, request.design.covariates
    # A copy, without the cached properties.
    design = replace(request.design, covariates=covariates and replace(covariates))
    of_table = {field.name: getattr(table, field.name) for field in fields(table)}
    # joblib would take the names one by one, which is slower than hashing the values.
    of_table |= {"names": pickle.dumps(table.names.tolist()), "index": None}
    parts: list[object] = [of_table, design]
    parts.append(vars(request) | dict.fromkeys(("table", "design", "statistic")))
    for component in (request.statistic, resampler):
        settings = component.get_params(deep=False)
        code = {name: _code_of(value) for name, value in settings.items() if callable(value)}
        parts += [type(component).__qualname__, settings | code]
        if code:
            # What a function does can change with code and state that no digest reaches.
            parts.append(probe(request, resampler))
    return joblib.hash(parts, "sha1", coerce_mmap=True)


def _code_of(function: Callable[..., Any]) -> list[object]:
    """Describe a function with the whole of its module, since it is pickled only by its name."""
    try:
        parts: list[object] = [bytes(dumps(function))]
    except (PicklingError, TypeError) as error:
        raise ValueError(
            f"memory cannot recognise {function!r} again, since it cannot be pickled ({error}). "
            "Set memory=None."
        ) from error
    while isinstance(function, partial):
        function = function.func
    module = inspect.getmodule(function) or inspect.getmodule(type(function))
    if module is not None and module.__name__ != "__main__":  # which is pickled by value
        with suppress(OSError, TypeError):
            parts.append(Path(inspect.getfile(module)).read_bytes())
    return parts


@cache
def _source_digest() -> str:
    """Return a digest of mtest's source: its version number does not change with every edit."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return joblib.hash([__version__, *(file.read_bytes() for file in files)])


@contextmanager
def _exclusive(location: str, key: str) -> Iterator[None]:
    """Make a second worker wait for the first one's draws instead of repeating them.

    SQLite is the standard library's one portable file lock, and a crash releases it.
    """
    folder = Path(location).expanduser() / "mtest-locks"
    folder.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / key, timeout=_WAIT)) as connection:
        while not _locked(connection):
            pass
        yield


def _locked(connection: sqlite3.Connection) -> bool:
    """Try to take the lock."""
    try:
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
            raise
        return False
    return True
