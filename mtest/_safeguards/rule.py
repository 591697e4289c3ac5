"""The rule for a thin estimate: its variance at every true value, and its draws.

The variance of a count depends on the true rate. So a thin estimate e has a variance for each value
that the truth might have, as in Wilson's interval. If the truth lies a *step* d above e,

    V(d) = V0 + g max(|d| - R, 0).

    V0   the larger of the robust variance and that under no effect (`NoEffect.variance`)
    R    the *reach*: how far away no effect is, or 0 if it lies in the other direction
    g    the *growth*: what each further unit of d adds, since it would take more events

R and g each have one value for steps down and one for steps up. For one sample, no value of the
mean stands for no effect, and R is 0 both ways. The statistic against a null value is

    t = (e - null) / sqrt(V(null - e)),

and an interval ends at the steps where |d| / sqrt(V(d)) reaches the critical value.

The *profiles* of s columns hold all that defines V, as (5, s). Their rows are sqrt(V0), R down,
R up, g down and g up. All five are in the units of the estimate, so one factor rescales them.
"""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.columns import NOISE
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.linear_form import LinearForm
from mtest._safeguards.detection import find_thin
from mtest._safeguards.no_effect import NoEffect
from mtest._safeguards.stand_ins import NormalDraws, stand_in

#: The share of the commonest value from which the others are rare events.
RARE = 0.75
_PROFILE_ROWS = 5


class ThinRule:
    """Amends what was `observed` of s columns.

    Parameters
    ----------
    observed : ObservedStatistics
        The ordinary results, in the data's units.
    value : array of shape (s,)
        The estimate less its `null` value. Both are in units of `scale`.
    robust : array of shape (s,)
        The ordinary variance, in units of `scale` squared. It is 0 for a perfect fit.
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
        n_columns = len(value)
        from_no_effect = value + null if form.compares else np.zeros(n_columns)
        tested = ~np.isnan(observed.statistics)
        perfect_fit = robust == 0

        variance_at_null = robust.copy()
        df = np.array(observed.df)
        profiles = np.full((_PROFILE_ROWS, n_columns), np.nan)
        thin, thin_pivots, unseen_amounts, rare = np.zeros((4, n_columns), dtype=bool)
        scores = []
        for columns, model, is_thin, pivot_is_thin in find_thin(
            form, tested, perfect_fit, rule.guard
        ):
            rare[columns] = model.share >= RARE
            if not pivot_is_thin.any():
                continue
            thin[columns] = is_thin
            thin_pivots[columns] = pivot_is_thin
            df[columns] = np.where(pivot_is_thin, model.n_units - 1, df[columns])

            profile = _profile(
                model, from_no_effect[columns], robust[columns], perfect_fit[columns]
            )
            profiles[:, columns] = profile * scale[columns]
            step_to_null = -value[columns]
            variance = _variance_at(step_to_null, profile)
            variance_at_null[columns] = variance

            null_needs_more_events = variance > (1 + NOISE**0.5) * profile[0] ** 2
            may_lack_amounts = model.may_lack_amounts(step_to_null, scale[columns])
            unseen_amounts[columns] = pivot_is_thin & null_needs_more_events & may_lack_amounts
            scores.append(model.scores(is_thin))

        pivots = np.where(
            thin_pivots, value / np.sqrt(variance_at_null), np.asarray(observed.pivots)
        )
        errors = np.sqrt(np.where(thin, variance_at_null, robust)) * scale
        thin_and_studentized = thin & rule.studentize
        self.observed = replace(
            observed,
            statistics=np.where(thin_and_studentized, pivots, observed.statistics),
            divisors=errors if rule.studentize else observed.divisors,
            pivots=pivots,
            df=df,
            errors=errors,
            thin=thin,
            thin_pivots=thin_pivots,
            rare=rare,
            unseen_amounts=unseen_amounts,
            profiles=np.where(thin_and_studentized, profiles, np.nan),
        )

        # Only a column's resampled draws show how small amounts and a small error go together.
        keeps_larger_draws = unseen_amounts | rule.hidden_dependence
        #: The columns whose resampled draws are never used.
        self.replaced = thin & ~keeps_larger_draws
        self._thin_columns = np.flatnonzero(thin)
        self._keeps_larger_draws = keeps_larger_draws[thin]
        #: The standard deviation of the stand-ins. Unstudentized draws are sqrt(n) times an error.
        self._spread = 1.0 if rule.studentize else errors[thin] * np.sqrt(form.design.n_rows)
        self._normal_draws = NormalDraws(form, scores) if thin.any() else None

    def stand_in(self, draws: Draws, out: Array) -> None:
        """Put normal draws in the thin columns of `out`, which is (resamples, s)."""
        if self._normal_draws:
            normals = self._normal_draws(draws) * self._spread
            stand_in(normals, self._thin_columns, out, self._keeps_larger_draws)


def without_thin(observed: ObservedStatistics, rare: Array) -> ObservedStatistics:
    """Add what the rule reports of columns to which it does not apply."""
    thin, thin_pivots, unseen_amounts = np.zeros((3, len(rare)), dtype=bool)
    return replace(
        observed,
        thin=thin,
        thin_pivots=thin_pivots,
        rare=rare,
        unseen_amounts=unseen_amounts,
        profiles=np.full((_PROFILE_ROWS, len(rare)), np.nan),
    )


def _profile(model: NoEffect, from_no_effect: Array, robust: Array, perfect_fit: Array) -> Array:
    """Return the profiles, as (5, columns), of estimates that lie so far above no effect."""
    variance = np.maximum(robust, model.variance(from_no_effect, perfect_fit))
    reach = np.array([from_no_effect, -from_no_effect]).clip(0)
    # |d| / sqrt(V(d)) keeps rising with |d| as long as g <= 2 V0 / R. So an interval has no gaps.
    growth = np.minimum(model.growth(), 2 * variance / reach)
    return np.vstack([np.sqrt(variance), reach, growth])


def _variance_at(step: Array, profile: Array) -> Array:
    """Return V(d): the variance if the truth were `step` above the estimate."""
    error, reach_down, reach_up, growth_down, growth_up = profile
    is_up = step > 0
    reach = np.where(is_up, reach_up, reach_down)
    growth = np.where(is_up, growth_up, growth_down)
    return error**2 + growth * (abs(step) - reach).clip(0)


def thin_margins(profiles: Array, critical: Array | float) -> Array:
    """Return the steps down and up, as (2, s), at which the statistic reaches the critical value c.

    With d, R and g in units of sqrt(V0), the step is c if that is within the reach. Otherwise it
    is the larger root of d^2 = c^2 (1 + g (d - R)).
    """
    error = profiles[0]
    reach = profiles[1:3] / error
    growth = profiles[3:] / error
    vertex = critical**2 * growth / 2
    larger_root = vertex + np.sqrt(vertex**2 + critical**2 * (1 - growth * reach))
    return error * np.where(critical > reach, larger_root, critical)
