"""Read the fits of pyfixest, which offers its matrices only as private attributes.

It holds the regressors with the fixed effects removed, and multiplied by the root of the working
weights. It renumbers the rows of its data from zero, and keeps those that it used.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.messages import plain
from mtest._common.typing import Array
from mtest._models.finding_rows import find_rows
from mtest._models.fit import ModelFit, Reading
from mtest._models.refusals import (
    Unreadable,
    Unsupported,
    check_agreement,
    check_errors,
    frequency_weights,
    inverse,
    version_of,
)
from mtest._models.two_stage import least_squares_fit, two_stage_fit

#: The event studies "twfe" and "saturated" are plain regressions, but "did2s" has two stages.
_LEAST_SQUARES = ("feols", "twfe", "saturated")
#: What the outcome and the link of each reweighted fit say, as fields of `ModelFit`.
_REWEIGHTED: dict[str, dict[str, Any]] = {
    "fepois": {"kind": "count", "logarithmic": True},
    "feglm-logit": {"kind": "binary", "logarithmic": True},
    "feglm-probit": {"kind": "binary"},
    "feglm-gaussian": {"kind": "linear"},
}
#: Before these versions, fepois never said that it converged, and feglm is not known to hold the
#: matrices of its last step.
_OLDEST = {"fepois": "0.50", "feglm": "0.60"}


def read_pyfixest(fit: Any, data: pd.DataFrame | None) -> Reading:
    """Read a fit, or a multiple estimation. With `data`, the rows get their labels back."""
    if type(fit).__name__ == "FixestMulti":
        return {name: _read_one(own, data) for name, own in fit.all_fitted_models.items()}
    return _read_one(fit, data)


def _read_one(fit: Any, data: pd.DataFrame | None) -> ModelFit:
    _check_supported(fit)
    index = _rows(fit, data)
    weights = np.array(fit._weights, dtype=float).ravel()
    root_weights = np.sqrt(weights)[:, None]
    X, estimates = fit._X / root_weights, fit.coef()
    clusters, serial = _dependence(fit)
    if any(len(values) != len(X) for values in (index, *clusters)):
        raise Unreadable("has data or clusters with other rows than it was fitted on.")
    y = fit._Y_untransformed.loc[fit._data.index].to_numpy(dtype=float).ravel()
    fields: dict[str, Any] = {
        "index": index,
        "labelled": data is not None,
        "terms": tuple(plain(term) for term in estimates.index),
        "coefficients": estimates.to_numpy(dtype=float, copy=True),
        "absorbed": () if fit._fe is None else tuple(np.array(fit._fe, dtype=np.intp).T),
        "clusters": clusters,
        "serial": serial,
        "times": fit._data[fit._time_id].to_numpy(copy=True) if serial else None,
        "outcome": y,
        "variables": _variables(fit, y).set_axis(index),
    }

    y_within = fit._Y.ravel() / root_weights.ravel()
    residuals = y_within - X @ fields["coefficients"]
    reported_residuals = _working_residuals(fit)
    check_agreement("residuals", y_within, X @ fields["coefficients"] + reported_residuals)
    if fit._method in _REWEIGHTED:
        # The last step of its reweighted least squares has the same scores and information.
        fields |= _REWEIGHTED[fit._method] | {"converged": bool(fit.convergence)}
        if fields["kind"] != "linear":
            fields["events"] = (y > 0).astype(float)
        if fields["kind"] == "binary":
            fields["non_events"] = 1 - y
        read = least_squares_fit(X, residuals, weights, **fields)
    elif fit._is_iv:
        instrumented = ~estimates.index.isin(fit._coefnames_z)
        read = two_stage_fit(X, fit._Z / root_weights, instrumented, residuals, weights, **fields)
    else:
        read = least_squares_fit(X, residuals, weights, kind="linear", **fields)
    check_errors(inverse(read.information), fit._bread)
    return read


def _working_residuals(fit: Any) -> Array:
    if fit._method in _LEAST_SQUARES:
        return fit.resid()
    return fit.resid("working") if fit._method == "fepois" else fit._u_hat_working


def _check_supported(fit: Any) -> None:
    if type(fit).__name__ not in ("Feols", "Feiv", "Fepois", "Felogit", "Feprobit", "Fegaussian"):
        raise Unsupported(fit, "only the fits of feols, fepois and feglm from pyfixest")
    if fit._method not in (*_LEAST_SQUARES, *_REWEIGHTED):
        raise Unreadable(f"was fitted by {fit._method}, which is not supported.")
    function, version = fit._method.partition("-")[0], version_of("pyfixest")
    if function in _OLDEST and () < _numbers_in(version) < _numbers_in(_OLDEST[function]):
        raise Unreadable(
            f"comes from {function} of pyfixest {version}, which mtest cannot read. Upgrade "
            f"pyfixest to {_OLDEST[function]} or later, and fit it again."
        )
    if fit._lean or not fit._store_data:
        raise Unreadable("was stripped of its data. Fit it with lean=False and store_data=True.")
    if fit._X_is_empty:
        raise Unreadable("has no coefficients but its fixed effects.")
    counted = fit._has_weights and fit._weights_type == "fweights"
    if counted and (fit._data[fit._weights_name] != 1).any():
        raise frequency_weights("weights_type='aweights'")


def _numbers_in(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)))


def _rows(fit: Any, data: pd.DataFrame | None) -> pd.Index:
    split = fit._sample_split_var
    if data is None:
        if split is not None:
            raise Unreadable(
                "is one of a split sample, whose rows pyfixest renumbers. Pass the table that it "
                "was fitted on as data= to Estimates.from_models."
            )
        return fit._data.index
    if split in data.columns:
        # The whole sample of fsplit= has every value.
        data = data[data[split].isin(fit._data[split])]
    return data.index[find_rows(fit._data, data)]


def _variables(fit: Any, y: Array) -> pd.DataFrame:
    """Gather the outcome, and the numeric columns that the formula names."""
    words = set(re.findall(r"[\w.]+", fit._fml))
    named = fit._data[[name for name in fit._data.columns if name in words]]
    return named.select_dtypes(["number", "bool"]).astype(float).assign(**{fit._depvar: y})


def _dependence(fit: Any) -> tuple[tuple[Array, ...], bool]:
    """Return the clusters of the fit's own errors, and whether they allow for serial dependence."""
    kind = fit._vcov_type_detail
    if kind in ("iid", "hetero", "HC1", "HC2", "HC3"):
        return (), False
    if kind in ("CRV1", "CRV3"):
        return tuple(fit._cluster_df[name].to_numpy(copy=True) for name in fit._clustervar), False
    if kind == "DK":
        return (fit._data[fit._time_id].to_numpy(copy=True),), True
    if kind == "NW" and fit._panel_id is None:
        return (), True
    if kind == "NW":
        # Whole units of a panel keep any dependence over time within them.
        return (fit._data[fit._panel_id].to_numpy(copy=True),), False
    raise Unreadable(f"has vcov={kind!r}, which is not supported.")
