"""The Sharpe ratio, alone or against a benchmark's."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from mtest._estimation.columns import Columns
from mtest._estimation.draws import Action, NullRule
from mtest._estimation.family import Estimand
from mtest._estimation.rounding import varies
from mtest._estimation.tiles import Tile
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.statistics._smooth import SmoothStatistic

#: Half the range of the noise in a ratio of two prices that are held in float32.
_SINGLE_NOISE = 2 * float(np.finfo(np.float32).eps)


class Sharpe(SmoothStatistic):
    """Each column's mean over its standard deviation; with a y, less that of y, the benchmark.

    Pass returns in excess of the risk-free rate. The ratio is for one period, and the standard
    deviation divides by n - 1. Its standard error allows for skewness and heavy tails, and under
    ``resampler="block"`` for dependent returns.

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> returns = np.random.default_rng(0).normal([0.0, 0.01], 0.02, size=(240, 2))
    >>> test = StepDown(statistic="sharpe", resampler="block", random_state=0)
    >>> test.fit(returns).decision_.rejected_names
    ['x1']
    """

    _moments = ("x", "xx", "y", "yy")
    _refuses: ClassVar = SmoothStatistic._refuses | {
        Action.LABELS: "shuffling a benchmark leaves its Sharpe ratio as it is; use the bootstrap"
    }

    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        ratio, gradient = _sharpe(*moments[:2])
        if len(moments) == 2:
            return ratio, gradient
        benchmark, (on_mean, on_variance) = _sharpe(*moments[2:])
        return ratio - benchmark, (*gradient, -on_mean, -on_variance)

    def _unit(self, columns: Columns) -> Array | float:
        return np.sqrt(1 - 1 / np.count_nonzero(columns.weight, axis=0))

    def _bind(self, design: Design, table: Table) -> Design:
        target = design.target
        if target is not None and not (target.numeric and _is_risky(target.numbers[:, None])[0]):
            raise ValueError(
                "Sharpe() takes y as a benchmark's returns: numbers that vary by more than "
                "rounding. Subtract a riskless return from X instead, and leave y out."
            )
        self._refuse_covariates(design)
        self._needs_rows(design, 4)
        return replace(design, benchmark=target is not None)

    def _estimand(self, design: Design) -> Estimand:
        against = "0" if design.target is None else "that of y"
        return Estimand(f"the Sharpe ratio of each column against {against}")

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        block[:, ~_is_risky(block)] = np.nan
        return super()._tile(block, design, rule)


def _is_risky(returns: Array) -> Array:
    """Return False for a fixed return, even if it was worked out in single precision."""
    low, high = np.fmin.reduce(returns) / 2, np.fmax.reduce(returns) / 2
    return varies(returns) & (high - low > np.minimum(_SINGLE_NOISE, abs(high) / 100))


def _sharpe(mean: Array, variance: Array) -> tuple[Array, tuple[Array, ...]]:
    on_mean = 1 / np.sqrt(variance)
    ratio = mean * on_mean
    return ratio, (on_mean, -0.5 * ratio / variance)
