"""One column of labels or numbers, whatever it came as."""

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from mtest._common.messages import listing
from mtest._common.typing import TableLike
from mtest._input.foreign import as_pandas, plain_column
from mtest._input.frames import decimals_as_floats, is_real_dtype
from mtest._input.vectors import as_array


def as_rows(value: TableLike, name: str, *, labels: bool) -> TableLike:
    """Return an array, Series or DataFrame. With `labels`, a tuple in each row is one label."""
    value = as_pandas(value)
    if isinstance(value, pd.MultiIndex):
        return _crossed(value)
    if isinstance(value, pd.Index | ExtensionArray):  # NumPy would drop the categories
        return pd.Series(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        return value
    may_hold_tuples = labels and isinstance(value, list | tuple) and len(value) > 0
    if may_hold_tuples and all(isinstance(row, tuple) and len(row) > 1 for row in value):
        return pd.Series(list(value))
    return as_array(value, name)


def _crossed(index: pd.MultiIndex) -> pd.Series:
    """Return a column of tuples, ordered level by level, and each level by its own categories."""
    ranks = [
        pd.factorize(index.get_level_values(level), sort=True)[0] for level in range(index.nlevels)
    ]
    _, first_rows, codes = np.unique(ranks, axis=1, return_index=True, return_inverse=True)
    categories = index[first_rows].to_flat_index()
    return pd.Series(pd.Categorical.from_codes(codes.ravel(), categories))


def is_record(value: TableLike) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None


def read_column(
    value: TableLike, name: str, advice: str, *, omit: bool = False, exact: bool = False
) -> pd.Series:
    """Return one column, which is complete unless `omit`. `advice` is for one that is not.

    If `exact`, Decimals stay as they are: as floats, long IDs would lose digits.
    """
    if value.ndim == 2 and value.shape[1] == 1:
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else value[:, 0]
    if value.ndim != 1 or is_record(value):
        raise ValueError(
            f"{name} must be one column; got shape {value.shape}. For a label made of several "
            "columns, pass list(zip(first, second))."
        )
    column = plain_column(pd.Series(value)).reset_index(drop=True).infer_objects()
    if not exact:
        column = decimals_as_floats(column)
    if column.dtype.kind == "c":
        raise ValueError(f"{name} must not be complex.")
    missing = column.isna().to_numpy()
    if is_real_dtype(column.dtype):
        missing = ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
    elif column.dtype.kind == "O":
        missing = missing | column.isin(_incomplete_tuples(column, name)).to_numpy()
    if omit:
        missing = missing & column.notna().to_numpy()
    if missing.any():
        raise ValueError(
            f"{name} has missing (NaN) or infinite values at rows "
            f"{listing(np.flatnonzero(missing))}. {advice}"
        )
    return column


def _incomplete_tuples(column: pd.Series, name: str) -> list[tuple]:
    try:
        distinct = column.unique()
    except TypeError as error:
        raise ValueError(
            f"{name} must hold one label or number in each row ({error}). Turn lists into tuples."
        ) from None
    tuples = (label for label in distinct if isinstance(label, tuple))
    return [label for label in tuples if pd.isna(list(label)).any()]
