"""Statistics and their resamples, turned so that larger is stronger, and put in order."""

from collections.abc import Callable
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

#: Values this close, relative to their size, differ only by rounding: in float64, in float32.
TIE, _SINGLE_TIE = 1e-9, 4 * float(np.finfo(np.float32).eps)


def oriented(values: Array, signs: Array) -> Array:
    if not signs.any():
        return abs(values)
    with np.errstate(invalid="ignore"):
        return values * signs if signs.all() else np.where(signs, values * signs, abs(values))


def lowered(scores: Array, unit: float, stored: DTypeLike = float) -> Array:
    """Return the lowest values that still tie with `scores`, whose usual size is `unit`."""
    tolerance = _SINGLE_TIE if np.dtype(stored).char == "f" else TIE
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
        ends = np.append(np.flatnonzero(drops) + 1, self.size)
        #: For each rank, the first rank after its group of ties.
        self.tie_end = np.repeat(ends, np.diff(ends, prepend=0))

    def whole_ties_within(self, count: int) -> int:
        """Return the most leading hypotheses, up to `count`, that split no tie."""
        return int(np.searchsorted(self.tie_end, count, side="right"))

    def by_column(self, by_rank: Array) -> Array:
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
        self.matrix, self.unit = matrix, unit
        self.n_resamples = matrix.shape[0]
        #: A resampled value at or above this counts against the hypothesis at that rank.
        self.thresholds = lowered(self.scores[self.tie_end - 1], unit, matrix.values.dtype)
        self._settle_ties()
        #: The rank of each column, or -1.
        self.ranks = np.full(self.n_columns, -1, dtype=np.int32)
        self.ranks[self.order] = np.arange(self.size)
        self.tails = Tails(matrix, self.orient, self.ranks)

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
            rows = slice(0, min(self.n_resamples, 32))
            draws = np.arctan(self.take(rows, tied) / self.unit)
            fingerprint = np.sqrt(np.arange(2, len(draws) + 2)) @ draws
            self.order[tied] = self.order[tied][np.lexsort((fingerprint, self.tie_end[tied]))]

    def take(self, rows: slice | Array, ranks: slice | Array) -> Array:
        return self.orient(self.matrix.take(rows, self.order[ranks]))

    def n_above(self, critical_value: float) -> int:
        """Count the hypotheses that exceed a critical value by more than rounding."""
        return self.size - int(np.searchsorted(self.thresholds[::-1], critical_value, "right"))

    @cached_property
    def marginal_counts(self) -> Array:
        """For each rank, the resamples of its own column that count against it."""
        count = partial(_count_at_least, orient=self.orient)
        thresholds, matrix = self.by_column(self.thresholds), self.matrix
        totals = matrix.sum_rows(lambda rows: np.hstack(matrix.apply(rows, count, thresholds)))
        return totals[self.order]


def _count_at_least(block: Array, thresholds: Array, orient: Orientation) -> Array:
    return (orient(block) >= thresholds).sum(axis=0, dtype=np.int32)


def as_matrix(null: TableLike, n_jobs: int | None = None, piece: int = PIECE) -> Matrix:
    if isinstance(null, np.ndarray):
        return Matrix(null, n_jobs, piece)
    from mtest.control._dask_matrix import DaskMatrix  # Dask is optional

    return DaskMatrix(null, piece)
