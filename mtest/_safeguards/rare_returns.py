"""A contrast of Sharpe ratios in which some column is mostly 0, and has few returns.

A few returns of one sign raise the mean and the spread together, so that their ratio looks far
steadier than it is. Such a column's variance is taken to be at least that at a ratio of 0.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.draws import Guard
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import equal_events, too_few
from mtest._safeguards.subjects import SharpeContrasts


def _amend(contrasts: SharpeContrasts) -> Array | None:
    observed, sizes = contrasts.observed, abs(contrasts.returns)
    mostly_zero = (sizes == 0).sum(axis=1) >= (sizes > 0).sum(axis=1)
    events = equal_events(np.nansum(sizes, axis=1), np.nansum(sizes**2, axis=1))
    if contrasts.rule.guard is Guard.OFF or not (rare := mostly_zero & too_few(events)).any():
        return None
    at_zero, estimated = contrasts.variances()
    missed = (contrasts.weights**2 * rare * (at_zero - estimated).clip(0)).sum(axis=0)
    errors = np.asarray(observed.errors)
    # A contrast that is thin as a whole has been seen to.
    raised = (missed > 0) & (errors > 0) & ~observed.thin
    factors = np.where(raised, np.sqrt(1 + missed / errors**2), 1.0)
    pivots = np.asarray(observed.pivots) / factors
    contrasts.lower(factors if contrasts.rule.studentize else 1.0, pivots, factors)
    contrasts.note(thin=observed.thin | raised, thin_pivots=observed.record.thin_pivots | raised)
    return raised


SAFEGUARD = Safeguard(
    "rare returns",
    "A column has very few returns other than zero, which makes its Sharpe ratio look steadier "
    "than it is. The standard error was raised to allow for that.",
    {SharpeContrasts: _amend},
)
