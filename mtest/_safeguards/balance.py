"""A few hypotheses whose wild draws set the critical value for all: what `balance="auto"` does.

A column with an outlier has a huge bootstrap t whenever a resample misses that row, and so has a
hypothesis of very few rows in any resample that repeats them. For each hypothesis and each side:

    reach   the mean of the most extreme 1% of its draws
    G       for hypotheses of like size, the upper quartile of their larger reaches; but at least
            1.15 times the reach of Student's t
    scale   the least G of any size, over the larger of its own G and its reach

The draws and the statistic are multiplied by the scale of their side. A sample that lacks its
extreme values has tame draws, so no hypothesis is trusted to be tamer than the G of its like.

Where the bootstrap itself is at fault, no scale helps. So an F of small classes has a *steady*
statistic too, which needs no bootstrap, and so has a correlation that enough rows carry. That takes
the place of the F, or of a correlation whose reach is beyond 1.15 times Student's. The draws become
normal (or chi-square) numbers in the same order.

Always doing this would raise the error rate, since wild columns hide those whose draws are too
tame. So it depends on the *gain*: how many times the critical value at 5% is that of the scaled
draws, or Bonferroni's if that is higher. Up to a gain of 1.5 nothing changes, and from 2 on all
does. In between the results are blended. None of this depends on k, gamma, alpha or the sides.

Draws are (B, s). `reaches` is (2, s), with the upper side first, and so is `scales`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import fdtri, ndtri, stdtrit

from mtest._common.typing import Array
from mtest._primitives.family import ObservedStatistics
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import alike_in_size
from mtest._safeguards.subjects import Correlations, Drawn

#: The share of the draws that make a reach, and their least number. With fewer resamples than
#: `_FEWEST_RESAMPLES`, those would be no tail.
_TAIL, _FEWEST_IN_TAIL, _FEWEST_RESAMPLES = 0.01, 5, 199
#: The mean of a tail is about its quantile at this share of it.
_MEAN_OF_TAIL = 0.4
_ABOVE_STUDENT = 1.15
_LEAST_GAIN, _FULL_GAIN = 1.5, 2.0
#: From this many units on, size makes no draws wild.
_LARGE = 30
#: A score that could never pass this would lose what the bootstrap finds in a small sample.
_LEAST_CEILING = 4.0
#: Beyond this, a t distribution is normal.
_MANY_DF = 1e6
#: What `evened` needs to know of a column: its two scales, and the weight of normal draws.
_TRAITS = [("up", float), ("down", float), ("normal", float)]


def _amend(drawn: Drawn) -> bool:
    observed, df_between = drawn.observed, drawn.df_between
    tested = ~np.isnan(observed.statistics)
    df = np.asarray(observed.df).clip(1, _MANY_DF)
    bonferroni = _quantile(0.05 / tested.sum(), df[tested].max(), df_between, two_sided=True)
    if drawn.n_resamples < _FEWEST_RESAMPLES or drawn.critical_value <= _LEAST_GAIN * bonferroni:
        return False

    count = max(_FEWEST_IN_TAIL, round(_TAIL * drawn.n_resamples))
    tame_reach = partial(_tame_reach, count / drawn.n_resamples, df_between)
    reaches = drawn.reduce_columns(partial(_reaches, count)).T
    steady, replaced = observed.record.steady, np.zeros(len(df), dtype=bool)
    if steady is not None:
        # Small classes that look tame are no more to be trusted than those that do not.
        is_wild = reaches.max(axis=0) > tame_reach(df[tested].max())
        replaced = ~np.isnan(steady) & (is_wild | (df_between is not None))
    scales, left = np.ones(reaches.shape), np.where(replaced, 0.0, reaches)
    scales[:, tested] = _scales(left[:, tested], _sizes(observed)[tested], df[tested], tame_reach)
    # The far end of a replaced hypothesis's interval still rests on its own draws.
    normal_reach = tame_reach(_MANY_DF) / _ABOVE_STUDENT**2
    scales = np.where(replaced, normal_reach / reaches.clip(normal_reach), scales)

    traits = np.zeros(len(df), dtype=_TRAITS)
    traits["up"], traits["down"] = scales
    gain = drawn.critical_value / max(drawn.critical_value_under(_scaled, traits), bonferroni)
    if gain <= _LEAST_GAIN:
        return False
    weight = min(1.0, np.log(gain / _LEAST_GAIN) / np.log(_FULL_GAIN / _LEAST_GAIN))
    scales = 1 - weight + weight * scales
    traits["up"], traits["down"] = np.where(replaced, 1 - weight, scales)
    traits["normal"] = weight * replaced

    if steady is not None:
        own_side = replaced & [observed.statistics > 0, observed.statistics < 0]
        scales = np.where(own_side, 1 - weight + weight * steady / observed.statistics, scales)
    drawn.scales, drawn.traits = scales, traits
    drawn.transform = partial(_evened, df_between)
    return True


def _sizes(observed: ObservedStatistics) -> Array:
    """Return the units that stand behind each hypothesis, as far as that is known and matters."""
    sizes = np.full(len(observed.statistics), float(_LARGE))
    for known in (observed.support, observed.effective_units):
        sizes = sizes if known is None else np.fmin(sizes, known)
    return sizes


def _scales(reaches: Array, sizes: Array, df: Array, tame_reach: Callable[[float], float]) -> Array:
    kinds, usual = alike_in_size(sizes), np.empty(len(sizes))
    for kind in np.unique(kinds):
        alike = kinds == kind
        upper_quartile = np.quantile(reaches[:, alike].max(axis=0), 0.75)
        usual[alike] = max(upper_quartile, tame_reach(np.median(df[alike])))
    return usual.min() / np.maximum(reaches, usual)


def _quantile(tail: float, df: float, df_between: int | None, *, two_sided: bool = False) -> float:
    if df_between is not None:
        return fdtri(df_between, df, 1 - tail)
    return -stdtrit(df, tail / 2 if two_sided else tail)


def _tame_reach(tail: float, df_between: int | None, df: float) -> float:
    """Return the most that counts as the reach of Student's t, or of F."""
    return _ABOVE_STUDENT * _quantile(_MEAN_OF_TAIL * tail, df, df_between)


