"""A lift: (added - base) / |base|, where the base is what a contrast subtracts.

The lift is L exactly if added - base - L * |base| is zero. That is a difference between the
classes, and is tested as one. So the test of no lift is the test of no difference, whichever class
is the base.

Let the contrast have the coefficients b_k, and write b_k(L) for them with the negative ones
multiplied by 1 + L, or by 1 - L if the base is negative. With the classes' estimates m_k,

    the null hypothesis of a lift L_0 is     sum_k b_k(L_0) m_k = 0,
    the estimated lift L has the variance    var(sum_k b_k(L) m_k) / base^2.

The second line is the delta method. Every array has an entry for each column.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.columns import NOISE
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.moments.class_estimates import ClassSummary, Weights

_ZERO = 10 * NOISE


class Lift:
    """One contrast as a lift. `difference` and `base` are in the estimator's own units."""

    def __init__(
        self, weights: Weights, estimator: ClassSummary, difference: Array, base: Array
    ) -> None:
        self._weights, self._estimator, nulls = weights, estimator, estimator.design.nulls
        self._base = np.where(abs(base) < _ZERO, 0.0, base)
        self._null = np.zeros(len(base)) if nulls is None else nulls
        self._lift = np.where(abs(base + difference) < _ZERO, -base, difference) / abs(self._base)
        #: The difference under the null hypothesis, and the weights that then add up to zero.
        self.margin = self._null * abs(self._base)
        self.null_weights = weights if nulls is None else self._weights_at(nulls)

    def _weights_at(self, lift: Array) -> Weights:
        """Return b_k(L)."""
        on_base = 1 + np.where(self._base < 0, -lift, lift)
        return {k: b * on_base if np.less(b, 0) else b for k, b in self._weights.items()}

    def scale(self, permuted: bool) -> Array:
        """Return what makes a difference a share, for a statistic that is not studentized.

        It is a share of the classes together, so that it does not matter which is the base.
        """
        estimator, classes = self._estimator, list(self._weights)
        counts = [estimator.observed.classes[k].n_units[0] for k in classes]
        values = estimator.centres[classes] + estimator.offset
        # Classes of opposite signs must not cancel, unless every arrangement needs the same scale.
        values = values if permuted else abs(values)
        size = abs(sum(n * value for n, value in zip(counts, values, strict=True)) / sum(counts))
        return 1 / np.where(size > _ZERO, size, 1.0)

    def describe(
        self, tested: ObservedStatistics, variance_of: Callable[[Weights], Array], scale: Array
    ) -> ObservedStatistics:
        """Put the lift in the place of the difference that was `tested`, in units of `scale`."""
        estimator, lift, size = self._estimator, self._lift, abs(self._base)
        slopes = {k: b / size for k, b in self._weights_at(lift).items()}
        errors = np.sqrt(variance_of(slopes)[0])
        guarded = np.asarray(tested.thin) | np.asarray(tested.short_tail)
        errors = np.where(guarded, np.maximum(errors, tested.errors / scale / size), errors)
        spread = np.asarray(tested.errors)
        # A statistic that is not studentized has a standard error other than 1.
        per_unit = errors * np.where(spread > 0, tested.divisors / spread, 1.0)
        stratified = tested.design_errors is not None
        return replace(
            tested,
            estimates=lift,
            effects=np.where(np.isinf(lift), np.nan, lift - self._null)[None],
            errors=errors,
            design_errors=estimator.design_errors(slopes) if stratified else None,
            lifts=np.array([self._null, per_unit, estimator.never_negative & (self._base >= 0)]),
            profiles=None,
        )
