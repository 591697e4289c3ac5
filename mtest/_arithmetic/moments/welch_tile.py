"""From the classes' means to Welch's F, in the sample and in any resample.

There are K classes, s columns and B resamples. Class k has n_k units, the mean m_k, and v_k as the
variance of that mean. For each resample and column:

    p_k = (1 / v_k) / sum_l (1 / v_l)                    the class's share of the precision
    m   = sum_k p_k m_k                                  the common mean
    F0  = sum_k (m_k - m)^2 / v_k / (K - 1)              F if the variances were known
    L   = sum_k (1 - p_k)^2 / (n_k - 1) / (K^2 - 1)      how uncertain they are
    F   = F0 / (1 + 2 (K - 2) L),                        with K - 1 and 1 / (3 L) degrees of freedom

Arrays over the classes are (K, B, s), or lists of K arrays of (B, s). For the sample, B is 1.

The rules of `thin` apply to each class in turn, through the linear form of its mean. In a thin
column, each v_k is at least the variance under no effect, the statistic is F0, and its draws are F0
of normal means with those variances.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import iadd

import numpy as np

from mtest._arithmetic.dependence import Guide
from mtest._arithmetic.moments.class_estimates import ClassEstimates, Estimate, SeparateClassMeans
from mtest._arithmetic.quotient import CANCELLED_VARIANCE, LOST_VARIANCE
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import NOISE
from mtest._primitives.draws import OBSERVED, Draws, Guard, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.linear_form import LinearForm
from mtest._primitives.sparse import Block, columns_of
from mtest._primitives.tiles import OnePassTile
from mtest._safeguards.detection import find_thin
from mtest._safeguards.no_effect import under_no_effect
from mtest._safeguards.short_tail import HARMLESS, lowers_statistics, short_tails
from mtest._safeguards.stand_ins import NormalDraws, stand_in

#: Stands in for the zero variance of a constant class: F has a finite limit if only one is.
_TINY_VARIANCE = 1e-200
#: Beyond this, F only reflects that stand-in.
_INFINITE_F = 1e150

_ByClass = Array | Sequence[Array]


class WelchTile(OnePassTile):
    """Welch's F of some columns."""

    def __init__(self, block: Block, design: Design, rule: NullRule) -> None:
        self.design = design
        self._rule = rule
        self._remake = WelchTile
        columns = columns_of(block, design)
        self._means = means = SeparateClassMeans(columns, design, rule)
        n_units, _, variances = _stack(means.observed)
        gaps, variances = _without_rounding_noise(means.centres[:, None], variances, n_units)
        self._variances = variances
        (ordinary_f,), (uncertainty,) = _welch(n_units, gaps, variances)
        df = 1 / (3 * uncertainty)
        tested = columns.varies & ~np.isnan(ordinary_f)
        pivots = np.where(tested, ordinary_f, np.nan)
        statistics = pivots.copy()

        # Row k of the identity weighs class k alone.
        forms = [means.linear_form(dict(enumerate(row))) for row in np.eye(len(gaps))]
        thin, thin_pivots = _thin_in_any_class(forms, tested, np.isinf(ordinary_f), rule.guard)
        self._thin_columns = np.flatnonzero(thin)
        if thin_pivots.any():
            guarded, self._normal_draws = _guard_variances(forms, variances, df, thin, thin_pivots)
            self._thin_variances = guarded[:, :, thin]
            guarded_f, _ = _f_if_known(gaps, guarded)
            pivots[thin_pivots] = guarded_f[0, thin_pivots]
            statistics[thin] = pivots[thin]

        wanted = (ordinary_f > HARMLESS) & ~thin
        short_tail, raised_variances = _with_short_tails(forms, variances, wanted, rule)
        if short_tail.any():
            (lowered_f,), _ = _welch(n_units, gaps, raised_variances)
            lowered_f = lowered_f.clip(HARMLESS)
            pivots[short_tail] = np.minimum(pivots, lowered_f)[short_tail]
            if lowers_statistics(rule):
                np.copyto(statistics, lowered_f, where=short_tail)
            if rule.guard is Guard.PVALUES:  # an exact test, whose evidence was not lowered
                short_tail[:] = False

        self._guided = rule.guided(thin)
        self._guides = [Guide(form, self._guided) for form in forms] if len(self._guided) else []
        # The classes' variances under no effect, up to a factor.
        spreads = [np.broadcast_to((form.sensitivity**2).sum(axis=0), thin.shape) for form in forms]
        self._guide_variances = np.array(spreads)[:, None, self._guided]

        self.observed = ObservedStatistics(
            statistics,
            pivots=pivots,
            df=df,
            effects=(means.centres - means.centres.mean(axis=0)) * columns.scale,
            errors=np.sqrt(abs(variances).sum(axis=0)[0]) * columns.scale,
            support=np.broadcast_to(n_units.min(axis=0)[0], statistics.shape),
            effective_units=np.min([form.effective_units() for form in forms], axis=0),
            n_rows=np.broadcast_to(np.count_nonzero(columns.weight, axis=0), thin.shape),
            thin=thin,
            thin_pivots=thin_pivots,
            short_tail=short_tail,
        )
        if not rule.restudentize:
            _, _, self._variances = _stack(means(OBSERVED, corrected=False))
        if design.buckets is not None:
            self._means = SeparateClassMeans(columns, design.in_buckets, rule)

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        rule = self._rule
        classes = self._means(draws).classes
        n_units = [estimate.n_units for estimate in classes]
        means = [estimate.value for estimate in classes]
        variances = [estimate.variance for estimate in classes]
        # The columns whose draws are all 0. Centred resamples of a perfect fit are only noise.
        silent = np.isnan(self.observed.statistics)
        if not rule.imposed:
            silent |= np.isinf(self.observed.statistics)

        doubtful = None
        if rule.imposed:
            doubtful = _cancelled_variances(classes, silent)
        elif not rule.restudentize:
            variances = [np.repeat(in_sample, len(out), axis=0) for in_sample in self._variances]
        else:
            for in_resamples, in_sample in zip(variances, self._variances, strict=True):
                usable = in_resamples > LOST_VARIANCE * in_sample
                if not usable.all():
                    np.copyto(in_resamples, in_sample, where=~usable)
        if not (rule.imposed or rule.centred):
            means = [mean + centre for mean, centre in zip(means, self._means.centres, strict=True)]
        np.multiply(_welch(n_units, means, variances)[0], rule.inflation**2, out=out)
        out[np.isnan(out) | silent] = 0.0
        if len(self._thin_columns):
            normals = [make(draws) for make in self._normal_draws]
            stand_ins = _f_of_normals(normals, self._thin_variances)
            stand_in(stand_ins, self._thin_columns, out, rule.hidden_dependence)
        return doubtful

    def guide(self, multipliers: Array, out: Array) -> None:
        if self._guides:
            by_class = [guide(multipliers) for guide in self._guides]
            out[:, self._guided] = np.nan_to_num(_f_of_normals(by_class, self._guide_variances))

    def _null_data(self, columns: Array) -> Array:
        return self._means.null_data(columns)


