"""Sparse data of any kind as one SciPy matrix that holds what `toarray` would give."""

import numpy as np
import pandas as pd
from scipy import sparse

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._input.frames import frame_values, is_real_dtype

#: The most entries, 1 GiB of them, that are written out for a frame that did not store them.
MOST_WRITTEN_OUT = 2**27


def canonical(X: TableLike) -> sparse.csc_array:
    """Merge duplicate entries in X's own dtype, as SciPy does: True and True make True, not 2."""
    matrix = sparse.csc_array(X)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # it may share the user's arrays
        matrix.sum_duplicates()
    return matrix


def has_sparse_chunks(X: TableLike) -> bool:
    """Whether a Dask array is made of sparse matrices."""
    return hasattr(X._meta, "tocsr")


def gather_chunks(X: TableLike) -> sparse.csr_matrix:
    return X.map_blocks(_as_csr, meta=sparse.csr_matrix((0, 0), dtype=X.dtype)).compute()


def _as_csr(chunk: TableLike) -> sparse.csr_matrix:
    return sparse.csr_matrix(chunk.tocsr())


def _omits_zeros(dtype: object) -> bool:
    if not isinstance(dtype, pd.SparseDtype) or not is_real_dtype(dtype):
        return False
    return bool(pd.notna(dtype.fill_value) and dtype.fill_value == 0)


def frame_matrix(frame: pd.DataFrame) -> Array | sparse.csc_array:
    """Return X's values: as a sparse matrix if most of its columns are sparse."""
    dtypes = frame.dtypes.to_numpy()
    is_sparse = np.array([isinstance(dtype, pd.SparseDtype) for dtype in dtypes], dtype=bool)
    # Only a column that leaves out zeros can stay as it is. The others must be filled in.
    stays_sparse = np.zeros(len(dtypes), dtype=bool)
    stays_sparse[is_sparse] = [_omits_zeros(dtype) for dtype in dtypes[is_sparse]]
    filled = is_sparse & ~stays_sparse
    if filled.sum() * len(frame) > MOST_WRITTEN_OUT:
        raise ValueError(
            f"The sparse columns {listing(frame.columns[filled])} of X leave out "
            f"{dtypes[filled][0].fill_value}, not 0, and written out they would take "
            f"{filled.sum() * len(frame) * 8 / 1e9:,.1f} GB. If what they leave out are zeros, "
            "pass X.fillna(0). Otherwise pass X.sparse.to_dense()."
        )
    mostly_dense = 2 * stays_sparse.sum() <= len(stays_sparse)
    if not stays_sparse.any() or (mostly_dense and frame.size <= MOST_WRITTEN_OUT):
        return frame_values(frame, "X")
    arrays = [column.array for _, column in frame.loc[:, stays_sparse].items()]
    data = np.concatenate([array.sp_values for array in arrays], dtype=float)
    rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
    starts = np.cumsum([0, *(array.npoints for array in arrays)])
    matrix = sparse.csc_array((data, rows, starts), shape=(len(frame), len(arrays)))
    if stays_sparse.all():
        return matrix
    others = sparse.csc_array(frame_values(frame.loc[:, ~stays_sparse], "X").astype(float))
    # The sparse columns are stacked before the others. The inverse of that order restores X's.
    stacked_order = np.argsort(~stays_sparse, kind="stable")
    places = np.argsort(stacked_order)
    return sparse.csc_array(sparse.hstack([matrix, others], format="csc")[:, places])


def as_frame(values: TableLike, index: pd.Index | None, names: Array) -> pd.DataFrame:
    """Label a dense or sparse matrix, which stays what it is."""
    columns = pd.Index(names.tolist())
    if not sparse.issparse(values):
        return pd.DataFrame(np.asarray(values), index, columns)
    # Column by column, since pandas 3.0 reads the zeros of a whole matrix as missing.
    matrix = canonical(values)
    arrays = {
        position: pd.arrays.SparseArray.from_spmatrix(matrix[:, position : position + 1])
        for position in range(matrix.shape[1])
    }
    return pd.DataFrame(arrays, index, copy=False).set_axis(columns, axis=1)


def with_gaps_written_out(X: TableLike) -> TableLike:
    """Make dense the sparse columns that leave out NaN, which scikit-learn would read as 0."""
    if not isinstance(X, pd.DataFrame):
        return X
    if not all(isinstance(dtype, pd.SparseDtype) for dtype in X.dtypes):
        return X
    return X if all(map(_omits_zeros, X.dtypes)) else X.sparse.to_dense()
