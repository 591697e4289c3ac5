"""Estimates that a user passes with their influences, covariance or standard errors."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._estimates.contents import Contents, Hypotheses, NormalErrors, RowErrors
from mtest._estimates.influences import Influences
from mtest._estimates.ratios import chosen_ratios
from mtest._estimates.rows import Rows
from mtest._input.covariance import correlation_root, read_covariance
from mtest._input.foreign import as_pandas, row_labels
from mtest._input.vectors import hypothesis_names, numbers, one_each, real_values

#: Influences sum to zero, but corrected ones only to well within their standard error.
_OFF_CENTRE = 1.0


def read_given(
    values: TableLike, ways: dict[str, TableLike], names: Sequence | None, exponentiate: object
) -> Contents:
    """Read the arguments of `Estimates`. `ways` holds influence, cov and se."""
    if len(given := [name for name, value in ways.items() if value is not None]) != 1:
        raise ValueError(
            "Give exactly one of influence=, cov= and se=; got "
            f"{' and '.join(given) or 'none'}. For fitted models, use Estimates.from_models."
        )
    way, spread = given[0], ways[given[0]]
    values = pd.Series(values) if isinstance(values, Mapping) else values
    estimates = numbers([values] if np.isscalar(values) else values, "values", ndim=1)
    labels = _labels(values, way, spread, len(estimates))
    known = hypothesis_names(labels if names is None else names, len(estimates))
    errors: NormalErrors | RowErrors
    if way == "influence":
        errors = _influences(spread, known)
    elif way == "cov":
        matrix = read_covariance(np.asarray(as_pandas(spread)), known, "values")
        root, deviations = correlation_root(matrix, known)
        errors = NormalErrors(deviations, root)
    else:
        errors = NormalErrors(_deviations(spread, known))
    models = [name[0] if isinstance(name, tuple) else name for name in known]
    ratios = chosen_ratios(exponentiate, known, models)
    hypotheses = Hypotheses.each_alone(known, "the estimates given", ratios)
    return Contents(known, estimates, errors, hypotheses)


def _labels(values: TableLike, way: str, spread: TableLike, count: int) -> pd.Index | None:
    """Return the names that pandas arguments carry, which must all be the same."""
    found = {"values": values.index} if isinstance(values, pd.Series) else {}
    spread = as_pandas(spread)
    if isinstance(spread, pd.DataFrame):
        found[f"the columns of {way}"] = spread.columns
    if way != "influence" and isinstance(spread, pd.Series | pd.DataFrame):
        found[f"the index of {way}"] = spread.index
    # Plain positions name nothing, and a wrong length has an error of its own.
    named = {
        what: index
        for what, index in found.items()
        if len(index) == count and not index.equals(pd.RangeIndex(count))
    }
    if not named:
        return found.get("values")
    (first, labels), *others = named.items()
    for what, other_labels in others:
        if not other_labels.equals(labels):
            raise ValueError(
                f"The names in {first} and in {what} differ, or are in another order: "
                f"{listing(labels)} against {listing(other_labels)}. Select the same ones with "
                ".loc[...], or pass .to_numpy() if the positions are right."
            )
    return labels


def _deviations(se: TableLike, names: Array) -> Array:
    deviations = one_each(se.to_numpy() if isinstance(se, pd.Series) else se, "se", names)
    if (negative := deviations < 0).any():
        raise ValueError(f"se must not be negative, but is for {listing(names[negative])}.")
    return deviations


def _influences(influence: TableLike, names: Array) -> RowErrors:
    table = as_pandas(influence)
    values = np.array(real_values(table, "influence"), dtype=float)
    values = values[:, None] if values.ndim == 1 and len(names) == 1 else values
    if values.ndim != 2 or values.shape[1] != len(names) or len(values) < 2:
        raise ValueError(
            f"influence must have a row for each observation, at least 2, and a column for each "
            f"of the {len(names)} values; got shape {values.shape}."
        )
    if (undefined := ~np.isfinite(values).all(axis=0)).any():
        raise ValueError(
            f"influence has missing (NaN) or infinite values for {listing(names[undefined])}. A "
            "row that an estimate does not use has the influence 0: use influence.fillna(0)."
        )
    off_centre = abs(values.sum(axis=0)) > _OFF_CENTRE * np.linalg.norm(values, axis=0)
    if off_centre.any():
        raise ValueError(
            f"The influences on an estimate must sum to about zero, but those on "
            f"{listing(names[off_centre])} do not. An influence is how far one row moves the "
            "estimate: for a mean, (x - x.mean()) / len(x)."
        )
    labels, count = row_labels(influence, table), len(values)
    rows = Rows(pd.RangeIndex(count) if labels is None else labels, labels is not None, True, count)
    return RowErrors(rows, (Influences(np.arange(count), values),))
