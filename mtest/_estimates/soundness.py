"""Whether a model's coefficients can be tested, and whether the fit was read correctly.

Let d (n,) be the regressors times a coefficient's column of the inverse information, so that row i
has the influence d_i w_i e_i for its working weight w_i and residual e_i. The coefficient compares
two *sides*: the rows with d > 0 and those with d < 0, which for a treatment are its two arms. On
each side a row counts |d_i| / D times, where D = sum w d^2 / sum w |d| is the usual size there.
Counted so, the events of a side are those of an arm, and a cell of an interaction that has no
events leaves its side with none. For a measurement, whose extreme values would count as a
small cell, every row counts once.
"""

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._primitives.deviations import commonest
from mtest._safeguards.detection import MOSTLY_TIED, OFTEN_TIED

#: The events that a side must show, and those that it must be expected to have under no effect.
#: Without the second, only sides that had many events by chance would be tested.
FEWEST_SEEN, FEWEST_EXPECTED = 3, 5
#: A side with less than this share of the variance hardly matters to the coefficient.
_SLIGHT = 0.2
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
    rare = _rare_outcomes(fit)
    extreme = fit.kind not in ("linear", "instrumented") and _is_extreme(fit)
    faults: list[str | None] = []
    for term, slope in zip(terms, slopes.T, strict=True):
        measured = bool(rare) and _is_measurement(fit, term)
        if any(_has_few(events, slope, fit.weights, measured) for events in rare):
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


def _rare_outcomes(fit: ModelFit) -> list[Array]:
    """Return each row's events, and its non-events if those can be rare too."""
    if fit.events is not None:
        return [counts for counts in (fit.events, fit.non_events) if counts is not None]
    if fit.outcome is None:
        return []
    # Least squares on a rare outcome, or on a mostly zero amount, fails just as a logit does.
    value, count, _ = commonest(fit.outcome[:, None])
    if count[0] < MOSTLY_TIED * len(fit.outcome):
        return []
    tied = fit.outcome == value[0]
    return [1.0 * ~tied, 1.0 * tied] if len(np.unique(fit.outcome)) == 2 else [1.0 * ~tied]


def _is_measurement(fit: ModelFit, term: int) -> bool:
    if fit.terms[term] in fit.variables:
        values = fit.variables[fit.terms[term]].to_numpy(dtype=float)
    elif fit.absorbed or fit.kind in ("instrumented", "survival"):
        return False  # what is left of a dummy there has many values too
    else:
        values = fit.regressors[:, term]
    return bool(commonest(values.reshape(len(values), -1))[1][0] < OFTEN_TIED * len(values))


def _has_few(events: Array, slope: Array, weights: Array, measured: bool) -> bool:
    """Whether a side that matters has too few events, or would have under no effect.

    `events`, `slope` (which is d) and `weights` are (n,). `sides` and `counts` are (2, n): each
    row's |d| and |d| / D on its own side, and 0 on the other.
    """
    sides = np.array([slope, -slope]).clip(0)
    variances = sides**2 @ weights
    counts = np.nan_to_num(sides * (sides @ weights / variances)[:, None])
    if measured:
        counts = 1.0 * (sides > 0)
    events_seen, rows_counted = counts @ events, counts.sum(axis=1)
    side_matters = ~(variances < _SLIGHT * variances.sum())
    # The side that hardly matters is most of the data, and so it still shows the usual rate.
    expected = rows_counted * events_seen.sum() / rows_counted.sum()
    enough = (events_seen.round(1) >= FEWEST_SEEN) & (expected.round(1) >= FEWEST_EXPECTED)
    return bool((side_matters & ~enough).any())
