"""Areas under the ROC curve and their covariances, for the data or any batch of resamples.

A positive row's *placement* V_i is the share of the negative rows that it beats, and a negative
row's the share of the positive rows that beat it. A tie counts half. With s_i for a row's share of
its class's weight, the area is A = sum s_i V_i over either class, and the row's influence on it is
s_i (V_i - A).

Let P_g and N_g be the influences of unit g's positive and negative rows, added up. If G units are
drawn, of which G_P have positive rows and G_N negative ones, the variance is

    G_P / (G_P - 1) sum P_g^2  +  G_N / (G_N - 1) sum N_g^2  +  2 G / (G - 1) sum P_g N_g.

That is Obuchowski's (1997), and for single rows that of DeLong, DeLong and Clarke-Pearson (1988).
A resample only changes the weights, so each column is sorted once and then needs running sums.

With f_P, f_N and f for those three fractions, the variance is also a plain sum of squares:

    f sum (P_g + N_g)^2  +  (f_P - f) sum P_g^2  +  (f_N - f) sum N_g^2.

The terms that are squared there are a column's `parts`. The covariance of two columns is then the
dot product of their parts. A unit that a resample holds c times has its parts multiplied by
sqrt(c). A single row has only one of P and N, so its one part is sqrt(f_P) P or sqrt(f_N) N.

`counts`, of shape (resamples, all rows), says how often each resample holds each row.
"""

from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import Draws

_NEGATIVE = 0
_POSITIVE = 1


class Areas(NamedTuple):
    """The estimates of some columns in each resample."""

    #: (resamples, columns)
    values: Array
    #: (resamples, columns, parts). The dot product of two columns' parts is their covariance.
    parts: Array


