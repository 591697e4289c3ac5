"""One coefficient in the regressions of some columns that share their rows and regressors."""

from collections.abc import Callable

import numpy as np

from mtest._estimation.columns import Columns
from mtest._estimation.draws import OBSERVED, Action, Draws, NullRule
from mtest._estimation.regression.least_squares import ByLevels, ByProducts, ByRows, LeastSquares
from mtest._estimation.regression.regressors import Regressors
from mtest._estimation.t_statistic import Effect, TStatistic
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.tiles import OnePassTile, Tile
from mtest._input.design import Design
from mtest._typing import Array

_MOST_BY_ROWS = 16
#: From a design to its treatments, one a column; the last is tested.
Treatments = Callable[[Design], Array]


def keeps_units(action: Action) -> bool:
    """Whether a resample holds whole units, each in its own place."""
    return action not in (Action.LABELS, Action.SERIES)


class RegressionTile(OnePassTile):
    """Its errors are HC1, or CR1 with clusters."""

    def __init__(
        self, treatments: Treatments, block: Array, design: Design, rule: NullRule
    ) -> None:
        self._treatments, self.design = treatments, design
        columns = Columns(block, design)
        seen, whole_units = columns.weight[:, 0] > 0, keeps_units(rule.action)
        # Rows that take no part are left behind, unless a resample can move into them.
        self._rows = rows = np.flatnonzero(seen | (not whole_units) | (not seen.any()))
        self._units, self._own = design.among(rows)
        weight, values = columns.weight[rows, 0], columns.values[rows]
        regressors = Regressors(
            [own[rows] for own in design.adjusted_for],
            treatments(design)[rows],
            weight,
            self._own.groups if whole_units else None,
            intercept=design.target is not None,
        )
        residuals, sensitivity, self._rank = regressors.residuals(values)
        scale = columns.scale / regressors.unit
        # The coefficient of `values` under no effect, and under the null hypothesis.
        zero = -columns.offset * regressors.unit if design.target is None else np.zeros(len(scale))
        null = zero if design.nulls is None else zero + design.nulls / scale
        self._seen = seen[rows] * 1.0
        seen_in_unit = self._own.unit_totals(self._seen)
        self._sizes = np.column_stack([seen_in_unit, seen_in_unit > 0])
        n_units = np.count_nonzero(seen_in_unit)
        df = n_units - (self._rank if design.groups is None else 1)
        involved = (
            np.ones(len(design.indicators), dtype=bool)
            if design.contrasts is None
            else design.contrasts.weights[0] != 0
        )
        smallest_class = design.units_per_class(seen)[involved].min()
        compared = np.flatnonzero(
            design.indicators[involved].any(axis=0)[rows] & (seen[rows] | ~seen.any())
        )

        def restricted(coefficient: Array, which: Array | slice) -> tuple[Array, Array, int]:
            held = values[:, which] - np.outer(
                regressors.treatments[-1], np.nan_to_num(coefficient[which])
            )
            return regressors.residuals(held, restricted=True)

        def solver(residuals: Array) -> LeastSquares:
            narrow = residuals.shape[1] < len(regressors.basis) <= _MOST_BY_ROWS
            if (
                regressors.levels is None
                and narrow
                and design.groups is None
                and rule.action is Action.COUNTS
            ):
                return ByRows(regressors, residuals, weight, self._own)
            if regressors.levels is None or regressors.settled:
                return ByProducts(regressors, residuals, weight, self._own, whole_units)
            return ByLevels(regressors, residuals, weight, self._own)

        def without_effect(which: Array) -> tuple[Array, int]:
            residuals, _, rank = restricted(zero, which)
            return residuals[compared], rank

        self._solve = solver(residuals)
        testable = columns.varies & (smallest_class > 1) & np.isfinite(regressors.unit)
        variance = (
            self._solve(OBSERVED)[1] if testable.any() else np.full((1, len(testable)), np.nan)
        )
        self._statistic = TStatistic(
            Effect((sensitivity @ values - null)[None], variance * self._correction(OBSERVED)),
            LinearForm(
                design,
                rows[compared],
                values[compared],
                weight[compared, None],
                sensitivity[compared, None],
                without_effect,
            ),
            rule,
            scale=scale,
            n_rows=int(seen.sum()),
            compared=_class_means(columns, design),
            df=float(df),
            support=min(df + 1.0, smallest_class),
            testable=testable,
        )
        self.observed = self._statistic.observed
        if not rule.restudentize:
            self._statistic.variance = variance[0]
        if rule.imposed:
            residuals = restricted(null, slice(None))[0]
            self._solve = solver(residuals)
            self._residuals = np.where(weight[:, None] > 0, residuals, np.nan)
        self._squares = (sensitivity**2).sum() * (residuals**2).mean(axis=0)

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        if np.isnan(self.observed.statistics).all():
            out[:] = 0.0
            return None
        own = draws.among(self._units)
        coefficients, variance = self._solve(own)
        variance *= self._correction(own)
        return self._statistic.write(Effect(coefficients, variance, self._squares), draws, out)

    def _correction(self, draws: Draws) -> Array:
        """Return the CR1 factor, which is HC1's when every row is its own cluster."""
        if draws.series is None:
            counts = draws.unit_weights(0, self._own.n_units)
            n_rows, n_units = (counts @ self._sizes).T
        else:
            by_batch = self._own.unit_totals(self._seen[draws.series].T)
            n_rows, n_units = by_batch.sum(axis=0), np.count_nonzero(by_batch, axis=0)
        factor = n_units / (n_units - 1.0) * (n_rows - 1) / (n_rows - self._rank)
        return np.where((n_units > 1) & (n_rows > self._rank), factor, np.nan)[:, None]

    def _null_data(self, columns: Array) -> Array:
        block = np.full((self.design.n_rows, len(columns)), np.nan)
        block[self._rows] = self._residuals[:, columns]
        return block

    def _remake(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return RegressionTile(self._treatments, block, design, rule)


def _class_means(columns: Columns, design: Design) -> Array | None:
    """Return the means of the classes that a contrast adds, and of those that it subtracts."""
    if design.contrasts is None:
        return None
    weights, members = design.contrasts.weights[0], design.indicators * columns.weight[:, 0]
    sides = np.array([weights, -weights]).clip(0)[:, weights != 0] / weights.clip(0).sum()
    means = (members @ columns.values / members.sum(axis=1, keepdims=True))[weights != 0]
    return np.vstack([sides @ means + columns.offset, np.nan * columns.offset]) * columns.scale
