"""A coefficient of a fitted model that rests on very few events.

Let d (n,) be the regressors times a coefficient's column of the inverse information, so that row i
has the influence d_i w_i e_i for its working weight w_i and residual e_i. The coefficient compares
two *sides*: the rows with d > 0 and those with d < 0, which for a treatment are its two arms. On
each side a row counts |d_i| / D times, where D = sum w d^2 / sum w |d| is the usual size there.
Counted so, the events of a side are those of an arm, and a cell of an interaction that has no
events leaves its side with none. For a measurement, whose extreme values would count as a
small cell, every row counts once.

The robust error of such a term is a matter of chance, and its bootstrap t is huge whenever a
resample misses the events. So its draws are normal, and its error se is raised until the statistic
is no more than any of these. With the residuals r = w e:

1. The estimate over the model's own error m, where m^2 = phi sum w d^2. The dispersion phi is
   sum r^2 / sum w. It rises to match if the clusters' totals of sign(d) r vary more than its rows.
2. For a likelihood of events, m / se times the root of the deviance of the 2 by 2 table of sides
   and events. Its log odds ratio is moved by as many of its own errors as the estimate is of m.
   For two arms alone that is the likelihood ratio test. It allows for the long tail of the events
   in a small arm, which m does not. A term with an empty entry is left out, and so the odds of
   this p-value are divided by the chance that no entry is empty. Otherwise a family of very rare
   outcomes would shrink to those that had events by chance.
3. Unless the rows are independent single trials, whose mean fixes their variance: the normal score
   that the smallest statistic so far has in Student's distribution.
"""

import numpy as np
from scipy import optimize, special

from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._primitives.deviations import commonest
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import MOSTLY_TIED, OFTEN_TIED
from mtest._safeguards.subjects import EventTerm, ModelErrors, ModelTerms, RareEvents

#: The events that a side must show, and those that it must be expected to have under no effect.
#: Resamples miss fewer than the first so often that they set the critical value for all. Without
#: the second, sides that had many events by chance would get the ordinary test.
#: With covariates, six events may count as a little less.
_FEWEST_SEEN, _FEWEST_EXPECTED = 5.5, 5
#: A side with less than this share of the variance hardly matters to the coefficient.
_SLIGHT = 0.2
#: The range of the table's entries. The upper end stands for a number that is known exactly.
_HALF_AN_EVENT, _COUNTLESS = 0.5, 1e6
#: The ratio of a statistic to its limit is taken within this range, where both have their digits.
_LEAST_T, _MOST_T = 0.01, 20.0
_LARGEST_SHIFT = 20.0


def _find(terms: ModelTerms) -> bool:
    fit, rare = terms.fit, _rare_outcomes(terms.fit)
    few = np.zeros(len(terms.terms), dtype=bool)
    for place, (term, slope) in enumerate(zip(terms.terms, terms.slopes.T, strict=True)):
        measured = bool(rare) and _is_measurement(fit, term)
        for events in rare:
            seen, expected = _fewest(events, slope, fit.weights, measured)
            few[place] |= seen < _FEWEST_SEEN or expected < _FEWEST_EXPECTED
            is_empty = not events.any() or (seen == 0 and not measured)
            if is_empty and fit.kind not in ("linear", "instrumented"):
                terms.without_events.append(place)
    if few.any():
        counts = None if fit.events is None else np.array(rare)
        single = fit.kind in ("binary", "survival") and np.sum(rare, axis=0).max() <= 1
        terms.rare = RareEvents(few, _residuals(fit), counts, bool(single))
    return bool(few.any())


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


def _sides(slope: Array, weights: Array) -> tuple[Array, Array]:
    """Return |d| / D on each row's own side, as (2, n), and each side's part of the variance."""
    sides = np.array([slope, -slope]).clip(0)
    variances = sides**2 @ weights
    return np.nan_to_num(sides * (sides @ weights / variances)[:, None]), variances


