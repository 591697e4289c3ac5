"""Welch's analysis of variance."""

from typing import ClassVar

import numpy as np

from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.statistics._base import ColumnStatistic, Observed, Subject, Tile
from mtest.statistics._class_means import ClassMeans, Moments, grand_mean
from mtest.statistics._columns import CANCELLED_VARIANCE, LOST_VARIANCE, Columns
from mtest.statistics._draws import OBSERVED, Action, Draws, NullRule

#: Stands in for the zero variance of a constant class: F has a finite limit if only one is.
_TINY_VARIANCE = 1e-22
#: Beyond this, F only reflects that stand-in.
_INFINITE_F = 1e14


class Anova(ColumnStatistic):
    """Welch's F for equal means in all classes, which allows unequal variances.

    The bootstrap centres each class at its own mean, so the resamples obey the null hypothesis
    whatever the data do. F has no sign: there is no direction, no confidence interval and no
    ``alternative="less"``.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from mtest import StepDown
    >>> X, y = load_iris(return_X_y=True)
    >>> StepDown(statistic="anova", random_state=0).fit(X, y).statistics_.round(1)
    array([ 138.9,   45. , 1828.1, 1276.9])
    """

    _refuses: ClassVar = {
        Action.SIGNS: "flipping signs says nothing about classes; use resampler='permutation'",
        Action.SERIES: "Welch's F needs independent classes, and in a time series they are not",
        Action.DATASETS: "F has no estimate at which the sampler's draws could be centred",
    }

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        self._needs_rows(design, 2)
        if design.by_unit(self._needs_target(design).codes) is None:
            raise ValueError(
                "Anova() needs independent classes, but some clusters in groups hold more than "
                "one class of y. Compare two classes at a time with statistic='mean_difference'."
            )
        return self._with_classes(design)

    def _subject(self, design: Design) -> Subject:
        count = len(self._needs_target(design).labels)
        return Subject(f"equal means in {count} classes (Welch's F)", df_between=count - 1)

    def _entries_per_draw(self, design: Design, width: int, action: Action) -> int:
        n_classes = len(self._needs_target(design).labels)
        return n_classes * super()._entries_per_draw(design, width, action)

    def _tile(self, block: Array, null: Array, design: Design, rule: NullRule) -> Tile:
        if not rule.studentize:
            raise ValueError("Anova() has no form with studentize=False: F is a ratio by nature.")
        return _AnovaTile(Columns(block, design), design, rule)


class _AnovaTile(Tile):
    def __init__(self, columns: Columns, design: Design, rule: NullRule) -> None:
        self._rule = rule
        self._means = means = ClassMeans(
            columns, design, grand_mean(columns) if rule.imposed else None
        )
        n_units, _, self._variances = _stack(means.observed)
        statistics, df = _welch(n_units, means.means[:, None], self._variances)
        statistics = np.where(columns.varies, statistics[0], np.nan)
        self.observed = Observed(
            statistics,
            pivots=statistics,
            df=df[0],
            effects=(means.means - means.means.mean(axis=0)) * columns.scale,
            errors=np.sqrt(abs(self._variances).sum(axis=0)[0]) * columns.scale,
            support=np.broadcast_to(n_units.min(axis=0)[0], statistics.shape),
            flat_class=(self._variances.min(axis=0)[0] < _TINY_VARIANCE) & np.isfinite(statistics),
        )
        if not rule.restudentize:
            self._variances = _stack(means(OBSERVED, corrected=False)[0])[2]

    def fill(self, draws: Draws, out: Array) -> None:
        rule = self._rule
        n_units, means, variances = _stack(self._means(draws)[0])
        if rule.imposed:
            variances[variances < CANCELLED_VARIANCE * self._means.raw_variance] = 0.0
        else:
            usable = (variances > LOST_VARIANCE * self._variances) & rule.restudentize
            variances = np.where(usable, variances, self._variances)
            if not rule.centred:
                means += self._means.means[:, None]
        out[:] = _welch(n_units, means, variances)[0] * rule.inflation**2
        observed = self.observed.statistics
        silent = np.isnan(observed) | (np.isinf(observed) & (not rule.imposed))
        out[np.isnan(out) | silent] = 0.0


def _stack(moments: list[Moments]) -> tuple[Array, Array, Array]:
    n_units, _, means, variances = zip(*moments, strict=True)
    return np.array(np.broadcast_arrays(*n_units)), np.array(means), np.array(variances)


def _welch(n_units: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """Return F and its denominator degrees of freedom. The first axis runs over classes."""
    count = len(means)
    precisions = 1 / np.maximum(variances, _TINY_VARIANCE)
    shares = precisions / precisions.sum(axis=0)
    between = (precisions * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0)
    imbalance = ((1 - shares) ** 2 / (n_units - 1)).sum(axis=0) / (count**2 - 1)
    statistics = between / ((count - 1) * (1 + 2 * (count - 2) * imbalance))
    statistics[statistics > _INFINITE_F] = np.inf
    return statistics, 1 / (3 * imbalance)
