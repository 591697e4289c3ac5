"""What every difference between columns shares: ties, and the estimates of its two sides.

A contrast's two *sides* are what it adds and what it subtracts. It is *tied* if they are equal in
every row. With p_i for row i's share of the weight and e_i for its influence on a side's estimate,
that estimate has the variance

    G / (G - 1) * sum over the G units of (the unit's total of p_i e_i)^2.

For a mean, e_i is the row's value less the mean. There are n rows and s contrasts: values, shares
and influences are (n, s), and `sides` is (2, n, s), with the added side first.
"""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.tiles import Tile, ZeroedTile


class DifferenceTile(ZeroedTile):
    """A statistic's own tile for some contrasts, in which the `tied` ones are set to no evidence.

    `compared` is as in `ObservedStatistics`, and `neutral` is the estimate of a tie.
    """

    def __init__(
        self, tile: Tile, tied: Array, compared: Array | None = None, neutral: float = 0.0
    ) -> None:
        of_a_tie = {"estimates": neutral, "df": np.inf, "divisors": np.nan}
        of_a_tie |= dict.fromkeys(
            ("statistics", "pivots", "effects", "errors", "design_errors"), 0.0
        )
        amended = {
            name: np.where(tied, of_a_tie[name], values)
            for name, values in tile.observed.arrays().items()
            if name in of_a_tie
        }
        record = tile.observed.record.cleared(tied)
        observed = replace(tile.observed, tied=tied, compared=compared, record=record, **amended)
        super().__init__(tile, tied, observed)


def find_ties(differences: Array, design: Design) -> Array:
    """Return which contrasts are 0 in all the rows that they use, of which they need two."""
    used = ~np.isnan(differences) & design.usable_rows()
    return ~((differences != 0) & used).any(axis=0) & (used.sum(axis=0) > 1)


def row_shares(values: Array, design: Design) -> Array:
    """Return each row's share of the weight in some columns; one column if none lacks a value."""
    weight = design.row_weights[:, None]
    if (missing := np.isnan(values)).any():
        weight = weight * ~missing
    return weight / weight.sum(axis=0)


def compared_sides(estimates: Array, influences: Array, shares: Array, design: Design) -> Array:
    """Return (3, s): the two sides' `estimates`, and the second's error from its `influences`."""
    scores = design.unit_totals(influences * shares)
    n_units = np.count_nonzero(design.unit_totals(shares), axis=0)
    variances = np.einsum("us,us->s", scores, scores) * n_units / (n_units - 1)
    return np.vstack([estimates, np.sqrt(variances)])


def compared_means(sides: Array, design: Design) -> Array:
    """Return (3, s): the means of the two sides, and the standard error of the second."""
    shares = row_shares(sides[0], design)
    values = np.nan_to_num(sides) if np.isnan(sides[0]).any() else sides
    means = np.einsum("ais,is->as", values, shares)
    # In units of its own size, so that no square overflows.
    size = np.fmax(abs(values[1]).max(axis=0), np.finfo(float).tiny)
    return compared_sides(means / size, (values[1] - means[1]) / size, shares, design) * size
