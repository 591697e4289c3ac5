"""Statistics and their resamples, turned so that larger is stronger, and put in order.

An array here runs either over the *columns* of the cache, in the user's order, or over the *ranks*
of the s tested hypotheses, from 0 for the strongest. `order` leads from a rank to its column, and
`ranks` leads back.

Two scores that are equal in exact arithmetic can differ in their last digits, as happens all the
time among permutations. So a value ties with a score T if it is at least

    lowered(T) = T - tolerance * max(|T|, unit),

where `unit` is the usual size of a score, and keeps the tolerance from vanishing at T = 0. Tied
hypotheses are rejected together, and a draw that ties with a score counts against it.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from mtest._common.typing import Array, TableLike
from mtest.control._matrix import PIECE, Matrix
from mtest.control._tail import Tails

Orientation = Callable[[Array], Array]

ORIENTATIONS: dict[str, Orientation] = {
    "two-sided": np.abs,
    "greater": np.asarray,
    "less": np.negative,
}

#: Values this close, relative to their size, differ only by rounding.
TIE = 1e-9
#: The same, for a cache that is stored as float32.
_SINGLE_TIE = 4 * float(np.finfo(np.float32).eps)
#: So many resamples tell tied hypotheses apart.
_FINGERPRINT_ROWS = 32


def oriented(values: Array, signs: Array) -> Array:
    """Make scores. Each column's sign is 1 for "greater", -1 for "less", or 0 for two-sided."""
    if not signs.any():
        return abs(values)
    with np.errstate(invalid="ignore"):
        if signs.all():
            return values * signs
        return np.where(signs != 0, values * signs, abs(values))


def lowered(scores: Array, unit: float, stored: DTypeLike = float) -> Array:
    """Return the lowest values that still tie with `scores`, whose usual size is `unit`."""
    is_float32 = np.dtype(stored).char == "f"  # in either byte order
    tolerance = _SINGLE_TIE if is_float32 else TIE
    size = np.where(np.isfinite(scores), np.abs(scores), 0)
    return scores - tolerance * np.maximum(size, unit)


class Ranking:
    """The tested hypotheses from the strongest down. A NaN score is left out of the family."""

    def __init__(self, scores: Array, unit: float) -> None:
        tested = np.flatnonzero(~np.isnan(scores))
        self.n_columns = len(scores)
        self.size = len(tested)
        #: The column at each rank.
        self.order = tested[np.argsort(-scores[tested], kind="stable")]
        self.scores = scores[self.order]
        drops = self.scores[1:] < lowered(self.scores[:-1], unit)
        group_ends = np.append(np.flatnonzero(drops) + 1, self.size)
        group_sizes = np.diff(group_ends, prepend=0)
        #: For each rank, the first rank after its group of ties.
        self.tie_end = np.repeat(group_ends, group_sizes)

    def whole_ties_within(self, count: int) -> int:
        """Return the most leading hypotheses, up to `count`, that split no tie."""
        return int(np.searchsorted(self.tie_end, count, side="right"))

    def by_column(self, by_rank: Array) -> Array:
        """Put values in the order of the columns, with NaN for those that are not tested."""
        result = np.full(self.n_columns, np.nan)
        result[self.order] = by_rank
        return result


class Evidence(Ranking):
    """A ranking together with the resamples that it is judged against."""

    def __init__(self, scores: Array, matrix: Matrix, side: str | float, unit: float) -> None:
        super().__init__(scores, unit)
        #: What makes an entry a score: one of `ORIENTATIONS`, or a factor.
        self.side = side
        self.orient = ORIENTATIONS[side] if isinstance(side, str) else partial(np.multiply, side)
        self.matrix = matrix
        self.unit = unit
        self.n_resamples = matrix.shape[0]
        #: A resampled value at or above this counts against the hypothesis at that rank. A
        #: group of ties shares the threshold of its weakest member.
        self.thresholds = lowered(self.scores[self.tie_end - 1], unit, matrix.values.dtype)
        self._settle_ties()
        #: The rank of each column, or -1.
        self.ranks = np.full(self.n_columns, -1, dtype=np.int32)
        self.ranks[self.order] = np.arange(self.size)
        self.tails = Tails(matrix, self.orient, self.ranks)
        #: What one step-down leaves for the next, at another error rate. See `_stepdown`.
        self.latest_sweep: dict[Hashable, Array] = {}
        self.earlier_runs: dict[Hashable, tuple[int, int]] = {}

    @classmethod
    def of(cls, statistics: Array, matrix: Matrix, sides: str | Array, unit: float) -> "Evidence":
        """Orient by the name of one side, or by a sign for each column, where 0 is two-sided."""
        if isinstance(sides, str):
            return cls(ORIENTATIONS[sides](statistics), matrix, sides, unit)
        turned = matrix.transform_columns(oriented, matrix.values.dtype, sides.astype(np.int8))
        return cls(oriented(statistics, sides), turned, "greater", unit)

    def _settle_ties(self) -> None:
        """Order tied hypotheses by their resamples, so that column order never matters."""
        same_as_next = self.tie_end[1:] == self.tie_end[:-1]
        tied = np.flatnonzero(np.append(same_as_next, False) | np.append(False, same_as_next))
        if len(tied):
            # Any number will do that differs between unlike columns. The arctan tames infinities.
            rows = slice(0, min(self.n_resamples, _FINGERPRINT_ROWS))
            draws = np.arctan(self.take(rows, tied) / self.unit)
            fingerprint = np.sqrt(np.arange(2, len(draws) + 2)) @ draws
            by_group_then_fingerprint = np.lexsort((fingerprint, self.tie_end[tied]))
            self.order[tied] = self.order[tied][by_group_then_fingerprint]

    def take(self, rows: slice | Array, ranks: slice | Array) -> Array:
        """Return the scores T*[rows, ranks]."""
        return self.orient(self.matrix.take(rows, self.order[ranks]))

    def n_above(self, critical_value: float) -> int:
        """Count the hypotheses that exceed a critical value by more than rounding."""
        return self.size - int(np.searchsorted(self.thresholds[::-1], critical_value, "right"))

    @cached_property
    def marginal_counts(self) -> Array:
        """For each rank, the draws in its column that reach its score: #{b : T*[b, r] >= T[r]}."""
        count_block = partial(_count_at_least, orient=self.orient)
        thresholds = self.by_column(self.thresholds)

        def count_piece(rows: slice) -> Array:
            return np.hstack(self.matrix.apply(rows, count_block, thresholds))

        return self.matrix.sum_rows(count_piece)[self.order]


def _count_at_least(block: Array, thresholds: Array, orient: Orientation) -> Array:
    return (orient(block) >= thresholds).sum(axis=0, dtype=np.int32)


def as_matrix(null: TableLike, n_jobs: int | None = None, piece: int = PIECE) -> Matrix:
    if isinstance(null, np.ndarray):
        return Matrix(null, n_jobs, piece)
    from mtest.control._dask_matrix import DaskMatrix  # Dask is optional

    return DaskMatrix(null, piece)
