"""Tables whose outcomes are made, a few at a time, of several columns each.

The columns are the *items*, and those that one outcome is made of are its K *parts*. A contrast
weighs its parts by w_k, which sum to 0. With `size` for the sum of the positive weights, it is

    sum_k w_k x_k = size * (added - subtracted),

where `added` and `subtracted`, its two *sides*, are the weighted averages of the parts with
positive and with negative weights. For n rows and s outcomes, parts are stacked as (K, n, s), and
sides as (2, n, s).
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mtest._common.typing import Array
from mtest._input.column_pairs import ColumnPairs
from mtest._input.foreign import is_dask
from mtest._input.table import Table
from mtest._primitives.rounding import difference


@dataclass(frozen=True)
class PairTable(Table):
    """Its `values` are the items' columns, and its `names` and `shape` those of the outcomes."""

    pairs: ColumnPairs = field(kw_only=True)

    @classmethod
    def of(cls, table: Table, pairs: ColumnPairs) -> Self:
        """Pair the columns of a table, which must hold all of ``pairs.items``."""
        if is_dask(table.values):
            raise ValueError(
                "X cannot be a Dask array here: its blocks of columns are resampled apart, and a "
                "pair needs both of its columns at once. Pass X.compute()."
            )
        return cls(table.values, pairs.names, True, table.index, None, table.is_frame, pairs=pairs)

    @property
    def is_sparse(self) -> bool:
        """False, since the parts are written out."""
        return False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], len(self.names)

    @property
    def n_parts(self) -> int:
        return len(self.pairs.sources)

    def narrowed(self, which: Array) -> Self:
        """Return the table of some outcomes."""
        return replace(self, names=self.names[which], pairs=self.pairs[which])

    def item_columns(self, which: slice | Array) -> Array:
        """Return some of the items' columns as a dense float64 copy."""
        return super().columns(which)

    def columns(self, which: slice | Array) -> Array:
        """Return (parts, rows, outcomes). A row that lacks one part of an outcome lacks all."""
        stack = self._parts(self.pairs[which])
        if (missing := np.isnan(stack)).any():
            stack[:, missing.any(axis=0)] = np.nan
        return stack

    def _parts(self, pairs: ColumnPairs) -> Array:
        used, places = np.unique(pairs.sources, return_inverse=True)
        items = self.item_columns(used)
        stack = np.empty((len(pairs.sources), len(items), len(pairs.names)))
        for part, item_of_outcome in zip(stack, places.reshape(pairs.sources.shape), strict=True):
            # The default mode would copy twice.
            items.take(item_of_outcome, axis=1, out=part, mode="clip")
        return stack

    def summarized(self, which: Array) -> Array:
        """Return each contrast row by row. A table of correlations needs its own."""
        pairs = self.pairs[which]
        return row_differences(sides_of(self._parts(pairs), pairs), pairs)


class SidesTable(PairTable):
    """For a statistic of the rows' differences: its two parts are a contrast's two sides."""

    @property
    def n_parts(self) -> int:
        return 2

    def _parts(self, pairs: ColumnPairs) -> Array:
        if len(pairs.sources) == 2:
            return super()._parts(pairs)
        assert pairs.weights is not None
        sides = np.empty((2, self.shape[0], len(pairs.names)))
        for outcome in range(len(pairs.names)):
            contrast = pairs[outcome : outcome + 1]
            parts = self.item_columns(contrast.sources[:, 0]).T[..., None]
            sides[..., [outcome]] = sides_of(parts, contrast)
        return sides


def sides_of(parts: Array, pairs: ColumnPairs) -> Array:
    """Return the weighted averages of the parts that are added, and of those that are subtracted.

    `parts` runs over the parts first and the outcomes last: values, or estimates.
    """
    if len(parts) == 2:
        return parts
    assert pairs.weights is not None
    shares = np.array([pairs.weights, -pairs.weights]).clip(0) / pairs.sizes
    # a runs over the two sides, k over the parts, and s over the outcomes.
    return np.einsum("aks,k...s->a...s", shares, parts)


def row_differences(sides: Array, pairs: ColumnPairs) -> Array:
    """Return each contrast's value in each row."""
    differences, sizes = difference(*sides), pairs.sizes
    return differences if (sizes == 1).all() else differences * sizes
