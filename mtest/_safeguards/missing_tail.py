"""A very skewed column in unequal classes, of which the small one may lack the tail.

That class then has a low mean and a low variance together, and no resample of its rows shows what
is missing. The other rows do. So an estimate on that side must also be surprising if all rows
had one distribution, that of their residuals r under the null hypothesis.

The estimate is sum_i a_i r_i. It has the variance and the skewness of a sum of m rows of weight a
each, with a = sum a_i^3 / sum a_i^2 and m = sum a_i^2 / a^2. If k is the cumulant generating
function of r, the saddlepoint approximation gives the estimate e the normal score

    z = sqrt(2 max_h (h e - m k(h a))).

It follows the short tail of such a sum, which a pooled variance would take for a normal one.

The pivot is then held to at most z in size. So is the statistic, except that under the bootstrap z
is first put on the scale of the draws, which are not normal. Standard errors rise to match.

The margins of equivalence come after the fit, when the rows are gone. So a fit keeps the *short
side* of each such column: its standard error over that under one distribution, the skewness g of
the estimate, and the skewness that the draws show. With x as the estimate's distance from a margin,
in the latter errors, the saddlepoint of a gamma distribution then stands in for that of the rows:

    z = sqrt(-2 (u + log(1 - u))) / (|g| / 2),    u = x |g| / 2.

Arrays over rows are (n, columns), as in `linear_form`, and the others are (columns,).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.draws import Guard, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.linear_form import LinearForm
from mtest._primitives.record import PARAMETRIC, RESAMPLED
from mtest._primitives.sparse import dense
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.no_effect import NoEffect, cube
from mtest._safeguards.subjects import Coefficients, FStatistics, MarginTests, TStatistics

#: The skewness of the values, and that of the estimate, from which the bootstrap falls short.
_VERY_SKEWED, _SKEWED_ESTIMATE = 2.5, 0.15
#: No statistic is lowered below this, which is no evidence even against a short tail of draws.
_HARMLESS = 0.8
_NEWTON_STEPS = 30
#: A gamma distribution ends at u = 1.
_ALMOST_ONE = 1 - 1e-12
#: Equal classes count as a sum of a million rows, which is as good as normal.
_LEAST_SKEW = 1e-3
_BOOTSTRAP = NullRule(guard=Guard.THIN)


def _amend_t(t: TStatistics) -> Array | None:
    observed, design, rule = t.observed, t.form.design, t.rule
    against_y = design.target is not None or design.correlates_columns
    if rule.guard is Guard.OFF or not against_y or design.benchmark:
        return None
    # The size of t, even if the statistic is not studentized.
    size = abs(observed.statistics * observed.divisors / observed.errors)
    wanted = (size > _HARMLESS) & np.isfinite(size) & ~observed.thin
    sides = _short_sides(t.form, np.isfinite(size) & ~observed.thin, rule)
    if not np.isnan(sides).all():
        t.note(short_side=sides)
    limits = np.full((2, len(size)), np.inf)
    for columns, _, z, largest_t in _short_tails(t.form, t.value, wanted, rule):
        limits[PARAMETRIC, columns] = z
        if _lowers_statistics(rule):
            limits[RESAMPLED, columns] = largest_t
    if np.isinf(limits).all():
        return None
    t.hold_to(limits, raises_errors=True)
    # Where nothing is drawn, the pivot is the only test.
    return abs(np.asarray(observed.pivots)) > limits[PARAMETRIC] if rule.parametric else None


def _amend_f(f: FStatistics) -> Array | None:
    """Raise the variance of a class that may lack the tail, until it is no more surprising."""
    observed, rule, variances = f.observed, f.rule, f.variances.copy()
    if rule.guard is Guard.OFF:
        return None
    wanted = (observed.statistics > _HARMLESS) & ~observed.thin
    for form, of_class in zip(f.forms, variances[:, 0], strict=True):
        for columns, estimates, _, largest_t in _short_tails(form, None, wanted, rule):
            of_class[columns] = np.maximum(of_class[columns], (estimates / largest_t) ** 2)
    raised = np.asarray((variances[:, 0] > f.variances[:, 0]).any(axis=0))
    if not raised.any():
        return None
    f.raised = np.maximum(f.raised, variances)
    lowered, pivots = f.f_with(variances).clip(_HARMLESS), np.asarray(observed.pivots)
    f.observed = replace(
        observed,
        statistics=np.where(raised & _lowers_statistics(rule), lowered, observed.statistics),
        pivots=np.where(raised, np.minimum(pivots, lowered), pivots),
    )
    return None if rule.guard is Guard.PVALUES else raised


def _amend_coefficients(coefficients: Coefficients) -> None:
    limits, sides = np.split(coefficients.limits, [2])
    coefficients.hold_to(limits, raises_errors=True)
    if np.isfinite(sides).any():
        coefficients.note(short_side=np.where(np.isfinite(sides), sides, np.nan))


def _amend_margins(tests: MarginTests) -> None:
    if (sides := tests.observed.record.short_side) is None:
        return
    error_ratios, skewness, shown = sides
    # A positive skewness has its short side below, where the test of the high margin looks.
    is_short = (np.array([[-1], [1]]) * skewness > 0) & (tests.pivots > _HARMLESS)
    t = tests.statistics if tests.studentized else tests.pivots
    u = (t * error_ratios * abs(skewness) / 2).clip(0, _ALMOST_ONE)
    z = np.sqrt(-2 * (u + np.log1p(-u))) / (abs(skewness) / 2)
    z = np.where(is_short, np.fmax(z, t * error_ratios), np.inf)
    tests.pivots = np.minimum(tests.pivots, z.clip(_HARMLESS))
    if tests.studentized:
        largest_t = np.where(is_short, _on_scale_of_draws(z, np.sign(skewness) * shown), np.inf)
        tests.statistics = np.minimum(tests.statistics, largest_t.clip(_HARMLESS))
    tests.observed = tests.weaker()


def _short_sides(form: LinearForm, wanted: Array, rule: NullRule) -> Array:
    """Return the short sides, as (3, columns), of those whose estimates are skewed."""
    sides = np.full((3, len(wanted)), np.nan)
    for columns in form.pieces(_very_skewed(form, wanted)):
        own = form.narrowed(columns)
        model = NoEffect(own)
        scores = own.unit_totals(own.influence(np.arange(len(columns))))
        error_ratios = np.linalg.norm(scores, axis=0) / np.sqrt(model.normal_variance())
        shown = _skewness_of(scores) * (rule.guard is Guard.THIN)
        is_skewed = abs(skewness := model.skewness()) > _SKEWED_ESTIMATE
        sides[:, columns] = np.where(is_skewed, [error_ratios, skewness, shown], np.nan)
    return sides


def limits_of(form: LinearForm) -> Array:
    """Return the most that one coefficient's t may be, against the bootstrap and as a pivot.

    Its short side follows those two numbers.
    """
    side = _short_sides(form, np.ones(1, dtype=bool), _BOOTSTRAP)[:, 0]
    for _, _, z, largest_t in _short_tails(form, None, np.ones(1, dtype=bool), _BOOTSTRAP):
        return np.r_[largest_t, z, side]
    return np.r_[np.inf, np.inf, side]  # the estimate is not on the short side


def lacks_tail(observed: ObservedStatistics) -> Array:
    """Return the hypotheses whose statistics this safeguard lowered."""
    mark = observed.record.marks.get(SAFEGUARD.name)
    return np.zeros(len(observed.statistics), dtype=bool) if mark is None else mark[RESAMPLED]


def _lowers_statistics(rule: NullRule) -> bool:
    """Whether the statistics change, and not only the pivots. An exact test needs no guard."""
    return rule.studentize and rule.guard is not Guard.PVALUES and not rule.parametric


def _short_tails(
    form: LinearForm, value: Array | None, wanted: Array, rule: NullRule
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield the very skewed columns whose estimate lies on its short side, a few at a time.

    Each yield has their positions, their estimates, their z, and the most that |t| may be. With no
    `value`, the estimate is measured from the mean of all rows.
    """
    for columns in form.pieces(_very_skewed(form, wanted)):
        skewed_form = form.narrowed(columns)
        skewed_form = replace(skewed_form, values=dense(skewed_form.values))
        model = NoEffect(skewed_form)
        estimate = model.estimate() if value is None else value[columns]
        # The short side is the one opposite to the sign of the skewness.
        short = np.flatnonzero(-np.sign(estimate) * model.skewness() > _SKEWED_ESTIMATE)
        if not len(short):
            continue
        short_form = skewed_form.narrowed(short)
        estimate = estimate[short]
        z = _normal_scores(short_form, estimate) / np.sqrt(model.design_effect()[short])
        largest_t = z
        if rule.guard is Guard.THIN:
            # These draws have the skewness that the classes do show, so z is put on their scale.
            largest_t = _on_scale_of_draws(z, -np.sign(estimate) * _shown_skewness(short_form))
        yield columns[short], estimate, z.clip(_HARMLESS), largest_t.clip(_HARMLESS)


