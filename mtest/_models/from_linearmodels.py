"""Read the fits of linearmodels: two-stage least squares here, and panels in their own file."""

from typing import Any

import numpy as np
import pandas as pd

from mtest._models.fit import ModelFit
from mtest._models.linearmodels_panels import PANEL_MODELS, read_panel
from mtest._models.refusals import (
    UNFITTED,
    Unreadable,
    Unsupported,
    check_agreement,
    check_errors,
    check_identified,
    inverse,
    package_of,
)
from mtest._models.two_stage import least_squares_fit, two_stage_fit

_MODELS = ("IV2SLS", *PANEL_MODELS)


def read_linearmodels(fit: Any, data: pd.DataFrame | None) -> ModelFit:
    """Read a fit, which holds all of its own data. The package allows only positive weights."""
    if type(fit).__name__ in _MODELS:
        raise Unreadable(UNFITTED)
    model = getattr(fit, "model", fit)
    if package_of(model) != "linearmodels" or type(model).__name__ not in _MODELS:
        raise Unsupported(model, f"these models of linearmodels: {', '.join(_MODELS)}")
    if type(model).__name__ in PANEL_MODELS:
        return read_panel(fit)

    X = np.column_stack([model.exog.ndarray, model.endog.ndarray])
    coefficients, terms = np.array(fit.params, dtype=float), tuple(fit.params.index)
    check_identified(X, terms)
    y, weights = model.dependent.ndarray[:, 0], np.array(model.weights.ndarray[:, 0])
    residuals = y - X @ coefficients
    check_agreement("fitted values", X @ coefficients, fit.fitted_values.to_numpy()[:, 0])

    index = model.dependent.pandas.index
    clusters = fit.cov_config.get("clusters")
    fields: dict[str, Any] = {
        "index": index,
        "labelled": _is_pandas(model.dependent),
        "terms": terms,
        "coefficients": coefficients,
        "clusters": () if clusters is None else tuple(np.array(clusters).reshape(len(y), -1).T),
        "serial": "kernel" in fit.cov_config,
        "outcome": np.array(y),
        "given": X,
        "n_given": len(model.notnull),
        "variables": _variables(model).set_axis(index),
    }
    if model.endog.shape[1]:
        Z = np.column_stack([model.exog.ndarray, model.instruments.ndarray])
        instrumented = np.arange(len(terms)) >= model.exog.shape[1]
        read = two_stage_fit(X, Z, instrumented, residuals, weights, **fields)
    else:
        read = least_squares_fit(X, residuals, weights, kind="linear", **fields)
    # The errors of a perfect fit, such as that of a constant outcome, are rounding noise.
    if np.abs(residuals).max() > 1e-9 * np.abs(y).max():
        _check_covariance(fit, read)
    return read


def _is_pandas(variable: Any) -> bool:
    return isinstance(variable.original, pd.Series | pd.DataFrame)


def _variables(model: Any) -> pd.DataFrame:
    """Gather the columns that the user named. The other names are made up for each fit."""
    named: dict[object, Any] = {}
    for part in (model.dependent, model.exog, model.endog, model.instruments):
        given = part.original
        if isinstance(given, pd.DataFrame) or (isinstance(given, pd.Series) and given.name):
            named.update(zip(part.cols, part.ndarray.T, strict=True))
    return pd.DataFrame(named, index=range(model.dependent.shape[0]), copy=True)


def _check_covariance(fit: Any, read: ModelFit) -> None:
    """Reproduce the fit's errors, if they are the plain or the robust ones."""
    n, p = read.scores.shape
    inverse_information, reported = inverse(read.information), fit.cov.to_numpy()
    if fit.cov_type in ("unadjusted", "homoskedastic"):
        check_errors(inverse_information * fit.s2, reported)
    elif fit.cov_type in ("robust", "heteroskedastic"):
        influence = read.scores @ inverse_information
        check_errors(influence.T @ influence * (n / (n - p) if fit.debiased else 1), reported)
