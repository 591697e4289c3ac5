"""A set of hypotheses, however the user names it."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.vectors import refuse_reordered

_BY_POSITION = "To choose by position, write resamples[resamples.names[positions]]."


def read_selection(selection: Any, names: Array) -> Array:
    """Return a mask from a mask, names or positions."""
    index = pd.Index(names, tupleize_cols=False)
    items = _items(selection, names)
    if _is_mask(items):
        if len(items) != len(names):
            raise ValueError(f"selection is a mask of {len(items)} for {len(names)} hypotheses.")
        if isinstance(selection, pd.Series):
            refuse_reordered(selection.index, index, "selection", "the hypotheses")
        return np.array(items)
    by_position = all(isinstance(item, int | np.integer) for item in items)
    if by_position and not any(isinstance(name, Number) for name in names):
        index = pd.RangeIndex(len(names))
    positions = index.get_indexer(_flat_index(items))
    if (positions < 0).any():
        unknown = [item for item, position in zip(items, positions, strict=True) if position < 0]
        raise ValueError(f"selection names no hypothesis of this fit with {listing(unknown)}.")
    if len(items) == len(names) > 2 and set(items) <= {0, 1}:
        raise ValueError("selection looks like a mask of 0 and 1: pass it as bools.")
    return np.isin(np.arange(len(names)), positions)


def read_subfamily(selection: Any, names: Array, outcomes: Array, codes: Array) -> Array:
    """Return positions in the order given, from a mask, names, or the names' first parts.

    Those first parts are the `outcomes`, and `codes` holds each name's position among them.
    """
    if isinstance(selection, slice):
        raise ValueError(f"A subfamily cannot be chosen with a slice. {_BY_POSITION}")
    # Where names have parts, a mistyped one must not be read as a list of outcomes.
    one_name = isinstance(selection, tuple) and isinstance(names[0], tuple)
    items = _items([selection] if one_name else selection, names)
    if _is_mask(items):
        mask = selection if isinstance(selection, pd.Series) else items
        positions = np.flatnonzero(read_selection(mask, names))
    else:
        positions = _named(items, names, outcomes, codes)
    if not len(positions):
        raise ValueError("A subfamily needs at least one hypothesis, but the selection has none.")
    repeated = np.bincount(positions, minlength=len(names)) > 1
    if repeated.any():
        raise ValueError(f"The selection holds {listing(names[repeated])} more than once.")
    # The order of a set changes from one run to the next.
    return np.sort(positions) if isinstance(selection, set | frozenset) else positions


def _named(items: list[Any], names: Array, outcomes: Array, codes: Array) -> Array:
    """Return the positions that the items name: one for a whole name, and all for an outcome."""
    wanted = _flat_index(items)
    # Each item's position among the names and among the outcomes, or -1.
    as_name = _flat_index(names).get_indexer(wanted)
    as_outcome = _flat_index(outcomes).get_indexer(wanted)
    unknown = wanted[(as_name < 0) & (as_outcome < 0)]
    if len(unknown):
        advice = f" {_BY_POSITION}" if isinstance(unknown[0], int | np.integer) else ""
        if outcomes is not names:
            advice = f" A first part alone takes all that have it: {listing(outcomes)}.{advice}"
        raise ValueError(
            f"No hypothesis is named {listing(unknown)}. The names are {listing(names)}.{advice}"
        )
    if (as_name >= 0).all():
        return as_name
    # For each outcome, the positions of its hypotheses.
    members = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum())
    positions = [
        [position] if position >= 0 else members[outcome]
        for position, outcome in zip(as_name, as_outcome, strict=True)
    ]
    return np.concatenate(positions)


def positions_by_name(names: Array, have_parts: bool) -> dict[Any, list[int]]:
    """Return the hypotheses that each name stands for, and each first part of a name."""
    reach: dict[Any, list[int]] = {}
    for position, name in enumerate(names):
        for key in (name, name[0]) if have_parts else (name,):
            reach.setdefault(key, []).append(position)
    return reach


def entries_by_name(
    mapping: Mapping, argument: str, names: Array, have_parts: bool, advice: str
) -> list[Any]:
    """Return each hypothesis' own entry, or else its outcome's. `advice` is for one with none."""
    reach = positions_by_name(names, have_parts)
    if unknown := [key for key in mapping if key not in reach]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but the hypotheses are {listing(names)}."
        )
    keys = [name[0] if have_parts and name not in mapping else name for name in names]
    if absent := [key for key in dict.fromkeys(keys) if key not in mapping]:
        raise ValueError(
            f"{argument} must name every outcome, but lacks {listing(absent)}. {advice}"
        )
    return [mapping[key] for key in keys]


def _flat_index(labels: list[Any] | Array) -> pd.Index:
    """Return an index in which a tuple is one label, and not a label for each of several levels."""
    return pd.Index(labels, dtype=object, tupleize_cols=False)


def _items(selection: Any, names: Array) -> list[Any]:
    is_one_name = (
        isinstance(selection, str)
        or not np.iterable(selection)
        or (isinstance(selection, tuple) and selection in set(names.tolist()))
    )
    items = [selection] if is_one_name else list(selection)
    if getattr(selection, "ndim", 1) > 1 or not all(map(pd.api.types.is_hashable, items)):
        raise ValueError(
            "selection must be a flat list of names, or a mask with one entry for each of the "
            f"{len(names):,} hypotheses, but it has rows and columns. Flatten a mask with "
            "numpy.ravel if it follows the order of the hypotheses, and write a name that has "
            "several parts as a tuple."
        )
    return items


def _is_mask(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, bool | np.bool_) for item in items)
