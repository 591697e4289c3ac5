"""How much data stand behind each area, and so which areas are thin."""

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.areas.contrasts import AreaContrasts
from mtest._estimation.areas.placements import Placements
from mtest._estimation.areas.thin_rule import ThinAreas
from mtest._estimation.thin.detection import FEW_EVENTS
from mtest._input.design import Design

# These are summed squares of a class's placements, to which one case that an otherwise perfect
# column says nothing about adds a third.
#: A column that has less in some class is thin.
THIN_SPREAD = 2.0
#: A contrast's variance is raised as if each column had this much.
LEAST_SPREAD = 0.5
#: The bootstrap of a class of fewer units than this has wild tails.
FEW_UNITS = 30
#: So many imagined clusters of identical rows keep a few real ones from looking independent.
_PRIOR_UNITS = 2


class _Class:
    """What one class adds to some hypotheses. The last axis of an array runs over those."""

    def __init__(
        self,
        rows: Array,
        ranks: Array,
        shares: Array,
        deviations: Array,
        sums: AreaContrasts,
        design: Design,
    ) -> None:
        self._rows, self._design, joined = rows, design, sums(deviations)
        #: The weight of each unit, and its influence.
        self.shares, self.influences = self._by_unit(shares)[:, 0], self._by_unit(shares * joined)
        #: Each row's rank, or contrast of ranks, less the class's mean.
        self.scores = sums(ranks - shares.T @ ranks)
        #: The variance of the placements: the contrast's, and the least among its columns.
        self.variance = (shares * joined**2).sum(axis=0)
        self.least_variance = -sums.largest(-(shares * deviations**2).sum(axis=0))
        self._apart, self._together = (shares**2).sum(), (self.shares**2).sum()

    def _by_unit(self, values: Array) -> Array:
        every = np.zeros((self._design.n_rows, values.shape[1]))
        every[self._rows] = values
        return self._design.unit_totals(every)

    @property
    def effective_units(self) -> float:
        return float(1 / self._together)

    def correlation_within(self) -> Array:
        """Estimate, on the high side, the correlation of two rows of one cluster."""
        counts, n_rows = self._by_unit(np.ones((len(self._rows), 1))), len(self._rows)
        n_units, n_pairs = np.count_nonzero(counts > 1), (counts**2).sum() - n_rows
        if not n_pairs:
            return np.zeros(len(self.variance))
        ratio = (self._by_unit(self.scores) ** 2).sum(axis=0) / (self.scores**2).sum(axis=0)
        found = np.nan_to_num((ratio - 1) * n_rows / n_pairs, nan=1.0).clip(0, 1)
        return (n_units * found + _PRIOR_UNITS) / (n_units + _PRIOR_UNITS)

    def size(self, correlation: Array) -> Array:
        """Return how many independent rows of equal weight the class is worth."""
        return 1 / (self._apart + correlation * (self._together - self._apart))


class Support:
    """The two classes' parts in some hypotheses, whose variances are `variance`."""

    def __init__(
        self, placements: Placements, sums: AreaContrasts, variance: Array, design: Design
    ) -> None:
        self._sums, self._variance, once = sums, variance, np.ones((1, design.n_rows))
        deviations = [own[0].T for own in placements.deviations(once)[1]]
        parts = placements.rows, placements.ranks, placements.shares(once), deviations
        self._classes = classes = [_Class(*own, sums, design) for own in zip(*parts, strict=True)]
        # A small class's own estimate would be low just when its variance is too low.
        correlation = np.maximum(*(own.correlation_within() for own in classes))
        self._sizes = [own.size(correlation) for own in classes]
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
        # Without ties, columns can still disagree by a place or two in the order of the rows.
        steps = np.maximum(sums.largest(self._ties), 1 / sum(self._sizes))
        for own, size in zip(self._classes, self._sizes, strict=True) if sums.compares else ():
            wrong = LEAST_SPREAD - size * own.least_variance
            discordant = steps - size * own.variance / sums.sizes**2
            total += np.maximum(wrong, discordant).clip(0) * (sums.sizes / size) ** 2
        return total

    def is_thin(self) -> Array:
        """Find the estimates that few units carry, or whose columns get few cases wrong."""
        squares = (self._classes[0].influences + self._classes[1].influences) ** 2
        carriers = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
        spread = np.multiply(self._sizes, [own.least_variance for own in self._classes]).min(axis=0)
        # Rounded, so that a count right on a limit does not depend on the order of the rows.
        enough = (carriers.round(6) >= FEW_EVENTS) & (spread.round(6) >= THIN_SPREAD)
        return ~enough | (self._unseen() > 0) | (round(self.effective_units, 6) < FEW_UNITS)

    def thin_rule(self) -> ThinAreas:
        high, variance, df = self._sums.sizes, self._variance, self.degrees_of_freedom()
        zero = np.zeros(len(high))
        if self._sums.compares:
            return ThinAreas(
                -high, high, variance, df, variance + self._unseen(), zero, zero + np.inf
            )
        m, n = self._sizes
        pooled = (1 - self._ties) * (m + n + 1) / (12 * m * n)
        return ThinAreas(zero, high, variance, df, zero, pooled, 0.5 / np.minimum(m, n))


def _cubed_shares(ranks: Array) -> float:
    """Leave out the values that come once, as Mann and Whitney's correction for ties does."""
    counts, total = np.unique(ranks, return_counts=True)[1] * 1.0, float(len(ranks))
    return float((counts**3 - counts).sum() / max(1.0, total**3 - total))