def _on_scale_of_draws(z: Array, skewness: Array) -> Array:
    """Return the studentized draw that is as rare as z, if that side has this skewness g.

    That is z + g z^2 / 3, to first order in g. For a negative g it would turn back, so there it is
    z / (1 - g z / 3), which agrees to that order.
    """
    on_long_side = z + skewness * z**2 / 3
    # A short tail sets the critical value only in a small family, and so only for a small z.
    up_to_2 = z.clip(max=2)
    on_short_side = z - up_to_2 + up_to_2 / (1 - skewness.clip(max=0) * up_to_2 / 3)
    return np.where(skewness < 0, on_short_side, on_long_side)


def _very_skewed(form: LinearForm, wanted: Array) -> Array:
    """Return the positions of the wanted columns whose residuals are very skewed."""
    # Between equal classes the skewness cancels, which spares those a pass over the values.
    cubes = form.unit_totals(form.sensitivity) ** 3
    is_unbalanced = abs(cubes.sum(axis=0)) > 1e-9 * abs(cubes).sum(axis=0)
    if not (wanted & is_unbalanced).any():
        return np.empty(0, dtype=int)
    residuals, _ = form.null_residuals()
    shares = form.weight / form.weight.sum(axis=0)
    skewness = residuals.total(cube, shares) / residuals.total(np.square, shares) ** 1.5
    return np.flatnonzero(wanted & (abs(skewness) > _VERY_SKEWED))


