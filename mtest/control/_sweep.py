"""For every rank at once, the resamples with k exceedances among the hypotheses still in play.

T[r] is the observed score at rank r, which falls with r, and T*[b, j] the draw of rank j in
resample b. Given k[r] and start[r] for the first H ranks (the *horizon*), the counts wanted are

    E[b, r]  = #{j >= start[r] : T*[b, j] >= T[r]}        shape (B, H)
    count[r] = #{b : E[b, r] >= k[r]}                     shape (H,)

since a k-max reaches T[r] exactly if k entries do. Rank by rank, that would read the cache H times.

**The shortcut.** Ask instead for which r the one entry T*[b, j] is counted in E[b, r]. Since T
falls, it reaches T[r] from some rank `first` on. Since `start` never falls, its column is in play
up to some rank `stop`. So it is counted for the one run first <= r < stop. Put +1 at `first` and -1
at `stop` for each entry, and a running sum over r gives all of E[b, :] in one pass.

An entry below T[stop - 1], its column's *floor*, has an empty run and is skipped.
"""

from functools import partial

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Evidence, Orientation

_BINS_PER_THRESHOLD = 16
_MOST_BINS = 2**20


def count_exceeding(evidence: Evidence, ks: Array, starts: list[Array]) -> Array:
    """Count, for each rank r, the resamples whose ks[r]-max from starts[r] on is against it.

    `ks` and each vector in `starts` have shape (H,), and the result is (len(starts), H). No vector
    may fall, and the last one must start earliest.
    """
    horizon = len(ks)
    thresholds = evidence.thresholds[:horizon]
    # For each vector of starts, the rank at which each column leaves play: 0 if it is not tested.
    stops_by_start = [np.searchsorted(start, evidence.ranks, side="right") for start in starts]
    latest_stops = stops_by_start[-1]
    floors = np.where(latest_stops > 0, thresholds[latest_stops - 1], np.nan)  # nothing reaches NaN
    select = partial(_entries_above, orient=evidence.orient)
    all_columns = np.arange(evidence.n_columns)
    first_reached = RankFinder(thresholds)

    def count_piece(rows: slice) -> Array:
        by_block = evidence.matrix.apply(rows, select, floors, all_columns)
        # These three run over the entries that reach their floors.
        row, column, score = (np.concatenate(parts) for parts in zip(*by_block, strict=True))
        first = first_reached(score)
        shape = (rows.stop - rows.start, horizon)
        counts = []
        for stops in stops_by_start:
            stop = np.maximum(first, stops[column])  # an empty run stops where it begins
            counts.append((count_covering(row, first, stop, shape=shape) >= ks).sum(axis=0))
        return np.array(counts)

    return evidence.matrix.sum_rows(count_piece)


def count_covering(
    row: Array, first: Array, stop: Array | None = None, *, shape: tuple[int, int]
) -> Array:
    """Count, for each row and rank, the runs [first, stop) that cover it.

    `row`, `first` and `stop` have an entry for each run. With no `stop`, the runs never end. The
    result has the given `shape`, which is (rows, H).
    """
    n_rows, horizon = shape
    # The rows lie end to end, each with a spare place for what begins or stops at the horizon.
    row_offsets = row * (horizon + 1)
    n_places = n_rows * (horizon + 1)
    changes = np.bincount(row_offsets + first, minlength=n_places)
    if stop is not None:
        changes -= np.bincount(row_offsets + stop, minlength=n_places)
    return changes.reshape(n_rows, -1)[:, :horizon].cumsum(axis=1)


class RankFinder:
    """The first rank whose threshold a value reaches, which is the number of thresholds above it.

    The range of the thresholds is cut into equal bins, with one more at each end for what lies
    outside. In a bin that holds no threshold all values have the same answer, so a table gives it.
    A binary search, ten times slower, is left for the values in the other bins.
    """

    def __init__(self, thresholds: Array) -> None:
        self._rising = np.ascontiguousarray(thresholds[::-1])
        finite = self._rising[np.isfinite(self._rising)]
        self._low = float(finite[0]) if len(finite) else 0.0
        high = float(finite[-1]) if len(finite) else 0.0
        n_inner_bins = min(_BINS_PER_THRESHOLD * len(thresholds), _MOST_BINS)
        self._n_bins = n_inner_bins + 2
        self._bins_per_unit = n_inner_bins / (high - self._low) if high > self._low else 1.0
        n_in_bin = np.bincount(self._bins(self._rising), minlength=self._n_bins)
        n_above_bin = len(thresholds) - n_in_bin.cumsum()
        #: Each bin's answer, or -1 if it needs the search.
        self._table = np.where(n_in_bin > 0, -1, n_above_bin).astype(np.int32)

    def _bins(self, values: Array) -> Array:
        position = (values.astype(np.float64, copy=False) - self._low) * self._bins_per_unit + 1
        return np.clip(position, 0, self._n_bins - 1, out=position).astype(np.intp)

    def __call__(self, values: Array) -> Array:
        first = self._table.take(self._bins(values))
        unsure = np.flatnonzero(first < 0)
        first[unsure] = len(self._rising) - np.searchsorted(self._rising, values[unsure], "right")
        return first


def _entries_above(
    block: Array, floors: Array, columns: Array, orient: Orientation
) -> tuple[Array, Array, Array]:
    """Return the row, the column and the score of each entry that reaches its column's floor."""
    scores = orient(block)
    width = scores.shape[1]
    positions = np.flatnonzero(scores >= floors)
    row = positions // width
    return row, columns.take(positions - row * width), scores.take(positions)
