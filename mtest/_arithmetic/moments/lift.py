"""A lift: (added - base) / |base|, where the base is what a contrast subtracts.

The lift is L exactly if added - base - L * |base| is zero. That is a difference between the
classes, and is tested as one. So the test of no lift is the test of no difference, whichever class
is the base.

Let the contrast have the coefficients b_k, and write b_k(L) for them with the negative ones
multiplied by 1 + L, or by 1 - L if the base is negative. With the classes' estimates m_k,

    the null hypothesis of a lift L_0 is     sum_k b_k(L_0) m_k = 0,
    the estimated lift L has the variance    var(sum_k b_k(L) m_k) / base^2.

The second line is the delta method. Every array has an entry for each column.

**Intervals** agree with the test of that difference.

An outcome that is never negative is worked on the scale of log(1 + lift), and any other on that of
the lift itself. There the estimate has the delta method's error s0, and the test's statistic T
implies the error s1 = |estimate - null value| / |T|. Towards the null value, the error moves in a
straight line from s0 to s1, and stays s1 beyond. So an end reaches the null value exactly when the
critical value reaches T. Away from it the error is s0; on the lift's own scale it follows that line
if it rises, as Fieller's error does for an uncertain base.

With the critical value c, and G as the gap between the estimate and the null value, the error at a
distance d towards the null value is s0 - (s0 - s1) d / G. An end lies where d is c times the error:

    f = c (s0 - s1) / G

    towards the null value   d = c s0 / (1 + f) if c < |T|, and otherwise c s1
    away from it             d = c s0 / (1 - f) on the lift's own scale if f > 0, and otherwise c s0

From f = 1 on, that last end is infinite.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtest._arithmetic.moments.class_estimates import ClassSummary, Weights
from mtest._common.typing import Array
from mtest._primitives.columns import NOISE
from mtest._primitives.family import ObservedStatistics
from mtest._safeguards.missing_tail import lacks_tail

_ZERO = 10 * NOISE
#: Below this statistic, the distance to the null value has too few digits to give an error.
_TINY = 1e-6
#: A statistic this close to the critical value ties with it, and is not rejected.
_TIE = 1e-9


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
        guarded = tested.thin | lacks_tail(tested)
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
            record=replace(tested.record, profiles=None),
        )


def lift_ends(observed: ObservedStatistics, critical: Array | float) -> Array:
    """Return the lower and the upper ends, as (2, hypotheses)."""
    assert observed.lifts is not None and observed.estimates is not None
    lift = observed.estimates
    null, error, never_negative = observed.lifts
    strength = abs(observed.statistics)
    logarithmic = (never_negative > 0) & (null > -1)
    with np.errstate(all="ignore"):
        scaled_lift, scaled_null = np.where(logarithmic, np.log1p([lift, null]), [lift, null])
        gap = abs(scaled_null - scaled_lift)
        delta_error = error / np.where(logarithmic, 1 + lift, 1)  # s0
        implied_error = np.where(strength > _TINY, gap / strength, delta_error)  # s1
        delta_error = np.where(observed.thin, np.maximum(delta_error, implied_error), delta_error)

        fall = np.where(strength > _TINY, critical * (delta_error - implied_error) / gap, 0.0)  # f
        toward = critical * np.where(critical < strength, delta_error / (1 + fall), implied_error)
        away = critical * delta_error / np.where(logarithmic, 1, (1 - fall).clip(0, 1))
        ends = scaled_lift + np.where(scaled_null < scaled_lift, [-toward, away], [-away, toward])
        ends = np.where(logarithmic, np.expm1(ends), ends)

        # A class of zeros has no logarithm. Its share of the other grows with the critical value.
        critical_share = critical / strength
        lowest = np.full(len(lift), -1.0)
        ends = np.where(logarithmic & (lift == -1), [lowest, (1 + null) * critical_share - 1], ends)
        ends = np.where(logarithmic & np.isinf(lift), [(1 + null) / critical_share - 1, lift], ends)

        tied = abs(critical_share - 1) < _TIE
        ends = np.where(tied, [np.minimum(ends[0], null), np.maximum(ends[1], null)], ends)
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
