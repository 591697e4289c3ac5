"""Intervals for a lift, (added - base) / |base|, that agree with the test of its difference.

An outcome that is never negative is worked on the scale of log(1 + lift), and any other on that of
the lift itself. There the estimate has the delta method's error s0, and the test's statistic T
implies the error s1 = |estimate - null value| / |T|. Towards the null value, the error moves in a
straight line from s0 to s1, and stays s1 beyond. So an end reaches the null value exactly when the
critical value reaches T. Away from it the error is s0; on the lift's own scale it follows that line
if it rises, as Fieller's error does for an uncertain base.

With the critical value c, and G as the gap between the estimate and the null value, the error at a
distance d towards the null value is s0 - (s0 - s1) d / G. An end lies where d is c times the error:

    f = c (s0 - s1) / G

    towards the null value   d = c s0 / (1 + f) if c < |T|, and otherwise c s1
    away from it             d = c s0 / (1 - f) on the lift's own scale if f > 0, and otherwise c s0

From f = 1 on, that last end is infinite. All arrays have an entry for each hypothesis.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.family import ObservedStatistics

#: Below this statistic, the distance to the null value has too few digits to give an error.
_TINY = 1e-6
#: A statistic this close to the critical value ties with it, and is not rejected.
_TIE = 1e-9


def lift_ends(observed: ObservedStatistics, critical: Array | float) -> Array:
    """Return the lower and the upper ends, as (2, hypotheses)."""
    assert observed.lifts is not None and observed.estimates is not None
    lift = observed.estimates
    null, error, never_negative = observed.lifts
    strength = abs(observed.statistics)
    logarithmic = (never_negative > 0) & (null > -1)
    with np.errstate(all="ignore"):
        scaled_lift, scaled_null = np.where(logarithmic, np.log1p([lift, null]), [lift, null])
        gap = abs(scaled_null - scaled_lift)
        delta_error = error / np.where(logarithmic, 1 + lift, 1)  # s0
        implied_error = np.where(strength > _TINY, gap / strength, delta_error)  # s1
        thin = np.asarray(observed.thin)
        delta_error = np.where(thin, np.maximum(delta_error, implied_error), delta_error)

        fall = np.where(strength > _TINY, critical * (delta_error - implied_error) / gap, 0.0)  # f
        toward = critical * np.where(critical < strength, delta_error / (1 + fall), implied_error)
        away = critical * delta_error / np.where(logarithmic, 1, (1 - fall).clip(0, 1))
        ends = scaled_lift + np.where(scaled_null < scaled_lift, [-toward, away], [-away, toward])
        ends = np.where(logarithmic, np.expm1(ends), ends)

        # A class of zeros has no logarithm. Its share of the other grows with the critical value.
        reach = critical / strength
        lowest = np.full(len(lift), -1.0)
        ends = np.where(logarithmic & (lift == -1), [lowest, (1 + null) * reach - 1], ends)
        ends = np.where(logarithmic & np.isinf(lift), [(1 + null) / reach - 1, lift], ends)

        tied = abs(reach - 1) < _TIE
        ends = np.where(tied, [np.minimum(ends[0], null), np.maximum(ends[1], null)], ends)
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
