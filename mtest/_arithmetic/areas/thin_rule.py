"""The rule for a thin area: one that rests on few rows, as with a rare class or an area near 1.

DeLong's variance v then tends to be smallest just when the estimate A is furthest off, and under
perfect separation it is zero. No resample shows the cases that the sample lacks. So a true value
theta is judged by the smaller of two normal scores.

The first allows for the noise in v. An estimate between `low` and `high` has the room
R(theta) = (theta - low) (high - theta) to vary in, so t = (A - theta) / sqrt(v max(1, R(theta) /
R(A))). With df degrees of freedom, t is about as rare as z = sqrt((df - 1/2) log(1 + t^2 / df)).

The second allows for unseen cases, with the variance

    min(v + `growth` |A - theta|, `topped_up` + `pooled` (1 - (2 theta - 1)^4)).

- For one column, `pooled` is Mann and Whitney's variance, and `topped_up` is 0. Near 0 and 1 the
  right side is the variance of a marker that tells most cases apart perfectly, and says nothing
  about the others. But m cases lack a share d of their kind only with a chance of exp(-m d), which
  is z^2 = 2 m d. So `growth` is 1 / (2 m), for the smaller class.
- For a contrast, `topped_up` is v plus what a case or two that the sample may lack would add.
  `pooled` is 0, and `growth` is infinite.

Each score is (A - theta) / sqrt(some variance), so the smaller one has the larger variance. For the
first, that is (A - theta)^2 / z^2. All arrays have an entry for each hypothesis.
"""

from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.family import ObservedStatistics

#: So many halvings narrow an interval's end to the last digit.
_HALVINGS = 60
#: The least t^2, which keeps t^2 / z^2 from being 0 / 0.
_TINY = 1e-30


class ThinAreas(NamedTuple):
    """What gives the evidence against any true value. Its rows are stored as `areas`."""

    low: Array
    high: Array
    variance: Array
    df: Array
    topped_up: Array
    pooled: Array
    growth: Array

    def errors(self, estimates: Array, truth: Array) -> Array:
        """Return what turns the distance from a true value into its normal score."""
        squared_distance = (estimates - truth) ** 2
        room = self._room(estimates)
        with np.errstate(all="ignore"):
            variance = self.variance * np.maximum(1, self._room(truth) / room)
            t_squared = (squared_distance / variance).clip(_TINY)
            z_squared = (self.df - 0.5) * np.log1p(t_squared / self.df)
            with_noise = variance * t_squared / z_squared
            with_unseen = np.fmin(
                self.variance + self.growth * abs(estimates - truth),
                self.topped_up + self.pooled * (1 - (2 * truth - 1) ** 4),
            )
        has_t = (self.variance > 0) & (room > 0)
        return np.sqrt(np.where(has_t, np.fmax(with_noise, with_unseen), with_unseen))

    def scores(self, estimates: Array, truth: Array) -> Array:
        """Return the signed normal scores, which fall as the truth rises."""
        with np.errstate(all="ignore"):
            return (estimates - truth) / self.errors(estimates, truth)

    def stored(self, thin: Array) -> Array:
        """Return the rows to keep. An area that is not thin needs only its range."""
        low, high, *others = self
        return np.vstack([low, high, np.where(thin, others, np.nan)])

    def _room(self, value: Array) -> Array:
        return (value - self.low) * (self.high - value)

    def ends(self, estimates: Array, critical: Array | float) -> Array:
        """Return the true values, below and above, at which the score is the critical value."""
        # Both are found by bisection at once: row 0 is the lower end, and row 1 the upper one.
        wanted = np.array([[1.0], [-1.0]]) * critical
        low = np.tile(self.low, (2, 1))
        high = np.tile(self.high, (2, 1))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            end_is_higher = self.scores(estimates, middle) > wanted
            low = np.where(end_is_higher, middle, low)
            high = np.where(end_is_higher, high, middle)
        return np.array([low[0], high[1]])


def area_ends(observed: ObservedStatistics, ends: Array, critical: Array | float) -> Array:
    """Replace the intervals of the thin areas."""
    areas = ThinAreas(*np.asarray(observed.areas))
    thin_ends = areas.ends(np.asarray(observed.estimates), critical)
    # Tied columns have no divisor, and no interval.
    return np.where(np.isnan(areas.variance + np.asarray(observed.divisors)), ends, thin_ends)
