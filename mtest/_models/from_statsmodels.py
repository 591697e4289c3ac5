"""Read the fits of statsmodels: their rows, names and clusters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._models import (
    statsmodels_categories,
    statsmodels_groups,
    statsmodels_quantiles,
    statsmodels_scores,
)
from mtest._models.fit import ModelFit, Reading
from mtest._models.refusals import PENALIZED, UNFITTED, Unreadable, Unsupported, package_of

_MODELS: dict[str, Callable[[statsmodels_scores.Sample], Reading]] = {
    "OLS": statsmodels_scores.least_squares,
    "WLS": statsmodels_scores.least_squares,
    "GLM": statsmodels_scores.generalized_linear,
    "Logit": statsmodels_scores.logit,
    "Probit": statsmodels_scores.probit,
    "Poisson": statsmodels_scores.poisson,
    "NegativeBinomial": statsmodels_scores.negative_binomial,
    "PHReg": statsmodels_scores.proportional_hazards,
    "GEE": statsmodels_groups.estimating_equations,
    "MixedLM": statsmodels_groups.mixed,
    "OrderedModel": statsmodels_categories.ordered,
    "MNLogit": statsmodels_categories.multinomial,
    "QuantReg": statsmodels_quantiles.quantile,
}
_GROUPED = ("GEE", "MixedLM")
_INDEPENDENT_ROWS = ("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3")


def read_statsmodels(fit: Any, data: pd.DataFrame | None) -> Reading:
    """Read a fit, which holds all of its own data."""
    # The wrapper only adds labels, and some methods return results without it.
    results = getattr(fit, "_results", fit)
    _check_supported(results)
    model = results.model
    index, labelled = _rows(model)
    used = statsmodels_scores.prior_weights(model) > 0
    # A category that no row has leaves a column of zeros, whose coefficient means nothing.
    columns = np.flatnonzero(used @ (model.exog != 0))
    sample = statsmodels_scores.Sample(results, used, columns, index[used], labelled)
    read = _MODELS[type(model).__name__](sample)
    clusters, serial = _dependence(results)
    source = getattr(model.data, "frame", None)
    fields: dict[str, Any] = {
        "clusters": tuple(labels[used] for labels in clusters),
        "grouped": type(model).__name__ in _GROUPED,
        "serial": serial,
        "outcome": np.array(model.endog[used], dtype=float),
        "given": np.asarray(model.exog, dtype=float).T.compress(used, axis=1).T,
        "n_given": len(used) + len(getattr(model.data, "missing_row_idx", [])),
        "variables": _variables(model, used).set_axis(index[used]),
        "source": source if isinstance(source, pd.DataFrame) else None,
    }
    if isinstance(read, ModelFit):
        return replace(read, **fields)
    return {name: replace(equation, **fields) for name, equation in read.items()}


def _check_supported(results: Any) -> None:
    if type(results).__name__ in _MODELS:
        raise Unreadable(UNFITTED)
    model = getattr(results, "model", results)
    if package_of(model) != "statsmodels" or type(model).__name__ not in _MODELS:
        raise Unsupported(model, f"these models of statsmodels: {', '.join(_MODELS)}")
    if (
        type(results).__name__.startswith(("Regularized", "L1"))
        or getattr(results, "regularized", False)
        or getattr(results, "k_constr", 0)
    ):
        raise Unreadable(PENALIZED)
    if model.endog is None:
        raise Unreadable("was stripped of its data by remove_data. Fit it again, and keep them.")
    if model.exog is None or np.ndim(model.endog) != 1:
        raise Unreadable("must have one outcome and at least one regressor.")
    if np.isnan(model.endog).any():
        raise Unreadable("has missing values in its outcome. Fit it with missing='drop'.")


def _rows(model: Any) -> tuple[pd.Index, bool]:
    """Return the rows' labels, or else their positions, and whether they are labels."""
    for given in (model.data.orig_exog, model.data.orig_endog):
        # MNLogit keeps the outcome as it was given, with any rows that it dropped.
        if isinstance(given, pd.Series | pd.DataFrame) and len(given) == len(model.endog):
            # A formula numbers the rows of a table that has no labels.
            source = getattr(model.data, "frame", given)
            return given.index, isinstance(source, pd.Series | pd.DataFrame)
    dropped = getattr(model.data, "missing_row_idx", [])
    return pd.Index(np.delete(np.arange(len(model.endog) + len(dropped)), dropped)), False


def _variables(model: Any, used: Array) -> pd.DataFrame:
    """Gather the columns that the user named. Names such as y and x1 are made up for each fit."""
    named: dict[object, Array] = {}
    for given in (model.data.orig_endog, model.data.orig_exog):
        if isinstance(given, pd.Series) and given.name is not None:
            given = given.to_frame()
        if isinstance(given, pd.DataFrame) and len(given) == len(used):
            given = given.select_dtypes(["number", "bool"])
            columns = given.to_numpy(dtype=float).T.compress(used, axis=1)
            named.update(zip(given.columns, columns, strict=True))
    return pd.DataFrame(named, index=range(used.sum()))


def _dependence(results: Any) -> tuple[tuple[Array, ...], bool]:
    """Return the clusters of the fit's own errors, and whether they allow for serial dependence."""
    if type(results.model).__name__ == "PHReg":
        groups = statsmodels_scores.hazard_groups(results)
        return (() if groups is None else (np.asarray(groups),)), False
    if type(results.model).__name__ in _GROUPED:
        return (np.asarray(results.model.groups),), False
    kind = results.cov_type.lower()
    if kind in _INDEPENDENT_ROWS:
        return (), False
    if kind == "hac":
        return (), True
    options = results.cov_kwds
    if kind == "hac-groupsum":
        return (np.asarray(options["time"]),), True
    if kind == "hac-panel" and options["groups"] is None:
        time = np.asarray(options["time"])
        # A new unit of the panel starts wherever the time falls.
        return (np.cumsum(np.r_[False, time[1:] < time[:-1]]),), False
    # Whole units of a panel keep any dependence over time within them.
    if kind == "hac-panel" or kind.startswith("cluster"):
        groups = np.asarray(options["groups"])
        return tuple(groups.reshape(len(groups), -1).T), False
    raise Unreadable(f"has cov_type={results.cov_type!r}, which is not supported.")
