"""Tables of other libraries, recognised without importing them."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mtest._common.typing import Array, TableLike


def _library(data: object) -> str:
    return type(data).__module__.split(".")[0]


def is_dask(values: object) -> bool:
    """Whether it is a Dask array."""
    return _library(values).startswith("dask") and hasattr(values, "chunks")


def _is_dask_frame(data: object) -> bool:
    return _library(data).startswith("dask") and hasattr(data, "map_partitions")


def is_annotated(X: object) -> bool:
    """Whether X is an AnnData, or its raw layer."""
    return all(hasattr(type(X), attribute) for attribute in ("X", "var_names", "obs_names"))


def annotated_columns(X: TableLike, kept: Array) -> TableLike:
    """Copy some columns of an AnnData or its raw layer into memory, even from a file."""
    if hasattr(X, "isbacked"):
        return X[:, kept].to_memory() if X.isbacked else X[:, kept].copy()
    values = X.X
    if isinstance(values, np.ndarray) or sparse.issparse(values) or is_dask(values):
        return X[:, kept].copy()
    # The raw layer of a file cannot exist apart from it.
    values = values[:, np.flatnonzero(kept)]
    rows = pd.DataFrame(index=X.obs_names)
    return sys.modules["anndata"].AnnData(values, obs=rows, var=X.var[kept].copy())


def _is_arrow_table(data: object) -> bool:
    return _library(data) == "pyarrow" and hasattr(data, "schema")


def _stored_index(table: TableLike) -> list[str]:
    """Return the columns of an Arrow table that hold a pandas index."""
    listed = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in listed if name in table.schema.names]


def as_pandas(data: TableLike) -> TableLike:
    """Convert a polars, Arrow or Dask table or column to pandas, and leave anything else alone."""
    library = _library(data)
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        return _sorted_dictionaries(data.to_pandas())
    if _is_dask_frame(data):
        return as_pandas(data.compute())
    if library == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: as_pandas(column) for column in data.get_columns()})
    if library == "polars" and hasattr(data, "to_numpy"):
        # Through NumPy, since polars' own conversion needs pyarrow.
        kind = type(data.dtype).__name__
        if kind == "Enum":
            return pd.Categorical(data.to_numpy(), categories=data.dtype.categories.to_list())
        return pd.Categorical(data.to_numpy()) if kind == "Categorical" else data.to_numpy()
    return data


def plain_column(column: pd.Series) -> pd.Series:
    """Turn a pandas column that is backed by an Arrow dictionary into categories."""
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow, "index_type"):
        return column
    return as_pandas(column.array.__arrow_array__()).set_axis(column.index)


def _sorted_dictionaries(data: TableLike) -> TableLike:
    """Sort unordered dictionaries, which list values as they came: that must not decide a sign."""
    if isinstance(data, pd.DataFrame):
        for position in np.flatnonzero(data.dtypes == "category"):
            data.isetitem(position, _sorted_dictionaries(data.iloc[:, position]))
    elif isinstance(data.dtype, pd.CategoricalDtype) and not data.dtype.ordered:
        data = data.cat.reorder_categories(data.cat.categories.sort_values())
    return data


def row_labels(given: TableLike, converted: TableLike) -> pd.Index | None:
    """Return the row labels of the user's table, and never ones that converting it made up."""
    if is_annotated(given):
        return given.obs_names
    stores_index = _is_arrow_table(given) and _stored_index(given)
    if not (stores_index or isinstance(given, pd.Series | pd.DataFrame) or _is_dask_frame(given)):
        return None
    return converted.index if isinstance(converted, pd.Series | pd.DataFrame) else None


def column_names(X: TableLike) -> list[Any] | None:
    if _is_arrow_table(X):
        return [name for name in X.schema.names if name not in _stored_index(X)]
    names = X.var_names if is_annotated(X) else getattr(X, "columns", None)
    return None if names is None else list(names)


def series_as_table(X: TableLike) -> TableLike:
    """Return a Series as a table of one column, and leave anything else alone."""
    if type(X).__name__ != "Series" and not isinstance(X, pd.Series):
        return X
    return X.to_frame("x0") if X.name in (None, "") else X.to_frame()


def for_scikit_learn(X: TableLike) -> TableLike:
    """Convert the tables in which scikit-learn would not find the columns that `fit` did."""
    X = series_as_table(X)
    is_misread_arrow = _is_arrow_table(X) and (
        _stored_index(X) or type(X).__name__ == "RecordBatch"
    )
    return as_pandas(X) if is_misread_arrow or hasattr(X, "map_partitions") else X
