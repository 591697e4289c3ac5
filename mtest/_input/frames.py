"""Data frames of any kind as numbers, or an error that names the columns that are not."""

import re
from collections.abc import Callable
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array

_IDENTIFIER = re.compile(r"(?i:(.*[_. ])?id|index|unnamed: 0)|.*[a-z]I[dD]")
_ENCODE = "to test categories, encode them with OneHotEncoder or pandas.get_dummies"


class NotNumericError(ValueError, TypeError):
    """A value of the wrong kind. Both bases, since NumPy and scikit-learn raise either."""


def frame_values(frame: pd.DataFrame, argument: str) -> Array:
    """Return the frame as floats, with NaN for every kind of missing value."""
    dtypes = frame.dtypes.to_numpy()
    suspect_dtypes = {dtype for dtype in set(dtypes) if not is_real_dtype(dtype)}
    if suspect_dtypes:
        faults = []
        for position in np.flatnonzero([dtype in suspect_dtypes for dtype in dtypes]):
            if fault := _find_fault(frame.iloc[:, position]):
                value, mend = fault
                faults.append((plain(frame.columns[position]), value, mend))
        if faults:
            raise _not_numeric(faults, argument)
        frame = frame.astype(object).where(frame.notna(), np.nan)
    elif all(isinstance(dtype, np.dtype) for dtype in set(dtypes)):
        return frame.to_numpy(dtype=np.result_type(*set(dtypes), np.bool_))
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)


def is_real_dtype(dtype: np.dtype | pd.api.extensions.ExtensionDtype) -> bool:
    return dtype.kind in "biuf" and not isinstance(dtype, pd.CategoricalDtype)


def _is_real(value: object) -> bool:
    # NumPy counts a span of time among its integers, in whatever unit it has.
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)


def decimals_as_floats(column: pd.Series) -> pd.Series:
    """Convert a column of Decimals, as databases give them. Any other column is left as it is."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    not_real = [value for value in column.dropna() if not _is_real(value)]
    if not not_real or not all(isinstance(value, Decimal) for value in not_real):
        return column
    return column.astype(object).where(column.notna(), np.nan).astype(float)


def _find_fault(column: pd.Series) -> tuple[object, str] | None:
    """Return a value that is not a number and the likely mend, if there is one."""
    present = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype) and len(present):
        return present.iloc[0], f"{_ENCODE}; other categories belong in y, groups or covariates"
    if column.dtype.kind in "mM" and len(present):
        return present.iloc[0], "drop dates and times, or make them the index"
    not_numbers = [
        entry for entry in present if not (_is_real(entry) or isinstance(entry, Decimal | np.bool_))
    ]
    if not not_numbers:
        return None
    # In a column of numbers read as text, show the value that spoiled it.
    value = next((value for value in not_numbers if not _spells_number(value)), not_numbers[0])
    return value, _mend(value)


def _spells_number(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"\s*[-+]?\d*\.?\d+([eE].*)?\s*", value))


def _mend(value: object) -> str:
    if isinstance(value, date | time | timedelta | np.datetime64 | np.timedelta64):
        return "drop dates and times, or make them the index"
    if isinstance(value, complex):
        return "Complex data not supported; test the real and imaginary parts"
    if not isinstance(value, str):
        return "to be a float, an argument must be a string or a number"
    if _spells_number(value):
        return "numbers stored as text: convert them with pandas.to_numeric"
    if re.fullmatch(r"\s*[-+]?[\d.,]+\s*%\s*", value):
        return "remove the percent sign, then convert with pandas.to_numeric"
    if re.fullmatch(r"\s*[-+]?[\d. ]*,[\d,.]+\s*", value):
        return (
            "for a decimal comma read the file with decimal=',', for thousands with thousands=','"
        )
    return (
        f"drop an ID, date or text column; {_ENCODE}; if this marks a missing value, read with "
        "na_values="
    )


def _not_numeric(faults: list[tuple[object, object, str]], argument: str) -> NotNumericError:
    lines = [f"\n  {name!r} holds {plain(value)!r} ({mend})" for name, value, mend in faults[:8]]
    if len(faults) > 8:
        lines.append(f"\n  and so do {listing(name for name, _, _ in faults[8:])}")
    return NotNumericError(f"{argument} must hold numbers, but{''.join(lines)}")


def refuse_identifiers(names: Array, read_columns: Callable[[slice], Array]) -> None:
    """Refuse a column that is named like an ID and holds a different whole number in each row."""
    for position, name in enumerate(names):
        if isinstance(name, str) and _IDENTIFIER.fullmatch(name):
            column = read_columns(slice(position, position + 1))[:, 0]
            is_whole = (column == np.round(column)).all()
            if is_whole and len(np.unique(column)) == len(column) > 2:
                raise ValueError(
                    f"Column {name!r} of X looks like an ID: every row has its own whole number, "
                    f"such as {column[0]:.0f}. Drop it or make it the index; to test it all the "
                    "same, rename it."
                )
