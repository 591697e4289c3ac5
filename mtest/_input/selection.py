"""A set of hypotheses, however the user names it."""

from collections.abc import Hashable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from mtest._input.vectors import refuse_reordered
from mtest._messages import listing
from mtest._typing import Array


def read_selection(selection: Any, names: Array) -> Array:
    """Return a mask from a mask, names or positions."""
    index = pd.Index(names, tupleize_cols=False)
    single = isinstance(selection, str) or not np.iterable(selection)
    single = single or (isinstance(selection, tuple) and selection in set(names.tolist()))
    items = [selection] if single else list(selection)
    if getattr(selection, "ndim", 1) > 1 or not all(isinstance(own, Hashable) for own in items):
        raise ValueError(
            "selection must be a flat list of names, or a mask with one entry for each of the "
            f"{len(names):,} hypotheses, but it has rows and columns. Flatten a mask with "
            "numpy.ravel if it follows the order of the hypotheses, and write a name that has "
            "several parts as a tuple."
        )
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(names):
            raise ValueError(f"selection is a mask of {len(items)} for {len(names)} hypotheses.")
        if isinstance(selection, pd.Series):
            refuse_reordered(selection.index, index, "selection", "the hypotheses")
        return np.array(items)
    by_position = all(isinstance(item, int | np.integer) for item in items)
    if by_position and not any(isinstance(name, Number) for name in names):
        index = pd.RangeIndex(len(names))
    positions = index.get_indexer(pd.Index(items, dtype=object, tupleize_cols=False))
    if (positions < 0).any():
        unknown = [item for item, position in zip(items, positions, strict=True) if position < 0]
        raise ValueError(f"selection names no hypothesis of this fit with {listing(unknown)}.")
    if len(items) == len(names) > 2 and set(items) <= {0, 1}:
        raise ValueError("selection looks like a mask of 0 and 1: pass it as bools.")
    return np.isin(np.arange(len(names)), positions)
