"""The guard for a very skewed amount in unequal groups, for the coefficients of a model.

It is that of `_safeguards/missing_tail.py`, which needs the outcome and the weight of each row
in the estimate. With d as in `few_model_events`, that weight is w d, and the term's own regressor,
free of the others, is x = d / sum w d^2. With the working residual e and the coefficient b, the
outcome free of all other terms is e + x b, or under a log link (1 + e) exp(x b).

A comparison of terms is a coefficient of the same model, written another way: its d and its b are
the weighted sums of theirs. Models of separate rows are one model with all their rows. With a
margin, b is the estimate less its null value.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._estimates.contents import Contents, RowErrors
from mtest._estimates.influences import Influences
from mtest._estimates.leverage import Leverage, compares
from mtest._input.design import Design
from mtest._models.fit import ModelFit
from mtest._primitives.linear_form import LinearForm
from mtest._safeguards import missing_tail


def amounts_behind(
    fit: ModelFit, inverse: Array, coefficients: Array
) -> tuple[Array | None, Array | None]:
    """Return that outcome for each term, (n, t), and its weights if they are not w d.

    `inverse` (p, t) holds the terms' columns of the inverse information. The first result is None
    if the outcome is no amount.
    """
    if fit.kind in ("binary", "categorical", "quantile", "survival"):
        return None, None
    slopes = fit.regressors @ inverse
    information = fit.weights @ slopes**2
    if (rows := fit.correlated) is not None:
        effects = rows.regressors @ inverse / information * coefficients
        amounts = _with_effects(rows.residuals[:, None], effects, fit.logarithmic)
        return amounts, rows.multipliers @ inverse
    # A row's score is w e x, so e is its product with x, over w x'x.
    squares = fit.weights * (fit.regressors**2).sum(axis=1)
    residuals = np.nan_to_num((fit.scores * fit.regressors).sum(axis=1) / squares)[:, None]
    return _with_effects(residuals, slopes / information * coefficients, fit.logarithmic), None


def _with_effects(residuals: Array, effects: Array, logarithmic: bool) -> Array:
    return (1 + residuals) * np.exp(effects) if logarithmic else residuals + effects


class _Estimate(NamedTuple):
    """A coefficient or a comparison, as the guard sees it. All arrays are (n,)."""

    rows: Array
    amounts: Array
    weights: Array
    influences: Array


class _Part(NamedTuple):
    """The terms that a hypothesis takes from one model, with its weights and their values."""

    model: Influences
    leverage: Leverage
    amounts: Array
    terms: Array
    weights: Array
    values: Array


def limits_of(contents: Contents, errors: RowErrors, design: Design) -> tuple[Array, bool]:
    """Return the most that each t may be, and its short side, as in `missing_tail.limits_of`.

    The second result says whether every hypothesis that may need such limits could be judged.
    """
    weights, nulls = contents.hypotheses.weights, contents.hypotheses.nulls
    limits, all_judged = np.full((5, weights.shape[1]), np.inf), errors.from_models
    if all(model.amounts is None for model in errors.models):
        return limits, all_judged
    for hypothesis, parts in enumerate(_parts(contents, errors)):
        estimate = _as_one(parts, 0.0 if nulls is None else nulls[hypothesis]) if parts else None
        if estimate is None:
            all_judged = all_judged and not parts
        elif compares(estimate.weights) and 0 < np.ptp(estimate.amounts) < np.inf:
            limits[:, hypothesis] = missing_tail.limits_of(_as_form(estimate, design))
    return limits, all_judged


def _parts(contents: Contents, errors: RowErrors) -> Iterator[list[_Part]]:
    """Yield each hypothesis' parts, or none if one of its models is not of an amount."""
    weights = contents.hypotheses.weights
    starts = np.cumsum([0, *(model.values.shape[1] for model in errors.models)])
    for start, stop in pairwise(weights.indptr):
        estimates, factors = weights.indices[start:stop], weights.data[start:stop]
        numbers = np.searchsorted(starts, estimates, side="right") - 1
        parts: list[_Part] = []
        for number in np.unique(numbers):
            model, own = errors.models[number], numbers == number
            if model.amounts is None or model.leverage is None:
                parts = []
                break
            terms, values = estimates[own] - starts[number], contents.values[estimates[own]]
            parts.append(_Part(model, model.leverage, model.amounts, terms, factors[own], values))
        yield parts


