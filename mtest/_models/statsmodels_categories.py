"""The models of statsmodels for an outcome of several categories: OrderedModel and MNLogit.

Both have parameters a beside the coefficients b that are wanted: the thresholds, or the equations
of the other categories. These are profiled out, which leaves b's influences as they are. With the
blocks of the information A, the score becomes s_b - A_ba A_aa^-1 s_a, and the information
A_bb - A_ba A_aa^-1 A_ab.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._models.refusals import Unreadable, inverse, is_settled
from mtest._models.statsmodels_scores import Sample

#: The step of the central difference that gives the slope of a density.
_STEP = 1e-5


def _profiled(scores: Array, information: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the scores and the information of the parameters at the positions `wanted`."""
    others = np.setdiff1d(np.arange(len(information)), wanted)
    projection = np.eye(len(information))[:, wanted]
    projection[others] = (
        -inverse(information[np.ix_(others, others)]) @ information[np.ix_(others, wanted)]
    )
    return scores @ projection, information[wanted] @ projection


def ordered(sample: Sample) -> ModelFit:
    """Read an OrderedModel of any distribution F, with the density f.

    A row between the thresholds l and u has the probability P = F(u - eta) - F(l - eta). With U
    and L (n, parameters) for the derivatives of those two arguments, its score is
    s = (f_u U - f_l L) / P, and its information s s' - (f'_u U U' - f'_l L L') / P.
    """
    model, (n, p) = sample.model, sample.X.shape
    law, level = model.distr, np.asarray(model.endog)
    limits = model.transform_threshold_params(sample.parameters) - sample.eta[:, None]
    densities, probabilities = np.nan_to_num(law.pdf(limits)), np.diff(law.cdf(limits), axis=1)
    # A category that no row has adds no threshold.
    seen, rank = np.unique(level, return_inverse=True)
    of_thresholds = np.eye(len(seen) + 1)[:, 1:-1]

    rows = np.arange(n)
    scores, curvature = np.zeros((n, p + len(seen) - 1)), 0.0
    for side, sign in ((0, -1), (1, 1)):
        derivatives = np.column_stack([-sample.X, of_thresholds[rank + side]])
        limit, factor = limits[rows, level + side], sign / probabilities[rows, level]
        slope = np.nan_to_num(law.pdf(limit + _STEP) - law.pdf(limit - _STEP)) / (2 * _STEP)
        scores += (factor * densities[rows, level + side])[:, None] * derivatives
        curvature += (derivatives.T * (factor * slope)) @ derivatives

    # The expected information on a row's eta.
    weights = (np.diff(densities, axis=1) ** 2 / probabilities).sum(1, where=probabilities > 0)
    read = sample.fit(
        *_profiled(scores, scores.T @ scores - curvature, np.arange(p)),
        weights,
        kind="categorical",
        logarithmic=getattr(law, "dist", law).name == "logistic",
        # An arm that lies wholly in the lowest category, or the highest, is separated.
        events=1.0 * (level > seen[0]),
        non_events=1.0 * (level < seen[-1]),
        # The thresholds act as an intercept.
        absorbed=(np.zeros(n, dtype=np.intp),),
    )
    settled = is_settled(read)
    if not settled and sample.results.mle_settings["optimizer"] == "nm":
        raise Unreadable(
            "stopped short of its solution, as the default method of OrderedModel often does. Fit "
            "it with method='bfgs'."
        )
    centred = sample.X - weights @ sample.X / weights.sum()
    converged = settled or bool(sample.results.mle_retvals["converged"])
    return replace(read, regressors=centred, converged=converged)


def multinomial(sample: Sample) -> dict[str, ModelFit]:
    """Read an MNLogit, as a model for each category against the first.

    With their probabilities P_j and P_0, a row has the weight P_j P_0 / (P_j + P_0) in such a
    comparison, as it would in a logit on the rows of those two.
    """
    model, p = sample.model, sample.X.shape[1]
    names = [model._ynames_map[category] for category in range(model.J)]
    if not (seen := model.wendog.any(axis=0)).all():
        unused = names[seen.argmin()]
        raise Unreadable(
            f"has no row in the category {unused!r}. Remove that category from the outcome, as "
            "with .cat.remove_unused_categories(), and fit it again."
        )
    # (categories, n).
    probabilities = special.softmax(np.array([np.zeros(len(sample.y)), *sample.eta.T]), axis=0)
    equations = range(1, model.J)
    scores = np.vstack([((sample.y == j) - probabilities[j]) * sample.X.T for j in equations]).T
    information = np.block(
        [
            [sample.gram(probabilities[j] * ((j == k) - probabilities[k])) for k in equations]
            for j in equations
        ]
    )
    fields: dict[str, Any] = {
        "kind": "categorical",
        "logarithmic": True,
        "non_events": 1.0 * (sample.y == 0),
        "converged": bool(sample.results.mle_retvals["converged"]),
    }
    fits = {}
    for j in equations:
        read = sample.fit(
            *_profiled(scores, information, (j - 1) * p + np.arange(p)),
            1 / (1 / probabilities[j] + 1 / probabilities[0]),
            events=1.0 * (sample.y == j),
            **fields,
        )
        fits[f"{names[j]} vs {names[0]}"] = replace(read, coefficients=read.coefficients[:, j - 1])
    return fits
