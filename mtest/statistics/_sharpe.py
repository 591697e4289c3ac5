"""The Sharpe ratio, alone or against a benchmark's."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from mtest._estimation.columns import Columns
from mtest._estimation.draws import Action
from mtest._estimation.family import Estimand
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.statistics._smooth import SmoothStatistic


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
        if target is not None and not (target.numeric and len(target.labels) > 1):
            raise ValueError("Sharpe() takes y as a benchmark's returns: numbers that vary.")
        self._refuse_covariates(design)
        self._needs_rows(design, 4)
        return replace(design, benchmark=target is not None)

    def _estimand(self, design: Design) -> Estimand:
        against = "0" if design.target is None else "that of y"
        return Estimand(f"the Sharpe ratio of each column against {against}")


def _sharpe(mean: Array, variance: Array) -> tuple[Array, tuple[Array, ...]]:
    on_mean = 1 / np.sqrt(variance)
    ratio = mean * on_mean
    return ratio, (on_mean, -0.5 * ratio / variance)