def _shown_skewness(form: LinearForm) -> Array:
    """Return the estimate's skewness as the bootstrap sees it, from the fitted model's scores."""
    return _skewness_of(form.unit_totals(form.influence(np.arange(form.values.shape[1]))))


def _skewness_of(scores: Array) -> Array:
    return np.nan_to_num((scores**3).sum(axis=0) / (scores**2).sum(axis=0) ** 1.5)


def _normal_scores(form: LinearForm, estimate: Array) -> Array:
    """Return z, from Newton's steps towards h, the `tilt`. Each step gives a lower bound on z."""
    seen = form.weight > 0
    shares = seen / seen.sum(axis=0)
    residuals = _residuals_at_null(form, estimate)
    residuals = (residuals - (shares * residuals).sum(axis=0)) * seen

    squares = (form.sensitivity**2).sum(axis=0)
    cubes = (form.sensitivity**3).sum(axis=0)
    cubes = np.copysign(np.maximum(abs(cubes), _LEAST_SKEW * squares**1.5), cubes)
    common_weight = cubes / squares  # a
    n_terms = squares / common_weight**2  # m
    terms = common_weight * residuals

    tilt, half_z_squared = np.zeros((2, len(estimate)))
    for _ in range(_NEWTON_STEPS):
        # The maximum is where the tilted sum has the estimate as its mean.
        generating, mean, variance = n_terms * _cumulants(terms, shares, tilt)
        half_z_squared = np.fmax(half_z_squared, tilt * estimate - generating)
        if not ((estimate - mean) ** 2 > 1e-16 * variance).any():
            break
        step = (estimate - mean) / variance
        # Far out the variance vanishes, so a later step may only halve or double the tilt.
        tilt = np.where(tilt == 0, step, tilt * (1 + step / tilt).clip(0.5, 2))
    return np.sqrt(2 * half_z_squared)


def _residuals_at_null(form: LinearForm, estimate: Array) -> Array:
    """Return the residuals under the null hypothesis, which a margin sets apart from no effect."""
    sensitivity = form.sensitivity
    residuals = form.null_residuals()[0].values
    # What an effect of 1 adds to each row.
    unit_effect = sensitivity / np.where(form.weight > 0, form.weight, 1)
    unit_effect = unit_effect / (unit_effect * sensitivity).sum(axis=0)
    null_value = (sensitivity * residuals).sum(axis=0) - estimate
    return residuals - unit_effect * null_value


def _cumulants(values: Array, shares: Array, tilt: Array) -> Array:
    """Return k(tilt) = log sum_i share_i exp(tilt value_i) and two derivatives, as (3, columns).

    The derivatives are the mean and the variance of the values, weighted by the terms of that sum.
    """
    exponents = tilt * values
    largest = exponents.max(axis=0)  # taken out of the sum, so that it cannot overflow
    tilted = shares * np.exp(exponents - largest)
    total = tilted.sum(axis=0)
    mean = (tilted * values).sum(axis=0) / total
    variance = (tilted * (values - mean) ** 2).sum(axis=0) / total
    return np.array([largest + np.log(total), mean, variance])


SAFEGUARD = Safeguard(
    "missing tail",
    "The outcome is very skewed, and a small class may lack its rare extreme values by chance. "
    "The evidence was lowered to allow for that.",
    {
        TStatistics: _amend_t,
        FStatistics: _amend_f,
        Coefficients: _amend_coefficients,
        MarginTests: _amend_margins,
    },
)
