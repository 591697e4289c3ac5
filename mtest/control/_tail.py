"""The largest entries of each resample, which are all that a k-max needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, isqrt

import numpy as np

from mtest._common.typing import Array
from mtest.control._matrix import Matrix

#: A cache of up to this many entries is simply sorted, row by row.
SMALL = 2**18
MIN_DEPTH = 8
#: A tail holds at most this share of the columns, which keeps it under a tenth of the cache.
MAX_SHARE = 1 / 16
#: A later tail starts this early, since one step looks a little to both sides of its rank.
_LOOK_BACK = 64
_REMEMBERED_ENTRIES = 2**19
#: Up to this share of the rows, reading them whole is cheaper than deepening the tail.
_FEW_ROWS = 0.1
#: Shorter runs than this slow down the elementwise maximum.
_FEWEST_GROUPS = 256


@dataclass(frozen=True)
class _Tail:
    """Each resample's largest entries among the ranks from `origin` on, in falling order."""

    origin: int
    values: Array
    ranks: Array

    def kth(self, start: int, k: int) -> Array | None:
        """Return the k-max, NaN in a few rows that are too short, or None if many are."""
        depth = self.values.shape[1]
        if k > depth:
            return None
        # The answer cannot lie among the first k - 1, so those only need counting.
        wanted = k - (self.ranks[:, : k - 1] >= start).sum(axis=1, dtype=np.int32)
        for stop in (k + 3 * int(wanted.max()) // 2 + 8, depth):
            seen = (self.ranks[:, k - 1 : stop] >= start).cumsum(axis=1, dtype=np.int32)
            short = seen[:, -1] < wanted
            if not short.any() or (stop >= depth and short.mean() < _FEW_ROWS):
                found = (seen >= wanted[:, None]).argmax(axis=1)
                return np.where(short, np.nan, self.values[np.arange(len(found)), k - 1 + found])
        return None

    def argmax(self, start: int) -> Array | None:
        """Return the maximum's rank, one below `start` in a few short rows, or None if many are."""
        found = self.ranks[np.arange(len(self.ranks)), (self.ranks >= start).argmax(axis=1)]
        return found if (found < start).mean() < _FEW_ROWS else None

    def leaders(self, start: int, k: int, rows: Array) -> Array | None:
        kept = self.ranks[rows] >= start
        seen = kept.cumsum(axis=1, dtype=np.int32)
        if (seen[:, -1] < k).any():
            return None
        return self.values[rows][kept & (seen <= k)].reshape(len(rows), k)


class Tails:
    """Order statistics of each resample over the ranks from some start on.

    One pass extracts a tail, which is kept, and deepened when a question needs more. A question
    too deep for any tail is answered from the matrix, a few rows at a time.
    """

    def __init__(self, matrix: Matrix, orient: Callable[[Array], Array], ranks: Array) -> None:
        self._matrix, self._orient, self._ranks = matrix, orient, ranks
        self._size = int(ranks.max()) + 1
        self.n_full_scans = 0
        self._tails: dict[str, _Tail] = {}
        self._remembered: dict[tuple[int, int], Array] = {}

    def kth(self, start: int, k: int) -> Array:
        """Return each resample's k-max over the ranks from `start` on."""
        n_resamples = self._matrix.shape[0]
        if k > self._size - start:
            return np.full(n_resamples, -np.inf)
        answer = self._remembered.get((start, k))
        if answer is None:
            answer = self._from_tail(start, k, lambda tail: tail.kth(start, k))
            k_max = partial(self.scan, start, k, partial(np.min, axis=1))
            if answer is None:
                answer = k_max()
                self.n_full_scans += 1
            elif len(short := np.flatnonzero(np.isnan(answer))):
                answer[short] = k_max(short)
            if len(self._remembered) * n_resamples > _REMEMBERED_ENTRIES:
                self._remembered = {}
            self._remembered[start, k] = answer
        return answer

    def leaders(self, start: int, k: int, rows: Array) -> Array:
        """Return the k largest entries of some resamples (all, if fewer remain), unordered."""
        k = min(k, self._size - start)
        answer = self._from_tail(start, k, lambda tail: tail.leaders(start, k, rows))
        return self.scan(start, k, np.array, rows) if answer is None else answer

    def scan(
        self, start: int, k: int, summarise: Callable[[Array], Array], rows: Array | None = None
    ) -> Array:
        """Summarise each resample's k largest entries, straight from the matrix."""
        largest = partial(_largest_kept, k=k, orient=self._orient)
        kept = self._ranks >= start

        def run(piece: slice) -> Array:
            parts = self._matrix.apply(piece if rows is None else rows[piece], largest, kept)
            return summarise(parts[0] if len(parts) == 1 else _largest(np.hstack(parts), k))

        return np.concatenate(self._matrix.map_rows(run, None if rows is None else len(rows)))

    def argmax(self, start: int) -> Array:
        """Return the rank that supplies each resample's maximum."""
        if (ranks := self._from_tail(start, 1, lambda tail: tail.argmax(start))) is None:
            return self._extract(start, 1).ranks[:, 0]
        if len(short := np.flatnonzero(ranks < start)):
            ranks[short] = self._extract(start, 1, short).ranks[:, 0]
        return ranks

    def _from_tail(self, start: int, k: int, ask: Callable[[_Tail], Array | None]) -> Array | None:
        if (answer := self._from_held(start, ask)) is not None:
            return answer
        small = self._matrix.shape[0] * self._size <= SMALL
        if small or (start, k) == (0, 1):
            # Maxima cost a fraction of any deeper tail, and settle k=1 unless much is rejected.
            self._tails["whole"] = self._extract(0, self._size if small else 1)
            return self._from_held(start, ask)
        deepest = int(self._size * MAX_SHARE)
        for slot, origin in (("whole", 0), ("late", max(0, start - _LOOK_BACK))):
            expected = k * (self._size - origin) / (self._size - start)
            tried = self._depth_held(slot, origin)
            depth = max(MIN_DEPTH + ceil(3 * expected), 3 * tried)
            depth = min(depth, deepest, self._size - origin)
            if depth <= max(tried, 1.25 * expected + MIN_DEPTH) or (slot == "late" and not origin):
                continue
            self._tails.pop(slot, None)  # first, so that old and new are never both in memory
            fresh = self._tails[slot] = self._extract(origin, depth)
            if (answer := ask(fresh)) is not None:
                return answer
        return None

    def _from_held(self, start: int, ask: Callable[[_Tail], Array | None]) -> Array | None:
        answers = (ask(tail) for tail in list(self._tails.values()) if tail.origin <= start)
        return next((answer for answer in answers if answer is not None), None)

    def _depth_held(self, slot: str, origin: int) -> int:
        held = self._tails.get(slot)
        return held.values.shape[1] if held and held.origin == origin else 0

    def _extract(self, origin: int, depth: int, rows: Array | None = None) -> _Tail:
        shape = (self._matrix.shape[0] if rows is None else len(rows), depth)
        values = np.empty(shape, self._orient(np.zeros(1, self._matrix.values.dtype)).dtype)
        ranks = np.empty(shape, np.int32)
        kept = self._ranks >= origin
        select = partial(_candidates, depth=depth, orient=self._orient)

        def run(piece: slice) -> None:
            own = piece if rows is None else rows[piece]
            parts = self._matrix.apply(own, select, self._ranks, kept)
            found, found_ranks = (np.hstack(side) for side in zip(*parts, strict=True))
            best = _flat(found, np.argsort(found, axis=1)[:, : -depth - 1 : -1])
            values[piece], ranks[piece] = found.take(best), found_ranks.take(best)

        shallow = depth <= self._size * MAX_SHARE / 2
        self._matrix.map_rows(run, len(values), light=shallow or values.size <= SMALL)
        return _Tail(origin, values, ranks)


def _flat(array: Array, columns: Array) -> Array:
    """Turn each row's column numbers into flat positions, which `take` reads fastest."""
    return columns + array.shape[1] * np.arange(len(array))[:, None]


def _largest(values: Array, k: int) -> Array:
    if k >= values.shape[1]:
        return values
    if k == 1:
        return values.max(axis=1, keepdims=True)
    return np.partition(values, -k, axis=1)[:, -k:]


def _largest_kept(block: Array, kept: Array, k: int, orient: Callable[[Array], Array]) -> Array:
    return _largest(orient(block if kept.all() else block.compress(kept, axis=1)), k)


def _candidates(
    block: Array, ranks: Array, kept: Array, depth: int, orient: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the values and ranks of each row's `depth` largest entries, unordered."""
    if not kept.all():
        block, ranks = block.compress(kept, axis=1), ranks[kept]
    block = np.ascontiguousarray(orient(block))
    n_rows, width = block.shape
    if width <= depth:
        return block, np.broadcast_to(ranks, block.shape)
    if depth == 1:
        best = block.argmax(axis=1, keepdims=True)
        return block.take(_flat(block, best)), ranks[best]
    # The largest entries lie in the groups with the largest maxima, and a maximum costs a tenth
    # of a partition. Group g holds columns g, g + n_groups, and so on.
    group_size = max(1, min(isqrt(width // depth), width // _FEWEST_GROUPS))
    n_groups = width // group_size
    grouped = group_size * n_groups
    maxima = block[:, :grouped].reshape(n_rows, group_size, n_groups).max(axis=1)
    groups = np.argpartition(maxima, -depth, axis=1)[:, -depth:]
    members = groups[:, None, :] + np.arange(0, grouped, n_groups)[:, None]
    left_over = np.broadcast_to(np.arange(grouped, width), (n_rows, width - grouped))
    columns = np.hstack([members.reshape(n_rows, -1), left_over])
    values = block.take(_flat(block, columns))
    best = _flat(values, np.argpartition(values, -depth, axis=1)[:, -depth:])
    return values.take(best), ranks[columns.take(best)]