class Placements:
    """Columns that have the same rows, ready to be weighed in any way.

    `ranks` has a row for each of `rows`. What belongs to a class comes in a pair, negatives first.
    """

    def __init__(self, ranks: Array, rows: Array, weight: Array, design: Design) -> None:
        assert design.classes is not None
        self._design = design
        self.width = ranks.shape[1]
        members = [design.classes[rows] == label for label in (_NEGATIVE, _POSITIVE)]
        self.rows = [rows[in_class] for in_class in members]
        self.ranks = [ranks[in_class] for in_class in members]
        self._weights = [weight[in_class] for in_class in members]
        #: (columns, rows of the class): what sorts each column.
        self._orders = [np.argsort(class_ranks.T, axis=1) for class_ranks in self.ranks]
        self._others_below = [
            self._count_others_below(_NEGATIVE),
            self._count_others_below(_POSITIVE),
        ]

    def _count_others_below(self, label: int) -> list[tuple[Array, Array | None]]:
        """For each column, count the other class's rows below each row, and those not above it.

        The second count is None if no ties make it differ from the first.
        """
        other = 1 - label
        sorted_others = np.take_along_axis(self.ranks[other].T, self._orders[other], axis=1)
        by_column = []
        for rising, ranks in zip(sorted_others, self.ranks[label].T, strict=True):
            n_below = rising.searchsorted(ranks, "left")
            n_not_above = rising.searchsorted(ranks, "right")
            by_column.append((n_below, None if (n_below == n_not_above).all() else n_not_above))
        return by_column

    def shares(self, counts: Array) -> list[Array]:
        """Return s, for one copy of each row: its share of the class, as (rows, resamples)."""
        return [
            weight[:, None] / (counts[:, rows] @ weight)
            for rows, weight in zip(self.rows, self._weights, strict=True)
        ]

    def deviations(self, counts: Array) -> tuple[Array, list[Array]]:
        """Return A, and each class's V - A as (resamples, columns, rows)."""
        # (rows, resamples): the share of all a row's copies together.
        masses = [
            np.multiply(counts.T[rows], share, order="C")
            for rows, share in zip(self.rows, self.shares(counts), strict=True)
        ]
        areas = np.empty((len(counts), self.width))
        deviations = [np.empty((*areas.shape, len(rows))) for rows in self.rows]
        for column in range(self.width):
            negatives_below = self._share_below(_POSITIVE, column, masses[_NEGATIVE])
            area = np.einsum("ib,ib->b", negatives_below, masses[_POSITIVE])
            areas[:, column] = area
            np.subtract(negatives_below, area, out=deviations[_POSITIVE][:, column].T)
            # A negative row's V is 1 - positives_below.
            positives_below = self._share_below(_NEGATIVE, column, masses[_POSITIVE])
            np.subtract(1 - area, positives_below, out=deviations[_NEGATIVE][:, column].T)
        return areas.clip(0, 1), deviations

    def _share_below(self, label: int, column: int, other_masses: Array) -> Array:
        """Return the other class's share below each row of a class, as (rows, resamples)."""
        # Row i of this is the share of the other class's i lowest rows.
        running = np.zeros((len(other_masses) + 1, other_masses.shape[1]))
        np.cumsum(other_masses[self._orders[1 - label][column]], axis=0, out=running[1:])
        n_below, n_not_above = self._others_below[label][column]
        if n_not_above is None:
            return running[n_below]
        return (running[n_below] + running[n_not_above]) / 2

    def __call__(self, draws: Draws) -> Areas:
        counts = draws.row_counts(self._design)
        areas, deviations = self.deviations(counts)
        shares = self.shares(counts)
        if self._design.groups is None:
            parts = self._parts_of_rows(deviations, shares, counts)
        else:
            parts = self._parts_of_clusters(deviations, shares, draws)
        return Areas(areas, np.concatenate(parts, axis=2))

    def _parts_of_rows(
        self, deviations: list[Array], shares: list[Array], counts: Array
    ) -> list[Array]:
        """Turn each class's deviations into its parts, in place."""
        for deviation, rows, share in zip(deviations, self.rows, shares, strict=True):
            copies = counts[:, rows]
            deviation *= (share.T * np.sqrt(copies * _correction(copies)))[:, None]
        return deviations

    def _parts_of_clusters(
        self, deviations: list[Array], shares: list[Array], draws: Draws
    ) -> list[Array]:
        """Return the three kinds of parts, each as (resamples, columns, units)."""
        influences = [  # N and P
            self._unit_totals(deviation * share.T[:, None], rows, draws)
            for deviation, rows, share in zip(deviations, self.rows, shares, strict=True)
        ]
        has_class = [self._unit_totals(np.ones((1, 1, 1)), rows, draws) > 0 for rows in self.rows]
        copies = draws.unit_weights(0, self._design.n_units)[:, None]
        overall = _correction(copies * (has_class[_NEGATIVE] | has_class[_POSITIVE]))  # f
        parts = [(influences[_NEGATIVE] + influences[_POSITIVE]) * np.sqrt(copies * overall)]
        for influence, has_rows in zip(influences, has_class, strict=True):
            excess = _correction(copies * has_rows) - overall
            parts.append(influence * np.sqrt(copies * excess))
        return parts

    def _unit_totals(self, values: Array, rows: Array, draws: Draws) -> Array:
        """Add up the last axis, which runs over `rows`, by cluster or by batch of a new series."""
        design = self._design
        assert design.groups is not None
        by_row = np.zeros((len(draws), values.shape[1], design.n_rows))
        by_row[..., rows] = values
        if draws.series is not None:
            by_row = np.take_along_axis(by_row, draws.series[:, None], axis=2)
        totals = design.unit_totals(by_row.reshape(-1, design.n_rows).T)
        return totals.T.reshape(*by_row.shape[:2], -1)


def _correction(copies: Array) -> Array:
    """Return G / (G - 1), for the G units on the last axis."""
    count = copies.sum(axis=-1, keepdims=True)
    return count / np.maximum(count - 1, 1)
