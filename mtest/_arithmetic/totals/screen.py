"""Proving from a few sums that the rules for thin and very skewed columns would change nothing.

Those rules rest on two figures of `NoEffect`, for the rows of the classes in a contrast. A row of
class k has the sensitivity a_k = c_k / sum d: its class's coefficient over its total of d.
If rho is the correlation of the residuals within clusters, a sum over some classes has the variance

    V = sum_k a_k^2 ((1 - rho) N_k + rho Q_k),

in units of a row's, where N_k counts the class's rows and Q_k adds the squares of its clusters'
sizes. The classes with a_k > 0 are one side, and the rest are the other.

1. The *skewness* of the estimate is that of the residuals, times (C+ - C-) / V^1.5, where a side
   has C = sum a^3 N (V / sum a^2 N)^2. It is computed here as it is there.
2. The *events* that are expected on the smaller side count only if some value m fills half of the
   rows. They are U (sum |x - m|)^2 / (N sum (x - m)^2), where U is the lesser (sum |a| N)^2 / V of
   the two sides. If the guessed middle value c fills more than half, it is m. Otherwise, as long as
   a quarter of the rows lie at or beyond c on each side,

       sum |x - m| >= sum |x - c| / 5     and     sum (x - m)^2 <= 2 sum (x - c)^2,

   so c in the place of m overstates the events by at most a factor of 50.

All arrays have the shape (columns,), or (classes, columns).
"""

from functools import reduce
from operator import add

import numpy as np

from mtest._arithmetic.moments.class_estimates import Weights
from mtest._arithmetic.totals.class_sums import ClassSums, Guess
from mtest._common.typing import Array
from mtest._safeguards.measures.limits import FEW_EVENTS, MOSTLY_TIED, RARE, SKEWED

#: A figure must be clear of its limit by this factor, so that rounding cannot matter.
_CLEARANCE = 1.01
_OVERSTATED_EVENTS = 50
_FEWEST_UNITS = 30
#: A spread is sure to be no rounding, and keeps its digits in one pass, if it has this share of the
#: values that it is left over from, and this size.
_LEAST_SHARE, _LEAST_SPREAD = 1e-3, 1e-6


def is_well_conditioned(sums: ClassSums, guess: Guess) -> Array:
    """Return the columns in which a class plainly varies, and its sums have lost few digits."""
    rows, step = sums.of_rows, sums.of_rows.step
    # The lengths of the residuals about the estimate, and of what was subtracted to get them.
    subtracted = (abs(guess.ratio) + abs(step)) * np.sqrt(rows.sums[0, 2])
    floor = np.maximum(_LEAST_SHARE * subtracted, _LEAST_SPREAD * np.sqrt(sums.n_rows))
    lengths = np.sqrt([rows.of_residuals(2, step), sums.of_units.of_residuals(2, step)])
    # The sums about the middle value also show whether x itself is constant.
    both_sides = np.maximum(sums.n_above, sums.n_below) < sums.n_rows
    x_varies = (sums.n_above + sums.n_below > 0) & both_sides
    enough = (sums.n_units >= _FEWEST_UNITS) & (rows.denominator > 0)
    return np.asarray((lengths > floor).all(axis=0) & x_varies & enough & (sums.n_tiny == 0))


class Screen:
    """One contrast, judged by the sums of its classes."""

    def __init__(self, weights: Weights, classes: list[ClassSums]) -> None:
        involved = [classes[k] for k in weights]
        self._pooled = pooled = reduce(add, involved)
        self._n_rows = np.array([sums.n_rows for sums in involved])
        self._squared_sizes = np.array([sums.squared_sizes for sums in involved])
        self._sensitivity = np.array(
            [c / classes[k].of_rows.denominator for k, c in weights.items()]
        )
        self._sides = self._sensitivity.clip(0), (-self._sensitivity).clip(0)
        # The residuals are those about the ratio that all these classes have together.
        step = pooled.of_rows.step
        squares = pooled.of_rows.of_residuals(2, step)
        self._row_skewness = pooled.of_rows.of_residuals(3, step) / squares**1.5
        self._row_skewness *= np.sqrt(pooled.n_rows)
        excess = pooled.of_units.of_residuals(2, step) / squares - 1
        n_pairs = pooled.squared_sizes - pooled.n_rows
        self._correlation = np.where(n_pairs > 0, excess * pooled.n_rows / n_pairs, 0.0).clip(0, 1)
        self._middle_share = (pooled.n_rows - pooled.n_above - pooled.n_below) / pooled.n_rows

    @property
    def n_rows(self) -> Array:
        return self._pooled.n_rows.astype(int)

    @property
    def is_rare(self) -> Array:
        """Whether one value fills three quarters of the rows. It holds for ordinary columns."""
        return self._middle_share >= RARE

    def effective_units(self) -> Array:
        """Return `LinearForm.effective_units`."""
        squares = self._sensitivity**2
        total = (squares * self._n_rows).sum(axis=0)
        return total**2 / (squares**2 * self._squared_sizes).sum(axis=0)

    def is_ordinary(self) -> Array:
        """Return the columns that are sure to be neither thin nor too skewed."""
        pooled = self._pooled
        middle_is_central = np.maximum(pooled.n_above, pooled.n_below) < RARE * pooled.n_rows
        symmetric = _CLEARANCE * abs(self._skewness()) < SKEWED
        return middle_is_central & symmetric & (self._fewest_events() > _CLEARANCE * FEW_EVENTS)

    def _variance(self, sensitivity: Array) -> Array:
        rho = self._correlation
        return (sensitivity**2 * ((1 - rho) * self._n_rows + rho * self._squared_sizes)).sum(axis=0)

    def _cubes(self, side: Array) -> Array:
        clustering = self._variance(side) / (side**2 * self._n_rows).sum(axis=0)
        return np.nan_to_num((side**3 * self._n_rows).sum(axis=0) * clustering**2)

    def _skewness(self) -> Array:
        raising, lowering = map(self._cubes, self._sides)
        return self._row_skewness * (raising - lowering) / self._variance(self._sensitivity) ** 1.5

    def _fewest_events(self) -> Array:
        pooled = self._pooled
        units = [(a * self._n_rows).sum(axis=0) ** 2 / self._variance(a) for a in self._sides]
        events = np.fmin(*units) * pooled.distances**2 / pooled.squared_distances / pooled.n_rows
        return np.where(self._middle_share > MOSTLY_TIED, events, events / _OVERSTATED_EVENTS)
