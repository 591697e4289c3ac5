"""From a signed estimate and its variance to a statistic, in the sample and in any resample.

For each of s columns, the *effect* e is the estimate less its null value, and V is its variance.

    pivot       e / sqrt(V)
    statistic   the pivot, or without studentizing e sqrt(n), in the data's units

The safeguards may amend both, and `Quotient` makes the draws. A *perfect fit* is an estimate whose
V is only rounding noise. If its effect is noise too, the hypothesis is left out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mtest._arithmetic.dependence import Guide
from mtest._arithmetic.design_errors import design_errors
from mtest._arithmetic.quotient import Effect, Quotient
from mtest._common.typing import Array
from mtest._primitives.columns import NOISE
from mtest._primitives.draws import Draws, Guard, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.linear_form import LinearForm
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import TStatistics


class TStatistic:
    """One hypothesis in each of some columns.

    `effect` holds e and V as (1, s), in units of `scale`. `null` and `compared` are in the data's
    units. The other arguments are passed on to `ObservedStatistics`, which describes them.
    """

    def __init__(
        self,
        effect: Effect,
        form: LinearForm,
        rule: NullRule,
        *,
        scale: Array,
        df: Array | float,
        support: Array | float,
        testable: Array,
        n_rows: Array | int,
        compared: Array | None = None,
        null: Array | None = None,
    ) -> None:
        design, value = form.design, effect.value[0]
        if null is None:
            null = np.zeros(1) if design.nulls is None else design.nulls
        root_n = np.sqrt(design.n_rows)
        perfect_fit = effect.variance[0] * design.n_rows < NOISE**2
        #: What stands in where a resample has no variance of its own.
        self.variance = np.where(perfect_fit, 0.0, effect.variance[0])
        tested = testable & np.isfinite(self.variance) & ~(perfect_fit & (abs(value) < 10 * NOISE))
        error = np.sqrt(self.variance)
        pivots = np.where(tested, value / error, np.nan)
        effects = value * scale
        ordinary = ObservedStatistics(
            pivots if rule.studentize else np.where(tested, effects * root_n, np.nan),
            estimates=effects + null,
            divisors=error * scale if rule.studentize else np.full(len(value), 1 / root_n),
            pivots=pivots,
            df=np.where(perfect_fit, 1.0, df),
            effects=effects[None],
            errors=error * scale,
            support=np.broadcast_to(support, value.shape),
            effective_units=form.effective_units(),
            n_rows=np.broadcast_to(n_rows, value.shape),
            compared=compared,
        )
        amended = guarded(
            TStatistics(ordinary, rule, form, value, null / scale, self.variance, scale)
        )
        self.observed, self._stand_ins = amended.observed, amended.stand_ins
        self._steadying = amended.steadying
        if rule.guard is not Guard.OFF and (errors := design_errors(form)) is not None:
            self.observed = replace(self.observed, design_errors=errors * scale)
        self._rule = rule
        self._value = value
        self._guided = rule.guided(self.observed.thin)
        self._guide = Guide(form, self._guided) if len(self._guided) else None
        self._multiplier = scale * root_n * np.sqrt(rule.fraction)
        # With no residuals, a centred resample is all rounding noise.
        only_noise = perfect_fit & (not rule.imposed)
        #: The columns whose resampled draws are set to 0.
        self._silent = ~tested | only_noise
        if self._stand_ins:
            self._silent[self._stand_ins.replaced] = True

    @cached_property
    def quotient(self) -> Quotient:
        """It is made on first use, since a tile may first replace `variance`."""
        multiplier = np.broadcast_to(self._multiplier, self._value.shape)
        return Quotient(
            self._rule, self._value, self.variance, multiplier, self._silent, self._steadying
        )

    def write(self, effect: Callable[[], Effect], draws: Draws, out: Array) -> Array | None:
        """Write null statistics, and return the entries that are in doubt, if any."""
        doubtful = None
        if self._silent.all():
            out[:] = 0.0
        else:
            doubtful = self.quotient.write(effect(), out)
        self.stand_in(draws, out)
        return doubtful

    def stand_in(self, draws: Draws, out: Array) -> None:
        """Put the normal draws of thin columns in their places."""
        if self._stand_ins:
            self._stand_ins.write(draws, out)

    def guide(self, multipliers: Array, out: Array) -> None:
        if self._guide:
            out[:, self._guided] = self._guide(multipliers)
