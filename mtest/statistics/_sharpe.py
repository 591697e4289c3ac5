"""The Sharpe ratio, alone or against a benchmark's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mtest._arithmetic.paired.differences import DifferenceTile
from mtest._arithmetic.paired.sharpe import (
    are_proportional,
    compared_ratios,
    sample_correction,
    sharpe_contrasts,
    sharpe_ratio,
)
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import NullValues
from mtest._primitives.columns import Columns
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.rounding import varies
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest.statistics._comparison import BetweenColumns
from mtest.statistics._smooth import SmoothStatistic

#: Half the range of the noise in a ratio of two prices that are held in float32.
_SINGLE_NOISE = 2 * float(np.finfo(np.float32).eps)


class Sharpe(SmoothStatistic, BetweenColumns):
    """Each column's Sharpe ratio: its mean return divided by its standard deviation.

    Pass returns in excess of the risk-free rate. Each ratio is tested against zero. If you give a
    benchmark's returns as y, it is compared with the benchmark's ratio instead. With ``control`` or
    ``contrasts``, the columns' ratios are compared with each other.

    The ratio is for one period, not annualized, and the variance in it divides by n - 1. Its
    standard error allows for skewness and heavy tails. With ``resampler="block"`` it also allows
    for dependence over time. See docs/time-series.md.

    Parameters
    ----------
    {control_column}
    contrasts : "pairwise" or DataFrame, optional
        Which columns to compare, in place of ``control``. "pairwise" takes every pair, as the later
        column's ratio minus the earlier one's. For your own comparisons, give a DataFrame with a
        row for each, under the names of X's columns. Each row holds weights that sum to zero.
    {null}

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> returns = np.random.default_rng(0).normal([0.0, 0.01], 0.02, size=(240, 2))
    >>> test = StepDown(statistic="sharpe", resampler="block", random_state=0)
    >>> test.fit(returns).decision_.rejected_names
    ['x1']
    >>> from mtest.statistics import Sharpe
    >>> test.set_params(statistic=Sharpe(control=0)).fit(returns).decision_.rejected_names
    ['x1 - x0']
    """

    _moments = ("x", "xx", "y", "yy")

    def __init__(
        self,
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
        null: NullValues = 0.0,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.null = null

    @property
    def _traits(self) -> Traits:
        smooth = super()._traits
        no_shuffle = "shuffling a benchmark leaves its Sharpe ratio as it is; use the bootstrap"
        refuses = {**smooth.refuses, Action.LABELS: no_shuffle}
        return replace(smooth, ignores_scale=True, needs_true_zero=True, refuses=refuses)

    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return x / sqrt(xx), less y / sqrt(yy) if there is a benchmark, and the derivatives.

        x and y are means, and xx and yy variances. All work entry by entry.
        """
        ratio, gradient = sharpe_ratio(*moments[:2])
        if len(moments) == 2:
            return ratio, gradient
        benchmark_ratio, (by_y, by_yy) = sharpe_ratio(*moments[2:])
        return ratio - benchmark_ratio, (*gradient, -by_y, -by_yy)

    def _unit(self, columns: Columns) -> Array | float:
        return sample_correction(columns)

    def _outcomes(self, table: Table, design: Design) -> Table:
        if self._has_contrasts and design.target is not None:
            raise ValueError(
                f"{self!r} compares the columns of X and cannot use y. If y is a benchmark, make "
                "it a column of X and name it in control=."
            )
        if isinstance(self.contrasts, str) and self.contrasts == "rest":
            raise ValueError(
                "Sharpe has no contrasts='rest', which could mean the others' average ratio or the "
                "ratio of their portfolio. For the first give contrasts a table of weights. For "
                "the second make the portfolio a column, and name it in control=."
            )
        return super()._outcomes(table, design)

    def _bind(self, design: Design, table: Table) -> Design:
        target = design.target
        if target is not None and not (target.numeric and _is_risky(target.numbers[:, None])[0]):
            raise ValueError(
                "Sharpe() takes y as a benchmark's returns: numbers that vary by more than "
                "rounding. Subtract a riskless return from X instead, and leave y out."
            )
        self._refuse_covariates(design)
        self._needs_rows(design, 4)
        return self._with_nulls(replace(design, benchmark=target is not None), table.names)

    def _estimand(self, design: Design) -> Estimand:
        if design.pairs is not None:
            return self._describe(f"the Sharpe ratio of {design.pairs.description}", design)
        if design.nulls is not None:
            less = "" if design.target is None else " minus that of y"
            return self._describe(f"the Sharpe ratio of each column{less}", design)
        against = "0" if design.target is None else "that of y"
        return Estimand(f"the Sharpe ratio of each column against {against}")

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        if design.pairs is None:
            block[:, ~_is_risky(block)] = np.nan
            return super()._tile(block, design, rule)
        # The block is (parts, rows, contrasts). A contrast with a riskless part is left out.
        tied = are_proportional(block, design)
        usable = design.usable_rows()[:, 0]
        all_risky = np.all([_is_risky(part[usable]) for part in block], axis=0)
        block[..., ~all_risky] = np.nan
        compared = compared_ratios(block, design)
        return DifferenceTile(sharpe_contrasts(block, design, rule), tied, compared)


def _is_risky(returns: Array) -> Array:
    """Return False for a fixed return, even if it was worked out in single precision.

    For `returns` of shape (rows, s), a column is risky if half its range is more than that noise,
    or more than 1/200 of its largest value's size.
    """
    # Halved first, so that their difference cannot overflow. fmin and fmax skip NaN.
    half_min = np.fmin.reduce(returns) / 2
    half_max = np.fmax.reduce(returns) / 2
    tolerance = np.minimum(_SINGLE_NOISE, abs(half_max) / 100)
    return varies(returns) & (half_max - half_min > tolerance)
