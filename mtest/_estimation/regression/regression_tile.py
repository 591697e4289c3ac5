"""One coefficient in the regressions of some columns that share their rows and regressors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.columns import Columns
from mtest._estimation.draws import OBSERVED, Draws, NullRule
from mtest._estimation.regression.least_squares import least_squares
from mtest._estimation.regression.regressors import Regressors, count_nested
from mtest._estimation.t_statistic import Effect, TStatistic
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.tiles import OnePassTile
from mtest._input.design import Design


class Model(NamedTuple):
    """What a regression needs beyond its design."""

    #: From a design to its treatments, one a column; the last is tested.
    treatments: Callable[[Design], Array]
    #: Whether factors that are nested in the clusters count in the small-sample correction.
    counts_nested: bool


class RegressionTile(OnePassTile):
    """Its errors are HC1, or CR1 with clusters."""

    def __init__(self, asked: Model, block: Array, design: Design, rule: NullRule) -> None:
        self.design, self._remake = design, partial(RegressionTile, asked)
        columns = Columns(block, design)
        seen, whole_units = columns.weight[:, 0] > 0, rule.action.keeps_units
        # Rows that take no part are left behind, unless a resample can move into them.
        self._rows = rows = np.flatnonzero(seen | (not whole_units) | (not seen.any()))
        self._units, self._own = design.among(rows)
        weight, values = columns.weight[rows, 0], columns.values[rows]
        covariates = [own[rows] for own in design.adjusted_for]
        clusters, intercept = self._own.groups if whole_units else None, design.target is not None
        model = Regressors(covariates, asked.treatments(design)[rows], weight, clusters, intercept)
        residuals, sensitivity, self._rank = model.residuals(values)
        groups = self._own.groups
        nested = 0 if groups is None else count_nested(covariates, weight, groups)
        if not asked.counts_nested:
            self._rank -= nested
        scale = columns.scale / model.unit
        # The coefficient of `values` under no effect, and under the null hypothesis.
        zero = -columns.offset * model.unit if design.target is None else np.zeros(len(scale))
        null = zero if design.nulls is None else zero + design.nulls / scale

        self._seen = seen[rows] * 1.0
        seen_in_unit = self._own.unit_totals(self._seen)
        self._sizes = np.column_stack([seen_in_unit, seen_in_unit > 0])
        df = np.count_nonzero(seen_in_unit) - (self._rank if design.groups is None else 1)
        involved = slice(None) if design.contrasts is None else design.contrasts.weights[0] != 0
        smallest_class = design.units_per_class(seen)[involved].min()
        compared = design.indicators[involved][:, rows].any(axis=0) & (seen[rows] | ~seen.any())

        def restricted(coefficient: Array, which: Array | slice) -> tuple[Array, Array, int]:
            effects = np.outer(model.treatments[-1], np.nan_to_num(coefficient[which]))
            return model.residuals(values[:, which] - effects, restricted=True)

        def without_effect(which: Array) -> tuple[Array, int]:
            residuals, _, rank = restricted(zero, which)
            return residuals[compared], rank

        def influence(which: Array) -> Array:
            return (sensitivity[:, None] * model.residuals(values[:, which])[0])[compared]

        self._solve = least_squares(model, residuals, self._own, rule.action)
        testable = columns.varies & (smallest_class > 1) & np.isfinite(model.unit)
        variance = self._solve(OBSERVED)[1] if testable.any() else np.full((1, len(scale)), np.nan)
        by_row = values[compared], weight[compared, None], sensitivity[compared, None]
        self._statistic = TStatistic(
            Effect((sensitivity @ values - null)[None], variance * self._correction(OBSERVED)),
            LinearForm(design, rows[compared], *by_row, influence, without_effect),
            rule,
            scale=scale,
            n_rows=int(seen.sum()),
            compared=_class_means(columns, design),
            df=float(df),
            support=min(df + 1.0, smallest_class),
            testable=testable,
        )
        self.observed = self._statistic.observed
        if asked.counts_nested and groups is not None:
            factor = (1 + nested / max(1, seen.sum() - self._rank)) ** -0.5
            self.observed = replace(self.observed, nested_factors=np.full(len(scale), factor))
        if not rule.restudentize:
            self._statistic.variance = variance[0]
        if rule.imposed:
            residuals = restricted(null, slice(None))[0]
            self._solve = least_squares(model, residuals, self._own, rule.action)
            self._residuals = np.where(weight[:, None] > 0, residuals, np.nan)
        self._squares = (sensitivity**2).sum() * (residuals**2).mean(axis=0)

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        return self._statistic.write(lambda: self._effect(draws.among(self._units)), draws, out)

    def guide(self, multipliers: Array, out: Array) -> None:
        self._statistic.guide(multipliers, out)

    def _effect(self, draws: Draws) -> Effect:
        coefficients, variance = self._solve(draws)
        variance *= self._correction(draws)
        return Effect(coefficients, variance, self._squares)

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


def _class_means(columns: Columns, design: Design) -> Array | None:
    """Return the means of the classes that a contrast adds, and of those that it subtracts."""
    if design.contrasts is None:
        return None
    weights, members = design.contrasts.weights[0], design.indicators * columns.weight[:, 0]
    sides = np.array([weights, -weights]).clip(0)[:, weights != 0] / weights.clip(0).sum()
    means = (members @ columns.values / members.sum(axis=1, keepdims=True))[weights != 0]
    return np.vstack([sides @ means + columns.offset, np.nan * columns.offset]) * columns.scale
