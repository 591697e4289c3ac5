"""The k-max of each resample, found from its largest entries alone.

The *cache* has a row for each of B resamples, and a column for each of s hypotheses. So "rows" here
are always resamples. A hypothesis's *rank* is its place by its observed statistic, from 0 for the
strongest, and is the same in all resamples. A *score* is an entry of the cache, turned so that a
larger one is stronger evidence: its absolute value, in a two-sided test.

Each step of a step-down asks, for some rank `start` and some k, for

    kmax[b] = the k-th largest of T*[b, start], ..., T*[b, s - 1],        shape (B,)

where T*[b, r] is the score that resample b has for the hypothesis at rank r. The ranks from
`start` on are *in play*. To read the whole cache for each such question would cost B s a step.

**The shortcut.** The *tail* of a resample is its `depth` largest entries among the ranks from
`origin` on, in falling order, each with its rank. No entry left out is larger than one that is
kept. So for any start >= origin, walk along the tail and skip the ranks below `start`: the k-th
entry that is not skipped is kmax[b]. With origin 0 and depth 5, for example:

    values   3.1  2.7  2.6  2.2  1.9
    ranks      4    0    9    1    7

    start 0, k 2:  2.7
    start 2, k 2:  2.6, since rank 0 is skipped
    start 2, k 4:  unknown, since only three entries are in play. The tail is too *short*.

**How deep.** Of the s - origin ranks that a tail is drawn from, s - start are in play. If those are
scattered evenly, the k-th of them lies at about

    expected depth = k (s - origin) / (s - start).

A new tail is about three times as deep as that, so that it serves later steps too, and at least
three times as deep as one that proved too short. But it may hold only a small share of the columns.
Once most hypotheses are rejected, that is too little for origin 0, and a second tail is taken from
just before `start`.

**Always exact.** The depth decides only the time taken. Resamples whose tails are short are read
from the cache, and so is any question that would need too deep a tail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, isqrt

import numpy as np

from mtest._common.typing import Array
from mtest.control._matrix import Matrix

#: A cache of up to this many entries is simply sorted, row by row.
SMALL = 2**18
#: This margin is added to every tail's depth, since small depths vary the most.
MIN_DEPTH = 8
#: Unless the cache is small, a tail holds at most this share of its columns. With the ranks, that
#: is about a tenth of the cache's memory.
MAX_SHARE = 1 / 16
#: A late tail begins this many ranks before `start`, since a step also asks about earlier starts.
_LOOK_BACK = 64
#: Earlier answers are forgotten once they hold more numbers than this.
_REMEMBERED_ENTRIES = 2**19
#: Up to this share of the rows, reading them whole is cheaper than deepening the tail.
_FEW_ROWS = 0.1
#: `_shortlist` makes at least this many groups, since NumPy is slow on shorter stretches of memory.
_FEWEST_GROUPS = 256


@dataclass(frozen=True)
class _Tail:
    """Each resample's largest entries among the ranks from `origin` on, in falling order.

    Its methods need start >= origin. They return None if the tail is too short to be of use.
    """

    origin: int
    #: (B, depth): the entries, and the rank of the hypothesis that each belongs to.
    values: Array
    ranks: Array

    @property
    def depth(self) -> int:
        return self.values.shape[1]

    def kth(self, start: int, k: int) -> Array | None:
        """Return the k-max, as (B,): NaN in a few rows that are too short, or None if many are."""
        if k > self.depth:
            return None
        # The answer cannot lie among the first k - 1 entries, so those only need counting.
        n_skipped = k - 1
        still_needed = k - (self.ranks[:, :n_skipped] >= start).sum(axis=1, dtype=np.int32)
        # It usually lies soon after them, so a short stretch is tried before the whole tail.
        likely_stop = k + 3 * int(still_needed.max()) // 2 + 8
        for stop in (likely_stop, self.depth):
            n_in_play = (self.ranks[:, n_skipped:stop] >= start).cumsum(axis=1, dtype=np.int32)
            is_short = n_in_play[:, -1] < still_needed
            if not is_short.any() or (stop >= self.depth and is_short.mean() < _FEW_ROWS):
                # The argmax of booleans is the place of the first True.
                places = n_skipped + (n_in_play >= still_needed[:, None]).argmax(axis=1)
                return np.where(is_short, np.nan, self.values[np.arange(len(places)), places])
        return None

    def argmax(self, start: int) -> Array | None:
        """Return the maximum's rank, as (B,), or None if many rows are too short.

        A row that is too short gets some rank that is less than `start`.
        """
        first_in_play = (self.ranks >= start).argmax(axis=1)
        ranks = self.ranks[np.arange(len(self.ranks)), first_in_play]
        is_short = ranks < start
        return ranks if is_short.mean() < _FEW_ROWS else None

    def leaders(self, start: int, k: int, rows: Array) -> Array | None:
        """Return the k largest entries in play, as (rows, k), or None if any row is too short."""
        in_play = self.ranks[rows] >= start
        n_in_play = in_play.cumsum(axis=1, dtype=np.int32)
        if (n_in_play[:, -1] < k).any():
            return None
        return self.values[rows][in_play & (n_in_play <= k)].reshape(len(rows), k)


#: One of `_Tail`'s methods, with its arguments filled in.
_Query = Callable[[_Tail], Array | None]


class Tails:
    """Order statistics of each resample over the ranks from some start on.

    At most two tails are held: the "early" one, whose origin is 0, and a "late" one. Each is
    extracted in one pass over the cache, and replaced when a question needs more.

    Parameters
    ----------
    matrix : Matrix of shape (B, columns)
        The cache.
    orient : callable
        Turns entries of the cache into scores, as `numpy.abs` does for a two-sided test.
    ranks : array of shape (columns,)
        The rank of each column, or -1 for one that is not tested.
    """

    def __init__(self, matrix: Matrix, orient: Callable[[Array], Array], ranks: Array) -> None:
        self._matrix = matrix
        self._orient = orient
        self._ranks = ranks
        self._n_tested = int(ranks.max()) + 1
        #: How many k-maxima were too deep for any tail, and so read the whole cache.
        self.n_full_scans = 0
        self._tails: dict[str, _Tail] = {}
        #: Earlier k-maxima, by (start, k).
        self._remembered: dict[tuple[int, int], Array] = {}

    def kth(self, start: int, k: int) -> Array:
        """Return each resample's k-max over the ranks from `start` on; -inf if fewer remain.

        The array, of shape (B,), is kept for later calls and must not be changed.
        """
        n_resamples = self._matrix.shape[0]
        if k > self._n_tested - start:
            return np.full(n_resamples, -np.inf)
        k_maxima = self._remembered.get((start, k))
        if k_maxima is None:
            k_maxima = self._find_kth(start, k)
            if len(self._remembered) * n_resamples > _REMEMBERED_ENTRIES:
                self._remembered = {}
            self._remembered[start, k] = k_maxima
        return k_maxima

    def _find_kth(self, start: int, k: int) -> Array:
        smallest = partial(np.min, axis=1)  # of the k largest entries, which is the k-max
        k_maxima = self._ask_any_tail(start, k, lambda tail: tail.kth(start, k))
        if k_maxima is None:
            k_maxima = self.scan(start, k, smallest)
            self.n_full_scans += 1
            return k_maxima
        short_rows = np.flatnonzero(np.isnan(k_maxima))
        if len(short_rows):
            k_maxima[short_rows] = self.scan(start, k, smallest, short_rows)
        return k_maxima

    def leaders(self, start: int, k: int, rows: Array) -> Array:
        """Return the k largest entries of some resamples (all, if fewer remain), unordered."""
        k = min(k, self._n_tested - start)
        leaders = self._ask_any_tail(start, k, lambda tail: tail.leaders(start, k, rows))
        if leaders is None:
            # A copy, since a view would keep all that it was cut from in memory.
            return self.scan(start, k, np.array, rows)
        return leaders

    def argmax(self, start: int) -> Array:
        """Return the rank that supplies each resample's maximum, as (B,)."""
        ranks = self._ask_any_tail(start, 1, lambda tail: tail.argmax(start))
        if ranks is None:
            return self._extract(start, depth=1).ranks[:, 0]
        short_rows = np.flatnonzero(ranks < start)
        if len(short_rows):
            ranks[short_rows] = self._extract(start, depth=1, rows=short_rows).ranks[:, 0]
        return ranks

    def scan(
        self, start: int, k: int, summarise: Callable[[Array], Array], rows: Array | None = None
    ) -> Array:
        """Summarise each resample's k largest entries, straight from the cache.

        `summarise` gets a few resamples at a time, as (resamples, k) with each row in no order. It
        returns a value or a row for each. `rows` are the resamples to read, by default all.
        """
        largest_in_play = partial(_largest_in_play, k=k, orient=self._orient)
        in_play = self._ranks >= start

        def summarise_piece(piece: slice) -> Array:
            resamples = piece if rows is None else rows[piece]
            by_block = self._matrix.apply(resamples, largest_in_play, in_play)
            if len(by_block) == 1:
                return summarise(by_block[0])
            # The k largest of a row are among the k largest of each block of its columns.
            return summarise(_largest(np.hstack(by_block), k))

        n_rows = None if rows is None else len(rows)
        return np.concatenate(self._matrix.map_rows(summarise_piece, n_rows))

    def _ask_any_tail(self, start: int, k: int, query: _Query) -> Array | None:
        """Answer from a tail that is held, or else from a new one. None means that none will do."""
        answer = self._ask_held_tails(start, query)
        if answer is not None:
            return answer
        is_small = self._matrix.shape[0] * self._n_tested <= SMALL
        if is_small or (start == 0 and k == 1):
            # Maxima cost a fraction of any deeper tail, and settle k=1 unless much is rejected.
            self._tails["early"] = self._extract(0, depth=self._n_tested if is_small else 1)
            return self._ask_held_tails(start, query)
        return self._ask_new_tails(start, k, query)

    def _ask_held_tails(self, start: int, query: _Query) -> Array | None:
        for tail in list(self._tails.values()):
            if tail.origin <= start:
                answer = query(tail)
                if answer is not None:
                    return answer
        return None

    def _ask_new_tails(self, start: int, k: int, query: _Query) -> Array | None:
        """Deepen the early tail, and if that does not answer, take a late one."""
        origins = {"early": 0}
        if start > _LOOK_BACK:
            origins["late"] = start - _LOOK_BACK
        for slot, origin in origins.items():
            depth = self._next_depth(slot, origin, start, k)
            if depth is None:
                continue
            self._tails.pop(slot, None)  # first, so that old and new are never both in memory
            tail = self._extract(origin, depth)
            self._tails[slot] = tail
            answer = query(tail)
            if answer is not None:
                return answer
        return None

    def _next_depth(self, slot: str, origin: int, start: int, k: int) -> int | None:
        """Return how deep a new tail should be, or None if it is not worth a pass."""
        n_from_origin = self._n_tested - origin
        expected_depth = k * n_from_origin / (self._n_tested - start)
        held = self._tails.get(slot)
        failed_depth = held.depth if held is not None and held.origin == origin else 0
        wanted_depth = max(MIN_DEPTH + ceil(3 * expected_depth), 3 * failed_depth)
        depth = min(wanted_depth, int(self._n_tested * MAX_SHARE), n_from_origin)
        # The limits may leave it no deeper than the last one, or too shallow to be likely to do.
        if depth <= max(failed_depth, 1.25 * expected_depth + MIN_DEPTH):
            return None
        return depth

    def _extract(self, origin: int, depth: int, rows: Array | None = None) -> _Tail:
        """Read the tails of some resamples, by default all, in one pass."""
        n_rows = self._matrix.shape[0] if rows is None else len(rows)
        # Orienting can change the type: under prepivot=True it turns integers into fractions.
        score_dtype = self._orient(np.zeros(1, self._matrix.values.dtype)).dtype
        values = np.empty((n_rows, depth), score_dtype)
        ranks = np.empty((n_rows, depth), np.int32)
        eligible = self._ranks >= origin
        select = partial(_candidates, depth=depth, orient=self._orient)

        def fill_piece(piece: slice) -> None:
            resamples = piece if rows is None else rows[piece]
            by_block = self._matrix.apply(resamples, select, self._ranks, eligible)
            candidates = np.hstack([block_values for block_values, _ in by_block])
            candidate_ranks = np.hstack([block_ranks for _, block_ranks in by_block])
            falling = np.argsort(candidates, axis=1)[:, ::-1]
            largest = _flat_positions(candidates, falling[:, :depth])
            values[piece] = candidates.take(largest)
            ranks[piece] = candidate_ranks.take(largest)

        is_shallow = depth <= self._n_tested * MAX_SHARE / 2
        # A shallow tail takes little work for each entry, so it is read in larger pieces.
        self._matrix.map_rows(fill_piece, n_rows, light=is_shallow or values.size <= SMALL)
        return _Tail(origin, values, ranks)