def _reaches(count: int, draws: Array) -> Array:
    """Return each column's reach upwards and downwards, as (columns, 2)."""
    rising = np.sort(np.ascontiguousarray(draws.T), axis=1)
    tails = rising[:, -count:], -rising[:, :count]
    return np.column_stack([tail.mean(axis=1, dtype=float) for tail in tails])


def _scaled(draws: Array, traits: Array) -> Array:
    return draws * np.where(draws > 0, traits["up"], traits["down"])


def _evened(df_between: int | None, draws: Array, traits: Array) -> Array:
    """Return whole columns of draws on the common scale."""
    evened = _scaled(draws, traits)
    if len(replaced := np.flatnonzero(traits["normal"])):
        normals = _normal_in_order(draws[:, replaced].astype(float))
        if df_between is not None:  # Wilson and Hilferty's chi-square, over its degrees of freedom
            variance = 2 / (9 * df_between)
            normals = (1 - variance + normals * np.sqrt(variance)).clip(0) ** 3
        evened[:, replaced] += traits["normal"][replaced] * normals
    return evened


def _normal_in_order(draws: Array) -> Array:
    """Return a standard normal number for each draw, in the order of the draws of its column.

    The draw of rank r gets one from the r-th of B equally likely ranges. Its own late digits say
    where in that range, since fixed places would never reach the far tail that many columns need.
    """
    ranks = np.empty(draws.shape)
    np.put_along_axis(
        ranks, draws.argsort(axis=0, kind="stable"), np.arange(len(draws))[:, None], axis=0
    )
    places = (1000 * np.arcsinh(draws) + 0.5) % 1
    return ndtri(((ranks + places) / len(draws)).clip(1e-12, 1 - 1e-12))


def _steady_correlations(pairs: Correlations) -> None:
    rule = pairs.rule
    if rule.studentize and not (rule.parametric or rule.imposed or rule.hidden_dependence):
        score, ceiling = pairs.scores
        pairs.note(steady=np.where(ceiling >= _LEAST_CEILING, score, np.nan))


SAFEGUARD = Safeguard(
    "balance",
    "Its resampled statistics vary far more than they should, as they do with an extreme value or "
    "very few rows. It was put on a common scale, so that it does not raise the critical value for "
    "all.",
    {Correlations: _steady_correlations, Drawn: _amend},
)
