"""The held-out score that lets a grid search rank bare procedures."""

import inspect
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from mtest._estimation.family import Family
from mtest._input.arguments import read_design
from mtest._input.design import Design
from mtest._input.table import Table, check_finite, read_table
from mtest._messages import listing, warn
from mtest._typing import Array, TableLike
from mtest.procedures._fitted import ScoringBasis, estimand_arguments
from mtest.procedures._selector import Selector, check_features

_SEARCH = "sklearn.model_selection._validation", "_score"
_STRATIFY = (
    "In cross-validation pass cv=StratifiedKFold(n_splits, shuffle=True), or with clusters "
    "StratifiedGroupKFold, with few enough splits to leave two units of each class in a fold."
)


class Scorer(Selector):
    """Judges its decision on other data."""

    # Pipeline.score always routes sample_weight. As None, it passes unless it is really given.
    __metadata_request__score: ClassVar = {
        "covariates": True,
        "weights": True,
        "by": True,
        "sample_weight": None,
    }

    def score(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        *,
        covariates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        by: ArrayLike | None = None,
    ) -> float:
        """Measure, on held-out data, the gain from trusting the rejections.

        Each rejected hypothesis predicts its fitted estimate; the others predict their null value.
        The score is the fall in squared error against predicting the null everywhere, in units of
        each column's variance, summed. False rejections cost, and true ones pay.

        Parameters
        ----------
        X, y, covariates, weights, by
            Held-out data, as in `fit`.

        Returns
        -------
        float
            Zero if nothing is rejected; higher is better.

        Examples
        --------
        >>> import numpy as np
        >>> from mtest import StepDown
        >>> X = np.random.default_rng(0).normal([1, 1, 0, 0], size=(400, 4))
        >>> StepDown(random_state=0).fit(X[:200]).score(X[200:]) > 1
        True
        """
        state = self._fitted()
        if state.scoring is None:
            raise ValueError("score needs a fit on data; this one was given Resamples.")
        check_features(self, table := read_table(X, "omit"), reset=False)
        check_finite(table.values, table.names, self.nan_policy)
        given = {"y": y, "covariates": covariates, "weights": weights, "by": by}
        design = read_design(table, self.nan_policy == "omit", **given)
        try:
            return _gain(state.scoring, state.family, self.decision_.rejected, table, design)
        except ValueError as error:
            return _refuse_to_score(error)


def _gain(
    basis: ScoringBasis, fitted: Family, rejected: Array, table: Table, design: Design
) -> float:
    """Return the fall in standardized squared error from keeping the rejected estimates."""
    statistic, given = basis.statistic, estimand_arguments(design)
    if "by" in given and "by" not in basis.arguments:
        raise ValueError("score was given by, but fit was not.")
    found = design.target.labels.tolist() if design.target else []
    if basis.labels not in (None, found):
        raise ValueError(
            f"The held-out y must hold the fitted classes, {listing(basis.labels)}; it has "
            f"{listing(found) or 'none'}. {_STRATIFY}"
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
        advice = _STRATIFY * bool(basis.labels)
        raise ValueError(f"The held-out data cannot be scored: {error} {advice}") from error
    held_out = np.asarray(statistic._observe(table, design).observed.effects)
    if "by" in basis.arguments:
        held_out = _in_fitted_subgroups(held_out, fitted, design)
    kept, actual = np.asarray(fitted.observed.effects)[:, rejected], held_out[:, rejected]
    scale = np.asarray(fitted.observed.errors)[rejected] * np.sqrt(basis.n_rows)
    scale = np.where(scale > 0, scale, abs(kept).max(axis=0))
    return float(np.nansum((actual / scale) ** 2 - ((actual - kept) / scale) ** 2))


class _NoScore:
    """Not a number, which makes scikit-learn stop and ask for its text."""

    def __init__(self, error: ValueError) -> None:
        self._error = error

    def __str__(self) -> str:
        raise self._error


def _refuse_to_score(error: ValueError) -> Any:
    """Raise the error so that a search cannot turn it into NaN, and pick its first candidate."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        place = frame.f_globals.get("__name__"), frame.f_code.co_name
        if place == _SEARCH and pd.isna(frame.f_locals.get("error_score")):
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
