"""The rows that one slope is fitted on: those of a subgroup in which an outcome has a value."""

from functools import cached_property

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design


class Rows:
    """Some rows and their weights. Every array here has the rows or the units on its last axis.

    The slope's *units* are the clusters, since their totals make the estimates' errors. Where y
    changes within clusters those totals largely cancel, and the units are the rows.
    """

    def __init__(self, design: Design, seen: Array, weights: Array | None) -> None:
        assert design.classes is not None and design.contrasts is not None
        self.seen, positions = seen, np.flatnonzero(seen)
        self.index = slice(None) if len(positions) == len(seen) else positions
        self._weight = None if weights is None else weights[self.index] / weights[self.index].mean()
        self._clusters = design.among(positions)[1]
        classes = design.classes[self.index]
        self._crossed = design.groups is not None and self._clusters.by_unit(classes) is None
        self._units = Design(len(positions)) if self._crossed else self._clusters
        self.n_units, firsts = self._units.n_units, self._units.first_rows
        self._classes = classes[firsts]
        counts = np.bincount(self._classes, minlength=design.contrasts.weights.shape[1])
        compared = counts[design.contrasts.weights.any(axis=0) & (counts > 1)]
        #: The units of the smallest class that is compared; 0 if nothing can be compared.
        self.fewest = int(compared.min()) if len(compared) > 1 else 0
        blocks = self._clusters.groups if self._crossed else design.strata
        if blocks is not None and not self._crossed:
            blocks = blocks[self.index][firsts]
        #: The sets of units within which y was assigned, if there are several.
        self._blocks = blocks

    def total(self, values: Array) -> Array:
        """Return the weighted sum over the rows."""
        return values.sum(axis=-1) if self._weight is None else values @ self._weight

    def by_unit(self, values: Array) -> Array:
        """Return each unit's weighted total. It may be `values` itself."""
        weighted = values if self._weight is None else values * self._weight
        return self._units.unit_totals(weighted.T).T

    def leverage(self, basis: Array) -> Array:
        """Return each unit's leverage in orthonormal vectors, as far as y can go with them."""
        if self._blocks is None:
            return np.einsum("pu,pu->u", basis, basis) * (self.n_units / (self.n_units - 1))
        sizes, squares = np.bincount(self._blocks).clip(1), np.zeros(self.n_units)
        for vector in basis:
            squares += (vector - (np.bincount(self._blocks, vector) / sizes)[self._blocks]) ** 2
        return squares * (sizes / (sizes - 1).clip(1))[self._blocks]

    @cached_property
    def _shares(self) -> Array:
        """Each class's share of the weight."""
        totals = np.bincount(self._classes, self.by_unit(np.ones(self._units.n_rows)))
        return totals / totals.sum()

    def imbalance(self, totals: Array) -> Array:
        """Return a z score for each class's part of some units' totals that add up to zero.

        Its variance is the larger of the pooled and the robust one: a heavy tail fools the first
        if it falls in a small class, and the second if it does not.
        """
        shares = self._shares
        if self._crossed:
            members = self._classes[:, None] == np.arange(len(shares))
            scores = self._clusters.unit_totals((members - shares) * totals[:, None])
            variance = (scores**2).sum(axis=0)
        else:
            squares = np.bincount(self._classes, totals * totals)
            robust = (1 - 2 * shares) * squares + shares**2 * squares.sum()
            variance = np.maximum(robust, shares * (1 - shares) * squares.sum())
        least = 1e-12 * (totals @ totals)  # what is balanced by design has only rounding left
        return np.bincount(self._classes, totals) / np.sqrt(variance + least)
