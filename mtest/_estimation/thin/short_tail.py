"""A very skewed column in unequal classes, of which the small one may lack the tail.

That class then has a low mean and a low variance together, and no resample of its rows shows what
is missing. The other rows do. So an estimate on that side must also be surprising if all rows
had one distribution, that of their residuals r under the null hypothesis.

The estimate is sum_i a_i r_i. It has the variance and the skewness of a sum of m rows of weight a
each, with a = sum a_i^3 / sum a_i^2 and m = sum a_i^2 / a^2. If k is the cumulant generating
function of r, the saddlepoint approximation gives the estimate e the normal score

    z = sqrt(2 max_h (h e - m k(h a))).

It follows the short tail of such a sum, which a pooled variance would take for a normal one.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.draws import Guard, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.sparse import dense
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.thin.no_effect import NoEffect

#: The skewness of the values, and that of the estimate, from which the bootstrap falls short.
_VERY_SKEWED, _SKEWED_ESTIMATE = 2.5, 0.15
#: No statistic is lowered below this, which is no evidence even against a short tail of draws.
HARMLESS = 0.8
_NEWTON_STEPS = 30
#: Equal classes count as a sum of a million rows, which is as good as normal.
_LEAST_SKEW = 1e-3


def with_short_tail(
    observed: ObservedStatistics, value: Array, form: LinearForm, rule: NullRule
) -> ObservedStatistics:
    """Lower the statistics that a missing tail could explain. `value` is in the form's units."""
    against_y = form.design.target is not None or form.design.correlates_columns
    if rule.guard is Guard.OFF or not against_y or form.design.benchmark:
        return replace(observed, short_tail=np.zeros(len(value), dtype=bool))
    pivots, factors = np.array(observed.pivots), np.ones(len(value))
    divisors, errors = np.asarray(observed.divisors), np.asarray(observed.errors)
    strength = abs(observed.statistics * divisors / errors)
    wanted = (strength > HARMLESS) & np.isfinite(strength) & ~np.asarray(observed.thin)
    for columns, _, scores, limits in short_tails(form, value, wanted, rule):
        pivots[columns] = pivots[columns].clip(-scores, scores)
        if lowers_statistics(rule):
            factors[columns] = np.maximum(1, abs(observed.statistics[columns]) / limits)
    return replace(
        observed,
        statistics=observed.statistics / factors,
        divisors=divisors * factors,
        errors=errors * factors,
        pivots=pivots,
        short_tail=abs(pivots) < abs(np.asarray(observed.pivots))
        if rule.parametric
        else factors > 1,
    )


def lowers_statistics(rule: NullRule) -> bool:
    """Whether the statistics change, and not only the pivots. An exact test needs no guard."""
    return rule.studentize and rule.guard is not Guard.PVALUES and not rule.parametric


def short_tails(
    form: LinearForm, value: Array | None, wanted: Array, rule: NullRule
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield the columns on their short side, each one's estimate and z, and the most its t may be.

    With no `value`, the estimate is measured from the mean of all rows.
    """
    for piece in form.pieces(_very_skewed(form, wanted)):
        own = form.narrowed(piece)
        own = replace(own, values=dense(own.values))
        model = NoEffect(own)
        estimate, skewness = model.estimate() if value is None else value[piece], model.skewness()
        if not len(short := np.flatnonzero(-np.sign(estimate) * skewness > _SKEWED_ESTIMATE)):
            continue
        own, estimate = own.narrowed(short), estimate[short]
        scores = _normal_scores(own, estimate) / np.sqrt(model.design_effect()[short])
        limits = scores
        if rule.guard is Guard.THIN:
            # These draws have the skewness that the classes do show, so z is put on their scale.
            limits = _on_scale_of_draws(scores, -np.sign(estimate) * _shown_skewness(own))
        yield piece[short], estimate, scores.clip(HARMLESS), limits.clip(HARMLESS)


def _on_scale_of_draws(z: Array, skewness: Array) -> Array:
    """Return the studentized draw that is as rare as z, if that side has this skewness."""
    # A short tail sets the critical value only in a small family, and so only for a small z.
    near = z.clip(max=2)
    short = z - near + near / (1 - skewness.clip(max=0) * near / 3)
    return np.where(skewness < 0, short, z + skewness * z**2 / 3)


def _very_skewed(form: LinearForm, wanted: Array) -> Array:
    # Between equal classes the skewness cancels, which spares those a pass over the values.
    totals = form.unit_totals(form.sensitivity)
    if not (wanted & (abs((totals**3).sum(axis=0)) > 1e-9 * abs(totals**3).sum(axis=0))).any():
        return np.empty(0, dtype=int)
    residuals, shares = form.null_residuals()[0], form.weight / form.weight.sum(axis=0)
    third = residuals.total(lambda own: own * own * own, shares)
    skewness = third / residuals.total(np.square, shares) ** 1.5
    return np.flatnonzero(wanted & (abs(skewness) > _VERY_SKEWED))


def _shown_skewness(form: LinearForm) -> Array:
    scores = form.unit_totals(form.influence(np.arange(form.values.shape[1])))
    return np.nan_to_num((scores**3).sum(axis=0) / (scores**2).sum(axis=0) ** 1.5)


def _normal_scores(form: LinearForm, estimate: Array) -> Array:
    """Return z, from Newton's steps towards h. Each step's value is a lower bound on it."""
    sensitivity, seen = form.sensitivity, form.weight > 0
    residuals = form.null_residuals()[0].values
    # From no effect to the null value, which a margin sets apart.
    effect = sensitivity / np.where(seen, form.weight, 1)
    effect = effect / (effect * sensitivity).sum(axis=0)
    residuals = residuals - effect * ((sensitivity * residuals).sum(axis=0) - estimate)
    shares = seen / seen.sum(axis=0)
    residuals = (residuals - (shares * residuals).sum(axis=0)) * seen
    squares, cubes = ((sensitivity**power).sum(axis=0) for power in (2, 3))
    weight = np.copysign(np.maximum(abs(cubes), _LEAST_SKEW * squares**1.5), cubes) / squares
    count, values = squares / weight**2, weight * residuals
    tilt, best = np.zeros((2, len(estimate)))
    for _ in range(_NEWTON_STEPS):
        logarithm, mean, variance = count * _cumulants(values, shares, tilt)
        best = np.fmax(best, tilt * estimate - logarithm)
        if not ((estimate - mean) ** 2 > 1e-16 * variance).any():
            break
        step = (estimate - mean) / variance
        # Far out the variance vanishes, so a later step may only halve or double the tilt.
        tilt = np.where(tilt == 0, step, tilt * (1 + step / tilt).clip(0.5, 2))
    return np.sqrt(2 * best)


def _cumulants(values: Array, shares: Array, tilt: Array) -> Array:
    """Return the cumulant generating function of each column at `tilt`, and two derivatives."""
    exponents = tilt * values
    largest = exponents.max(axis=0)
    tilted = shares * np.exp(exponents - largest)
    total = tilted.sum(axis=0)
    mean = (tilted * values).sum(axis=0) / total
    variance = (tilted * (values - mean) ** 2).sum(axis=0) / total
    return np.array([largest + np.log(total), mean, variance])
