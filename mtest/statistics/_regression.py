"""Each column regressed on y and covariates, with sandwich standard errors."""

from functools import partial

import numpy as np

from mtest._input.covariates import Covariates, is_factor
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._messages import listing, plain
from mtest._typing import Array
from mtest.statistics._base import ColumnStatistic
from mtest.statistics._draws import Action, NullRule
from mtest.statistics._family import Estimand
from mtest.statistics._regression_tile import RegressionTile, keeps_units
from mtest.statistics._regressors import REDUNDANT, Regressors
from mtest.statistics._tiles import Tile, by_pattern


class Regression(ColumnStatistic):
    """The coefficient of y when each column of X is regressed on y and the covariates.

    The columns of X are the outcomes, and y is the treatment: a number, or one of two labels.
    There is always an intercept. Text and categorical covariates become indicators. Standard
    errors are robust to heteroskedasticity (HC1) and, with ``groups``, to clustering (CR1).

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mtest import StepDown
    >>> data = load_diabetes(as_frame=True, scaled=False).data
    >>> test = StepDown(statistic="regression", random_state=0)
    >>> test = test.fit(data[["bp", "s3"]], data["bmi"], covariates=data[["age", "sex"]])
    >>> test.decision_.to_frame()["estimate"].round(2).tolist()
    [1.05, -1.01]
    """

    _copies = 5
    _moves_residuals = True

    def _bind(self, design: Design, table: Table) -> Design:
        self._needs_rows(design, 3)
        regressors = self._regressors(design, design.groups)
        if design.covariates is not None:
            _refuse_collinear(design.covariates)
        self._needs_rows(design, regressors.rank + 1)
        if np.isinf(regressors.unit):
            raise ValueError("y follows from the covariates (is collinear): it has no own effect.")
        return self._with_classes(design) if len(self._needs_target(design).labels) == 2 else design

    def _treatments(self, design: Design) -> Array:
        return self._numeric_target(design)[:, None]

    def _regressors(self, design: Design, clusters: Array | None) -> Regressors:
        covariates = [] if design.covariates is None else design.covariates.encoded
        return Regressors(covariates, self._treatments(design), np.ones(design.n_rows), clusters)

    def _estimand(self, design: Design) -> Estimand:
        target = self._needs_target(design)
        words = "the coefficient of y in a regression of each column"
        if not target.numeric:
            words += f" (class {plain(target.labels[1])!r} minus {plain(target.labels[0])!r})"
        if design.covariates is not None:
            words += f", adjusted for {listing(design.covariates.frame.columns)}"
        return Estimand(words)

    def _entries_per_draw(self, design: Design, width: int, action: Action) -> int:
        whole = keeps_units(action)
        regressors = self._regressors(design, design.groups if whole else None)
        size, n_rows = len(regressors.basis), design.n_rows
        if regressors.levels is not None and not regressors.settled:
            return n_rows * (4 + 2 * size + 3 * width)
        by_unit = design.groups is not None and action not in (Action.SIGNS, Action.MULTIPLIERS)
        n_rows = min(n_rows, 2 * size * design.n_units) if whole else n_rows
        return 4 * size * (n_rows + width) + 2 * by_unit * design.n_units * width

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return by_pattern(block, design, partial(RegressionTile, self._treatments, rule=rule))


def _refuse_collinear(covariates: Covariates) -> None:
    """Refuse numbers that follow from one another. Redundant indicators are harmless."""
    basis, faulty = np.full((1, len(covariates.frame)), len(covariates.frame) ** -0.5), []
    for name, own in zip(covariates.frame.columns, covariates.encoded, strict=True):
        if is_factor(own) or set(np.unique(own)) == {0, 1}:
            continue
        own = (own - own.mean()) / (np.ptp(own) or np.inf)
        left = own - (basis @ own) @ basis
        if (size := np.linalg.norm(left)) > REDUNDANT * np.linalg.norm(own):
            basis = np.vstack([basis, left / size])
        else:
            faulty.append(name)
    if faulty:
        raise ValueError(
            f"covariates {listing(faulty)} are constant, or follow from the others (are "
            "collinear). Drop them; the intercept is added for you."
        )
