"""The one layer that turns the classes' estimates into hypotheses.

Each contrast of each column gets a t statistic. In the tile's output, of shape (resamples,
columns * contrasts), the contrasts run faster than the columns.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from mtest._arithmetic.moments.class_estimates import ClassEstimates, ClassEstimator
from mtest._arithmetic.moments.class_pairs import ClassPairs
from mtest._arithmetic.moments.contrast import Contrast, coefficients_of
from mtest._arithmetic.t_statistic import TStatistic
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import Columns
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.sparse import Block, columns_of
from mtest._primitives.tiles import OnePassTile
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
        self._estimator = estimator = model.estimator(columns, design, rule)
        self._tests: list[_Test] = []
        for coefficients in coefficients_of(design):
            stop_if_asked()
            self._tests.append(_Test(coefficients, model, estimator, rule))
        self.observed = ObservedStatistics.interleave([test.observed for test in self._tests])
        #: What evaluates the draws.
        self._resampled = estimator
        if design.buckets is not None:
            self._resampled = model.estimator(columns, design.in_buckets, rule)
        self._pairs = self._as_pairs(model, rule)

    def _as_pairs(self, model: ClassModel, rule: NullRule) -> ClassPairs | None:
        if rule.imposed or rule.parametric or self._estimator.shares_units:
            return None
        weights = [test.contrast.weights for test in self._tests]
        if not ClassPairs.pay_off(weights, len(self.columns.scale)):
            return None
        return ClassPairs(weights, [test.statistic.quotient for test in self._tests], model.pooled)

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        if self._pairs is None:
            return self._fill_each(draws, out)
        self._pairs.write(self._resampled(draws), out)
        count = len(self._tests)
        has_thin = self.observed.thin.reshape(-1, count).any(axis=0)
        for number in np.flatnonzero(has_thin):
            self._tests[number].statistic.stand_in(draws, out[:, number::count])
        return None

    def _fill_each(self, draws: Draws, out: Array) -> Array | None:
        # Made on demand, since a tile of thin columns never needs them.
        estimates = cache(partial(self._resampled, draws))
        doubts = []
        for number, test in enumerate(self._tests):
            doubtful = test.write(estimates, draws, out[:, number :: len(self._tests)])
            if doubtful is not None:
                doubts.append(doubtful)
        return reduce(np.logical_or, doubts) if doubts else None

    def guide(self, multipliers: Array, out: Array) -> None:
        for number, test in enumerate(self._tests):
            test.statistic.guide(multipliers, out[:, number :: len(self._tests)])

    def _null_data(self, columns: Array) -> Array:
        return self._estimator.null_data(columns)


class _Test:
    """One contrast with its t statistic."""

    def __init__(
        self, coefficients: Array, model: ClassModel, estimator: ClassEstimator, rule: NullRule
    ) -> None:
        design = estimator.design
        self.contrast = contrast = Contrast(
            coefficients, estimator, rule, pooled=model.pooled, slopes=model.slopes
        )
        compares = design.target is not None or design.pairs is not None
        form = estimator.linear_form(contrast.weights, compares=compares)
        n_rows = np.count_nonzero(form.weight, axis=0)
        self.statistic = TStatistic(
            contrast.effect,
            form,
            rule,
            scale=contrast.scale,
            df=contrast.df,
            support=contrast.support,
            testable=estimator.columns.varies & (n_rows > 1 + 2 * model.slopes),
            n_rows=n_rows,
            compared=contrast.compared,
            null=contrast.null,
        )
        self.observed = contrast.describe(self.statistic.observed)
        if not rule.restudentize:
            # It is the variance that multipliers really produce, which is never pooled.
            self.statistic.variance = estimator.uncorrected.variance_of(contrast.weights)[0]

    def write(
        self, estimates: Callable[[], ClassEstimates], draws: Draws, out: Array
    ) -> Array | None:
        return self.statistic.write(lambda: self.contrast.effect_in(estimates()), draws, out)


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
