"""Read the Cox model of lifelines, which keeps its rows' labels but not their covariates."""

from typing import Any

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._models.cox import FollowUp, cox_fit
from mtest._models.fit import ModelFit
from mtest._models.refusals import (
    PENALIZED,
    UNFITTED,
    Unreadable,
    Unsupported,
    check_identified,
    frequency_weights,
)

_PASS_DATA = "Pass the table that it was fitted on as data= to Estimates.from_models."


def read_lifelines(fit: Any, data: pd.DataFrame | None) -> ModelFit:
    """Read a fit. `data` may have more rows and columns than it used."""
    model = _fitted_model(fit)
    if data is None:
        raise Unreadable(f"comes from lifelines, which does not keep the covariates. {_PASS_DATA}")
    # The fit has sorted its rows, and so does `rows` until the end.
    positions = _positions(model.durations.index, data)
    rows = data.iloc[positions]
    follow_up, X = _follow_up(model, rows), _covariates(model, rows)
    terms, coefficients = tuple(model.params_.index), model.params_.to_numpy(copy=True)
    check_identified(X, terms)
    hazards = np.exp((X - X.mean(axis=0)) @ coefficients)
    if not np.allclose(hazards, model._predicted_partial_hazards_["P"], rtol=1e-6, atol=0):
        raise _other_data("the covariates")

    order = np.argsort(positions)
    index, follow_up, X = rows.index[order], follow_up.take(order), X[order]
    variables = dict(zip(terms, X.T, strict=True)) | {model.duration_col: follow_up.time}
    return cox_fit(
        follow_up,
        X,
        coefficients,
        model.variance_matrix_.to_numpy(),
        efron=True,
        index=index,
        labelled=True,
        terms=terms,
        outcome=follow_up.time,
        given=X,
        clusters=(np.asarray(model._clusters)[order],) if model.cluster_col else (),
        variables=pd.DataFrame(variables, index=index),
    )


def _fitted_model(fit: Any) -> Any:
    """Return the object to which CoxPHFitter delegates, whose settings are those of the fit."""
    if type(fit).__name__ != "CoxPHFitter":
        raise Unsupported(fit, "only CoxPHFitter from lifelines")
    if not hasattr(fit, "params_"):
        raise Unreadable(UNFITTED)
    model = fit._model
    if type(model).__name__ != "SemiParametricPHFitter":
        raise Unreadable(
            "has a spline or piecewise baseline, which is not supported. Fit it with the default, "
            "baseline_estimation_method='breslow'."
        )
    if np.any(model.penalizer):
        raise Unreadable(PENALIZED)
    if model.params_.empty:
        raise Unreadable("has no covariates.")
    # lifelines takes whole numbers as counts of subjects, unless it is asked for robust errors.
    weights = model.weights.to_numpy()
    if not (model.robust or model.cluster_col) and (weights % 1 == 0).all() and weights.max() > 1:
        raise frequency_weights("robust=True")
    return model


def _other_data(what: str) -> Unreadable:
    return Unreadable(f"was not fitted on data as it stands: they differ in {what}. {_PASS_DATA}")


def _positions(labels: pd.Index, data: pd.DataFrame) -> Array:
    candidates = np.flatnonzero(data.index.isin(labels))
    found = data.index[candidates]
    if not (found.is_unique and labels.is_unique):
        raise Unreadable(
            "has rows that cannot be found in data, since labels of the index are repeated. "
            "Use data.reset_index(drop=True), both for the fit and as data=."
        )
    if len(found) < len(labels):
        absent = labels[~labels.isin(found)]
        raise Unreadable(f"has rows that data lacks: {listing(absent)}. {_PASS_DATA}")
    return candidates[found.get_indexer(labels)]


def _check_columns(names: list[object], rows: pd.DataFrame) -> None:
    if absent := [name for name in names if name not in rows.columns]:
        raise Unreadable(f"uses columns that data lacks: {listing(absent)}. {_PASS_DATA}")


def _follow_up(model: Any, rows: pd.DataFrame) -> FollowUp:
    """Take the follow-up from the fit, and check it against whichever columns `rows` shares."""
    of_the_fit = {
        model.duration_col: model.durations,
        model.event_col: model.event_observed,
        model.weights_col: model.weights,
        model.entry_col: model.entries,
    }
    for column, values in of_the_fit.items():
        if column is not None and column in rows.columns:
            try:
                same = np.array_equal(rows[column].to_numpy(dtype=values.dtype), values)
            except (TypeError, ValueError):
                same = False
            if not same:
                raise _other_data(f"the column {column!r}")

    n = len(rows)
    # A stratified fit labels its hazards by their strata.
    strata = model._predicted_partial_hazards_.index
    return FollowUp(
        time=model.durations.to_numpy(dtype=float),
        event=model.event_observed.to_numpy(dtype=bool),
        entry=np.full(n, -np.inf) if model.entries is None else model.entries.to_numpy(dtype=float),
        weight=model.weights.to_numpy(dtype=float),
        stratum=np.zeros(n, dtype=int) if model.strata is None else strata.factorize()[0],
    )


def _covariates(model: Any, rows: pd.DataFrame) -> Array:
    if model.formula is None:
        _check_columns(list(model.params_.index), rows)
    try:
        X = model.regressors.transform_df(rows)["beta_"].to_numpy(dtype=float)
    except Exception as error:  # A formula may run any code, and has its own classes of error.
        raise Unreadable(
            f"has covariates that cannot be computed from data ({error}). {_PASS_DATA}"
        ) from error
    if X.shape != (len(rows), len(model.params_)) or not np.isfinite(X).all():
        raise _other_data("the covariates")
    return X
