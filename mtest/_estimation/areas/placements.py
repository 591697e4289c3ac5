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
"""

from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.draws import Draws
from mtest._input.design import Design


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
        self._design, self.width = design, ranks.shape[1]
        members = [design.classes[rows] == own for own in (0, 1)]
        self.rows = [rows[own] for own in members]
        self.ranks = [ranks[own] for own in members]
        self._weights = [weight[own] for own in members]
        self._orders = [np.argsort(own.T, axis=1) for own in self.ranks]
        #: For each column and row, how many of the other class lie below it, and not above it.
        self._reach = [self._locate(own) for own in (0, 1)]

    def _locate(self, own: int) -> list[tuple[Array, Array | None]]:
        others = np.take_along_axis(self.ranks[1 - own].T, self._orders[1 - own], axis=1)
        found = []
        for rising, values in zip(others, self.ranks[own].T, strict=True):
            below, up_to = rising.searchsorted(values, "left"), rising.searchsorted(values, "right")
            found.append((below, None if (below == up_to).all() else up_to))
        return found

    def shares(self, counts: Array) -> list[Array]:
        """Return what one copy of a row is of its class's weight, as (rows, resamples)."""
        pairs = zip(self.rows, self._weights, strict=True)
        return [weight[:, None] / (counts[:, rows] @ weight) for rows, weight in pairs]

    def deviations(self, counts: Array) -> tuple[Array, list[Array]]:
        """Return A, and each class's V - A as (resamples, columns, rows)."""
        copies = zip(self.rows, self.shares(counts), strict=True)
        masses = [np.multiply(counts.T[rows], share, order="C") for rows, share in copies]
        areas = np.empty((len(counts), self.width))
        deviations = [np.empty((*areas.shape, len(rows))) for rows in self.rows]
        for column in range(self.width):
            beaten = self._share_below(1, column, masses[0])
            areas[:, column] = area = np.einsum("ib,ib->b", beaten, masses[1])
            np.subtract(beaten, area, out=deviations[1][:, column].T)
            beating = self._share_below(0, column, masses[1])
            np.subtract(1 - area, beating, out=deviations[0][:, column].T)
        return areas.clip(0, 1), deviations

    def _share_below(self, own: int, column: int, others: Array) -> Array:
        running = np.zeros((len(others) + 1, others.shape[1]))
        np.cumsum(others[self._orders[1 - own][column]], axis=0, out=running[1:])
        below, up_to = self._reach[own][column]
        return running[below] if up_to is None else (running[below] + running[up_to]) / 2

    def __call__(self, draws: Draws) -> Areas:
        counts = draws.row_counts(self._design)
        areas, influences = self.deviations(counts)
        shares = self.shares(counts)
        if self._design.groups is None:
            for influence, rows, share in zip(influences, self.rows, shares, strict=True):
                copies = counts[:, rows]
                influence *= (share.T * np.sqrt(copies * _correction(copies)))[:, None]
            return Areas(areas, np.concatenate(influences, axis=2))
        totals = [
            self._unit_totals(influence * share.T[:, None], rows, draws)
            for influence, rows, share in zip(influences, self.rows, shares, strict=True)
        ]
        present = [self._unit_totals(np.ones((1, 1, 1)), rows, draws) > 0 for rows in self.rows]
        copies = draws.unit_weights(0, self._design.n_units)[:, None]
        common = _correction(copies * (present[0] | present[1]))
        # The variance as a sum of squares: all units together, and what each class adds to that.
        parts = [(totals[0] + totals[1]) * np.sqrt(copies * common)]
        for total, held in zip(totals, present, strict=True):
            parts.append(total * np.sqrt(copies * (_correction(copies * held) - common)))
        return Areas(areas, np.concatenate(parts, axis=2))

    def _unit_totals(self, values: Array, rows: Array, draws: Draws) -> Array:
        """Add up the last axis, which runs over `rows`, by cluster or by batch of a new series."""
        design = self._design
        assert design.groups is not None
        every = np.zeros((len(draws), values.shape[1], design.n_rows))
        every[..., rows] = values
        if draws.series is not None:
            every = np.take_along_axis(every, draws.series[:, None], axis=2)
        totals = design.unit_totals(every.reshape(-1, design.n_rows).T)
        return totals.T.reshape(*every.shape[:2], -1)


def _correction(copies: Array) -> Array:
    """Return G / (G - 1), for the G units on the last axis."""
    count = copies.sum(axis=-1, keepdims=True)
    return count / np.maximum(count - 1, 1)
