"""Whether a model's coefficients can be tested, and whether the fit was read correctly.

Let d (n,) be the regressors times a coefficient's column of the inverse information, so that row i
has the influence d_i w_i e_i for its working weight w_i and residual e_i.
"""

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._safeguards.few_model_events import FEWEST_EXPECTED, FEWEST_SEEN
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import ModelTerms

#: One more Newton step may move a coefficient by this share of its standard error.
_SETTLED = 0.02
#: A linear predictor that spans this much has odds or rates of 3,000 to one.
_EXTREME = 8

_ON_THE_OUTCOME = (
    "Test that outcome itself with StepDown().fit(outcome, treatment), which is made for rare "
    "events; for times to an event, use statistic='logrank'."
)
FEW_EVENTS = (
    "Such a term rests on very few events (or non-events): one of the groups that it compares has "
    f"fewer than {FEWEST_SEEN}, or would have fewer than {FEWEST_EXPECTED} if there were no "
    "effect. The model's estimate and standard error are then unreliable, and with none at all "
    f"(separation) they mean nothing. {_ON_THE_OUTCOME}"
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


def faults_of(
    name: object, fit: ModelFit, influences: Array, slopes: Array, terms: list[int]
) -> list[str | None]:
    """Return why each of some terms must be left out, if it must.

    `influences` (n, p) are those of all coefficients, and `slopes` (n, t) is d for the terms.
    """
    errors = np.linalg.norm(influences, axis=0)
    # The influences add up to the next Newton step, which is zero at a solution.
    unsettled = ~(abs(influences.sum(axis=0)) <= _SETTLED * errors)
    with_few_events = guarded(ModelTerms(fit, terms, slopes)).left_out
    extreme = fit.kind not in ("linear", "instrumented") and _is_extreme(fit)
    faults: list[str | None] = []
    for place, term in enumerate(terms):
        if place in with_few_events:
            faults.append(FEW_EVENTS)
        elif extreme and unsettled[term]:
            faults.append(SEPARATED)
        elif not fit.converged:
            faults.append(NOT_CONVERGED)
        else:
            faults.append(NO_RESIDUALS if _fits_exactly(fit) else None)
    # Where a group lacks events, its own coefficient never settles and the others are sound.
    if unsettled.any() and not extreme and not any(faults):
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
