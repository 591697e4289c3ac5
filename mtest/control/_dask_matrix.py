"""A cache whose column blocks live on a Dask cluster."""

from collections.abc import Callable
from functools import partial

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from mtest._common.typing import Array
from mtest._resources.storage import refuse_lost
from mtest.control._matrix import Matrix, Result, Transform

#: A round trip is slow, so it covers many more entries than a local piece.
_PIECES_PER_TRIP = 64
_FEWEST_TRIPS = 4


class DaskMatrix(Matrix):
    """Runs each function where the blocks are, and brings back only what it returns."""

    def __init__(self, values: da.Array, piece: int) -> None:
        super().__init__(values, n_jobs=1, piece=piece)
        #: Where each block of columns starts, and where the last one stops.
        self._edges = np.cumsum([0, *values.chunks[1]])

    def _tasks(self, function: Callable, per_column: tuple[Array, ...]) -> list[Delayed]:
        """Return a call of ``function(block, *its share of per_column)`` for each block."""
        refuse_lost(self.values)
        blocks = self.values.to_delayed(optimize_graph=False).ravel()
        return [
            dask.delayed(function)(block, *(vector[start:stop] for vector in per_column))
            for block, start, stop in zip(blocks, self._edges[:-1], self._edges[1:], strict=True)
        ]

    def _rows_per_piece(self, light: bool) -> int:
        # Never all rows at once: even a question that needs every entry must not gather them.
        return min(self.piece * _PIECES_PER_TRIP // self.shape[1], self.shape[0] // _FEWEST_TRIPS)

    def take(self, rows: slice | Array, columns: Array) -> Array:
        wanted = np.zeros(self.shape[1], dtype=bool)
        wanted[columns] = True
        # The columns come back once each, in the cache's order, and are then put in the caller's.
        fetched = np.hstack(self.apply(rows, lambda block, mask: block[:, mask], wanted))
        place_among_fetched = wanted.cumsum()[columns] - 1
        return fetched[:, place_among_fetched]

    def apply(
        self, rows: slice | Array, function: Callable[..., Result], *per_column: Array
    ) -> list[Result]:
        tasks = self._tasks(lambda block, *shares: function(block[rows], *shares), per_column)
        return list(dask.compute(*tasks))

    def reduce_columns(self, function: Callable[..., Array], *per_column: Array) -> Array:
        local = partial(Matrix, n_jobs=1, piece=self.piece)
        tasks = self._tasks(
            lambda block, *shares: local(block).reduce_columns(function, *shares), per_column
        )
        return np.concatenate(dask.compute(*tasks))

    def transform_columns(self, function: Transform, dtype: DTypeLike, each: Array) -> Matrix:
        local = partial(Matrix, n_jobs=1, piece=self.piece)

        def transform_block(block: Array, share: Array) -> Array:
            return local(block).transform_columns(function, dtype, share).values

        tasks = zip(self._tasks(transform_block, (each,)), self.values.chunks[1], strict=True)
        blocks = [da.from_delayed(task, (self.shape[0], width), dtype) for task, width in tasks]
        return DaskMatrix(da.concatenate(blocks, axis=1).persist(), self.piece)
