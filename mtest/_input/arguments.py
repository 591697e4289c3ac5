"""The arguments of `fit` that describe the rows, checked and turned into a `Design`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtest._input.covariates import Covariates
from mtest._input.design import Design
from mtest._input.foreign import as_pandas, plain_column, row_labels
from mtest._input.frames import decimals_as_floats, is_real_dtype
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._input.vectors import as_array, numbers, real_values, refuse_reordered
from mtest._messages import listing, plain
from mtest._typing import Array, TableLike


def read_design(table: Table, omit: bool = False, **arguments: TableLike) -> Design:
    """Check the arguments against the rows of X. With `omit`, covariates may be missing."""
    n_rows, index = table.shape[0], table.index
    given = {name: as_pandas(value) for name, value in arguments.items() if value is not None}
    reference = "X"
    for name, value in given.items():
        if not isinstance(value, pd.Series | pd.DataFrame | pd.Categorical):
            value = given[name] = as_array(value, name)
        if not value.ndim or len(value) != n_rows:
            got = f"{len(value)} rows" if value.ndim else f"the single value {value.item()!r}"
            raise ValueError(
                f"{name} must have one entry for each of X's {n_rows} rows; got {got}."
            )
        if (labels := row_labels(arguments[name], value)) is not None:
            if index is None:
                index, reference = labels, name
            refuse_reordered(labels, index, name, reference)
    readers: dict[str, Callable[[TableLike, str], object]] = {
        "y": _target,
        "by": _subgroups,
        "groups": _codes,
        "strata": _codes,
        "covariates": partial(_covariates, omit=omit),
        "weights": partial(_weights, table=table),
    }
    read: dict[str, Any] = {name: readers[name](value, name) for name, value in given.items()}
    target, subgroups = read.pop("y", None), read.pop("by", None)
    design = Design(n_rows, target, **read, subgroups=subgroups, labels=_text_labels(given))
    if design.groups is not None and design.n_units < 2:
        raise ValueError("groups has only one cluster; at least 2 are needed.")
    if design.strata is not None and design.by_unit(design.strata) is None:
        raise ValueError("Each cluster in groups must lie within one of the strata.")
    return design


def _text_labels(given: dict[str, TableLike]) -> dict[str, list[object]]:
    columns = {
        f"{name} column {plain(label)!r}" if name == "covariates" else name: column
        for name, value in given.items()
        if name != "weights" and not _is_record(value)
        for label, column in pd.DataFrame(value).items()
    }
    text = {name: own for name, own in columns.items() if own.dtype.kind in "OU"}
    return {name: own.dropna().unique().tolist() for name, own in text.items()}


def _column(value: TableLike, name: str, omit: bool = False, hint: str = "") -> pd.Series:
    """Return one column, which is complete unless `omit`."""
    if value.ndim == 2 and value.shape[1] == 1:
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else value[:, 0]
    if value.ndim != 1 or _is_record(value):
        raise ValueError(f"{name} must be one column; got shape {value.shape}.")
    column = plain_column(pd.Series(value)).reset_index(drop=True).infer_objects()
    if name not in ("groups", "strata"):  # long IDs would lose digits
        column = decimals_as_floats(column)
    if column.dtype.kind == "c":
        raise ValueError(f"{name} must not be complex.")
    missing = column.isna().to_numpy()
    if is_real_dtype(column.dtype):
        missing = ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
    if omit:
        missing = missing & column.notna().to_numpy()
    if missing.any():
        raise ValueError(
            f"{name} has missing (NaN) or infinite values at rows "
            f"{listing(np.flatnonzero(missing))}. Drop those rows, or fill them in{hint}."
        )
    return column


def _is_record(value: TableLike) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None


def _survival(value: Array) -> Target:
    """Read records of an event flag and a time. The flag is the one of bools, or else the first."""
    fields = sorted(value.dtype.names or (), key=lambda own: value.dtype[own].kind != "b")
    if value.ndim != 1 or [value.dtype[own].kind in "biuf" for own in fields] != [True, True]:
        raise ValueError(f"A structured y must hold an event flag and a time; got {value.dtype}.")
    event, time = (_column(value[own], f"y[{own!r}]").to_numpy() for own in fields)
    if not np.isin(event, (0, 1)).all():
        raise ValueError(
            f"y[{fields[0]!r}] must flag events as True or False; got {listing(np.unique(event))}."
        )
    if (time < 0).any():
        raise ValueError(
            f"y[{fields[1]!r}] has negative times at rows {listing(np.flatnonzero(time < 0))}."
        )
    if not event.any():
        raise ValueError(f"y has no events: y[{fields[0]!r}] is False in every row.")
    records = np.rec.fromarrays([time, event], dtype=[("time", float), ("event", bool)])
    labels, codes = np.unique(np.asarray(records), return_inverse=True)
    return Target(codes, labels, numeric=False)


def _target(value: TableLike, name: str) -> Target:
    if name == "y" and _is_record(value):
        return _survival(value)
    column = _column(value, name)
    codes, labels = pd.factorize(column, sort=True)
    numeric = is_real_dtype(column.dtype) and column.dtype.kind != "b"
    return Target(codes, np.array(labels.tolist(), dtype=None if numeric else object), numeric)


def _codes(value: TableLike, name: str) -> Array:
    # In order of appearance, so that renaming the labels never changes the draws.
    return pd.factorize(_column(value, name))[0]


def _subgroups(value: TableLike, name: str) -> Target:
    subgroups = _target(value, name)
    if 2 * len(subgroups.labels) > len(value):
        raise ValueError(
            f"by has {len(subgroups.labels)} distinct values in {len(value)} rows. It must name "
            "subgroups: cut a measurement into a few ranges first."
        )
    return subgroups


def _weights(value: TableLike, name: str, table: Table) -> Array:
    if value.ndim == 2 and value.shape[1] > 1:
        weights = _outcome_weights(value, table)
    else:
        weights = numbers(_column(value, name), name, ndim=1)
    if (negative := (weights < 0).reshape(len(weights), -1).any(axis=1)).any():
        raise ValueError(
            f"weights must not be negative, but are at rows {listing(np.flatnonzero(negative))}."
        )
    if (empty := np.count_nonzero(weights, axis=0) < 2).any():
        where = f" in {listing(table.names[empty])}" if weights.ndim == 2 else ""
        raise ValueError(f"weights must be above zero for at least 2 rows{where}.")
    return weights


def _outcome_weights(value: TableLike, table: Table) -> Array:
    """Return a weight for each value of X. One may be missing only where its value is."""
    if value.shape != table.shape:
        raise ValueError(
            f"weights must be one column, or have X's shape, {table.shape}; got {value.shape}."
        )
    if isinstance(value, pd.DataFrame) and table.named:
        refuse_reordered(value.columns, pd.Index(table.names.tolist()), "weights", "X's columns")
    weights = np.array(real_values(value, "weights"), dtype=float)
    gaps = np.flatnonzero(~np.isfinite(weights).all(axis=0))
    needed = ~np.isfinite(weights[:, gaps]) & ~np.isnan(table.columns(gaps))
    if needed.any():
        raise ValueError(
            "weights has missing (NaN) or infinite values for "
            f"{listing(table.names[gaps[needed.any(axis=0)]])} at rows "
            f"{listing(np.flatnonzero(needed.any(axis=1)))}, where X has a value."
        )
    return np.where(np.isfinite(weights), weights, 0.0)


def _covariates(value: TableLike, name: str, omit: bool) -> Covariates:
    if value.ndim > 2 or not value.size:
        raise ValueError(f"covariates must be one or more columns; got shape {value.shape}.")
    hint = "" if omit else ", or set nan_policy='omit'"
    columns = [
        _column(column, f"covariates column {plain(label)!r}", omit, hint).rename(label)
        for label, column in pd.DataFrame(value).items()
    ]
    return Covariates(pd.concat(columns, axis=1))
