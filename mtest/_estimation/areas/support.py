"""How much data stand behind each area, and so which areas are thin."""

from typing import NamedTuple, Self

import numpy as np

from mtest._estimation.areas.contrasts import AreaContrasts
from mtest._estimation.areas.placements import Placements
from mtest._estimation.areas.thin_rule import ThinAreas
from mtest._estimation.thin.detection import FEW_EVENTS
from mtest._input.design import Design
from mtest._typing import Array

# These are summed squares of a class's placements, to which one case that an otherwise perfect
# column says nothing about adds a third.
#: A column that has less in some class is thin.
_THIN_SPREAD = 2.0
#: A contrast's variance is raised as if each column had this much.
_LEAST_SPREAD = 0.5


class _Class(NamedTuple):
    """What one class adds to some hypotheses. The last axis runs over those."""

    #: The weight of each unit, and its influence.
    shares: Array
    influences: Array
    #: Each row's rank, or contrast of ranks, less the class's mean.
    scores: Array
    #: How many independent rows of equal weight the class is worth.
    size: Array
    #: The summed squares of so many placements: the contrast's, and the least of its columns'.
    spread: Array
    least_spread: Array

    @classmethod
    def of(
        cls,
        placements: Placements,
        own: int,
        deviations: Array,
        sums: AreaContrasts,
        design: Design,
    ) -> Self:
        rows, ranks = placements.rows[own], placements.ranks[own]
        shares = placements.shares(np.ones((1, design.n_rows)))[own]

        def by_unit(values: Array) -> Array:
            every = np.zeros((design.n_rows, values.shape[1]))
            every[rows] = values
            return design.unit_totals(every)

        scores, joined = sums(ranks - shares.T @ ranks), sums(deviations)
        apart, together = (shares**2).sum(), (by_unit(shares) ** 2).sum()
        alike = _correlation_within(by_unit(scores), scores, by_unit(np.ones_like(shares)))
        size = 1 / (apart + alike * (together - apart))
        spread = size * (shares * joined**2).sum(axis=0)
        least = -size * sums.largest(-(shares * deviations**2).sum(axis=0))
        return cls(by_unit(shares)[:, 0], by_unit(shares * joined), scores, size, spread, least)

    @property
    def effective_units(self) -> float:
        return float(1 / (self.shares**2).sum())


def _correlation_within(totals: Array, scores: Array, counts: Array) -> Array:
    """Return the correlation of two rows of one unit; 1 where the scores cannot show it."""
    n_units, n_pairs = np.count_nonzero(counts), (counts**2).sum() - len(scores)
    ratio = (totals**2).sum(axis=0) / (scores**2).sum(axis=0) * n_units / max(1, n_units - 1)
    return np.nan_to_num((ratio - 1) * len(scores) / n_pairs, nan=1.0).clip(0, 1)


class Support:
    """The two classes' parts in some hypotheses, whose variances are `variance`."""

    def __init__(
        self, placements: Placements, sums: AreaContrasts, variance: Array, design: Design
    ) -> None:
        self._sums, self._variance = sums, variance
        deviations = placements.deviations(np.ones((1, design.n_rows)))[1]
        self._classes = classes = [
            _Class.of(placements, own, deviations[own][0].T, sums, design) for own in (0, 1)
        ]
        ranks = np.vstack(placements.ranks)
        #: The sum of the cubed shares of a column's values: 0 without ties, 1 for a constant.
        self._ties = np.array([_cubed_shares(own) for own in ranks.T])
        self.n_units = min(np.count_nonzero(own.shares) for own in classes)
        self.effective_units = min(own.effective_units for own in classes)
        self.scores = np.zeros((design.n_rows, len(variance)))
        for rows, own in zip(placements.rows, classes, strict=True):
            self.scores[rows] = own.scores

    def degrees_of_freedom(self) -> Array:
        """Return Satterthwaite's, which are at most one less than the units."""
        parts = np.array([(own.influences**2).sum(axis=0) for own in self._classes])
        each = np.array([[max(1, own.effective_units - 1)] for own in self._classes])
        df = parts.sum(axis=0) ** 2 / (parts**2 / each).sum(axis=0)
        n_units = np.count_nonzero(self._classes[0].shares + self._classes[1].shares)
        return np.fmax(df, each.min()).clip(max=max(1, n_units - 1))

    def _unseen(self) -> Array:
        """Return the variance of the cases that a contrast's sample may lack.

        Those are cases that a column gets wrong, and with tied values, on which columns disagree.
        """
        sums, total = self._sums, np.zeros(len(self._variance))
        for own in self._classes if sums.compares else ():
            wrong = _LEAST_SPREAD - own.least_spread
            discordant = sums.largest(self._ties) - own.spread / sums.sizes**2
            total += np.maximum(wrong, discordant).clip(0) * (sums.sizes / own.size) ** 2
        return total

    def is_thin(self) -> Array:
        """Find the estimates that few units carry, or whose columns get few cases wrong."""
        squares = (self._classes[0].influences + self._classes[1].influences) ** 2
        carriers = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
        spread = np.minimum(*(own.least_spread for own in self._classes))
        # Rounded, so that a count right on a limit does not depend on the order of the rows.
        enough = (carriers.round(6) >= FEW_EVENTS) & (spread.round(6) >= _THIN_SPREAD)
        return ~enough | (self._unseen() > 0)

    def thin_rule(self) -> ThinAreas:
        high, variance, df = self._sums.sizes, self._variance, self.degrees_of_freedom()
        zero = np.zeros(len(high))
        if self._sums.compares:
            return ThinAreas(
                -high, high, variance, df, variance + self._unseen(), zero, zero + np.inf
            )
        m, n = (own.size for own in self._classes)
        pooled = (1 - self._ties) * (m + n + 1) / (12 * m * n)
        return ThinAreas(zero, high, variance, df, zero, pooled, 0.5 / np.minimum(m, n))


def _cubed_shares(ranks: Array) -> float:
    """Leave out the values that come once, as Mann and Whitney's correction for ties does."""
    counts, total = np.unique(ranks, return_counts=True)[1] * 1.0, float(len(ranks))
    return float((counts**3 - counts).sum() / max(1.0, total**3 - total))
