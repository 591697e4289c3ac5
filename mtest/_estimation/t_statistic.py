"""From a signed estimate and its variance to a statistic, in the sample and in any resample."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtest._estimation.columns import NOISE
from mtest._estimation.dependence import Guide
from mtest._estimation.design_errors import design_errors
from mtest._estimation.draws import Draws, Guard, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.thin.rule import ThinRule
from mtest._estimation.thin.short_tail import with_short_tail
from mtest._typing import Array

#: A resample's variance comes from one pass, so this share of the full sample's is zero.
LOST_VARIANCE = 1e-10
#: Below this share of the squares that it is left over from, a variance has too few good digits
#: to tell a tie with the observed statistic.
CANCELLED_VARIANCE = 1e-4


class Effect(NamedTuple):
    """An estimate less its centre, with a row for each resample."""

    value: Array
    variance: Array
    #: The squares that `variance` is left over from. Only an imposed null needs them.
    squares: Array | float = 0.0


class TStatistic:
    """One hypothesis in each of some columns. `effect` is in units of `scale`."""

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
        exact = effect.variance[0] * design.n_rows < NOISE**2
        #: What stands in where a resample has no variance of its own.
        self.variance = np.where(exact, 0.0, effect.variance[0])
        tested = testable & np.isfinite(self.variance) & ~(exact & (abs(value) < 10 * NOISE))
        error = np.sqrt(self.variance)
        pivots, effects = np.where(tested, value / error, np.nan), value * scale
        plain = ObservedStatistics(
            pivots if rule.studentize else np.where(tested, effects * root_n, np.nan),
            estimates=effects + null,
            divisors=error * scale if rule.studentize else np.full(len(value), 1 / root_n),
            pivots=pivots,
            df=np.where(exact, 1.0, df),
            effects=effects[None],
            errors=error * scale,
            support=np.broadcast_to(support, value.shape),
            effective_units=form.effective_units(),
            n_rows=np.broadcast_to(n_rows, value.shape),
            compared=compared,
        )
        self._thin = ThinRule(plain, value, null / scale, self.variance, form, rule, scale)
        self.observed = with_short_tail(self._thin.observed, value, form, rule)
        if rule.guard is not Guard.OFF and (errors := design_errors(form)) is not None:
            self.observed = replace(self.observed, design_errors=errors * scale)
        self._rule, self._value = rule, value
        self._guided = rule.guided(np.asarray(self.observed.thin))
        self._guide = Guide(form, self._guided) if len(self._guided) else None
        self._multiplier = scale * root_n * np.sqrt(rule.fraction)
        # With no residuals, a centred resample is all rounding noise.
        self._silent = np.flatnonzero(~tested | (exact & (not rule.imposed)) | self._thin.replaced)

    def write(self, effect: Callable[[], Effect], draws: Draws, out: Array) -> Array | None:
        """Write null statistics, and return the entries that are in doubt, if any."""
        doubtful = self._divide(effect(), out) if len(self._silent) < out.shape[1] else None
        out[:, self._silent] = 0.0
        self._thin.stand_in(draws, out)
        return doubtful

    def guide(self, multipliers: Array, out: Array) -> None:
        if self._guide:
            out[:, self._guided] = self._guide(multipliers)

    def _divide(self, effect: Effect, out: Array) -> Array | None:
        rule, (value, variance, squares), doubtful = self._rule, effect, None
        if not (rule.imposed or rule.centred):
            value += self._value
        if rule.inflation != 1:
            value *= rule.inflation
        if not rule.studentize:
            np.multiply(np.nan_to_num(value, copy=False), self._multiplier, out=out)
        elif not rule.restudentize:
            np.divide(value, np.sqrt(self.variance), out=out)
        else:
            variance[:, self._silent] = np.inf
            floor = CANCELLED_VARIANCE * squares if rule.imposed else LOST_VARIANCE * self.variance
            # The first test settles most batches in half the time.
            if not variance.min() > np.max(floor) and not (usable := variance > floor).all():
                doubtful = self._mend(value, variance, usable)
            np.divide(value, np.sqrt(variance, out=variance), out=out)
        return doubtful

    def _mend(self, value: Array, variance: Array, usable: Array) -> Array | None:
        """Give an undefined estimate the statistic 0, and a lost variance the sample's."""
        rows, columns = lost = np.nonzero(~usable)
        undefined = ~np.isfinite(value[lost]) | (self._rule.imposed & np.isnan(variance[lost]))
        value[rows[undefined], columns[undefined]] = 0.0
        variance[lost] = np.where(undefined, 1.0, self.variance[columns])
        usable[lost] = undefined
        return ~usable if self._rule.imposed else None
