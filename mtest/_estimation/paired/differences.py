"""What every difference between columns shares: ties, and the estimates of its two sides."""

from dataclasses import replace

import numpy as np

from mtest._estimation.draws import Draws
from mtest._estimation.tiles import Tile
from mtest._input.design import Design
from mtest._typing import Array


class DifferenceTile(Tile):
    """A statistic's own tile for some contrasts, in which the `tied` ones are set to no evidence.

    `compared` is as in `ObservedStatistics`, and `neutral` is the estimate of a tie.
    """

    def __init__(
        self, tile: Tile, tied: Array, compared: Array | None = None, neutral: float = 0.0
    ) -> None:
        self._tile, self._tied = tile, np.flatnonzero(tied)
        of_a_tie = {"estimates": neutral, "df": np.inf, "divisors": np.nan, "profiles": np.nan}
        of_a_tie |= dict.fromkeys(("statistics", "pivots", "effects", "errors"), 0.0)
        of_a_tie |= {"design_errors": 0.0, "thin": False, "thin_pivots": False}
        amended = {
            name: np.where(tied, of_a_tie[name], own)
            for name, own in tile.observed.arrays().items()
            if name in of_a_tie
        }
        self.observed = replace(tile.observed, tied=tied, compared=compared, **amended)

    def fill(self, draws: Draws, out: Array) -> None:
        self._tile.fill(draws, out)
        out[:, self._tied] = 0.0

    def guide(self, multipliers: Array, out: Array) -> None:
        self._tile.guide(multipliers, out)


def find_ties(differences: Array, design: Design) -> Array:
    """Return which contrasts are 0 in all the rows that they use, of which they need two."""
    used = ~np.isnan(differences) & design.usable_rows()
    return ~((differences != 0) & used).any(axis=0) & (used.sum(axis=0) > 1)


def compared_means(sides: Array, design: Design) -> Array:
    """Return the means of the two sides, and the standard error of the second."""
    seen = ~np.isnan(sides[0])
    complete = seen.all()
    weight = np.ones(design.n_rows) if design.weights is None else design.weights
    weight = weight[:, None] if complete else weight[:, None] * seen
    values, shares = sides if complete else np.where(seen, sides, 0.0), weight / weight.sum(axis=0)
    means = np.einsum("ais,is->as", values, weight) / weight.sum(axis=0)
    scores = design.unit_totals((values[1] - means[1]) * shares)
    n_units = np.count_nonzero(design.unit_totals(weight), axis=0)
    variances = np.einsum("us,us->s", scores, scores) * n_units / (n_units - 1)
    return np.vstack([means, np.sqrt(variances)])
