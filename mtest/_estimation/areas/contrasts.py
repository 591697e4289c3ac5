"""Hypotheses about areas, as weighted sums of the areas of distinct columns."""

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
        _, firsts, places = np.unique(pairs.sources, return_index=True, return_inverse=True)
        parts, outcomes = np.unravel_index(firsts, pairs.sources.shape)
        return cls(places.reshape(pairs.sources.shape), pairs.weights), block[parts, :, outcomes].T

    @property
    def compares(self) -> bool:
        return len(self.places) > 1

    @property
    def sizes(self) -> Array:
        """The largest value that each can take."""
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

    def variances(self, parts: Array) -> Array:
        """Return (resamples, hypotheses), from the `parts` of `Areas`."""
        if not self.compares:
            return np.einsum("bcu,bcu->bc", parts, parts)
        with_columns = self(parts @ parts.transpose(0, 2, 1))
        own = with_columns[:, self.places, np.arange(self.places.shape[1])]
        return (own * self.weights).sum(axis=1).clip(0)
