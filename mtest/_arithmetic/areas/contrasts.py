"""Hypotheses about areas, as weighted sums of the areas of distinct columns.

Hypothesis j is about a sum over its K parts. With A for the columns' areas and C for their
covariance matrix,

    estimate[j] = sum over k of  weights[k, j] A[places[k, j]]
    variance[j] = sum over k and l of  weights[k, j] weights[l, j] C[places[k, j], places[l, j]].

So a column that takes part in many hypotheses has its area computed only once.
"""

from typing import NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._input.column_pairs import ColumnPairs


class AreaContrasts(NamedTuple):
    """s hypotheses of K parts each. One column against its null value has one part."""

    #: (K, s): the parts' positions among the distinct columns, and what each is multiplied by.
    places: Array
    weights: Array

    @classmethod
    def of(cls, block: Array, pairs: ColumnPairs | None) -> tuple[Self, Array]:
        """Return the hypotheses of a block whose columns share their rows, and those columns."""
        if pairs is None:
            width = block.shape[1]
            return cls(np.arange(width)[None], np.ones((1, width))), block
        assert pairs.weights is not None
        # The block is (K, rows, s). Each distinct column is taken from where it first occurs.
        _, firsts, places = np.unique(pairs.sources, return_index=True, return_inverse=True)
        parts, outcomes = np.unravel_index(firsts, pairs.sources.shape)
        distinct_columns = block[parts, :, outcomes].T
        return cls(places.reshape(pairs.sources.shape), pairs.weights), distinct_columns

    @property
    def compares(self) -> bool:
        return len(self.places) > 1

    @property
    def sizes(self) -> Array:
        """The largest value that each can take: the sum of its positive weights."""
        return self.weights.clip(0).sum(axis=0)

    def side(self, sign: int) -> Self:
        """Return the average of the parts that are added (1), or subtracted (-1)."""
        return self._replace(weights=(sign * self.weights).clip(0) / self.sizes)

    def __call__(self, by_column: Array) -> Array:
        """Turn the last axis from the columns into the hypotheses."""
        parts = zip(self.places, self.weights, strict=True)
        return np.asarray(sum(by_column[..., places] * weights for places, weights in parts))

    def largest(self, by_column: Array) -> Array:
        """Return the largest value among each hypothesis' parts."""
        return by_column[self.places].max(axis=0)

    def smallest(self, by_column: Array) -> Array:
        """Return the smallest value among each hypothesis' parts."""
        return by_column[self.places].min(axis=0)

    def variances(self, parts: Array) -> Array:
        """Return (resamples, hypotheses), from the `parts` of `Areas`."""
        if not self.compares:
            return np.einsum("bcu,bcu->bc", parts, parts)
        # Each hypothesis' covariance with every column, as (B, columns, s), and then with just its
        # own K parts, as (B, K, s).
        with_columns = self(parts @ parts.transpose(0, 2, 1))
        with_its_parts = with_columns[:, self.places, np.arange(self.places.shape[1])]
        return (with_its_parts * self.weights).sum(axis=1).clip(0)
