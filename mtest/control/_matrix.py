"""Access to the B x s cache in small pieces, so that no algorithm copies it."""

from collections.abc import Callable
from functools import reduce
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from mtest._common.typing import Array, TableLike
from mtest._resources.parallel import count_threads, slices, thread_map
from mtest._resources.storage import build_by_columns

Result = TypeVar("Result")
#: From some whole columns, and a value for each, to as many columns.
Transform = Callable[[Array, Array], Array]

#: Entries in one piece: enough to hide Python's overhead, few enough to stay in the CPU's cache.
PIECE = 2**18


class Matrix:
    """A matrix in this process. The Dask subclass holds column blocks on other machines."""

    def __init__(self, values: TableLike, n_jobs: int | None = None, piece: int = PIECE) -> None:
        self.values = values
        self.n_jobs = n_jobs
        self.piece = piece

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def typical_size(self) -> float:
        """Return the usual size of an entry, against which rounding noise is judged."""
        corner = abs(self.take(slice(0, 16), np.arange(self.shape[1]))).max(axis=0)
        corner = corner[(corner > 0) & np.isfinite(corner)]
        return float(np.median(corner)) if len(corner) else 1.0

    def take(self, rows: slice | Array, columns: Array) -> Array:
        if isinstance(rows, slice):
            return self.values[rows].take(columns, axis=1)
        return self.values[np.ix_(rows, columns)]

    def apply(
        self, rows: slice | Array, function: Callable[..., Result], *per_column: Array
    ) -> list[Result]:
        """Call ``function(block[rows], *its share of per_column)`` on each column block."""
        return [function(self.values[rows], *per_column)]

    def _rows_per_piece(self, light: bool) -> int:
        # Heavy work holds a dozen temporaries a piece, which must stay small beside the cache.
        share = self.shape[0] * self.shape[1] // (128 * count_threads(self.n_jobs))
        entries = min(self.piece, max(share, PIECE // 4))
        # Work that hardly touches each entry needs larger pieces, or threads wait for the GIL.
        return (min(8 * entries, 4 * self.piece) if light else entries) // self.shape[1]

    def map_rows(
        self, function: Callable[[slice], Result], n_rows: int | None = None, *, light: bool = False
    ) -> list[Result]:
        pieces = slices(self.shape[0] if n_rows is None else n_rows, self._rows_per_piece(light))
        return thread_map(function, pieces, count_threads(self.n_jobs))

    def sum_rows(self, function: Callable[[slice], Array]) -> Array:
        """Add up ``function(rows)``, holding one running total a thread."""
        pieces = slices(self.shape[0], self._rows_per_piece(light=False))
        n_threads = count_threads(self.n_jobs)
        shares = [pieces[first::n_threads] for first in range(min(n_threads, len(pieces)))]
        totals = thread_map(lambda own: reduce(np.add, map(function, own)), shares, n_threads)
        return reduce(np.add, totals)

    def reduce_columns(self, function: Callable[..., Array], *per_column: Array) -> Array:
        """Join what `function` makes of whole columns, and of their share of `per_column`."""

        def run(columns: slice) -> Array:
            return function(self.values[:, columns], *(own[columns] for own in per_column))

        return np.concatenate(self._map_strips(run, self.shape[1]))

    def transform_columns(self, function: Transform, dtype: DTypeLike, each: Array) -> "Matrix":
        """Make a matrix of the same shape from whole columns."""

        def fill(columns: slice, out: Array) -> None:
            def run(own: slice) -> None:
                shifted = slice(columns.start + own.start, columns.start + own.stop)
                out[:, own] = function(self.values[:, shifted], each[shifted])

            self._map_strips(run, out.shape[1])

        values = build_by_columns(self.shape, dtype, fill, budget=128 * 8 * self.piece)
        return Matrix(values, self.n_jobs, self.piece)

    def _map_strips(self, function: Callable[[slice], Result], width: int) -> list[Result]:
        strips = slices(width, self.piece // self.shape[0])
        return thread_map(function, strips, count_threads(self.n_jobs))
