"""A coefficient of a fitted model that rests on very few events.

Let d (n,) be the regressors times a coefficient's column of the inverse information, so that row i
has the influence d_i w_i e_i for its working weight w_i and residual e_i. The coefficient compares
two *sides*: the rows with d > 0 and those with d < 0, which for a treatment are its two arms. On
each side a row counts |d_i| / D times, where D = sum w d^2 / sum w |d| is the usual size there.
Counted so, the events of a side are those of an arm, and a cell of an interaction that has no
events leaves its side with none. For a measurement, whose extreme values would count as a
small cell, every row counts once.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._primitives.deviations import commonest
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import MOSTLY_TIED, OFTEN_TIED
from mtest._safeguards.subjects import ModelTerms

#: The events that a side must show, and those that it must be expected to have under no effect.
#: Without the second, only sides that had many events by chance would be tested.
FEWEST_SEEN, FEWEST_EXPECTED = 3, 5
#: A side with less than this share of the variance hardly matters to the coefficient.
_SLIGHT = 0.2


def _amend(terms: ModelTerms) -> bool:
    fit, rare = terms.fit, _rare_outcomes(terms.fit)
    for place, (term, slope) in enumerate(zip(terms.terms, terms.slopes.T, strict=True)):
        measured = bool(rare) and _is_measurement(fit, term)
        if any(_has_few(events, slope, fit.weights, measured) for events in rare):
            terms.left_out.append(place)
    return bool(terms.left_out)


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


SAFEGUARD = Safeguard(
    "too few events to test",
    "The term was left out of the family, since one of the groups that it compares has very few "
    "events, or very few rows without one.",
    {ModelTerms: _amend},
)
