"""Sparse columns, whose time and memory follow their stored values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from mtest._common.typing import Array, Matrix
from mtest._estimation.columns import Columns
from mtest._estimation.rounding import clear_stored_residues
from mtest._estimation.tiles import JoinedTile, Tile, places_of
from mtest._input.design import Design

#: From this share of stored values on, a dense product is the faster one.
_FILLED = 0.25
#: A class whose variance is below this share of its mean square needs centring.
_FLAT = 1e-4


@dataclass(frozen=True)
class SparseBlock:
    """Some columns, and the rows of them that count."""

    matrix: sparse.csc_array
    seen: Array

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        own = sparse.csc_array(matrix, dtype=float, copy=True)
        own.sum_duplicates()
        clear_stored_residues(own.data, own.indptr)
        own.eliminate_zeros()
        return cls(own, np.ones(own.shape[0], dtype=bool))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def within(self, rows: Array) -> Self:
        if rows.all():
            return self
        own = self.matrix.copy()
        own.data[~rows[own.indices]] = 0.0
        own.eliminate_zeros()
        return type(self)(own, self.seen & rows)

    def dense(self, columns: Array | slice = slice(None)) -> Array:
        return np.where(self.seen[:, None], self.matrix[:, columns].toarray(order="C"), np.nan)


Block = Array | SparseBlock


def within(block: Block, rows: Array) -> Block:
    """Return a copy in which the other rows are missing."""
    if isinstance(block, SparseBlock):
        return block.within(rows)
    return np.where(rows[:, None], block, np.nan)


def with_data(matrix: sparse.csc_array, data: Array) -> sparse.csc_array:
    return sparse.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def by_entry(matrix: sparse.csc_array, by_column: Array) -> Array:
    return by_column.repeat(np.diff(matrix.indptr))


def sparse_where_possible(
    block: Block, design: Design, make_tile: Callable[[Block, Design], Tile]
) -> Tile:
    """Write out only the columns that are well filled, have missing values, or need centring."""
    if not isinstance(block, SparseBlock):
        return make_tile(block, design)
    if block.matrix.nnz > _FILLED * block.shape[0] * block.shape[1]:
        return make_tile(block.dense(), design)  # its few empty columns are not worth a second tile
    matrix, members = block.matrix, (design.indicators & block.seen) * 1.0
    totals, squares = members @ matrix, members @ with_data(matrix, matrix.data**2)
    flat = ~(totals**2 / members.sum(axis=1)[:, None].clip(1) <= (1 - _FLAT) * squares).all(axis=0)
    sizes, stored = squares.sum(axis=0), np.diff(matrix.indptr)
    in_range = (sizes < 1e200) & ((sizes > 1e-200) | (stored == 0))
    written = flat | ~in_range | (stored > _FILLED * block.shape[0])
    if not written.any():
        return make_tile(block, design)
    filled, kept = np.flatnonzero(written), np.flatnonzero(~written)
    tiles = [make_tile(block.dense(filled), design.for_columns(filled))]
    if not len(kept):
        return tiles[0]
    tiles.append(make_tile(SparseBlock(matrix[:, kept], block.seen), design.for_columns(kept)))
    each = len(tiles[0].observed.statistics) // len(filled)
    return JoinedTile(tiles, [places_of(filled, each), places_of(kept, each)])


class SparseColumns(Columns):
    """Columns that are scaled but not shifted, so that their zeros stay."""

    def __init__(self, block: SparseBlock, design: Design) -> None:
        given = design.weights
        weight = block.seen * (1.0 if given is None else given / given.mean())
        matrix = block.within(weight > 0).matrix
        squares = with_data(matrix, matrix.data**2).sum(axis=0)
        size = np.sqrt(squares / np.diff(matrix.indptr).clip(1))
        self.varies, self.weight, self.offset = size > 0, weight[:, None], np.zeros(len(size))
        self.scale = np.ldexp(1.0, np.frexp(size)[1])
        self.values = with_data(matrix, matrix.data / by_entry(matrix, self.scale))

    def observed(self, columns: Array) -> Array:
        return SparseBlock(self.values, self.weight[:, 0] > 0).dense(columns) + self.offset[columns]


def columns_of(block: Block, design: Design) -> Columns:
    if isinstance(block, SparseBlock):
        return SparseColumns(block, design)
    return Columns(block, design)