def _fewest(events: Array, slope: Array, weights: Array, measured: bool) -> tuple[float, float]:
    """Return the fewest events that a side that matters has, and would have under no effect."""
    counts, variances = _sides(slope, weights)
    if measured:
        counts = 1.0 * np.array([slope > 0, slope < 0])
    seen, rows_counted = counts @ events, counts.sum(axis=1)
    matters = ~(variances < _SLIGHT * variances.sum())
    # The side that hardly matters is most of the data, and so it still shows the usual rate.
    expected = rows_counted * seen.sum() / rows_counted.sum()
    return seen[matters].min().round(1), expected[matters].min().round(1)


def _residuals(fit: ModelFit) -> Array:
    """Return r. A row's score is r x, except in a Cox model, where w is the events it expects."""
    if fit.kind == "survival" and fit.events is not None:
        return fit.events * fit.weights.sum() / fit.events.sum() - fit.weights
    squares = (fit.regressors**2).sum(axis=1)
    return np.nan_to_num((fit.scores * fit.regressors).sum(axis=1) / squares)


def _raise_errors(tests: ModelErrors) -> bool:
    for place, terms in tests.terms.items():
        effect, robust = tests.effects[place], tests.errors[place]
        own = np.sqrt(sum(map(_own_variance, terms)))
        error = max(own, robust)
        t = np.clip(abs(effect) / error, _LEAST_T, _MOST_T)
        tables = [table for term in terms if (table := _table(term)) is not None]
        signed = np.copysign(t * error / own, effect)
        z = min([t, *(_table_score(table, signed, own / error) for table in tables)])
        if not all(term.rare.single_trials and not term.clusterings for term in terms):
            df = max(tests.effective_units[place] - 1, 1)
            z = -special.ndtri(special.stdtr(df, -z))
        tests.factors[place] = error / robust * t / z
    return bool(tests.terms)


def _own_variance(term: EventTerm) -> float:
    """Return m^2."""
    signed = np.sign(term.slope) * term.rare.residuals
    totals = [signed, *(np.bincount(codes, signed) for codes in term.clusterings)]
    dispersion = max(own @ own for own in totals) / term.weights.sum()
    return float(dispersion * (term.weights @ term.slope**2))


def _table(term: EventTerm) -> Array | None:
    """Return a row for each side, with its events and its non-events."""
    if term.rare.counts is None:
        return None
    counts, variances = _sides(term.slope, term.weights)
    table = np.full((2, 2), _COUNTLESS)
    table[:, : len(term.rare.counts)] = counts @ term.rare.counts.T
    table[variances <= 1e-9 * variances.sum()] = _COUNTLESS  # an intercept has only one side
    return table.clip(_HALF_AN_EVENT)


def _table_score(table: Array, t: float, ratio: float) -> float:
    """Return the normal score of a table, given that no entry is empty. `ratio` is m / se."""
    entries, expected = table.ravel(), _under_the_null(table, t)
    deviance = 2 * entries @ np.log1p((entries - expected) / expected)
    pvalue = 2 * special.ndtr(-np.sqrt(max(deviance, 0)) * ratio)
    none_empty = np.prod(-np.expm1(-expected * ratio**2))
    z = -special.ndtri(pvalue / (pvalue + none_empty * (1 - pvalue)) / 2)
    return float(max(z, _LEAST_T**2))


def _under_the_null(table: Array, t: float) -> Array:
    """Return the entries of the table with the same margins and a log odds ratio t errors lower."""
    entries, signs = table.ravel(), np.array([1, -1, -1, 1])
    shift = np.clip(t * np.sqrt((1 / entries).sum()), -_LARGEST_SHIFT, _LARGEST_SHIFT)

    def log_ratios(moved: float) -> Array:
        return np.log1p(-signs * moved / entries)

    ends = (1 - 1e-12) * np.array([-entries[signs < 0].min(), entries[signs > 0].min()])
    moved = optimize.brentq(lambda moved: signs @ log_ratios(moved) + shift, *ends)
    return entries - signs * moved


SAFEGUARD = Safeguard(
    "few events in a model",
    "One of the groups that the term compares has very few events, or very few rows without one, "
    "so a robust standard error cannot be trusted. It was also judged by the model's own standard "
    "error and, where there is one, its likelihood, against a normal distribution.",
    {ModelTerms: _find, ModelErrors: _raise_errors},
)
