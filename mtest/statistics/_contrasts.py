"""The one layer that turns the classes' estimates into hypotheses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtest._input.design import Design
from mtest._typing import Array
from mtest.statistics._class_estimates import ClassEstimates, ClassEstimator, weighted_sum
from mtest.statistics._columns import Columns
from mtest.statistics._draws import OBSERVED, Draws, NullRule
from mtest.statistics._t_statistic import Effect, TStatistic
from mtest.statistics._tiles import OnePassTile, Tile


class ClassModel(NamedTuple):
    """What a statistic estimates in each class."""

    estimator: Callable[[Columns, Design, NullRule], ClassEstimator]
    #: Whether an estimate is in the units of its column.
    in_units: bool = True
    #: Whether the classes share one variance.
    pooled: bool = False
    #: The degrees of freedom that independent rows lose beyond the first.
    slopes: int = 0


class ContrastTile(OnePassTile):
    """The estimate of one sample, or the difference between two classes."""

    def __init__(self, model: ClassModel, block: Array, design: Design, rule: NullRule) -> None:
        self._model, self.design, self._rule = model, design, rule
        self._columns = columns = Columns(block, design)
        self._estimator = estimator = model.estimator(columns, design, rule)
        self._weights: dict[int, Array | float] = (
            {0: 1} if design.classes is None else {0: -1, 1: 1}
        )
        scale = columns.scale if model.in_units else np.ones(block.shape[1])
        effect = self._effect(estimator.observed)
        value = weighted_sum([(own, estimator.centres[k]) for k, own in self._weights.items()])
        value = value + (estimator.offset if design.classes is None else 0.0)
        value -= 0.0 if design.nulls is None else design.nulls / scale
        counts = [estimator.observed.classes[k].n_units[0] for k in self._weights]
        enough = np.count_nonzero(columns.weight, axis=0) > 1 + 2 * model.slopes
        self._statistic = TStatistic(
            effect._replace(value=value[None]),
            estimator.linear_form(self._weights, compares=design.target is not None),
            rule,
            scale=scale,
            df=self._degrees_of_freedom(estimator.observed),
            support=np.min(counts, axis=0),
            testable=columns.varies & enough,
        )
        self.observed = self._statistic.observed
        if not rule.restudentize:
            # It is the variance that multipliers really produce, which is never pooled.
            uncorrected = estimator(OBSERVED, corrected=False)
            self._statistic.variance = uncorrected.variance_of(self._weights)[0]

    def _effect(self, estimates: ClassEstimates) -> Effect:
        parts = [(weight, estimates.classes[k]) for k, weight in self._weights.items()]
        value = weighted_sum([(weight, own.value) for weight, own in parts])
        squares = sum(weight**2 * own.squares for weight, own in parts)
        if not self._model.pooled:
            return Effect(value, estimates.variance_of(self._weights), squares)
        classes = estimates.classes
        within = weighted_sum([(own.n_units * (own.n_units - 1), own.variance) for own in classes])
        share = sum(weight**2 / own.n_units for weight, own in parts)
        return Effect(value, within * (share / sum(own.n_units - 1 for own in classes)), squares)

    def _degrees_of_freedom(self, estimates: ClassEstimates) -> Array:
        parts = [(weight**2, estimates.classes[k]) for k, weight in self._weights.items()]
        if self._model.pooled:
            return np.sum([own.n_units[0] - 1 for own in estimates.classes], axis=0)
        if estimates.shared or len(parts) == 1:
            spent = 1 + self._model.slopes * (self.design.groups is None)
            return np.max([own.n_units[0] for _, own in parts], axis=0) - spent
        total = sum(weight * own.variance[0] for weight, own in parts)
        shares = [(weight * own.variance[0] / total, own.n_units[0]) for weight, own in parts]
        return 1 / np.sum([share**2 / (count - 1) for share, count in shares], axis=0)

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        return self._statistic.write(self._effect(self._estimator(draws)), draws, out)

    def _null_data(self, columns: Array) -> Array:
        return self._estimator.null_data(columns)

    def _remake(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return ContrastTile(self._model, block, design, rule)
