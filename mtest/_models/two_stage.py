"""The scores of two-stage least squares, and the strength of its instruments.

The regressors X (n, p) are fitted by the instruments Z (n, q), which include the exogenous ones,
with the weights w. That gives F (n, p). With the residuals u = y - Xb, row i has the score
w_i u_i F_i, and the information is sum_i w_i F_i F_i'.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._models.fit import FirstStage, ModelFit
from mtest._models.refusals import inverse


def least_squares_fit(X: Array, residuals: Array, weights: Array, **fields: Any) -> ModelFit:
    """Return the fit whose scores are weight * residual * x. `fields` go to `ModelFit`."""
    return ModelFit(
        scores=(weights * residuals)[:, None] * X,
        information=(X.T * weights) @ X,
        regressors=X,
        weights=weights,
        **fields,
    )


def two_stage_fit(
    X: Array, Z: Array, instrumented: Array, residuals: Array, weights: Array, **fields: Any
) -> ModelFit:
    """Return the fit. `instrumented` (p,) marks the columns of X that are not in Z."""
    root_weights = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(root_weights * Z)[0]
    fitted = X.copy()
    fitted[:, instrumented] = basis @ (basis.T @ (root_weights * X[:, instrumented])) / root_weights

    absorbed = fields.get("absorbed", ())
    n_absorbed = sum(len(np.unique(codes)) - 1 for codes in absorbed)
    if absorbed:  # the intercept, which the factors share
        n_absorbed += 1
    stages = _first_stage(root_weights * X, basis, instrumented, fields["clusters"], n_absorbed)
    terms = [fields["terms"][j] for j in np.flatnonzero(instrumented)]
    first_stage = dict(zip(terms, stages, strict=True))
    return least_squares_fit(
        fitted, residuals, weights, kind="instrumented", first_stage=first_stage, **fields
    )


def _first_stage(
    X: Array, basis: Array, instrumented: Array, clusters: Sequence[Array], n_absorbed: int
) -> list[FirstStage]:
    """Return the first stage of each instrumented column, from weighted X and an orthonormal Z.

    With several, each is first rid of what the instruments predict through the others, as in
    Sanderson and Windmeijer's F: two terms that share one strong instrument are both weak. With
    several ways of clustering, the smallest F counts.

    `excluded` (n, k) is an orthonormal basis of what the instruments add to the exogenous
    regressors. With g (k,) for a column's slopes on it, V for their robust covariance, and m
    instrumented columns, F = g' V^-1 g / (k - m + 1).
    """
    n, q = basis.shape
    n_exogenous = np.count_nonzero(~instrumented)
    rotation = np.linalg.qr(basis.T @ X[:, ~instrumented], mode="complete")[0]
    excluded = basis @ rotation[:, n_exogenous:]
    endogenous = X[:, instrumented]
    slopes = excluded.T @ endogenous
    unexplained = endogenous - basis @ (basis.T @ endogenous)
    n_free = excluded.shape[1] - endogenous.shape[1] + 1

    stages = []
    for j in range(endogenous.shape[1]):
        through_others = np.linalg.lstsq(np.delete(slopes, j, axis=1), slopes[:, j], rcond=None)[0]
        combination = np.insert(-through_others, j, 1.0)
        slope, scores = slopes @ combination, excluded * (unexplained @ combination)[:, None]
        covariances = [_clustered(scores, labels) for labels in clusters]
        if not covariances:
            covariances = [scores.T @ scores * n / max(n - q - n_absorbed, 1)]
        wald = np.min([slope @ inverse(covariance) @ slope for covariance in covariances])
        # Full compliance leaves the first stage no residuals.
        strength = float(wald / n_free) if scores.any() else np.inf
        stages.append(FirstStage(strength, n_free, float(slope @ slope), scores))
    return stages


def _clustered(scores: Array, labels: Array) -> Array:
    """Return G / (G - 1) times the summed outer products of the G clusters' total scores."""
    codes, names = pd.factorize(labels, use_na_sentinel=False)
    totals = np.zeros((len(names), scores.shape[1]))
    np.add.at(totals, codes, scores)
    return totals.T @ totals * len(names) / max(len(names) - 1, 1)
