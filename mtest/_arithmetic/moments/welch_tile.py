"""From the classes' means to Welch's F, in the sample and in any resample.

There are K classes, s columns and B resamples. Class k has n_k units, the mean m_k, and v_k as the
variance of that mean. For each resample and column:

    p_k = (1 / v_k) / sum_l (1 / v_l)                    the class's share of the precision
    m   = sum_k p_k m_k                                  the common mean
    F0  = sum_k (m_k - m)^2 / v_k / (K - 1)              F if the variances were known
    L   = sum_k (1 - p_k)^2 / (n_k - 1) / (K^2 - 1)      how uncertain they are
    F   = F0 / (1 + 2 (K - 2) L),                        with K - 1 and 1 / (3 L) degrees of freedom

Arrays over the classes are (K, B, s), or lists of K arrays of (B, s). For the sample, B is 1.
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
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.sparse import Block, columns_of
from mtest._primitives.tiles import OnePassTile
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import FStatistics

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
        statistics = np.where(columns.varies, ordinary_f, np.nan)
        # Row k of the identity weighs class k alone.
        forms = [means.linear_form(dict(enumerate(row))) for row in np.eye(len(gaps))]
        plain = ObservedStatistics(
            statistics,
            pivots=statistics,
            df=1 / (3 * uncertainty),
            effects=(means.centres - means.centres.mean(axis=0)) * columns.scale,
            errors=np.sqrt(abs(variances).sum(axis=0)[0]) * columns.scale,
            support=np.broadcast_to(n_units.min(axis=0)[0], statistics.shape),
            effective_units=np.min([form.effective_units() for form in forms], axis=0),
            n_rows=np.broadcast_to(np.count_nonzero(columns.weight, axis=0), statistics.shape),
        )
        amended = guarded(
            FStatistics(
                plain,
                rule,
                forms,
                n_units,
                gaps,
                variances,
                f_with=lambda others: _welch(n_units, gaps, others)[0][0],
                f_if_known=lambda others: _f_if_known(gaps, others)[0][0],
                f_of_normals=_f_of_normals,
            )
        )
        self.observed, self._stand_ins = amended.observed, amended.stand_ins

        self._guided = rule.guided(self.observed.thin)
        self._guides = [Guide(form, self._guided) for form in forms] if len(self._guided) else []
        # The classes' variances under no effect, up to a factor.
        spreads = [(form.sensitivity**2).sum(axis=0) * np.ones(len(statistics)) for form in forms]
        self._guide_variances = np.array(spreads)[:, None, self._guided]

        if not rule.restudentize:
            _, _, self._variances = _stack(means.uncorrected)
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
        if self._stand_ins:
            self._stand_ins.write(draws, out)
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
