"""A table as y, whose columns are each correlated with each column of X."""

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import TableLike
from mtest._input.column_pairs import ColumnPairs, every_pair, name_pairs
from mtest._input.table import Table
from mtest._input.vectors import hypothesis_names, real_values

_JOINT = " ~ "


def read_partners(value: TableLike, omit: bool) -> Table:
    """Check a y of several columns. With `omit` it may have missing values."""
    named = isinstance(value, pd.DataFrame)
    labels = value.columns if named else [f"y{position}" for position in range(value.shape[1])]
    names = hypothesis_names(labels, value.shape[1])
    values = np.array(real_values(value, "y"), dtype=float)
    infinite = np.isinf(values).any(axis=0)
    if infinite.any():
        raise ValueError(f"y has infinite values (inf) in columns {listing(names[infinite])}.")
    if not omit and (missing := np.isnan(values).any(axis=0)).any():
        raise ValueError(
            f"y has missing values (NaN) in columns {listing(names[missing])}. Set "
            "nan_policy='omit' to test each pair on the rows that have both of its columns."
        )
    return Table(values, names, named)


def correlated_pairs(table: Table, partners: Table | None) -> ColumnPairs:
    """Pair each column of X with each of y or, if there is no y, with each later one of X."""
    n_columns = table.shape[1]
    if partners is not None:
        items = np.append(table.names, partners.names)
        description = "each column with each column of y"
        # (2, s): every column of X with every one of y, which follow X's among the items.
        in_x, in_y = np.indices((n_columns, partners.shape[1])).reshape(2, -1)
        sources = np.array([in_x, n_columns + in_y])
    elif n_columns > 1:
        items = table.names
        description = "each pair of columns"
        sources = every_pair(table)[::-1]  # the earlier column first
    else:
        raise ValueError(
            "With no y, Correlation tests every pair of columns, but X has n_features=1 "
            f"({listing(table.names)}). Pass more columns, or a y to correlate this one with."
        )
    names = name_pairs(items, sources, _JOINT)
    return ColumnPairs(items, n_columns, names, sources, None, description)
