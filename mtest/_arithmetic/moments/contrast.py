"""One contrast of the classes' estimates: its value, its variance and its degrees of freedom.

Let m_k be the estimate of class k, v_k its variance, n_k its number of units, and c_k its
coefficient in the contrast. One sample is a single class with c = 1. Then

    effect = sum_k c_k m_k - margin,        variance = sum_k c_k^2 v_k,

to which `ClassEstimates.variance_of` adds the covariances if a cluster holds several classes. The
degrees of freedom are Welch's,

    df = variance^2 / sum_k (c_k^2 v_k)^2 / (n_k - 1).

They are those of the pooled variance if the classes share one. For one sample, or for classes that
share clusters, they are the largest n_k less 1, and less the slopes fitted to independent rows.

Arrays have the shape (columns,), or (resamples, columns) where they belong to some draws.
"""

from functools import partial

import numpy as np

from mtest._arithmetic.moments.class_estimates import (
    ClassEstimates,
    ClassSummary,
    Weights,
    weighted_sum,
)
from mtest._arithmetic.moments.lift import Lift
from mtest._arithmetic.quotient import Effect
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import NullRule
from mtest._primitives.family import ObservedStatistics


def coefficients_of(design: Design) -> Array:
    """Return c, of shape (contrasts, classes)."""
    return np.ones((1, 1)) if design.contrasts is None else design.contrasts.weights


class Contrast:
    """One weighted sum of the classes' estimates, or that as a lift.

    `pooled` says that the classes share one variance, and `slopes` how many degrees of freedom
    independent rows lose beyond the first.
    """

    def __init__(
        self,
        coefficients: Array,
        summary: ClassSummary,
        rule: NullRule,
        *,
        pooled: bool = False,
        slopes: int = 0,
    ) -> None:
        design, observed = summary.design, summary.observed
        self._observed, self._pooled = observed, pooled
        #: The coefficients that are not zero, by class.
        self.weights: Weights = {int(k): coefficients[k] for k in np.flatnonzero(coefficients)}
        #: What turns the effect into the data's units.
        self.scale = summary.unit
        #: The added classes' value, the subtracted classes' value, and the latter's error.
        self.compared: Array | None = None
        self._lift: Lift | None = None
        margin = np.zeros(1) if design.nulls is None else design.nulls / self.scale
        value = _combine(self.weights, summary.centres)
        subtracted: Weights = {int(k): -coefficients[k] for k in np.flatnonzero(coefficients < 0)}
        if subtracted:
            total_weight = -coefficients[coefficients < 0].sum()
            base = _combine(subtracted, summary.centres) + total_weight * summary.offset
            base_error = np.sqrt(observed.variance_of(subtracted)[0])
            self.compared = np.array([base + value, base, base_error]) * self.scale / total_weight
        else:  # in a difference the offset cancels
            value = value + summary.offset
        if design.relative:
            self._lift = Lift(self.weights, summary, value, base)
            self.weights, margin = self._lift.null_weights, self._lift.margin
            if not rule.studentize:
                self.scale = self._lift.scale(rule.imposed)
        self.effect = Effect((value - margin)[None], self._variance(observed, self.weights))
        #: The value under the null hypothesis, in the data's units.
        self.null = margin * self.scale
        self.df = self._degrees_of_freedom(slopes if design.groups is None else 0)
        #: The units in the smallest of the classes.
        self.support = np.min([observed.classes[k].n_units[0] for k in self.weights], axis=0)

    def describe(self, tested: ObservedStatistics) -> ObservedStatistics:
        """Return what is reported, given the test of the effect. A lift takes its place."""
        if self._lift is None:
            return tested
        return self._lift.describe(tested, partial(self._variance, self._observed), self.scale)

    def effect_in(self, estimates: ClassEstimates) -> Effect:
        """Return the contrast in a batch of resamples."""
        classes, weights = estimates.classes, self.weights
        value = weighted_sum((weight, classes[k].value) for k, weight in weights.items())
        squares = sum(weight**2 * classes[k].squares for k, weight in weights.items())
        return Effect(value, self._variance(estimates, weights), squares)

    def _variance(self, estimates: ClassEstimates, weights: Weights) -> Array:
        if not self._pooled:
            return estimates.variance_of(weights)
        parts = ((weight**2, estimates.pooled_variance(k)) for k, weight in weights.items())
        return weighted_sum(parts)

    def _degrees_of_freedom(self, slopes: int) -> Array:
        if self._pooled:
            return self._observed.pooled_df[0]
        classes = self._observed.classes
        sizes = [classes[k].n_units[0] for k in self.weights]
        if self._observed.shared or len(sizes) == 1:
            return np.max(sizes, axis=0) - (1 + slopes)
        parts = [weight**2 * classes[k].variance[0] for k, weight in self.weights.items()]
        total = sum(parts)
        terms = [(part / total) ** 2 / (size - 1) for part, size in zip(parts, sizes, strict=True)]
        return 1 / np.sum(terms, axis=0)


def _combine(weights: Weights, by_class: Array) -> Array:
    return weighted_sum((weight, by_class[k]) for k, weight in weights.items())
