"""From a signed estimate and its variance to a statistic, in the sample and in any resample."""

from typing import NamedTuple

import numpy as np

from mtest._estimation.columns import NOISE
from mtest._estimation.draws import Draws, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.thin.no_effect import (
    NoEffect,
    NormalDraws,
    find_thin,
    stand_in,
    under_no_effect,
)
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
    ) -> None:
        design, value = form.design, effect.value[0]
        null, root_n = 0.0 if design.nulls is None else design.nulls, np.sqrt(design.n_rows)
        exact = effect.variance[0] * design.n_rows < NOISE**2
        #: What stands in where a resample has no variance of its own.
        self.variance = np.where(exact, 0.0, effect.variance[0])
        tested = testable & np.isfinite(self.variance) & ~(exact & (abs(value) < 10 * NOISE))
        thin, skewed = find_thin(form, tested, exact, rule.guard)
        df = np.where(exact, 1.0, df)
        guarded, profiles = self.variance.copy(), np.full((5, len(value)), np.nan)
        scores, unseen = [], np.zeros_like(thin)
        for columns, model in under_no_effect(form, skewed):
            distance = (value + null / scale)[columns]
            profile = _profile(model, distance * form.compares, guarded[columns], exact[columns])
            guarded[columns], df[columns] = (
                _variance_at(-value[columns], profile),
                model.n_units - 1,
            )
            profiles[:, columns] = profile * scale[columns]
            beyond = guarded[columns] > (1 + NOISE**0.5) * profile[0] ** 2
            unseen[columns] = beyond & model.may_lack_amounts(-value[columns], scale[columns])
            scores.append(model.scores(thin[columns]))
        if thin.any():
            self._stand_ins = NormalDraws(form, scores)
        error = np.sqrt(np.where(thin, guarded, self.variance))
        statistics = value / error if rule.studentize else value * scale * root_n
        self.observed = ObservedStatistics(
            np.where(tested, statistics, np.nan),
            estimates=value * scale + null,
            divisors=error * scale if rule.studentize else np.full(len(value), 1 / root_n),
            pivots=np.where(tested, value / np.sqrt(guarded), np.nan),
            df=df,
            effects=(value * scale)[None],
            errors=error * scale,
            support=np.broadcast_to(support, value.shape),
            effective_units=form.effective_units(),
            n_rows=np.broadcast_to(n_rows, value.shape),
            compared=compared,
            thin=thin,
            thin_pivots=skewed,
            unseen_amounts=unseen,
            profiles=np.where(thin & rule.studentize, profiles, np.nan),
        )
        self._rule, self._value, self._thin = rule, value, np.flatnonzero(thin)
        self._multiplier = scale * root_n * np.sqrt(rule.fraction)
        self._stand_in_scale = 1.0 if rule.studentize else (error * scale * root_n)[thin]
        # Only a column's own draws show how small amounts and a small error go together.
        keeps_own = thin & (unseen | rule.hidden_dependence)
        self._keeps_own = keeps_own[thin]
        # With no residuals, a centred resample is all rounding noise.
        unused = (exact & (not rule.imposed)) | (thin & ~keeps_own)
        self._silent = np.flatnonzero(~tested | unused)

    def write(self, effect: Effect, draws: Draws, out: Array) -> Array | None:
        """Write null statistics, and return the entries that are in doubt, if any."""
        rule, doubtful = self._rule, None
        value, variance, squares = effect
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
        out[:, self._silent] = 0.0
        if len(self._thin):
            stand_in(
                self._stand_ins(draws) * self._stand_in_scale, self._thin, out, self._keeps_own
            )
        return doubtful

    def _mend(self, value: Array, variance: Array, usable: Array) -> Array | None:
        """Give an undefined estimate the statistic 0, and a lost variance the sample's."""
        rows, columns = lost = np.nonzero(~usable)
        undefined = ~np.isfinite(value[lost]) | (self._rule.imposed & np.isnan(variance[lost]))
        value[rows[undefined], columns[undefined]] = 0.0
        variance[lost] = np.where(undefined, 1.0, self.variance[columns])
        usable[lost] = undefined
        return ~usable if self._rule.imposed else None


def _profile(model: NoEffect, distance: Array, robust: Array, exact: Array) -> Array:
    """Describe a thin estimate's variance at every true value. `distance` is from no effect.

    Between the estimate and no effect it is the larger of their two variances. Beyond them more
    events would be needed, and it rises in step. The rows are that error, the reach of that span
    down and up, and the rise for each unit down and up.
    """
    variance = np.maximum(robust, model.variance(distance, exact))
    reach = np.array([distance, -distance]).clip(0)
    # Capped, so that the statistic keeps rising with the distance and an interval has no gaps.
    return np.vstack([np.sqrt(variance), reach, np.minimum(model.growth(), 2 * variance / reach)])


def _variance_at(step: Array, profile: Array) -> Array:
    """Return the variance if the truth were `step` above the estimate."""
    reach, growth = np.where(step > 0, profile[2::2], profile[1::2])
    return profile[0] ** 2 + growth * (abs(step) - reach).clip(0)


def thin_margins(profiles: Array, critical: Array | float) -> Array:
    """Return the steps down and up at which the statistic reaches the critical value."""
    error, reach, growth = profiles[0], profiles[1:3] / profiles[0], profiles[3:] / profiles[0]
    half = critical**2 * growth / 2
    beyond = half + np.sqrt(half**2 + critical**2 * (1 - growth * reach))
    return error * np.where(critical > reach, beyond, critical)
