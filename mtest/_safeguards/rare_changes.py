"""A ratio of rare events, or of rare changes from its covariate. Adjusted, it would show no ties.

With e for what the covariates leave of each unit's total, mean(|e|)^2 / mean(e^2) is 0.64 for
normal residuals, and about 4 p for events of a rate p.
"""

from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import equal_events, too_few
from mtest._safeguards.subjects import CovariateFit

_CONCENTRATED, _PER_EVENT = 0.25, 4


def _amend(fit: CovariateFit) -> bool:
    if fit.acted:
        return False
    evenness = equal_events(abs(fit.left).sum(), fit.left @ fit.left) / len(fit.left)
    return bool(evenness < _CONCENTRATED and too_few(fit.fewest * evenness / _PER_EVENT))


SAFEGUARD = Safeguard(
    "too few events to adjust",
    "The outcome was not adjusted for the covariates, since too few rows have an event, a large "
    "value or a change from the covariates.",
    {CovariateFit: _amend},
)
