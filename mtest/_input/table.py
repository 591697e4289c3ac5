"""X, whatever it came as, read a few columns at a time and never changed."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from scipy import sparse

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._input.foreign import as_pandas, is_annotated, is_dask, row_labels, series_as_table
from mtest._input.frames import is_real_dtype, refuse_identifiers
from mtest._input.sparse_tables import canonical, frame_matrix, gather_chunks, has_sparse_chunks
from mtest._input.vectors import hypothesis_names, real_values
from mtest._resources.parallel import slices

_SCAN_ENTRIES = 2**20
_ROWS_FOR_COUNTS = 2**14


@dataclass(frozen=True)
class Table:
    """A NumPy, sparse or Dask matrix of real numbers, in which NaN means missing."""

    values: TableLike
    names: Array
    #: Whether X came with column names.
    named: bool = False
    #: The row labels, if X has any.
    index: pd.Index | None = None
    #: If the outcomes are made of X's columns, the positions of those: a row for each part.
    sources: Array | None = None
    #: Whether X was a pandas DataFrame, as which a user's function then gets it.
    is_frame: bool = False

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def n_parts(self) -> int:
        """How many columns a tile holds for each outcome, in the plan for its memory."""
        return 1

    def columns(self, which: slice | Array) -> Array:
        """Return some columns as a dense float64 copy."""
        block = self.values[:, which]
        return np.array(block.toarray() if sparse.issparse(block) else block, float, order="C")

    def reduce_columns(self, function: Callable[[Array], Array]) -> Array:
        """Join the vectors that `function` makes of a few dense columns at a time."""
        pieces = slices(self.shape[1], _SCAN_ENTRIES // self.shape[0])
        return np.concatenate([function(self.columns(piece)) for piece in pieces])

    def summarized(self, which: Array) -> Array:
        """Return one column for each of some outcomes, whose shape and ties stand for its own."""
        return self.columns(which)

    def sample(self, most: int = 500) -> Array:
        """Return evenly spaced columns, for checks that need not see them all."""
        return self.summarized(self._evenly_spaced(most))

    def exposures(self) -> Array:
        """Return 1 for each column of counts, which are whole and never negative, or else NaN."""
        return np.where(hold_counts(self.values), 1.0, np.nan)

    def are_events(self) -> Array:
        """Return whether each column holds only 0 and 1, by evenly spaced rows if it is long."""
        return ~_columns_where(
            lambda x: (x < 0) | (x > 1) | ((x > 0) & (x < 1)), _some_rows(self.values)
        )

    def _evenly_spaced(self, most: int) -> Array:
        count = min(self.shape[1], most, max(1, 2 * _SCAN_ENTRIES // self.shape[0]))
        return np.linspace(0, self.shape[1] - 1, count).astype(int)


def read_table(X: TableLike, nan_policy: str) -> Table:
    """Check X and wrap it, without a copy where its values are already numbers."""
    given = series_as_table(X)
    columns = given.var_names if is_annotated(given) else None
    X = as_pandas(_annotated_values(given) if is_annotated(given) else given)
    if isinstance(X, pd.DataFrame):
        columns = X.columns
        values = frame_matrix(X)
        _check_shape(values.shape)
    elif sparse.issparse(X) or is_dask(X):
        if not is_real_dtype(X.dtype):
            raise ValueError(f"X must hold real numbers; got dtype {X.dtype}.")
        _check_shape(X.shape)
        values = canonical(X) if sparse.issparse(X) else _whole_columns(X)
    else:
        values = real_values(X, "X")
        _check_shape(values.shape)
    names = hypothesis_names(columns, values.shape[1])
    if isinstance(X, pd.DataFrame):
        refuse_identifiers(names, Table(values, names).columns)
    check_finite(values, names, nan_policy)
    is_frame = isinstance(given, pd.DataFrame) or hasattr(given, "map_partitions")
    index = row_labels(given, X)
    return Table(values, names, named=columns is not None, index=index, is_frame=is_frame)


def _whole_columns(X: TableLike) -> TableLike:
    """Rechunk a Dask array into as many blocks as it has, each with all the rows.

    Sparse chunks are gathered into one matrix instead.
    """
    if has_sparse_chunks(X):
        return canonical(gather_chunks(X))
    if X.numblocks[0] == 1:
        return X
    columns_per_block = ceil(X.shape[1] / X.npartitions)
    return X.rechunk({0: -1, 1: columns_per_block})  # -1 is the whole axis


def _annotated_values(X: TableLike) -> TableLike:
    values = X.X
    if values is None:
        raise ValueError("This AnnData has no X. Pass one of its layers, with to_df(layer).")
    return values.to_memory() if hasattr(values, "to_memory") else values


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        how = "to (-1, 1) for one column, (1, -1) for one row"
        if len(shape) > 2:
            how = "X.reshape(len(X), -1) gives a column for each of an observation's values"
        raise ValueError(
            f"X must be 2-D, with a row for each observation and a column for each hypothesis; got "
            f"shape {shape}. Reshape your data: {how}."
        )
    if np.isnan(shape).any():
        raise ValueError("X has chunks of unknown size: call X.compute_chunk_sizes() first.")
    if not shape[1]:
        raise ValueError(
            f"X has no columns: 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )
    if not shape[0]:
        raise ValueError(f"X has no rows: 0 sample(s) (shape={shape}).")


def check_finite(values: TableLike, names: Array, nan_policy: str) -> None:
    if values.dtype.kind != "f":
        return
    # One pass clears most data. Only the rest are read again, to tell what is wrong.
    if not _columns_where(lambda block: ~np.isfinite(block), values).any():
        return
    infinite = _columns_where(np.isinf, values)
    if infinite.any():
        raise ValueError(f"X has infinite values (inf) in columns {listing(names[infinite])}.")
    if nan_policy == "raise" and (missing := _columns_where(np.isnan, values)).any():
        raise ValueError(
            f"X has missing values (NaN) in columns {listing(names[missing])}. Set "
            "nan_policy='omit' to test each column on its own observed rows."
        )


def hold_counts(values: TableLike) -> Array:
    """Judge each column, by evenly spaced rows if it is long."""
    values = _some_rows(values)
    whole = values.dtype.kind != "f"
    return ~_columns_where(lambda x: x < 0 if whole else abs(x) > np.floor(x), values)


def _some_rows(values: TableLike) -> TableLike:
    if isinstance(values, np.ndarray):
        return values[:: ceil(len(values) / _ROWS_FOR_COUNTS)]
    return values


def _columns_where(test: Callable[[Array], Array], values: TableLike) -> Array:
    """Return, for each column, whether `test` holds for any of its stored entries."""
    n_rows, width = values.shape
    if is_dask(values):
        return np.asarray(test(values).any(axis=0))
    found = np.zeros(width, dtype=bool)
    if sparse.issparse(values):
        # Column j's entries are data[indptr[j] : indptr[j + 1]].
        entries = np.flatnonzero(test(values.data))
        columns = np.searchsorted(values.indptr, entries, "right") - 1
        found[columns] = True
        return found
    for rows in slices(n_rows, _SCAN_ENTRIES // width):
        found |= test(values[rows]).any(axis=0)
    return found


def has_missing(table: Table) -> bool:
    values = table.values.data if sparse.issparse(table.values) else table.values
    return values.dtype.kind == "f" and values.size > 0 and bool(np.isnan(values.min()))
