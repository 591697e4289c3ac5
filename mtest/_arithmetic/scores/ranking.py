"""Midranks of dense and of sparse columns. Values that differ only by rounding are tied.

A group of m tied values that has j values below it would take the ranks j + 1 to j + m. Each of
them gets the mean of those, its *midrank*:

    j + (m + 1) / 2.

In a sparse column the zeros are one such group, which is never written out. With z zeros and q
negative values, their midrank is q + (z + 1) / 2. A stored value's midrank is the one that it has
among the stored values, plus z if it is positive. Taking the zeros' midrank from all of them leaves
the zeros at zero, and changes no test, since the scores are centred afterwards.

A block has shape (rows, columns), and so have its ranks.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from mtest._common.typing import Array, Matrix
from mtest._primitives.rounding import all_apart, clear_residues, run_starts
from mtest._primitives.sparse import Block, SparseBlock, by_entry, with_data


def midranks(block: Array) -> Array:
    """Rank each column's values from 1. A missing value gets a rank above all the others."""
    columns = np.ascontiguousarray(block.T)
    # The sorted columns lie end to end. These are their places among all the values.
    order = np.argsort(columns, axis=1)
    order += len(block) * np.arange(len(columns))[:, None]
    rising = columns.take(order)
    ranks = np.empty(order.shape)
    ranks.ravel()[order] = np.arange(1.0, len(block) + 1) if all_apart(rising) else _tied(rising)
    return ranks.T


def _tied(rising: Array) -> Array:
    """Return the midranks within each row of sorted values."""
    length = rising.shape[1]
    # No tie may run into the next row, or take in a NaN.
    must_start = np.isnan(rising) | (np.arange(length) == 0)
    tie_starts = np.flatnonzero(run_starts(rising.ravel(), must_start.ravel()))
    tie_sizes = np.diff(tie_starts, append=rising.size)
    return np.repeat(tie_starts % length + (tie_sizes + 1) / 2, tie_sizes).reshape(rising.shape)


def ranks_within(block: Block, strata: Array | None) -> tuple[Matrix, Array]:
    """Return midrank / (n + 1), for the n values in each stratum, and where the values are.

    A missing value gets 0. The mask has one column if all share it. A sparse column's ranks are
    shifted, in each stratum, so that its zeros stay zero.
    """
    if isinstance(block, SparseBlock):
        codes = np.zeros(block.shape[0], dtype=int) if strata is None else strata
        return _sparse_ranks(block, codes), block.seen[:, None]
    seen = ~np.isnan(clear_residues(block))
    ranks = np.empty(block.shape)
    rows_by_stratum: Iterable[slice | Array] = [slice(None)]
    if strata is not None:
        rows_by_stratum = (strata == stratum for stratum in np.unique(strata))
    for rows in rows_by_stratum:
        ranks[rows] = midranks(block[rows]) * seen[rows] / (seen[rows].sum(axis=0) + 1)
    is_shared = (seen == seen[:, :1]).all()
    return ranks, seen[:, :1] if is_shared else seen


def signed_ranks(block: Block) -> tuple[Matrix, Array, Array]:
    """Return the signed ranks of the non-zero values, their count, and where the values are."""
    if isinstance(block, SparseBlock):
        matrix = block.matrix
        counts = np.diff(matrix.indptr)
        columns = by_entry(matrix, np.arange(len(counts)))
        ranks = _midranks_in_cells(abs(matrix.data), columns, matrix.indptr)
        return with_data(matrix, np.sign(matrix.data) * ranks), counts, block.seen[:, None]
    signs = np.nan_to_num(np.sign(clear_residues(block)))
    ranks = midranks(np.where(signs != 0, abs(block), np.nan))
    return signs * ranks, np.count_nonzero(signs, axis=0), ~np.isnan(block)


def _sparse_ranks(block: SparseBlock, strata: Array) -> Matrix:
    matrix = block.matrix
    stratum_sizes = np.bincount(strata, block.seen)
    # From here on the arrays run over the stored entries. A cell is one stratum of one column.
    stratum = strata[matrix.indices]
    cell = by_entry(matrix, np.arange(block.shape[1])) * len(stratum_sizes) + stratum
    n_zeros = stratum_sizes[stratum] - np.bincount(cell)[cell]
    n_negative = np.bincount(cell, matrix.data < 0)[cell]
    ranks = _midranks_in_cells(matrix.data, cell, matrix.indptr)
    ranks += np.where(matrix.data > 0, n_zeros, 0)
    shifted = ranks - n_negative - (n_zeros + 1) / 2
    shifted /= stratum_sizes[stratum] + 1
    return with_data(matrix, shifted)


def _midranks_in_cells(values: Array, cells: Array, edges: Array) -> Array:
    """Rank each value among those of its cell. No cell crosses one of the `edges`."""
    # Many short sorts are several times faster than a long one.
    pieces = [start + np.argsort(values[start:stop]) for start, stop in pairwise(edges)]
    order = np.concatenate(pieces)
    order = order[np.argsort(cells[order], kind="stable")]  # by cell, and within it by value
    starts_cell = np.diff(cells[order], prepend=-1) != 0
    tie_starts = np.flatnonzero(run_starts(values[order], starts_cell))
    tie_sizes = np.diff(tie_starts, append=len(values))
    # For each group of ties, where its cell starts.
    cell_starts = np.maximum.accumulate(np.where(starts_cell[tie_starts], tie_starts, 0))
    ranks = np.empty(len(values))
    ranks[order] = np.repeat(tie_starts - cell_starts + (tie_sizes + 1) / 2, tie_sizes)
    return ranks


def midranks_with_gaps(block: Array) -> Array:
    """Return the midranks of each column, as (rows, columns), with NaN where the block has it."""
    ranks = np.ascontiguousarray(midranks(block))
    np.copyto(ranks, np.nan, where=np.isnan(block))
    return ranks
