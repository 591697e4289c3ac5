"""Sparse columns, whose time and memory follow their stored values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from mtest._common.typing import Array, Matrix
from mtest._input.design import Design
from mtest._primitives.columns import Columns
from mtest._primitives.rounding import clear_stored_residues
from mtest._primitives.tiles import JoinedTile, Tile, places_of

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
        copy = sparse.csc_array(matrix, dtype=float, copy=True)
        copy.sum_duplicates()
        clear_stored_residues(copy.data, copy.indptr)
        copy.eliminate_zeros()
        return cls(copy, np.ones(copy.shape[0], dtype=bool))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def within(self, rows: Array) -> Self:
        if rows.all():
            return self
        copy = self.matrix.copy()
        copy.data[~rows[copy.indices]] = 0.0
        copy.eliminate_zeros()
        return type(self)(copy, self.seen & rows)

    def dense(self, columns: Array | slice = slice(None)) -> Array:
        return np.where(self.seen[:, None], self.matrix[:, columns].toarray(order="C"), np.nan)


Block = Array | SparseBlock


def within(block: Block, rows: Array) -> Block:
    """Return a copy in which the other rows are missing."""
    if isinstance(block, SparseBlock):
        return block.within(rows)
    return np.where(rows[:, None], block, np.nan)


def with_data(matrix: sparse.csc_array, data: Array) -> sparse.csc_array:
    """Return a matrix with other stored values in the same places."""
    return sparse.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def by_entry(matrix: sparse.csc_array, by_column: Array) -> Array:
    """Repeat each column's number for every value that it stores."""
    return by_column.repeat(np.diff(matrix.indptr))


def sparse_where_possible(
    block: Block, design: Design, make_tile: Callable[[Block, Design], Tile]
) -> Tile:
    """Write out only the columns that are well filled, have missing values, or need centring."""
    if not isinstance(block, SparseBlock):
        return make_tile(block, design)
    if block.matrix.nnz > _FILLED * block.shape[0] * block.shape[1]:
        return make_tile(block.dense(), design)  # its few empty columns are not worth a second tile
    matrix = block.matrix
    members = (design.indicators & block.seen) * 1.0  # (classes, rows)
    totals = members @ matrix
    squares = members @ with_data(matrix, matrix.data**2)
    squares_of_mean = totals**2 / members.sum(axis=1)[:, None].clip(1)
    # False for a column with NaN too, since every comparison with that fails.
    needs_no_centring = (squares_of_mean <= (1 - _FLAT) * squares).all(axis=0)
    all_squares = squares.sum(axis=0)
    n_stored = np.diff(matrix.indptr)
    in_range = (all_squares < 1e200) & ((all_squares > 1e-200) | (n_stored == 0))
    stays_sparse = needs_no_centring & in_range & (n_stored <= _FILLED * block.shape[0])
    if stays_sparse.all():
        return make_tile(block, design)

    written, kept = np.flatnonzero(~stays_sparse), np.flatnonzero(stays_sparse)
    dense_tile = make_tile(block.dense(written), design.for_columns(written))
    if not len(kept):
        return dense_tile
    sparse_tile = make_tile(SparseBlock(matrix[:, kept], block.seen), design.for_columns(kept))
    per_column = len(dense_tile.observed.statistics) // len(written)
    places = [places_of(written, per_column), places_of(kept, per_column)]
    return JoinedTile([dense_tile, sparse_tile], places)


class SparseColumns(Columns):
    """Columns that are scaled but not shifted, so that their zeros stay."""

    def __init__(self, block: SparseBlock, design: Design) -> None:
        given = design.weights
        weight = block.seen * (1.0 if given is None else given / given.mean())
        matrix = block.within(weight > 0).matrix
        squares = with_data(matrix, matrix.data**2).sum(axis=0)
        size = np.sqrt(squares / np.diff(matrix.indptr).clip(1))  # of a typical stored value
        self.varies = size > 0
        self.weight = weight[:, None]
        self.offset = np.zeros(len(size))
        self.scale = np.ldexp(1.0, np.frexp(size)[1])  # the next power of two above that
        self.values = with_data(matrix, matrix.data / by_entry(matrix, self.scale))

    def observed(self, columns: Array) -> Array:
        return SparseBlock(self.values, self.weight[:, 0] > 0).dense(columns) + self.offset[columns]


def columns_of(block: Block, design: Design) -> Columns:
    if isinstance(block, SparseBlock):
        return SparseColumns(block, design)
    return Columns(block, design)
