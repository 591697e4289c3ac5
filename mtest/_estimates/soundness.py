"""Whether a model's coefficients can be tested, and whether the fit was read correctly."""

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._safeguards.subjects import ModelTerms

#: One more Newton step may move a coefficient by this share of its standard error.
_SETTLED = 0.02
#: A linear predictor that spans this much has odds or rates of 3,000 to one.
_EXTREME = 8

_ON_THE_OUTCOME = (
    "To keep the outcome in the family, fit least squares to whether each row had the event, since "
    "a difference in risk is always finite. If the groups were followed for different times, test "
    "that endpoint by itself: StepDown().fit(treatment, y), where y has the columns 'event' and "
    "'time', and one row for each patient."
)
NO_EVENTS = (
    "One of the groups that such a term compares has no events, or only events (separation). So "
    f"its estimate is not finite, and its standard error means nothing. {_ON_THE_OUTCOME}"
)
SEPARATED = (
    "The model predicts some outcomes perfectly (separation), so the estimate is not finite and "
    f"its standard error means nothing. Fit it with fewer covariates. {_ON_THE_OUTCOME}"
)
NOT_CONVERGED = (
    "The fit did not converge. If some level of a covariate has no events, or only events, merge "
    "it with another or drop its rows. Otherwise fit it again with more iterations, or with "
    "rescaled or fewer covariates."
)
NO_RESIDUALS = "The model fits its outcome exactly, so it has no standard errors. Use fewer terms."


def faults_of(name: object, judged: ModelTerms, influences: Array) -> list[str | None]:
    """Return why each of some terms must be left out, if it must.

    `influences` (n, p) are those of all coefficients.
    """
    fit, terms = judged.fit, judged.terms
    errors = np.linalg.norm(influences, axis=0)
    # The influences add up to the next Newton step, which is zero at a solution.
    unsettled = ~(abs(influences.sum(axis=0)) <= _SETTLED * errors)
    extreme = fit.kind not in ("linear", "instrumented") and _is_extreme(fit)
    # Where a group lacks events, its own coefficient never settles and the others are sound.
    stopped_early = unsettled.any() and not extreme
    faults: list[str | None] = []
    for place, term in enumerate(terms):
        if place in judged.without_events:
            faults.append(NO_EVENTS)
        elif extreme and unsettled[term]:
            faults.append(SEPARATED)
        elif not fit.converged or (stopped_early and judged.rare and judged.rare.terms[place]):
            faults.append(NOT_CONVERGED)
        else:
            faults.append(NO_RESIDUALS if _fits_exactly(fit) else None)
    if stopped_early and not any(faults):
        raise ValueError(
            f"The scores of {name!r} do not sum to zero for "
            f"{listing(fit.terms[term] for term in np.flatnonzero(unsettled))}, so this is not the "
            "solution that mtest takes it for. If the fit stopped early, fit it again with a "
            "smaller tolerance. If it is penalized or constrained, or its package has changed, "
            "pass its influences yourself, with Estimates(values, influence=...)."
        )
    return faults


def _is_extreme(fit: ModelFit) -> bool:
    return not np.ptp(fit.regressors @ fit.coefficients) < _EXTREME


def _fits_exactly(fit: ModelFit) -> bool:
    """Whether the scores are rounding noise beside what the fitted values would make them."""
    fitted = fit.weights * (fit.regressors @ fit.coefficients)
    scale = np.linalg.norm(fitted[:, None] * fit.regressors)
    return fit.kind in ("linear", "instrumented") and np.linalg.norm(fit.scores) <= 1e-11 * scale
