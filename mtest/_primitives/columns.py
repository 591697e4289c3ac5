"""A block of columns, made safe to compute with.

For n rows and s columns, the data x become

    values = x / scale - offset,        of shape (n, s), with 0 where x is missing.

`scale` is a power of two near the column's range, and `offset` is one of its typical values, over
`scale`. Both are (s,). `weight` is (n, s) or (n, 1): the rows' weights over their mean, or 0 for a
missing value. The block that is passed in is overwritten, and becomes `values`.
"""

import numpy as np

from mtest._common.typing import Array, Matrix
from mtest._input.design import Design
from mtest._primitives.rounding import apart, clear_residues

#: On data scaled to about 1, an effect or a residual this small is rounding noise.
NOISE = 1e-13
_ROWS_FOR_CENTRE = 15


class Columns:
    """Columns shifted and scaled to about 1, so that no offset, unit or outlier costs precision."""

    values: Matrix
    #: Given a stack of two blocks, the second.
    denominators: "Columns | None" = None

    def __init__(self, block: Array, design: Design) -> None:
        if block.ndim == 3:
            block, self.denominators = block[0], Columns(block[1], design)
        weight = np.ones((len(block), 1))
        if design.weights is not None:
            weight = design.weights.reshape(len(block), -1) / design.weights.mean(axis=0)
            np.copyto(block, np.nan, where=weight == 0)
        clear_residues(block)
        # Halves, whose difference cannot overflow.
        half_low, half_high = np.fmin.reduce(block) / 2, np.fmax.reduce(block) / 2
        #: False for a column with no values, or with values that differ only by rounding.
        self.varies = apart(2 * half_low, 2 * half_high)
        _, exponent = np.frexp(np.where(self.varies, half_high - half_low, 1.0))
        #: A power of two, so that dividing by it rounds nothing.
        self.scale = np.ldexp(1.0, exponent - 1)
        # The lowest value stands in where the rows that `_typical` reads are all missing.
        centre = np.fmax(_typical(block), 2 * half_low)
        #: What was subtracted from each column, in units of `scale`.
        self.offset = np.nan_to_num(centre) / self.scale
        block /= self.scale
        block -= self.offset
        missing = np.isnan(block)
        #: One column if all share their observed rows; zero for a missing value.
        self.weight = weight
        if missing.any():
            block[missing] = 0.0
            shared = (missing == missing[:, :1]).all()
            self.weight = weight * ~(missing[:, :1] if shared else missing)
        self.values = block
        if self.denominators is not None:
            self.varies |= self.denominators.varies

    def observed(self, columns: Array) -> Array:
        """Return some columns scaled but not shifted, with NaN where a value is missing."""
        scaled = self.with_missing(self.values, columns) + self.offset[columns]
        if self.denominators is None:
            return scaled
        return np.array([scaled, self.denominators.observed(columns)])

    def with_missing(self, values: Array, columns: Array) -> Array:
        """Return some columns of `values`, with NaN wherever these have no weight."""
        return np.where(some_columns(self.weight, columns) > 0, values[:, columns], np.nan)


def some_columns(array: Array, columns: Array) -> Array:
    """Index the last axis, unless it has one entry that stands for all columns."""
    return array if array.shape[-1] == 1 else array[..., columns]


def _typical(block: Array) -> Array:
    """Return the median of a few rows: a value of the column, and never an outlier."""
    rising = np.sort(block[:: max(1, len(block) // _ROWS_FOR_CENTRE)], axis=0)
    return rising[(~np.isnan(rising)).sum(axis=0) // 2, np.arange(block.shape[1])]
