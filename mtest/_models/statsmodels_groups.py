"""The models of statsmodels for repeated measures: GEE and MixedLM.

Each is a generalized linear model with a working correlation R in each group, which is held at its
estimate. If the mean is modelled correctly, the error in R does not move the coefficients, to first
order. A mixed model with the random effects' regressors Z and covariance G, in units of the
residual variance, has R = I + F F' for F = Z G^(1/2). So R^-1 = I - F (I + F'F)^-1 F'.
"""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mtest._common.typing import Array
from mtest._models.correlated_rows import decorrelated_fit
from mtest._models.fit import ModelFit
from mtest._models.refusals import PENALIZED, Unreadable, errors_agree, inverse, is_settled
from mtest._models.statsmodels_scores import Sample, outcome_of_family
from mtest._models.two_stage import least_squares_fit


def estimating_equations(sample: Sample) -> ModelFit:
    """Read a GEE of any family, link and working correlation."""
    model, results = sample.model, sample.results
    if model.constraint is not None:
        raise Unreadable(PENALIZED)
    mu = model.family.fitted(sample.eta)
    link_slope, deviations = model.family.link.deriv(mu), np.sqrt(model.family.variance(mu))
    weights, residuals = sample.prior / (link_slope * deviations) ** 2, link_slope * (sample.y - mu)
    fields = outcome_of_family(sample) | sample.labels
    fields |= {"coefficients": sample.coefficients, "converged": bool(results.converged)}
    if type(model.cov_struct).__name__ == "Independence":
        return least_squares_fit(sample.X, residuals, weights, **fields)

    labels, groups = _weighted_groups(sample)
    correlation = _working_correlation(results)

    def solve(numbers: Array, columns: Array) -> Array:
        # statsmodels solves with the covariance, which is R between the rows' deviations.
        rows = np.array([groups[number] for number in numbers])
        means, scales = mu[rows], deviations[rows]
        each = zip(means, labels[numbers], scales, scales[..., None] * columns, strict=True)
        solved = [
            correlation.covariance_matrix_solve(mean, label, scale, [own])[0]
            for mean, label, scale, own in each
        ]
        return scales[..., None] * np.array(solved)

    # It warned of a correlation that it had to repair when the model was fitted.
    with warnings.catch_warnings(action="ignore"):
        read = decorrelated_fit(sample.X, residuals, weights, groups, solve, **fields)
    computed = inverse(read.information) * results.scale * model.scaling_factor
    comparable = read.converged and np.isfinite(computed).all() and (np.diag(computed) > 0).all()
    if comparable and is_settled(read) and errors_agree(computed, sample.block(results.cov_naive)):
        return read
    if comparable and model.cov_struct.model is not model:
        raise Unreadable(
            "shares its cov_struct with a later model, which has overwritten it. Make a new one "
            "for each model, and fit them again."
        )
    return replace(read, converged=False)


def _weighted_groups(sample: Sample) -> tuple[Array, list[Array]]:
    """Return the numbers of the groups with a weight above zero, and their rows in the sample."""
    model = sample.model
    groups = [model.group_indices[label] for label in model.group_labels]
    if model.weights is None:
        return np.arange(len(groups)), groups
    if any(np.ptp(weights) for weights in model.weights_li):
        raise Unreadable(
            "has weights that vary within a group, and a working correlation, which carries each "
            "row's weight over to the others. Fit it with cov_struct=Independence()."
        )
    numbers = np.flatnonzero([sample.rows[rows[0]] for rows in groups])
    place_in_sample = np.cumsum(sample.rows) - 1
    return numbers, [place_in_sample[groups[number]] for number in numbers]


def _working_correlation(results: Any) -> Any:
    """Return a copy of the fit's cov_struct as it was then. Later fits may have used it too."""
    correlation = copy.copy(results.model.cov_struct)
    correlation.cov_adjust = []
    if correlation.model is not results.model:
        correlation.initialize(results.model)
    correlation.dep_params = results.fit_history["dep_params"][-1]
    return correlation


def mixed(sample: Sample) -> ModelFit:
    """Read the fixed effects of a MixedLM.

    They are generalized least squares for whichever variances the search ended at, and robust
    errors suit any of those. So a search that has not converged does no harm.
    """
    model, results = sample.model, sample.results
    # Only fit_regularized leaves that attribute out.
    if model.fe_pen is not None or not hasattr(results, "reml"):
        raise Unreadable(PENALIZED)
    if model.n_groups == 1:
        raise Unreadable(
            "has all its rows in one group, as for crossed random effects, so it has no groups to "
            "resample. Fit it by least squares, with errors that are clustered by those effects."
        )
    variances, axes = np.linalg.eigh(np.asarray(results.cov_re) / results.scale)
    root, component_roots = (
        axes * np.sqrt(variances.clip(0)),
        (results.vcomp / results.scale) ** 0.5,
    )

    def factor(number: int) -> Array:
        parts = [model.exog_re_li[number] @ root] if model.k_re else []
        for matrices, deviation in zip(model.exog_vc.mats, component_roots, strict=True):
            own = matrices[number]
            parts.append(deviation * (own.toarray() if sparse.issparse(own) else own))
        return np.hstack(parts)

    def solve(numbers: Array, columns: Array) -> Array:
        factors = [factor(number) for number in numbers]
        # Columns of zeros bring the groups to one width, and change nothing.
        F = np.zeros((*columns.shape[:2], max(own.shape[1] for own in factors)))
        for padded, own in zip(F, factors, strict=True):
            padded[:, : own.shape[1]] = own
        inner = np.eye(F.shape[2]) + F.swapaxes(1, 2) @ F
        return columns - F @ np.linalg.solve(inner, F.swapaxes(1, 2) @ columns)

    groups = [model.row_indices[label] for label in model.group_labels]
    fields = sample.labels | {"coefficients": sample.coefficients, "kind": "linear"}
    read = decorrelated_fit(sample.X, sample.y - sample.eta, sample.prior, groups, solve, **fields)
    if not is_settled(read):
        raise Unreadable(
            "has coefficients that do not follow from its variances. statsmodels returns such "
            "ones if a random effect has no variance at all. Fit it without that random effect, "
            "or as a GEE with the same groups."
        )
    return read
