"""The one layer that turns the classes' estimates into hypotheses."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.columns import Columns
from mtest._estimation.draws import Draws, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.moments.class_estimates import (
    ClassEstimates,
    ClassEstimator,
    Weights,
    weighted_sum,
)
from mtest._estimation.moments.lift import Lift
from mtest._estimation.moments.pairs import Pairs
from mtest._estimation.quotient import Effect
from mtest._estimation.sparse import Block, columns_of
from mtest._estimation.t_statistic import TStatistic
from mtest._estimation.tiles import OnePassTile
from mtest._input.design import Design
from mtest._resources.parallel import stop_if_asked


class ClassModel(NamedTuple):
    """What a statistic estimates in each class."""

    estimator: Callable[[Columns, Design, NullRule], ClassEstimator]
    #: Whether the classes share one variance.
    pooled: bool = False
    #: The degrees of freedom that independent rows lose beyond the first.
    slopes: int = 0


class ContrastTile(OnePassTile):
    """Each contrast of the classes' estimates, or the estimate of one sample."""

    def __init__(self, model: ClassModel, block: Block, design: Design, rule: NullRule) -> None:
        if rule.imposed and not model.pooled:
            design = _with_others_merged(design)
        self.design, self._remake = design, partial(ContrastTile, model)
        self.columns = columns = columns_of(block, design)
        self._estimator = model.estimator(columns, design, rule)
        rows = np.ones((1, 1)) if design.contrasts is None else design.contrasts.weights
        self._contrasts: list[_Contrast] = []
        for own in rows:
            stop_if_asked()
            self._contrasts.append(_Contrast(own, model, self._estimator, rule))
        by_contrast = np.arange(len(rows) * len(columns.scale)).reshape(len(rows), -1)
        parts = [own.observed for own in self._contrasts]
        self.observed = ObservedStatistics.join(parts, by_contrast.T.ravel())
        self._pairs = self._as_pairs(model, rule)

    def _as_pairs(self, model: ClassModel, rule: NullRule) -> Pairs | None:
        if rule.imposed or rule.parametric or self._estimator.shares_units:
            return None
        weights = [own.weights for own in self._contrasts]
        if not Pairs.pay_off(weights, len(self._estimator.columns.scale)):
            return None
        return Pairs(weights, [own.statistic.quotient for own in self._contrasts], model.pooled)

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        if self._pairs is None:
            return self._fill_each(draws, out)
        self._pairs.write(self._estimator(draws), out)
        count = len(self._contrasts)
        for number in np.flatnonzero(np.asarray(self.observed.thin).reshape(-1, count).any(axis=0)):
            self._contrasts[number].statistic.stand_in(draws, out[:, number::count])
        return None

    def _fill_each(self, draws: Draws, out: Array) -> Array | None:
        estimates, count, doubts = cache(partial(self._estimator, draws)), len(self._contrasts), []
        for number, own in enumerate(self._contrasts):
            if (found := own.write(estimates, draws, out[:, number::count])) is not None:
                doubts.append(found)
        return reduce(np.logical_or, doubts) if doubts else None

    def guide(self, multipliers: Array, out: Array) -> None:
        for number, own in enumerate(self._contrasts):
            own.statistic.guide(multipliers, out[:, number :: len(self._contrasts)])

    def _null_data(self, columns: Array) -> Array:
        return self._estimator.null_data(columns)


class _Contrast:
    """One weighted sum of the classes' estimates, or that as a lift."""

    def __init__(
        self, weights: Array, model: ClassModel, estimator: ClassEstimator, rule: NullRule
    ) -> None:
        columns, design, self._model = estimator.columns, estimator.design, model
        self.weights: Weights = {int(own): weights[own] for own in np.flatnonzero(weights)}
        subtracted: Weights = {int(own): -weights[own] for own in np.flatnonzero(weights < 0)}
        observed, centres, scale = estimator.observed, estimator.centres, estimator.unit
        value = _combine(self.weights, centres) + (0.0 if subtracted else estimator.offset)
        compared, lift = None, None
        margin = np.zeros(1) if design.nulls is None else design.nulls / scale
        if subtracted:
            size = -weights[weights < 0].sum()
            base = _combine(subtracted, centres) + size * estimator.offset
            error = np.sqrt(observed.variance_of(subtracted)[0])
            compared = np.array([base + value, base, error]) * scale / size
        if design.relative:
            lift = Lift(self.weights, estimator, value, base)
            self.weights, margin = lift.null_weights, lift.margin
            scale = scale if rule.studentize else lift.scale(rule.imposed)
        compares = design.target is not None or design.pairs is not None
        form = estimator.linear_form(self.weights, compares=compares)
        n_rows = np.count_nonzero(form.weight, axis=0)
        self.statistic = TStatistic(
            Effect((value - margin)[None], self._variance(observed, self.weights)),
            form,
            rule,
            scale=scale,
            df=self._degrees_of_freedom(observed, design),
            support=np.min([observed.classes[own].n_units[0] for own in self.weights], axis=0),
            testable=columns.varies & (n_rows > 1 + 2 * model.slopes),
            n_rows=n_rows,
            compared=compared,
            null=margin * scale,
        )
        self.observed = self.statistic.observed
        if lift:
            self.observed = lift.describe(self.observed, partial(self._variance, observed), scale)
        if not rule.restudentize:
            # It is the variance that multipliers really produce, which is never pooled.
            self.statistic.variance = estimator.uncorrected.variance_of(self.weights)[0]

    def write(
        self, estimates: Callable[[], ClassEstimates], draws: Draws, out: Array
    ) -> Array | None:
        return self.statistic.write(lambda: self._effect(estimates()), draws, out)

    def _effect(self, estimates: ClassEstimates) -> Effect:
        classes, weights = estimates.classes, self.weights
        value = weighted_sum((weight, classes[own].value) for own, weight in weights.items())
        squares = sum(weight**2 * classes[own].squares for own, weight in weights.items())
        return Effect(value, self._variance(estimates, weights), squares)

    def _variance(self, estimates: ClassEstimates, weights: Weights) -> Array:
        if not self._model.pooled:
            return estimates.variance_of(weights)
        return weighted_sum((own**2, estimates.pooled_variance(k)) for k, own in weights.items())

    def _degrees_of_freedom(self, estimates: ClassEstimates, design: Design) -> Array:
        parts = [(weight**2, estimates.classes[own]) for own, weight in self.weights.items()]
        if self._model.pooled:
            return estimates.pooled_df[0]
        if estimates.shared or len(parts) == 1:
            spent = 1 + self._model.slopes * (design.groups is None)
            return np.max([own.n_units[0] for _, own in parts], axis=0) - spent
        total = sum(weight * own.variance[0] for weight, own in parts)
        shares = [(weight * own.variance[0] / total, own.n_units[0]) for weight, own in parts]
        return 1 / np.sum([share**2 / (count - 1) for share, count in shares], axis=0)


def _with_others_merged(design: Design) -> Design:
    """Make one class of all that a lone contrast leaves out, to spare it their estimates."""
    if design.contrasts is None or len(design.contrasts) > 1:
        return design
    weights = design.contrasts.weights[0]
    if np.count_nonzero(weights == 0) < 2:
        return design
    used = np.flatnonzero(weights)
    codes = np.full(len(weights), len(used))
    codes[used] = np.arange(len(used))
    contrast = design.contrasts.only(np.append(weights[used], 0.0))
    return replace(design, classes=codes[design.classes], contrasts=contrast)


def _combine(weights: Weights, by_class: Array) -> Array:
    return weighted_sum((weight, by_class[own]) for own, weight in weights.items())