def _as_one(parts: list[_Part], null: float) -> _Estimate | None:
    """Write a hypothesis as one coefficient of one model, or return None if it is not such."""
    first = parts[0]
    if len(parts) == 1 and len(first.terms) == 1 and not null:
        return _combined(first)._replace(amounts=first.amounts[:, first.terms[0]])
    if {part.model.logarithmic for part in parts} not in ({True}, {False}):
        return None
    # In correlated rows, one term's amounts do not give the residuals for the others.
    if any(len(part.terms) > 1 and part.model.amount_weights is not None for part in parts):
        return None
    estimates = [_combined(part) for part in parts]
    stacked = _Estimate(*map(np.concatenate, zip(*estimates, strict=True)))
    slopes = np.concatenate([part.leverage.root_weights**-2 for part in parts]) * stacked.weights
    value = sum(part.weights @ part.values for part in parts) - null
    if len(parts) > 1 and np.bincount(stacked.rows).max() > 1:
        if first.model.logarithmic or (joined := _on_the_same_rows(estimates)) is None:
            return None
        stacked, slopes = joined, first.leverage.root_weights**-2 * joined.weights
    effects = slopes / (stacked.weights @ slopes) * value
    residuals = stacked.amounts
    return stacked._replace(
        amounts=_with_effects(residuals, effects, bool(first.model.logarithmic))
    )


def _combined(part: _Part) -> _Estimate:
    """Return the weighted sum of a part's terms, with the residuals e in place of the amounts."""
    leverage, term = part.leverage, part.terms[0]
    directions = leverage.directions
    if part.model.amount_weights is not None:
        directions = part.model.amount_weights / leverage.root_weights[:, None]
    direction = directions[:, term]
    effects = direction / leverage.root_weights / (direction @ direction) * part.values[0]
    amounts = part.amounts[:, term]
    residuals = amounts * np.exp(-effects) - 1 if part.model.logarithmic else amounts - effects
    weights = leverage.root_weights * (directions[:, part.terms] @ part.weights)
    influences = part.model.values[:, part.terms] @ part.weights
    return _Estimate(part.model.rows, residuals, weights, influences)


def _on_the_same_rows(estimates: list[_Estimate]) -> _Estimate | None:
    """Join linear models that weigh the same rows alike: that is a model of their difference."""
    ordered = [_Estimate(*(part[own.rows.argsort()] for part in own)) for own in estimates]
    first, residuals = ordered[0], np.zeros(len(ordered[0].rows))
    for own in ordered:
        if not np.array_equal(own.rows, first.rows):
            return None
        factor = own.weights @ first.weights / (first.weights @ first.weights)
        if np.linalg.norm(own.weights - factor * first.weights) > 1e-6 * np.linalg.norm(
            own.weights
        ):
            return None
        residuals += factor * own.amounts
    influences = np.sum([own.influences for own in ordered], axis=0)
    joined = first._replace(amounts=residuals, influences=influences)
    back = estimates[0].rows.argsort().argsort()
    return _Estimate(*(part[back] for part in joined))


def _as_form(estimate: _Estimate, design: Design) -> LinearForm:
    amounts = estimate.amounts[:, None]
    return LinearForm(
        design,
        estimate.rows,
        amounts / np.ptp(amounts),
        np.ones(amounts.shape),
        estimate.weights[:, None],
        lambda _: estimate.influences[:, None] / np.ptp(amounts),
    )