def _stack(estimates: ClassEstimates) -> tuple[Array, Array, Array]:
    """Return n_k, m_k and v_k, each with the classes on its first axis."""
    n_units, means, variances, *_ = zip(*estimates.classes, strict=True)
    return np.array(np.broadcast_arrays(*n_units)), np.array(means), np.array(variances)


def _without_rounding_noise(means: Array, variances: Array, n_units: Array) -> tuple[Array, Array]:
    """Return the means less that of the most precise class, and the variances, with noise as 0."""
    # Judged by the size of each class's mean, so that an outlier in another class changes nothing.
    noise = NOISE * abs(means)
    variances = np.where(variances * n_units <= noise**2, 0.0, variances)
    most_precise = np.nan_to_num(variances).argmin(axis=0)
    gaps = means - np.take_along_axis(means, most_precise[None], axis=0)
    return np.where(abs(gaps) <= noise, 0.0, gaps), variances


def _thin_in_any_class(
    forms: list[LinearForm], tested: Array, perfect_fit: Array, guard: Guard
) -> tuple[Array, Array]:
    """Return the columns whose statistic follows the rule for thin ones, and whose pivot does."""
    thin, thin_pivots = np.zeros((2, len(tested)), dtype=bool)
    for form in forms:
        for columns, _, is_thin, pivot_is_thin in find_thin(form, tested, perfect_fit, guard):
            thin[columns] |= is_thin
            thin_pivots[columns] |= pivot_is_thin
    return thin, thin_pivots


