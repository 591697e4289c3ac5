"""For every rank at once, the resamples with k exceedances among the hypotheses still in play."""

from functools import partial

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Evidence, Orientation


def count_exceeding(evidence: Evidence, ks: Array, starts: list[Array]) -> Array:
    """Count, for each rank r, the resamples whose ks[r]-max from starts[r] on is against it.

    There is a row of counts for each vector in `starts`; the last vector must start earliest.
    An entry of the cache counts for one run of ranks: from the first that it reaches until its own
    column is out of play. So a running sum of the runs' ends gives all ranks in one pass.
    """
    horizon = len(ks)
    thresholds = evidence.thresholds[:horizon]
    exits = [np.searchsorted(start, evidence.ranks, side="right") for start in starts]
    floors = np.where(exits[-1] > 0, thresholds[exits[-1] - 1], np.nan)
    select = partial(_entries_above, orient=evidence.orient)
    columns = np.arange(evidence.n_columns)
    locate = RankFinder(thresholds)

    def run(rows: slice) -> Array:
        parts = evidence.matrix.apply(rows, select, floors, columns)
        row, column, value = (np.concatenate(side) for side in zip(*parts, strict=True))
        first = locate(value)
        count = partial(count_begun, row, shape=(rows.stop - rows.start, horizon))
        return np.array(
            [(count(first, np.maximum(first, exit_[column])) >= ks).sum(axis=0) for exit_ in exits]
        )

    return evidence.matrix.sum_rows(run)


def count_begun(
    row: Array, first: Array, stop: Array | None = None, *, shape: tuple[int, int]
) -> Array:
    """Count, for each row and rank, the runs [first, stop) that cover it."""
    n_rows, horizon = shape
    offset, size = row * (horizon + 1), n_rows * (horizon + 1)
    changes = np.bincount(offset + first, minlength=size)
    if stop is not None:
        changes -= np.bincount(offset + stop, minlength=size)
    return changes.reshape(n_rows, -1)[:, :horizon].cumsum(axis=1)


class RankFinder:
    """The first rank whose threshold a value reaches.

    A table over equal bins answers most values outright; a binary search, ten times slower, is
    left for those in a bin with a threshold in it.
    """

    def __init__(self, thresholds: Array) -> None:
        self._rising = np.ascontiguousarray(thresholds[::-1])
        finite = self._rising[np.isfinite(self._rising)]
        self._low, high = (float(finite[0]), float(finite[-1])) if len(finite) else (0.0, 0.0)
        self._n_bins = min(16 * len(thresholds), 2**20) + 2
        self._scale = (self._n_bins - 2) / (high - self._low) if high > self._low else 1.0
        occupancy = np.bincount(self._bins(self._rising), minlength=self._n_bins)
        self._table = np.where(occupancy, -1, len(thresholds) - occupancy.cumsum()).astype(np.int32)

    def _bins(self, values: Array) -> Array:
        position = (values.astype(np.float64, copy=False) - self._low) * self._scale + 1
        return np.clip(position, 0, self._n_bins - 1, out=position).astype(np.intp)

    def __call__(self, values: Array) -> Array:
        first = self._table.take(self._bins(values))
        unsure = np.flatnonzero(first < 0)
        first[unsure] = len(self._rising) - np.searchsorted(self._rising, values[unsure], "right")
        return first


def _entries_above(
    block: Array, floors: Array, columns: Array, orient: Orientation
) -> tuple[Array, Array, Array]:
    block = orient(block)
    flat = np.flatnonzero(block >= floors)
    row = flat // block.shape[1]
    return row, columns.take(flat - row * block.shape[1]), block.take(flat)
