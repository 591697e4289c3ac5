"""One coefficient in the regressions of some columns that share their rows and regressors.

The statistic is t = (coefficient - null value) / sqrt(correction * V), where V is the sandwich
variance of `least_squares`. With n rows that have values, in G units, and a model of rank K,

    correction = G / (G - 1) * (n - 1) / (n - K).

That is CR1. If every row is its own unit it is n / (n - K), which is HC1. Each resample has its own
n and G. The degrees of freedom are G - 1 with clusters, and otherwise n - K.

The work is done on the outcomes as `Columns` has shifted and scaled them, and on the regressors as
`Regressors` has. A coefficient there, times ``columns.scale / regressors.unit``, is in the data's
units. What is resampled is the residuals: those of the fitted model, or if the resampler imposes
the null hypothesis, those of the model whose tested coefficient is held at its null value. With
buckets, the resamples take those for the units, while the sample keeps its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mtest._arithmetic.quotient import Effect
from mtest._arithmetic.regression.least_squares import least_squares
from mtest._arithmetic.regression.regressors import Regressors, count_nested
from mtest._arithmetic.t_statistic import TStatistic
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import Columns
from mtest._primitives.draws import OBSERVED, Draws, NullRule
from mtest._primitives.linear_form import LinearForm
from mtest._primitives.tiles import OnePassTile


class Model(NamedTuple):
    """What a regression needs beyond its design."""

    #: From a design to its treatments, one a column; the last is tested.
    treatments: Callable[[Design], Array]
    #: Whether factors that are nested in the clusters count in the small-sample correction.
    counts_nested: bool


class RegressionTile(OnePassTile):
    """Its errors are HC1, or CR1 with clusters."""

    def __init__(self, model: Model, block: Array, design: Design, rule: NullRule) -> None:
        self.design = design
        self._remake = partial(RegressionTile, model)
        columns = Columns(block, design)
        seen = columns.weight[:, 0] > 0
        # Rows without values are left behind, unless a resample can move into them.
        leaves_some = rule.action.keeps_units and seen.any()
        self._rows = np.flatnonzero(seen) if leaves_some else np.arange(len(seen))
        self._units = units = _Units(design, self._rows, seen)
        values = columns.values[self._rows]
        weight = columns.weight[self._rows, 0]

        covariates = [covariate[self._rows] for covariate in design.adjusted_for]
        clusters = units.design.groups
        regressors = Regressors(
            covariates,
            model.treatments(design)[self._rows],
            weight,
            clusters if rule.action.keeps_units else None,
            intercept=design.target is not None,
        )
        residuals, sensitivity, rank = regressors.residuals(values)
        n_nested = 0 if clusters is None else count_nested(covariates, weight, clusters)
        #: K
        self._rank = rank if model.counts_nested else rank - n_nested
        self._solve = least_squares(regressors, residuals, units.design, rule.action)

        # The coefficient of `values` under no effect, and under the null hypothesis. Only an
        # intercept feels the shift of the columns.
        scale = columns.scale / regressors.unit
        no_effect = np.zeros(len(scale))
        if design.target is None:
            no_effect = -columns.offset * regressors.unit
        null = no_effect if design.nulls is None else no_effect + design.nulls / scale

        df = units.count - (self._rank if design.groups is None else 1)
        smallest_class = design.units_per_class(seen)[compared_classes(design)].min()
        testable = columns.varies & (smallest_class > 1) & np.isfinite(regressors.unit)
        variance = self._solve(OBSERVED)[1] if testable.any() else np.full((1, len(scale)), np.nan)
        correction = units.correction(OBSERVED, self._rank)
        self._statistic = TStatistic(
            Effect((sensitivity @ values - null)[None], variance * correction),
            self._linear_form(regressors, values, sensitivity, no_effect),
            rule,
            scale=scale,
            n_rows=int(seen.sum()),
            compared=class_means(columns, design),
            df=float(df),
            support=min(df + 1.0, smallest_class),
            testable=testable,
        )
        self.observed = self._statistic.observed
        if model.counts_nested and clusters is not None:
            # What the errors would be multiplied by if K left the nested factors out.
            factor = (1 + n_nested / max(1, seen.sum() - self._rank)) ** -0.5
            self.observed = replace(self.observed, nested_factors=np.full(len(scale), factor))

        if not rule.restudentize:
            self._statistic.variance = variance[0]
        if rule.imposed:
            residuals, _ = _restricted_fit(regressors, values, null)
            self._solve = least_squares(regressors, residuals, units.design, rule.action)
            self._null_residuals = np.where(weight[:, None] > 0, residuals, np.nan)
        elif design.buckets is not None:
            self._units = _Units(design.in_buckets, self._rows, seen)
            self._solve = least_squares(regressors, residuals, self._units.design, rule.action)
        #: The size of the terms in a resample's variance, by which its rounding is judged.
        self._usual_variance = (sensitivity**2).sum() * (residuals**2).mean(axis=0)

    def _linear_form(
        self, regressors: Regressors, values: Array, sensitivity: Array, no_effect: Array
    ) -> LinearForm:
        """Describe the estimates by the rows of the classes that are compared."""
        design = self.design
        compared = design.indicators[compared_classes(design)][:, self._rows].any(axis=0)
        if self._units.seen.any():
            compared = compared & (self._units.seen > 0)

        def influence(columns: Array) -> Array:
            residuals, _, _ = regressors.residuals(values[:, columns])
            return (sensitivity[:, None] * residuals)[compared]

        def without_effect(columns: Array) -> tuple[Array, int]:
            residuals, rank = _restricted_fit(regressors, values[:, columns], no_effect[columns])
            return residuals[compared], rank

        return LinearForm(
            design,
            rows=self._rows[compared],
            values=values[compared],
            weight=regressors.weight[compared, None],
            sensitivity=sensitivity[compared, None],
            influence=influence,
            without_effect=without_effect,
        )

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        return self._statistic.write(lambda: self._effect(draws), draws, out)

    def guide(self, multipliers: Array, out: Array) -> None:
        self._statistic.guide(multipliers, out)

    def _effect(self, draws: Draws) -> Effect:
        draws = draws.among(self._units.kept)
        coefficients, variance = self._solve(draws)
        variance *= self._units.correction(draws, self._rank)
        return Effect(coefficients, variance, self._usual_variance)

    def _null_data(self, columns: Array) -> Array:
        block = np.full((self.design.n_rows, len(columns)), np.nan)
        block[self._rows] = self._null_residuals[:, columns]
        return block


class _Units:
    """The units that hold some `rows` of a design. `seen` marks all its rows that have values."""

    def __init__(self, design: Design, rows: Array, seen: Array) -> None:
        #: Their positions among all the units, and the design of just those rows and units.
        self.kept, self.design = design.among(rows)
        #: 1 for each of the rows that has values, and otherwise 0.
        self.seen = seen[rows].astype(float)
        seen_in_unit = self.design.unit_totals(self.seen)
        #: (units, 2): what one copy of each unit adds to n, and to G.
        self._sizes = np.column_stack([seen_in_unit, seen_in_unit > 0])
        #: G in the sample.
        self.count = np.count_nonzero(seen_in_unit)

    def correction(self, draws: Draws, rank: int) -> Array:
        """Return each resample's correction, as (B, 1); NaN if it has too few rows or units."""
        if draws.series is None:
            counts = draws.unit_weights(0, self.design.n_units)
            n_rows, n_units = (counts @ self._sizes).T
        else:
            seen_in_batch = self.design.unit_totals(self.seen[draws.series].T)
            n_rows = seen_in_batch.sum(axis=0)
            n_units = np.count_nonzero(seen_in_batch, axis=0)
        factor = n_units / (n_units - 1.0) * (n_rows - 1) / (n_rows - rank)
        return np.where((n_units > 1) & (n_rows > rank), factor, np.nan)[:, None]


def _restricted_fit(regressors: Regressors, values: Array, held_at: Array) -> tuple[Array, int]:
    """Return the residuals and the rank when the last coefficients are `held_at` some values."""
    effects = np.outer(regressors.treatments[-1], np.nan_to_num(held_at))
    residuals, _, rank = regressors.residuals(values - effects, restricted=True)
    return residuals, rank


def compared_classes(design: Design) -> Array | slice:
    return slice(None) if design.contrasts is None else design.contrasts.weights[0] != 0


def class_means(columns: Columns, design: Design) -> Array | None:
    """Return the means of the classes that a contrast adds, and of those that it subtracts.

    They are the first two rows of a (3, s) array. The third, for the second's error, is NaN.
    """
    if design.contrasts is None:
        return None
    contrast = design.contrasts.weights[0]
    involved = contrast != 0
    # (2, classes involved): each class's share in the added side, and in the subtracted one.
    sides = np.array([contrast, -contrast]).clip(0)[:, involved] / contrast.clip(0).sum()
    members = design.indicators[involved] * 1.0  # (classes involved, n)
    means = members @ (columns.values * columns.weight) / (members @ columns.weight)
    return np.vstack([sides @ means + columns.offset, np.nan * columns.offset]) * columns.scale
