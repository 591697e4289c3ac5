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

A study's own standard error follows the study's means by the same rules. Let g be the slope of
log v against the mean. Then an estimate that is Z errors too high has an error that is 1 + L Z
times too large, with the *lean*

    L = (v_a^2 g_a - v_b^2 g_b) / (2 (v_a + v_b)^1.5).

That is near 0 for equal arms. Where it is against the effect, the statistic scatters more widely.

All arrays have an entry for each tested hypothesis.
"""

from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._planning.pilot import Pilot

#: Whole numbers whose variance is less than this share of their mean are ratings, and no counts.
_LEAST_DISPERSION = 0.5
#: From this mean on they may be scores, which an effect shifts. But a score's standard deviation is
#: less than this share of its mean, and it is not tested for a lift.
_LARGE_MEAN, _MOST_VARIATION = 10.0, 0.9
#: Counts whose variance is less than this multiple of their mean are mostly single events.
_SINGLE_EVENTS = 2.0


class _Sides(NamedTuple):
    a: Array
    b: Array
    v_a: Array
    v_b: Array
    #: NaN for what is no count.
    kappa: Array


class Spreads(NamedTuple):
    """What some true values do to a study of the pilot's size. NaN where no rule is known."""

    #: The errors over the pilot's.
    factors: Array
    leans: Array


def planned_spreads(pilot: Pilot, values: Array) -> Spreads:
    lifts, unknown = pilot.observed.lifts, np.full(len(values), np.nan)
    if pilot.known_errors or (lifts is None and pilot.observed.exposures is None):
        return Spreads(unknown, unknown)
    a, b, v_a, v_b, kappa = _sides(pilot)
    is_amount = np.isnan(kappa)
    if pilot.stretches is not None:
        v_a, v_b = np.array([v_a, v_b]) / pilot.stretches

    def shape(mean: Array) -> Array:
        return mean * np.where(is_amount, mean, 1 + kappa * mean)

    def slope(mean: Array) -> Array:
        return np.where(is_amount, 2 * mean, 1 + 2 * kappa * mean) / shape(mean)

    with np.errstate(all="ignore"):
        planned, known = b + values, ~is_amount
        if lifts is not None:
            # A lift is tested as the difference a - (1 + null) b.
            planned, v_b = b * (1 + values), v_b * (1 + pilot.nulls) ** 2
            known |= lifts[2] > 0
        v_planned = v_a * shape(planned) / shape(a)
        factors = np.sqrt((v_planned + v_b) / (v_a + v_b))
        of_b = np.where(v_b > 0, v_b**2 * slope(b), 0.0)
        leans = (v_planned**2 * slope(planned) - of_b) / (2 * (v_planned + v_b) ** 1.5)
    known &= (v_a > 0) & (planned > 0) & (v_planned > 0) & np.isfinite(factors + leans)
    # A thin column's error is not made of its classes' variances alone.
    known &= ~pilot.observed.thin
    return Spreads(np.where(known, factors, np.nan), np.where(known, leans, np.nan))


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
        dispersion, in_a_row = 1 + kappa * a, np.fmax(a, b) * observed.exposures
    like_scores = (in_a_row >= _LARGE_MEAN) & (dispersion < _MOST_VARIATION**2 * in_a_row)
    scattered = (dispersion > _LEAST_DISPERSION) & ~(like_scores & (observed.lifts is None))
    return _Sides(a, b, v_a, v_b, np.where(scattered | (in_a_row < 1), kappa, np.nan))
