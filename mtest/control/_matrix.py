"""Access to the cache in small pieces, so that no algorithm copies it.

The cache has a row for each of B resamples, and a column for each hypothesis. It is cut in three
ways. A *piece* is a few whole rows, and a *strip* a few whole columns: each is one task for a
thread. A *block* is the columns that are stored together, which in this process is all of them.
"""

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
        sizes = abs(self.take(slice(0, 16), np.arange(self.shape[1]))).max(axis=0)
        sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
        return float(np.median(sizes)) if len(sizes) else 1.0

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
        if light:
            # Work that hardly touches each entry needs larger pieces, or threads wait for the GIL.
            entries = min(8 * entries, 4 * self.piece)
        return entries // self.shape[1]

    def map_rows(
        self, function: Callable[[slice], Result], n_rows: int | None = None, *, light: bool = False
    ) -> list[Result]:
        """Call `function` on each piece of range(n_rows), by default of all the rows."""
        pieces = slices(self.shape[0] if n_rows is None else n_rows, self._rows_per_piece(light))
        return thread_map(function, pieces, count_threads(self.n_jobs))

    def sum_rows(self, function: Callable[[slice], Array]) -> Array:
        """Add up ``function(rows)``, holding one running total a thread."""
        pieces = slices(self.shape[0], self._rows_per_piece(light=False))
        n_threads = count_threads(self.n_jobs)
        by_thread = [pieces[first::n_threads] for first in range(min(n_threads, len(pieces)))]

        def add_up(thread_pieces: list[slice]) -> Array:
            return reduce(np.add, map(function, thread_pieces))

        return reduce(np.add, thread_map(add_up, by_thread, n_threads))

    def reduce_columns(self, function: Callable[..., Array], *per_column: Array) -> Array:
        """Join what `function` makes of whole columns, and of their share of `per_column`."""

        def reduce_strip(strip: slice) -> Array:
            return function(self.values[:, strip], *(vector[strip] for vector in per_column))

        return np.concatenate(self._map_strips(reduce_strip, self.shape[1]))

    def transform_columns(self, function: Transform, dtype: DTypeLike, each: Array) -> "Matrix":
        """Make a matrix of the same shape from whole columns, and the value of `each` for them."""

        def fill(columns: slice, out: Array) -> None:
            def fill_strip(in_out: slice) -> None:
                in_cache = slice(columns.start + in_out.start, columns.start + in_out.stop)
                out[:, in_out] = function(self.values[:, in_cache], each[in_cache])

            self._map_strips(fill_strip, out.shape[1])

        values = build_by_columns(self.shape, dtype, fill, budget=128 * 8 * self.piece)
        return Matrix(values, self.n_jobs, self.piece)

    def _map_strips(self, function: Callable[[slice], Result], width: int) -> list[Result]:
        strips = slices(width, self.piece // self.shape[0])
        return thread_map(function, strips, count_threads(self.n_jobs))
