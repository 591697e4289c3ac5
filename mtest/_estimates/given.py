"""Estimates that a user passes with their influences, covariance or standard errors."""

from collections.abc import Mapping, Sequence
from itertools import product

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
    labels = _labels(values, way, spread, names, len(estimates))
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


def _labels(
    values: TableLike, way: str, spread: TableLike, names: Sequence | None, count: int
) -> pd.Index | None:
    """Return the names that pandas arguments carry, which must all be the same."""
    found = {"values": values.index} if isinstance(values, pd.Series) else {}
    table = as_pandas(spread)
    if isinstance(table, pd.DataFrame):
        found[f"the columns of {way}"] = table.columns
    if way != "influence" and (index := row_labels(spread, table)) is not None:
        found[f"the index of {way}"] = index
    of_values = found.get("values")
    # A wrong length has an error of its own.
    found = {what: index for what, index in found.items() if len(index) == count}
    if names is not None:
        _refuse_misplaced(names, found, count)
    # Plain positions name nothing, unless another argument has them in another order.
    positions = pd.RangeIndex(count)
    named = {what: index for what, index in found.items() if not index.equals(positions)}
    if not named:
        return of_values
    if any(set(index) == set(positions) for index in named.values()):
        named = found
    (first, labels), *others = named.items()
    for what, other_labels in others:
        if not other_labels.equals(labels):
            raise _other_order(first, labels, what, other_labels)
    return labels


def _refuse_misplaced(names: Sequence, found: dict[str, pd.Index], count: int) -> None:
    """Refuse `names` that another argument has in other places. New names are welcome."""
    given = {"names": pd.Index(hypothesis_names(names, count), tupleize_cols=False)}
    if isinstance(names, pd.Series):
        given["the index of names"] = names.index
    for (first, labels), (what, index) in product(given.items(), found.items()):
        place_of = {label: place for place, label in enumerate(index)}
        moved = any(place_of.get(label, place) != place for place, label in enumerate(labels))
        # Numbers such as 1, 2, 3 overlap with the positions by chance.
        are_positions = any(own.equals(pd.RangeIndex(count)) for own in (labels, index))
        if moved and (not are_positions or set(labels) == set(index)):
            raise _other_order(first, labels, what, index)


def _other_order(first: str, labels: pd.Index, second: str, others: pd.Index) -> ValueError:
    return ValueError(
        f"The names in {first} and in {second} differ, or are in another order: "
        f"{listing(labels)} against {listing(others)}. Select the same ones with "
        ".loc[...], or pass .to_numpy() if the positions are right."
    )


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
