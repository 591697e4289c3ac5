"""The rule for a thin estimate: its variance at every true value, and its draws."""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.columns import NOISE
from mtest._estimation.draws import Draws, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.thin.detection import find_thin
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.thin.no_effect import NoEffect
from mtest._estimation.thin.stand_ins import NormalDraws, stand_in

#: The share of the commonest value from which the others are rare events.
RARE = 0.75


class ThinRule:
    """Amends what was `observed` of some columns.

    `value` is the estimate less its `null` value. Those and `robust` are in units of `scale`.
    """

    def __init__(
        self,
        observed: ObservedStatistics,
        value: Array,
        null: Array | float,
        robust: Array,
        form: LinearForm,
        rule: NullRule,
        scale: Array,
    ) -> None:
        distance, exact, guarded = (value + null) * form.compares, robust == 0, robust.copy()
        df, profiles = np.array(observed.df), np.full((5, len(value)), np.nan)
        thin, skewed, unseen, rare = np.zeros((4, len(value)), dtype=bool)
        scores, tested = [], ~np.isnan(observed.statistics)
        for columns, model, marked, tied in find_thin(form, tested, exact, rule.guard):
            rare[columns] = model.share >= RARE
            if not tied.any():
                continue
            thin[columns], skewed[columns], step = marked, tied, -value[columns]
            profile = _profile(model, distance[columns], robust[columns], exact[columns])
            guarded[columns] = variance = _variance_at(step, profile)
            df[columns] = np.where(tied, model.n_units - 1, df[columns])
            profiles[:, columns] = profile * scale[columns]
            beyond = variance > (1 + NOISE**0.5) * profile[0] ** 2
            unseen[columns] = tied & beyond & model.may_lack_amounts(step, scale[columns])
            scores.append(model.scores(marked))
        pivots = np.where(skewed, value / np.sqrt(guarded), np.asarray(observed.pivots))
        errors = np.sqrt(np.where(thin, guarded, robust)) * scale
        self.observed = replace(
            observed,
            statistics=np.where(thin & rule.studentize, pivots, observed.statistics),
            divisors=errors if rule.studentize else observed.divisors,
            pivots=pivots,
            df=df,
            errors=errors,
            thin=thin,
            thin_pivots=skewed,
            rare=rare,
            unseen_amounts=unseen,
            profiles=np.where(thin & rule.studentize, profiles, np.nan),
        )
        # Only a column's own draws show how small amounts and a small error go together.
        keeps_own = unseen | rule.hidden_dependence
        #: The columns whose own draws are never used.
        self.replaced = thin & ~keeps_own
        self._columns, self._keeps_own = np.flatnonzero(thin), keeps_own[thin]
        self._spread = 1.0 if rule.studentize else errors[thin] * np.sqrt(form.design.n_rows)
        self._draws = NormalDraws(form, scores) if thin.any() else None

    def stand_in(self, draws: Draws, out: Array) -> None:
        if self._draws:
            stand_in(self._draws(draws) * self._spread, self._columns, out, self._keeps_own)


def without_thin(observed: ObservedStatistics, rare: Array) -> ObservedStatistics:
    """Add what the rule reports of columns to which it does not apply."""
    thin, thin_pivots, unseen = np.zeros((3, len(rare)), dtype=bool)
    return replace(
        observed,
        thin=thin,
        thin_pivots=thin_pivots,
        rare=rare,
        unseen_amounts=unseen,
        profiles=np.full((5, len(rare)), np.nan),
    )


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
