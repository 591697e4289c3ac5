"""From the classes' means to Welch's F, in the sample and in any resample."""

import numpy as np

from mtest._input.design import Design
from mtest._typing import Array
from mtest.statistics._class_estimates import ClassEstimates, SeparateClassMeans
from mtest.statistics._columns import NOISE, Columns
from mtest.statistics._draws import OBSERVED, Draws, NullRule
from mtest.statistics._family import ObservedStatistics
from mtest.statistics._t_statistic import CANCELLED_VARIANCE, LOST_VARIANCE
from mtest.statistics._tiles import OnePassTile, Tile

#: Stands in for the zero variance of a constant class: F has a finite limit if only one is.
_TINY_VARIANCE = 1e-200
#: Beyond this, F only reflects that stand-in.
_INFINITE_F = 1e150


class WelchTile(OnePassTile):
    """The first axis of its arrays runs over the classes."""

    def __init__(self, block: Array, design: Design, rule: NullRule) -> None:
        self.design, self._rule = design, rule
        columns = Columns(block, design)
        self._means = means = SeparateClassMeans(columns, design, rule)
        n_units, _, variances = _stack(means.observed)
        centres = means.centres[:, None]
        # Judged by the class's own size, so that an outlier in another class changes nothing.
        noise = NOISE * abs(centres)
        self._variances = variances = np.where(variances * n_units <= noise**2, 0.0, variances)
        surest = np.take_along_axis(centres, np.nan_to_num(variances).argmin(axis=0)[None], 0)
        gaps = np.where(abs(centres - surest) <= noise, 0.0, centres - surest)
        statistics, df = _welch(n_units, gaps, variances)
        statistics = np.where(columns.varies, statistics[0], np.nan)
        self.observed = ObservedStatistics(
            statistics,
            pivots=statistics,
            df=df[0],
            effects=(means.centres - means.centres.mean(axis=0)) * columns.scale,
            errors=np.sqrt(abs(variances).sum(axis=0)[0]) * columns.scale,
            support=np.broadcast_to(n_units.min(axis=0)[0], statistics.shape),
            flat_class=(variances.min(axis=0)[0] == 0) & np.isfinite(statistics),
        )
        if not rule.restudentize:
            self._variances = _stack(means(OBSERVED, corrected=False))[2]

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        rule, estimates, doubtful = self._rule, self._means(draws), None
        n_units, means, variances = _stack(estimates)
        observed = self.observed.statistics
        silent = np.isnan(observed) | (np.isinf(observed) & (not rule.imposed))
        if rule.imposed:
            lost = [own.variance < CANCELLED_VARIANCE * own.squares for own in estimates.classes]
            doubtful = np.any(lost, axis=0) & ~silent
        else:
            usable = (variances > LOST_VARIANCE * self._variances) & rule.restudentize
            variances = np.where(usable, variances, self._variances)
            if not rule.centred:
                means += self._means.centres[:, None]
        out[:] = _welch(n_units, means, variances)[0] * rule.inflation**2
        out[np.isnan(out) | silent] = 0.0
        return doubtful

    def _null_data(self, columns: Array) -> Array:
        return self._means.null_data(columns)

    def _remake(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return WelchTile(block, design, rule)


def _stack(estimates: ClassEstimates) -> tuple[Array, Array, Array]:
    n_units, means, variances, *_ = zip(*estimates.classes, strict=True)
    return np.array(np.broadcast_arrays(*n_units)), np.array(means), np.array(variances)


def _welch(n_units: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """Return F and its denominator degrees of freedom."""
    count = len(means)
    precisions = 1 / np.maximum(variances, _TINY_VARIANCE)
    shares = precisions / precisions.sum(axis=0)
    between = (precisions * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0)
    imbalance = ((1 - shares) ** 2 / (n_units - 1)).sum(axis=0) / (count**2 - 1)
    statistics = between / ((count - 1) * (1 + 2 * (count - 2) * imbalance))
    statistics[statistics > _INFINITE_F] = np.inf
    return statistics, 1 / (3 * imbalance)
