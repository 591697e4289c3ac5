"""y as a feature selector reads it: classes, a measurement, survival, or several targets."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._input.arguments import read_design
from mtest._input.columns import as_rows
from mtest._input.design import Design
from mtest._input.survival import is_survival
from mtest._input.table import Table
from mtest._input.target import Target

#: So many whole numbers are always classes, and so many may be any codes.
_ALWAYS_CLASSES, _ANY_CODES = 4, 10
_ROWS_A_CLASS = 5
#: The share of the codes from 0 up that must occur: a fold may lack some classes.
_CODES_IN_USE = 0.8


def reads_as_classes(target: Target, asked: bool | None) -> bool:
    """Whether a column of y is classes: as it was `asked` for, or else as it is most likely meant.

    This looks only at how often each value occurs. No shuffle changes that, so either answer gives
    an exact test.
    """
    labels = target.labels
    if len(labels) <= 2:
        return True
    if asked is False and not target.numeric:
        raise ValueError(
            f"statistic='spearman' needs numbers, but y holds the labels {listing(labels)}. If "
            "they have an order, pass their places in it, as with y.cat.codes."
        )
    if asked is not None or not target.numeric:
        return asked is not False
    if (labels % 1).any():
        return False
    if len(labels) <= _ALWAYS_CLASSES:
        return True
    numbered = labels[0] in (0, 1) and len(labels) >= _CODES_IN_USE * labels[-1]
    well_filled = len(target.codes) >= _ROWS_A_CLASS * len(labels)
    return (numbered or len(labels) <= _ANY_CODES) and well_filled and not target.looks_like_count


def read_any_target(
    table: Table, y: TableLike, groups: TableLike | None, *, classes: bool | None, survival: bool
) -> Design:
    """Read y and groups. With `survival`, a y of two columns holds events and times.

    Several targets become `y_scores`, and each distinct row of them one label of the `target`. So a
    permutation moves them together.
    """
    rows = as_rows(y.toarray() if sparse.issparse(y) else y, "y", labels=True)
    if rows.ndim != 2 or rows.shape[1] < 2 or is_survival(rows, survival):
        return read_design(table, survival=survival, y=y if rows.ndim < 2 else rows, groups=groups)
    columns = [column for _, column in rows.items()] if isinstance(rows, pd.DataFrame) else rows.T
    targets = [read_design(table, y=column).target for column in columns]
    varying = [target for target in targets if target is not None and len(target.labels) > 1]
    if not varying:
        raise ValueError("Every column of y is constant, so nothing can be related to it.")
    scores = np.vstack([_in_order(target, classes) for target in varying])
    codes = np.unique(scores, axis=1, return_inverse=True)[1].ravel()
    joint = Target(codes, np.arange(codes.max() + 1), numeric=False)
    return replace(read_design(table, groups=groups), target=joint, y_scores=scores)


def _in_order(target: Target, classes: bool | None) -> Array:
    """Return vectors whose order means something: an indicator for each class, or y's own."""
    has_order = len(target.labels) == 2 or not reads_as_classes(target, classes)
    return (target.codes[None] if has_order else target.indicators).astype(float)
