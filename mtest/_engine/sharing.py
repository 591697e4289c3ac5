"""Sharing draws between the clones of one estimator, as a search makes them.

A search clones its estimator once, and then clones that copy for each candidate and fold. So the
first clone *owns* a store, and the clones that descend from it only borrow it, by a weak reference.
When the search ends and drops its copy, the store goes too, whichever fitted clones live on.
"""

import random
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from mtest._resources.storage import memory_allowance

Result = TypeVar("Result")


class Store:
    """Results by key, up to a total size."""

    def __init__(self) -> None:
        #: Each result with its size in bytes.
        self._held: dict[Hashable, tuple[Any, int]] = {}
        self._key_locks: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()
        self._lock = threading.Lock()
        self._chooser = random.Random(0)

    def once(
        self, key: Hashable, work: Callable[[], Result], size_of: Callable[[Result], int]
    ) -> Result:
        """Return what is held under `key`, or else ``work()``. Threads wait for the first one."""
        with self._lock:
            key_lock = self._key_locks.setdefault(key, threading.Lock())
        with key_lock:
            if (held := self._held.get(key)) is not None:
                return held[0]
            result = work()
            with self._lock:
                self._admit(key, result, size_of(result))
            return result

    def _admit(self, key: Hashable, result: object, size: int) -> None:
        # Half, since a balanced decision keeps a second matrix beside each set of draws.
        room = memory_allowance() // 2 - size
        if room < 0:
            return
        while sum(held_size for _, held_size in self._held.values()) > room:
            # Not the oldest: a search visits its folds in a circle, and would need that one next.
            del self._held[self._chooser.choice(list(self._held))]
        self._held[key] = result, size


class Share:
    """One estimator's link to a store."""

    def __init__(self, parent: "Share | None") -> None:
        """Borrow the parent's store if that is still there, and otherwise own a new one."""
        store = parent and parent._link()
        self._owned = None if store else Store()
        self._link: weakref.ref[Store] = weakref.ref(store or self._owned)  # type: ignore[arg-type]

    @property
    def borrowed(self) -> Store | None:
        """The store for a fit. An owner has none: it would be the only one to read its draws."""
        return None if self._owned else self._link()