def _guard_variances(
    forms: list[LinearForm], variances: Array, df: Array, thin: Array, thin_pivots: Array
) -> tuple[Array, list[NormalDraws]]:
    """Return variances no lower than under no effect, and each class's normal draws.

    The variances change only in the columns of `thin_pivots`, and so does `df`, in place.
    """
    guarded = variances.copy()
    normal_draws = []
    for form, of_class in zip(forms, guarded[:, 0], strict=True):
        scores = []
        for columns, model in under_no_effect(form, thin_pivots):
            of_class[columns] = np.maximum(of_class[columns], model.variance(model.estimate()))
            df[columns] = model.n_units - 1
            scores.append(model.scores(thin[columns]))
        normal_draws.append(NormalDraws(form, scores))
    return guarded, normal_draws


def _with_short_tails(
    forms: list[LinearForm], variances: Array, wanted: Array, rule: NullRule
) -> tuple[Array, Array]:
    """Raise the variance of a class that may lack the tail, until it is no more surprising.

    Return the columns in which some class's was raised, and all the variances.
    """
    raised = variances.copy()
    if rule.guard is not Guard.OFF:
        for form, of_class in zip(forms, raised[:, 0], strict=True):
            for columns, estimates, _, largest_t in short_tails(form, None, wanted, rule):
                of_class[columns] = np.maximum(of_class[columns], (estimates / largest_t) ** 2)
    was_raised = raised[:, 0] > variances[:, 0]
    return np.asarray(was_raised.any(axis=0)), raised


def _cancelled_variances(classes: list[Estimate], silent: Array) -> Array | None:
    """Return where some class's variance has too few good digits, as (B, s); None if nowhere."""
    by_class = [
        (estimate.variance < CANCELLED_VARIANCE * estimate.squares) & ~silent
        for estimate in classes
        if not estimate.variance.min() > CANCELLED_VARIANCE * np.max(estimate.squares)
    ]
    return reduce(np.logical_or, by_class) if by_class else None


def _f_of_normals(normals: list[Array], variances: Array) -> Array:
    """Return F0 of draws of variance 1, one array for each class, once they have `variances`."""
    means = np.array(normals) * np.sqrt(variances)
    f_if_known, _ = _f_if_known(means, np.broadcast_to(variances, means.shape))
    return f_if_known


# The functions below work class by class and in place, so that the work stays in the CPU's cache.


def _welch(n_units: _ByClass, means: _ByClass, variances: _ByClass) -> tuple[Array, Array]:
    """Return F and L."""
    f_if_known, shares = _f_if_known(means, variances)
    n_classes = len(shares)
    other_shares = (np.subtract(1, share, out=share) for share in shares)
    weights = (1 / ((count - 1) * (n_classes**2 - 1)) for count in n_units)
    uncertainty = _weighted_squares(other_shares, weights)
    statistics = f_if_known / (1 + 2 * (n_classes - 2) * uncertainty)
    statistics[statistics > _INFINITE_F] = np.inf
    return statistics, uncertainty


def _f_if_known(means: _ByClass, variances: _ByClass) -> tuple[Array, list[Array]]:
    """Return F0, and each class's p_k."""
    precisions = []
    for variance in variances:
        floored = np.maximum(variance, _TINY_VARIANCE)
        precisions.append(np.reciprocal(floored, out=floored))
    common_variance = 1 / reduce(np.add, precisions)  # of m
    shares = [np.multiply(precision, common_variance, out=precision) for precision in precisions]
    common_mean = _sum_in_place(map(np.multiply, shares, means))
    squares = _weighted_squares((mean - common_mean for mean in means), shares)
    return np.divide(squares, common_variance * (len(shares) - 1), out=squares), shares


def _weighted_squares(gaps: Iterable[Array], weights: Iterable[Array]) -> Array:
    """Return sum_k weight_k gap_k^2. The gaps are overwritten."""

    def term(gap: Array, weight: Array) -> Array:
        np.square(gap, out=gap)
        return np.multiply(gap, weight, out=gap)

    return _sum_in_place(map(term, gaps, weights))


def _sum_in_place(terms: Iterable[Array]) -> Array:
    """Add all the terms to the first."""
    return reduce(iadd, terms)
