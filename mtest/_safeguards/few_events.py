"""Thin columns: too few values off the commonest one for a robust standard error to be trusted.

A class that happens to hold no event looks as if it were known exactly, and so does a perfect fit.
Such an estimate is also measured against its error under no effect, which is never that small, and
its draws are normal. `measures.thin` finds the columns.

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

In a thin column of Welch's F, each class's variance is at least that under no effect. The statistic
is F as if those were known, and its draws are the same of normal means with those variances.
"""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.columns import NOISE
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import RARE
from mtest._safeguards.measures.no_effect import under_no_effect
from mtest._safeguards.measures.stand_ins import NormalDraws, StandIns
from mtest._safeguards.measures.thin import find_thin
from mtest._safeguards.subjects import FStatistics, TStatistics

_PROFILE_ROWS = 5


def _amend_t(t: TStatistics) -> Array | None:
    observed, form, rule, value, scale = t.observed, t.form, t.rule, t.value, t.scale
    n_columns = len(value)
    from_no_effect = value + t.null if form.compares else np.zeros(n_columns)
    perfect_fit = t.variance == 0

    variance_at_null = t.variance.copy()
    df = np.array(observed.df)
    profiles = np.full((_PROFILE_ROWS, n_columns), np.nan)
    thin, thin_pivots, unseen_amounts, rare = np.zeros((4, n_columns), dtype=bool)
    varied_amounts = np.zeros((2, n_columns), dtype=bool)
    scores = []
    for columns, model, is_thin, pivot_is_thin in find_thin(
        form, ~np.isnan(observed.statistics), perfect_fit, rule.guard
    ):
        rare[columns] = model.share >= RARE
        if not pivot_is_thin.any():
            continue
        thin[columns] = is_thin
        thin_pivots[columns] = pivot_is_thin
        df[columns] = np.where(pivot_is_thin, model.n_units - 1, df[columns])

        no_effect = model.variance(from_no_effect[columns], perfect_fit[columns])
        least = np.maximum(t.variance[columns], no_effect)
        profile = profile_of(from_no_effect[columns], least, model.growth())
        profiles[:, columns] = profile * scale[columns]
        step_to_null = -value[columns]
        variance_at_null[columns] = variance = variance_at(step_to_null, profile)

        null_needs_more_events = variance > (1 + NOISE**0.5) * profile[0] ** 2
        may_lack_amounts = model.may_lack_amounts(step_to_null, scale[columns])
        unseen_amounts[columns] = pivot_is_thin & null_needs_more_events & may_lack_amounts
        either_way = model.may_lack_amounts(np.array([[-1], [1]]), scale[columns])
        varied_amounts[:, columns] = pivot_is_thin & rare[columns] & either_way
        scores.append(model.scores(is_thin))

    t.note(thin=thin, thin_pivots=thin_pivots, rare=rare)
    if not thin_pivots.any():
        return None
    pivots = np.where(thin_pivots, value / np.sqrt(variance_at_null), np.asarray(observed.pivots))
    errors = np.sqrt(np.where(thin, variance_at_null, t.variance)) * scale
    thin_and_studentized = thin & rule.studentize
    t.observed = replace(
        t.observed,
        statistics=np.where(thin_and_studentized, pivots, observed.statistics),
        divisors=errors if rule.studentize else observed.divisors,
        pivots=pivots,
        df=df,
        errors=errors,
    )
    t.note(unseen_amounts=unseen_amounts, profiles=np.where(thin_and_studentized, profiles, np.nan))
    if varied_amounts.any():
        t.note(varied_amounts=varied_amounts)
    if thin.any():
        normals = NormalDraws(form, scores)
        # Unstudentized draws are sqrt(n) times an error.
        spread = 1.0 if rule.studentize else errors[thin] * np.sqrt(form.design.n_rows)
        # Only a column's resampled draws show how small amounts and a small error go together.
        keep_larger = unseen_amounts[thin] | rule.hidden_dependence
        t.stand_ins = StandIns(
            np.flatnonzero(thin), lambda draws: normals(draws) * spread, keep_larger
        )
    return np.array([thin, thin_pivots])


def _amend_f(f: FStatistics) -> Array | None:
    ordinary, df = f.observed.statistics, np.array(f.observed.df)
    thin, thin_pivots = np.zeros((2, len(ordinary)), dtype=bool)
    for form in f.forms:
        for columns, _, is_thin, pivot_is_thin in find_thin(
            form, ~np.isnan(ordinary), np.isinf(ordinary), f.rule.guard
        ):
            thin[columns] |= is_thin
            thin_pivots[columns] |= pivot_is_thin
    f.note(thin=thin, thin_pivots=thin_pivots)
    if not thin_pivots.any():
        return None

    f.raised = variances = f.variances.copy()
    for form, of_class in zip(f.forms, variances[:, 0], strict=True):
        for columns, model in under_no_effect(form, thin_pivots):
            of_class[columns] = np.maximum(of_class[columns], model.variance(model.estimate()))
            df[columns] = model.n_units - 1
    pivots = np.where(thin_pivots, f.f_if_known(variances), ordinary)
    statistics = np.where(thin, pivots, ordinary)
    f.observed = replace(f.observed, statistics=statistics, pivots=pivots, df=df)
    if thin.any():
        f.draw_normally(thin, variances)
    return np.array([thin, thin_pivots])


def profile_of(from_no_effect: Array, variance: Array, growth: Array) -> Array:
    """Return the profiles of estimates that lie so far above no effect, given V0 and g."""
    reach = np.array([from_no_effect, -from_no_effect]).clip(0)
    # |d| / sqrt(V(d)) keeps rising with |d| as long as g <= 2 V0 / R. So an interval has no gaps.
    return np.vstack([np.sqrt(variance), reach, np.minimum(growth, 2 * variance / reach)])


def variance_at(step: Array, profile: Array) -> Array:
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


SAFEGUARD = Safeguard(
    "few events",
    "The outcome has rare events, many ties or a perfect fit, so its usual standard error cannot "
    "be trusted. It was also judged by its standard error under no effect, against a normal "
    "distribution.",
    {TStatistics: _amend_t, FStatistics: _amend_f},
)
