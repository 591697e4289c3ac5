"""The guard for a very skewed amount in unequal groups, for the coefficients of a model.

It is that of `_safeguards/missing_tail.py`, which needs the outcome and the weight of each row
in the estimate. With d as in `soundness`, that weight is w d, and the term's own regressor, free of
the others, is x = d / sum w d^2. With the working residual e and the coefficient b, the outcome
free of all other terms is e + x b, or under a log link (1 + e) exp(x b).
"""

import numpy as np

from mtest._common.typing import Array
from mtest._estimates.influences import Influences
from mtest._input.design import Design
from mtest._models.fit import ModelFit
from mtest._primitives.linear_form import LinearForm
from mtest._safeguards import missing_tail


def amounts_behind(fit: ModelFit, slopes: Array, coefficients: Array) -> Array | None:
    """Return that outcome for each term, (n, t). None if the outcome is no amount."""
    if fit.kind in ("binary", "survival"):
        return None
    # A row's score is w e x, so e is its product with x, over w x'x.
    squares = fit.weights * (fit.regressors**2).sum(axis=1)
    residuals = np.nan_to_num((fit.scores * fit.regressors).sum(axis=1) / squares)[:, None]
    effects = slopes / (fit.weights @ slopes**2) * coefficients
    return (1 + residuals) * np.exp(effects) if fit.logarithmic else residuals + effects


def limits_of(model: Influences, design: Design) -> Array:
    """Return the most that each t may be, (2, t): against the draws, and the t distribution."""
    limits = np.full((2, model.values.shape[1]), np.inf)
    if model.amounts is None or model.leverage is None:
        return limits
    weights = model.leverage.root_weights[:, None] * model.leverage.directions
    for term, weight in enumerate(weights.T):
        amounts = model.amounts[:, [term]]
        compares = abs(weight.sum()) < 1e-6 * abs(weight).sum()  # which an intercept does not
        if not compares or not 0 < np.ptp(amounts) < np.inf:
            continue
        form = LinearForm(
            design,
            model.rows,
            amounts / np.ptp(amounts),
            np.ones(amounts.shape),
            weight[:, None],
            lambda _, term=term: model.values[:, [term]],  # type: ignore[misc]
        )
        limits[:, term] = missing_tail.limits_of(form)
    return limits
