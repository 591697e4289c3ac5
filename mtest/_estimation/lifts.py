"""Intervals for a lift, (added - base) / |base|, that agree with the test of its difference.

An outcome that is never negative is worked on the scale of log(1 + lift), and any other on that of
the lift itself. There the estimate has the delta method's error s0, and the test's statistic T
implies the error s1 = |estimate - null value| / |T|. Towards the null value, the error moves in a
straight line from s0 to s1, and stays s1 beyond. So an end reaches the null value exactly when the
critical value reaches T. Away from it the error is s0; on the lift's own scale it follows that line
if it rises, as Fieller's error does for an uncertain base.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.family import ObservedStatistics

#: Below this statistic, the distance to the null value has too few digits to give an error.
_TINY = 1e-6
#: A statistic this close to the critical value ties with it, and is not rejected.
_TIE = 1e-9


def lift_ends(observed: ObservedStatistics, critical: Array | float) -> Array:
    """Return the lower and the upper ends."""
    assert observed.lifts is not None and observed.estimates is not None
    (null, error, positive), lift = observed.lifts, observed.estimates
    strength, logarithmic = abs(observed.statistics), (positive > 0) & (null > -1)
    with np.errstate(all="ignore"):
        centre, target = np.where(logarithmic, np.log1p([lift, null]), [lift, null])
        own, gap = error / np.where(logarithmic, 1 + lift, 1), abs(target - centre)
        implied = np.where(strength > _TINY, gap / strength, own)
        own = np.where(np.asarray(observed.thin), np.maximum(own, implied), own)
        fall = np.where(strength > _TINY, critical * (own - implied) / gap, 0.0)
        toward = critical * np.where(critical < strength, own / (1 + fall), implied)
        away = critical * own / np.where(logarithmic, 1, (1 - fall).clip(0, 1))
        ends = centre + np.where(target < centre, [-toward, away], [-away, toward])
        ends = np.where(logarithmic, np.expm1(ends), ends)
        # A class of zeros has no logarithm. Its share of the other grows with the critical value.
        reach, lowest = critical / strength, np.full(len(lift), -1.0)
        ends = np.where(logarithmic & (lift == -1), [lowest, (1 + null) * reach - 1], ends)
        ends = np.where(logarithmic & np.isinf(lift), [(1 + null) / reach - 1, lift], ends)
        tied = abs(reach - 1) < _TIE
        ends = np.where(tied, [np.minimum(ends[0], null), np.maximum(ends[1], null)], ends)
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
