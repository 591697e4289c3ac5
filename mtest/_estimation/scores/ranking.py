"""Midranks of dense and of sparse columns. Values that differ only by rounding are tied."""

from itertools import pairwise

import numpy as np

from mtest._common.typing import Array, Matrix
from mtest._estimation.rounding import clear_residues, run_starts
from mtest._estimation.sparse import Block, SparseBlock, by_entry, with_data


def midranks(block: Array) -> Array:
    """Rank each column's values from 1. A missing value gets a rank above all the others."""
    columns = np.ascontiguousarray(block.T)
    order = np.argsort(columns, axis=1)
    rising = np.take_along_axis(columns, order, axis=1)
    forced = np.isnan(rising) | (np.arange(len(block)) == 0)
    firsts = np.flatnonzero(run_starts(rising.ravel(), forced.ravel()))
    lengths = np.diff(firsts, append=order.size)
    ranks = np.repeat(firsts % len(block) + (lengths + 1) / 2, lengths).reshape(order.shape)
    np.put_along_axis(result := np.empty(order.shape), order, ranks, axis=1)
    return result.T


def ranks_within(block: Block, strata: Array | None) -> tuple[Matrix, Array]:
    """Return the midranks over one more than their stratum's count, and where the values are.

    A sparse column's ranks are shifted, in each stratum, so that its zeros stay zero.
    """
    if isinstance(block, SparseBlock):
        codes = np.zeros(block.shape[0], dtype=int) if strata is None else strata
        return _sparse_ranks(block, codes), block.seen[:, None]
    seen, ranks = ~np.isnan(clear_residues(block)), np.empty(block.shape)
    for rows in [slice(None)] if strata is None else (strata == own for own in np.unique(strata)):
        ranks[rows] = midranks(block[rows]) * seen[rows] / (seen[rows].sum(axis=0) + 1)
    return ranks, seen[:, :1] if (seen == seen[:, :1]).all() else seen


def signed_ranks(block: Block) -> tuple[Matrix, Array, Array]:
    """Return the signed ranks of the non-zero values, their count, and where the values are."""
    if isinstance(block, SparseBlock):
        matrix = block.matrix
        counts = np.diff(matrix.indptr)
        columns = by_entry(matrix, np.arange(len(counts)))
        ranks = _run_ranks(abs(matrix.data), columns, matrix.indptr)
        return with_data(matrix, np.sign(matrix.data) * ranks), counts, block.seen[:, None]
    signs = np.nan_to_num(np.sign(clear_residues(block)))
    ranks = midranks(np.where(signs, abs(block), np.nan))
    return signs * ranks, np.count_nonzero(signs, axis=0), ~np.isnan(block)


def _sparse_ranks(block: SparseBlock, strata: Array) -> Matrix:
    matrix, sizes = block.matrix, np.bincount(strata, block.seen)
    own = strata[matrix.indices]
    runs = by_entry(matrix, np.arange(block.shape[1])) * len(sizes) + own
    stored = np.bincount(runs)
    zeros, negatives = sizes[own] - stored[runs], np.bincount(runs, matrix.data < 0)[runs]
    ranks = _run_ranks(matrix.data, runs, matrix.indptr) + zeros * (matrix.data > 0)
    return with_data(matrix, (ranks - negatives - (zeros + 1) / 2) / (sizes[own] + 1))


def _run_ranks(values: Array, runs: Array, edges: Array) -> Array:
    """Rank the values that share a run. No run crosses one of the `edges`."""
    # Many short sorts are several times faster than a long one.
    pieces = [start + np.argsort(values[start:stop]) for start, stop in pairwise(edges)]
    order = np.concatenate(pieces)
    order = order[np.argsort(runs[order], kind="stable")]
    rising, own = values[order], runs[order]
    new_run = np.diff(own, prepend=-1) != 0
    starts = np.flatnonzero(run_starts(rising, new_run))
    lengths = np.diff(starts, append=len(values))
    first = np.maximum.accumulate(starts * new_run[starts])
    ranks = np.empty(len(values))
    ranks[order] = np.repeat(starts - first + (lengths + 1) / 2, lengths)
    return ranks
