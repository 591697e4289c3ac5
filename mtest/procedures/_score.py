"""The held-out score that lets a grid search rank bare procedures."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mtest._estimation.family import Family
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._messages import listing, warn
from mtest._typing import Array
from mtest.statistics._base import Statistic

_STRATIFY = (
    "In cross-validation pass cv=StratifiedKFold(n_splits, shuffle=True), or with clusters "
    "StratifiedGroupKFold, with few enough splits to leave two units of each class in a fold."
)


@dataclass(frozen=True)
class ScoringBasis:
    """What must be remembered of a fit to estimate the same things on other data."""

    statistic: Statistic
    n_rows: int
    labels: list[object] | None
    arguments: tuple[str, ...]

    @classmethod
    def of(cls, statistic: Statistic, design: Design) -> "ScoringBasis":
        labels = (
            design.target.labels.tolist() if design.target and design.classes is not None else None
        )
        return cls(statistic, design.n_rows, labels, _estimand_arguments(design))


def _estimand_arguments(design: Design) -> tuple[str, ...]:
    given = {"covariates": design.covariates, "weights": design.weights, "by": design.subgroups}
    return tuple(name for name, own in given.items() if own is not None)


def held_out_gain(
    basis: ScoringBasis, fitted: Family, rejected: Array, table: Table, design: Design
) -> float:
    """Return the fall in standardized squared error from keeping the rejected estimates."""
    statistic, given = basis.statistic, _estimand_arguments(design)
    if "by" in given and "by" not in basis.arguments:
        raise ValueError("score was given by, but fit was not.")
    if basis.labels is not None and (
        not design.target or design.target.labels.tolist() != basis.labels
    ):
        found = "none" if design.target is None else listing(design.target.labels)
        raise ValueError(
            f"The held-out y must hold the fitted classes, {listing(basis.labels)}; it has "
            f"{found}. {_STRATIFY}"
        )
    if absent := [name for name in basis.arguments if name not in given]:
        warn(
            f"fit was given {listing(absent)} and score was not, so the held-out estimates are "
            "of something else. In a grid search, turn on scikit-learn's metadata routing."
        )
    if "covariates" in absent and "own_covariates" in statistic.get_params():
        statistic = clone(statistic).set_params(own_covariates=None)
    try:
        table, design = statistic._prepare(table, design)
    except ValueError as error:
        raise ValueError(
            f"The held-out data cannot be scored: {error} {_STRATIFY * bool(basis.labels)}"
        ) from error
    held_out = np.asarray(statistic._observe(table, design).observed.effects)
    if "by" in basis.arguments:
        held_out = _in_fitted_subgroups(held_out, fitted, design)
    kept, errors = (
        np.asarray(fitted.observed.effects)[:, rejected],
        np.asarray(fitted.observed.errors),
    )
    scale, actual = errors[rejected] * np.sqrt(basis.n_rows), held_out[:, rejected]
    scale = np.where(scale > 0, scale, abs(kept).max(axis=0))
    return float(np.nansum((actual / scale) ** 2 - ((actual - kept) / scale) ** 2))


class _NoScore:
    """Not a number, which makes scikit-learn stop and ask for its text."""

    def __init__(self, error: ValueError) -> None:
        self._error = error

    def __str__(self) -> str:
        raise self._error


def refuse_to_score(error: ValueError) -> Any:
    """Raise the error so that a search cannot turn it into NaN, and pick its first candidate."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        place = frame.f_globals.get("__name__"), frame.f_code.co_name
        if place == ("sklearn.model_selection._validation", "_score") and pd.isna(
            frame.f_locals.get("error_score")
        ):
            return _NoScore(error)
    raise error


def _in_fitted_subgroups(effects: Array, fitted: Family, design: Design) -> Array:
    """Line the held-out subgroups up with the fitted ones. One that is absent has no effects."""
    labels = list(dict.fromkeys(name[-1] for name in fitted.names[: fitted.per_outcome]))
    if design.subgroups is None:
        return effects.repeat(len(labels), axis=-1)
    positions = pd.Index(design.subgroups.labels).get_indexer(labels)
    effects = effects.reshape(len(effects), -1, len(design.subgroups.labels))
    return np.where(positions >= 0, effects[..., positions], np.nan).reshape(len(effects), -1)
