"""A table as y, whose columns are each correlated with each column of X."""

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import TableLike
from mtest._input.column_pairs import ColumnPairs, every_pair, name_pairs
from mtest._input.limits import refuse_large
from mtest._input.table import Table
from mtest._input.vectors import hypothesis_names, real_values

_JOINT = " ~ "


def read_partners(value: TableLike, omit: bool) -> Table:
    """Check a y of several columns. With `omit` it may have missing values."""
    named = isinstance(value, pd.DataFrame)
    labels = value.columns if named else [f"y{own}" for own in range(value.shape[1])]
    names = hypothesis_names(labels, value.shape[1])
    values = np.array(real_values(value, "y"), dtype=float)
    if (infinite := np.isinf(values).any(axis=0)).any():
        raise ValueError(f"y has infinite values (inf) in columns {listing(names[infinite])}.")
    if not omit and (missing := np.isnan(values).any(axis=0)).any():
        raise ValueError(
            f"y has missing values (NaN) in columns {listing(names[missing])}. Set "
            "nan_policy='omit' to test each pair on the rows that have both of its columns."
        )
    return Table(values, names, named)


def correlated_pairs(table: Table, partners: Table | None) -> ColumnPairs:
    """Pair each column of X with each of y or, if there is no y, with each later one of X."""
    n_rows, count = table.shape
    if partners is not None:
        refuse_large(n_rows, hypotheses=count * partners.shape[1])
        items, words = np.append(table.names, partners.names), "each column with each column of y"
        sources = np.indices((count, partners.shape[1])).reshape(2, -1) + np.array([[0], [count]])
    elif count > 1:
        items, words, sources = table.names, "each pair of columns", every_pair(table)[::-1]
    else:
        raise ValueError(
            "With no y, Correlation tests every pair of columns, but X has n_features=1 "
            f"({listing(table.names)}). Pass more columns, or a y to correlate this one with."
        )
    return ColumnPairs(items, count, name_pairs(items, sources, _JOINT), sources, None, words)
