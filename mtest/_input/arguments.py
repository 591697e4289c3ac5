"""The arguments of `fit` that describe the rows, checked and turned into a `Design`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array, TableLike
from mtest._input.columns import as_rows, read_column
from mtest._input.covariates import Covariates
from mtest._input.design import Design
from mtest._input.foreign import row_labels
from mtest._input.frames import is_real_dtype
from mtest._input.labels import doubts_about, read_labels
from mtest._input.partners import read_partners
from mtest._input.survival import is_survival, read_survival, refuse_unannounced
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._input.vectors import numbers, real_values, refuse_reordered

_LABELS = "y", "by", "groups", "strata"
_IF_MISSING = (
    "If the gaps mean something, as with the event time of units that were never treated, give "
    "those rows a value or a category of their own. If the values are unknown, drop those rows"
)


def read_design(
    table: Table,
    omit: bool = False,
    *,
    survival: bool = False,
    tables: bool = False,
    held_out: bool = False,
    **arguments: TableLike,
) -> Design:
    """Check the arguments against the rows of X.

    With `omit`, covariates may be missing. With `survival`, a y of two columns holds events and
    times. With `tables`, y may have several columns of numbers. Rows that are `held_out` may be too
    few for a fit.
    """
    n_rows = table.shape[0]
    given = {
        name: as_rows(value, name, labels=name in _LABELS)
        for name, value in arguments.items()
        if value is not None
    }
    # All row labels must agree with X's or, if it has none, with the first that are given.
    index, index_source = table.index, "X"
    for name, value in given.items():
        if not value.ndim or len(value) != n_rows:
            got = f"{len(value)} rows" if value.ndim else f"the single value {value.item()!r}"
            raise ValueError(
                f"{name} must have one entry for each of X's {n_rows} rows; got {got}."
            )
        labels = row_labels(arguments[name], value)
        if labels is not None:
            if index is None:
                index, index_source = labels, name
            refuse_reordered(labels, index, name, index_source)
    readers: dict[str, Callable[[TableLike, str], object]] = {
        "y": partial(_y, survival=survival),
        "by": _target,
        "groups": _codes,
        "strata": _codes,
        "covariates": partial(_covariates, omit=omit),
        "weights": partial(_weights, table=table),
    }
    partners = None
    if tables and "y" in given and _is_table(given["y"]):
        partners = read_partners(given.pop("y"), omit)
    fields: dict[str, Any] = {name: readers[name](value, name) for name, value in given.items()}
    # The other arguments have the names of their fields in the design.
    target = fields.pop("y", None)
    subgroups = fields.pop("by", None)
    doubts = doubts_about(given, fields.get("groups"))
    design = Design(n_rows, target, subgroups=subgroups, partners=partners, doubts=doubts, **fields)
    if not held_out:
        _refuse_too_little(design, table)
    if design.strata is not None and design.by_unit(design.strata) is None:
        raise ValueError(
            "Each cluster in groups must lie within one of the strata. If the clusters are "
            "numbered anew in each stratum, as in surveys, make their codes unique with "
            "groups=list(zip(strata, groups)). If they really span strata, leave strata out."
        )
    return design


def _refuse_too_little(design: Design, table: Table) -> None:
    target, subgroups, weights = design.target, design.subgroups, design.weights
    if target is not None and target.censored and not target.labels["event"].any():
        raise ValueError("y has no events: its event flag is False in every row.")
    if subgroups is not None and 2 * len(subgroups.labels) > design.n_rows:
        raise ValueError(
            f"by has {len(subgroups.labels)} distinct values in {design.n_rows} rows. It must name "
            "subgroups: cut a measurement into a few ranges first, as with pandas.qcut(by, 4)."
        )
    if weights is not None:
        too_few_rows = np.count_nonzero(weights, axis=0) < 2
        if too_few_rows.any():
            where = f" in {listing(table.names[too_few_rows])}" if weights.ndim == 2 else ""
            raise ValueError(f"weights must be above zero for at least 2 rows{where}.")
    if design.groups is not None and design.n_units < 2:
        raise ValueError("groups has only one cluster; at least 2 are needed.")


def _is_table(y: TableLike) -> bool:
    return y.ndim == 2 and y.shape[1] > 1 and not is_survival(y, expected=False)


def _y(value: TableLike, name: str, survival: bool) -> Target:
    if is_survival(value, survival):
        return read_survival(value)
    refuse_unannounced(value)
    if _is_table(value):
        raise ValueError(
            f"y must be one column; got shape {value.shape}. To correlate each of its columns with "
            "each column of X, use statistic='correlation'. For a label made of several columns, "
            "pass list(zip(first, second))."
        )
    return _target(value, name)


def _target(value: TableLike, name: str) -> Target:
    column = read_column(value, name, f"{_IF_MISSING}.")
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        raise ValueError(
            f"{name} mixes labels that cannot be put in order: {listing(column.unique())}. Convert "
            "them all to text."
        ) from None
    if is_real_dtype(column.dtype) and column.dtype.kind != "b":
        return Target(codes, np.array(labels.tolist()), numeric=True)
    plain_labels = (
        tuple(map(plain, label)) if isinstance(label, tuple) else label for label in labels.tolist()
    )
    # Item by item, or NumPy would spread tuples over a second axis.
    return Target(codes, np.fromiter(plain_labels, dtype=object), numeric=False)


def _codes(value: TableLike, name: str) -> Array:
    # In order of appearance, so that renaming the labels never changes the draws.
    codes, _ = pd.factorize(read_labels(value, name, f"{_IF_MISSING}."))
    return codes


def _weights(value: TableLike, name: str, table: Table) -> Array:
    if value.ndim == 2 and value.shape[1] > 1:
        weights = _outcome_weights(value, table)
    else:
        weights = numbers(read_column(value, name, "A weight of 0 leaves a row out."), name, ndim=1)
    negative = (weights < 0).reshape(len(weights), -1).any(axis=1)
    if negative.any():
        raise ValueError(
            f"weights must not be negative, but are at rows {listing(np.flatnonzero(negative))}."
        )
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
    gappy_columns = np.flatnonzero(~np.isfinite(weights).all(axis=0))
    # (rows, gappy columns)
    lacks_weight = ~np.isfinite(weights[:, gappy_columns]) & ~np.isnan(table.columns(gappy_columns))
    if lacks_weight.any():
        faulty_columns = gappy_columns[lacks_weight.any(axis=0)]
        faulty_rows = np.flatnonzero(lacks_weight.any(axis=1))
        raise ValueError(
            "weights has missing (NaN) or infinite values for "
            f"{listing(table.names[faulty_columns])} at rows {listing(faulty_rows)}, where X has a "
            "value."
        )
    return np.where(np.isfinite(weights), weights, 0.0)


def _covariates(value: TableLike, name: str, omit: bool) -> Covariates:
    if value.ndim > 2 or not value.size:
        raise ValueError(f"covariates must be one or more columns; got shape {value.shape}.")
    suggest_omit = (
        ", or set nan_policy='omit' to have that done (a Ratio then keeps them as a group)."
    )
    advice = _IF_MISSING + ("." if omit else suggest_omit)
    columns = [
        read_column(column, f"covariates column {plain(label)!r}", advice, omit=omit).rename(label)
        for label, column in pd.DataFrame(value).items()
    ]
    return Covariates(pd.concat(columns, axis=1))