def _flat_positions(array: Array, columns: Array) -> Array:
    """Turn each row's column numbers into flat positions, which `take` reads fastest."""
    return columns + array.shape[1] * np.arange(len(array))[:, None]


def _largest(values: Array, k: int) -> Array:
    """Return each row's k largest values, unordered; all of them if there are no more."""
    if k >= values.shape[1]:
        return values
    if k == 1:
        return values.max(axis=1, keepdims=True)
    return np.partition(values, -k, axis=1)[:, -k:]


def _largest_in_play(
    block: Array, in_play: Array, k: int, orient: Callable[[Array], Array]
) -> Array:
    return _largest(orient(block if in_play.all() else block.compress(in_play, axis=1)), k)


def _candidates(
    block: Array, ranks: Array, eligible: Array, depth: int, orient: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the scores and ranks of each row's `depth` largest entries, unordered.

    `block` is (rows, columns), and `ranks` and `eligible` run over its columns. Both results are
    (rows, depth), or narrower if fewer columns are eligible.
    """
    if not eligible.all():
        block = block.compress(eligible, axis=1)
        ranks = ranks[eligible]
    block = np.ascontiguousarray(orient(block))
    if block.shape[1] <= depth:
        return block, np.broadcast_to(ranks, block.shape)
    if depth == 1:
        columns = block.argmax(axis=1, keepdims=True)
        return block.take(_flat_positions(block, columns)), ranks[columns]
    columns = _shortlist(block, depth)
    values = block.take(_flat_positions(block, columns))
    largest = _flat_positions(values, np.argpartition(values, -depth, axis=1)[:, -depth:])
    return values.take(largest), ranks[columns.take(largest)]


def _shortlist(block: Array, depth: int) -> Array:
    """Return, for each row, a few columns among which its `depth` largest values are found.

    A maximum costs a tenth of a partition. So deal the columns into groups, and keep the `depth`
    groups with the largest maxima. An entry of any other group is not needed, since each of those
    `depth` maxima is at least as large.

    With groups of g columns, what is left to partition is width / g maxima and then depth * g
    entries. The sum of the two is least at g = sqrt(width / depth).
    """
    n_rows, width = block.shape
    group_size = max(1, min(isqrt(width // depth), width // _FEWEST_GROUPS))
    n_groups = width // group_size
    n_grouped = group_size * n_groups
    # Group j holds columns j, j + n_groups, and so on, so that the maximum runs along memory.
    maxima = block[:, :n_grouped].reshape(n_rows, group_size, n_groups).max(axis=1)
    best_groups = np.argpartition(maxima, -depth, axis=1)[:, -depth:]
    # (rows, group_size, depth)
    members = best_groups[:, None, :] + np.arange(0, n_grouped, n_groups)[:, None]
    ungrouped = np.broadcast_to(np.arange(n_grouped, width), (n_rows, width - n_grouped))
    return np.hstack([members.reshape(n_rows, -1), ungrouped])
