"""An adjusted ratio of which the covariates leave a few large residuals, under the bootstrap.

That is usual for a skewed amount with a good covariate. A resample that misses those few rows has a
tiny variance V*, and so a wild t, which makes the critical value far too large. Such a resample is
studentized by (1 - w) V* + w V instead, where V is the sample's variance.

With e for what the covariates leave of each unit's total, the *evenness* mean(|e|)^2 / mean(e^2) is
0.64 for normal residuals, and about 4 p for events of a rate p. w is 0 until the evenness is low,
and the smallest class also has few such events. From there it rises steadily to its limit.

The estimate is always adjusted in full. A small class that lacks the large residuals altogether is
left to `few_events` and `missing_tail`.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.draws import Action
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import FEW_EVENTS, equal_events
from mtest._safeguards.subjects import CovariateFit, TStatistics

_CONCENTRATED, _PER_EVENT = 0.25, 4
#: The limit of w. Twice as much gives 6% of false rejections at a nominal 5%.
_MOST_STEADYING = 0.25


def _measure(fit: CovariateFit) -> bool:
    """Find w. It changes nothing yet, since the resampler is not known."""
    if not fit.acted:
        evenness = equal_events(abs(fit.left).sum(), fit.left @ fit.left) / len(fit.left)
        n_events = fit.fewest * evenness / _PER_EVENT
        shortfall = 1 - max(evenness / _CONCENTRATED, n_events / FEW_EVENTS)
        fit.steadying = float(np.clip(shortfall, 0, _MOST_STEADYING))
    return False


def _amend(t: TStatistics) -> Array | None:
    form, rule, design = t.form, t.rule, t.form.design
    bootstrapped = rule.action is Action.COUNTS and rule.fraction == 1 and not rule.parametric
    if design.steadying is None or not (bootstrapped and rule.studentize):
        return None
    subgroup = 0
    if design.subgroups is not None:  # all rows that have any weight are in the same one
        subgroup = design.subgroups.codes[form.rows[form.weight.any(axis=1).argmax()]]
    resampled = ~np.isnan(t.observed.statistics) & ~t.observed.thin
    t.steadying = design.steadying[subgroup] * resampled
    return np.array([t.steadying > 0, np.zeros_like(resampled)])


SAFEGUARD = Safeguard(
    "few large changes",
    "A few rows differ far more from what the covariates predict than the others do. Resamples "
    "that miss them would hide real effects, so their standard errors were moved towards that of "
    "the data.",
    {CovariateFit: _measure, TStatistics: _amend},
)
