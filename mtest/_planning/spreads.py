"""Counts and lifts, whose variances change with the planned mean.

The class that is subtracted keeps the pilot's mean b and the variance v_b of that mean. The other
class, or a lone sample, moves from the pilot's mean a to a' = r a. The variance of its mean goes
from v_a to

    v_a r^2                                 for an amount under a lift, which multiplies every row,
    v_a r (1 + kappa a') / (1 + kappa a)    for a count.

The second says that a row's count has the variance a (1 + kappa a). That is Poisson's at kappa = 0,
the negative binomial's above, and a 0/1 outcome's at -1. Clusters and weights raise kappa. The two
classes share it, and their exposures add up to the known total m, which gives it:

    a (1 + kappa a) / v_a + b (1 + kappa b) / v_b = m.

All arrays have an entry for each tested hypothesis.
"""

from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._planning.pilot import Pilot

#: Whole numbers are a score, such as a rating or a blood pressure, if their variance is less than
#: this share of their mean, or if that mean is more than this many deviations above zero.
_LEAST_DISPERSION, _MOST_DEVIATIONS = 0.5, 6.0
#: Counts whose variance is less than this multiple of their mean are mostly single events.
_SINGLE_EVENTS = 2.0


class _Sides(NamedTuple):
    a: Array
    b: Array
    v_a: Array
    v_b: Array
    #: NaN for what is no count.
    kappa: Array


def error_factors(pilot: Pilot, values: Array) -> Array:
    """Return the errors at these true values over the pilot's, or NaN if no rule is known."""
    lifts, growth = pilot.observed.lifts, np.full(len(values), np.nan)
    if pilot.known_errors or (lifts is None and pilot.observed.exposures is None):
        return growth
    a, b, v_a, v_b, kappa = _sides(pilot)
    with np.errstate(all="ignore"):
        planned = b + values
        if lifts is not None:
            # A lift is tested as the difference a - (1 + null) b.
            planned, v_b = b * (1 + values), v_b * (1 + pilot.nulls) ** 2
            growth = np.where(lifts[2] > 0, (planned / a) ** 2, np.nan)
        as_count = planned / a * (1 + kappa * planned) / (1 + kappa * a)
        growth = np.where(np.isnan(kappa), growth, as_count)
        usable = (v_a > 0) & (planned > 0) & (growth > 0) & np.isfinite(growth)
        factors = np.sqrt((v_a * growth + v_b) / (v_a + v_b))
    # A thin column's error is not made of its classes' variances alone.
    return np.where(usable & ~pilot.observed.thin, factors, np.nan)


def are_single_events(pilot: Pilot) -> Array:
    """Return the counts for which it is clear that an effect changes the number of events."""
    if pilot.known_errors or pilot.observed.exposures is None:
        return np.zeros(len(pilot.names), dtype=bool)
    sides = _sides(pilot)
    return 1 + sides.kappa * sides.a < _SINGLE_EVENTS


def _sides(pilot: Pilot) -> _Sides:
    observed, zeros = pilot.observed, np.zeros(len(pilot.names))
    a, b, v_b = np.asarray(observed.estimates), zeros, zeros
    if observed.compared is not None:
        a, b, v_b = observed.compared[0], observed.compared[1], observed.compared[2] ** 2
    variance = np.square(np.asarray(observed.errors))
    with np.errstate(all="ignore"):
        # The error of a lift is the delta method's.
        v_a = variance - v_b if observed.lifts is None else variance * b**2 - v_b * (a / b) ** 2
        if observed.exposures is None:
            return _Sides(a, b, v_a, v_b, np.nan * zeros)
        of_b = np.where(v_b > 0, b / v_b, 0.0)
        total = observed.exposures * observed.n_rows
        kappa = (total - a / v_a - of_b) / (a * a / v_a + b * of_b)
        dispersion, in_a_row = 1 + kappa * a, a * observed.exposures
    scattered = (dispersion > _LEAST_DISPERSION) & (in_a_row < dispersion * _MOST_DEVIATIONS**2)
    return _Sides(a, b, v_a, v_b, np.where(scattered | (in_a_row < 1), kappa, np.nan))
