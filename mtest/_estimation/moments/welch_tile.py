"""From the classes' means to Welch's F, in the sample and in any resample."""

from collections.abc import Iterable
from functools import reduce
from operator import iadd, imul

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.columns import NOISE
from mtest._estimation.dependence import Guide
from mtest._estimation.draws import OBSERVED, Draws, Guard, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.moments.class_estimates import ClassEstimates, SeparateClassMeans
from mtest._estimation.quotient import CANCELLED_VARIANCE, LOST_VARIANCE
from mtest._estimation.sparse import Block, columns_of
from mtest._estimation.thin.detection import find_thin
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.thin.no_effect import under_no_effect
from mtest._estimation.thin.short_tail import HARMLESS, lowers_statistics, short_tails
from mtest._estimation.thin.stand_ins import NormalDraws, stand_in
from mtest._estimation.tiles import OnePassTile
from mtest._input.design import Design

#: Stands in for the zero variance of a constant class: F has a finite limit if only one is.
_TINY_VARIANCE = 1e-200
#: Beyond this, F only reflects that stand-in.
_INFINITE_F = 1e150


class WelchTile(OnePassTile):
    """The first axis of its arrays runs over the classes."""

    def __init__(self, block: Block, design: Design, rule: NullRule) -> None:
        self.design, self._rule, self._remake = design, rule, WelchTile
        columns = columns_of(block, design)
        self._means = means = SeparateClassMeans(columns, design, rule)
        n_units, _, variances = _stack(means.observed)
        centres = means.centres[:, None]
        # Judged by the class's own size, so that an outlier in another class changes nothing.
        noise = NOISE * abs(centres)
        self._variances = variances = np.where(variances * n_units <= noise**2, 0.0, variances)
        surest = np.take_along_axis(centres, np.nan_to_num(variances).argmin(axis=0)[None], 0)
        gaps = np.where(abs(centres - surest) <= noise, 0.0, centres - surest)
        robust, imbalance = (own[0] for own in _welch(n_units, gaps, variances))
        df, tested = 1 / (3 * imbalance), columns.varies & ~np.isnan(robust)
        forms = [means.linear_form(dict(enumerate(own))) for own in np.eye(len(gaps))]
        thin, skewed = marks = np.zeros((2, len(tested)), dtype=bool)
        for form in forms:
            for which, _, *found in find_thin(form, tested, np.isinf(robust), rule.guard):
                marks[:, which] |= np.array(found)
        pivots = np.where(tested, robust, np.nan)
        statistics, self._thin = pivots.copy(), np.flatnonzero(thin)
        if skewed.any():
            guarded, self._stand_ins = variances.copy(), []
            for form, own in zip(forms, guarded[:, 0], strict=True):
                scores = []
                for which, model in under_no_effect(form, skewed):
                    own[which] = np.maximum(own[which], model.variance(model.estimate()))
                    df[which] = model.n_units - 1
                    scores.append(model.scores(thin[which]))
                self._stand_ins.append(NormalDraws(form, scores))
            pivots[skewed] = _between(gaps, guarded)[0][0, skewed]
            statistics[thin], self._guarded = pivots[thin], guarded[:, :, thin]
        lacking, raised = _with_short_tails(forms, variances, (robust > HARMLESS) & ~thin, rule)
        if lacking.any():
            lowered = _welch(n_units, gaps, raised)[0][0].clip(HARMLESS)
            pivots[lacking] = np.minimum(pivots, lowered)[lacking]
            lacking &= rule.guard is not Guard.PVALUES
            np.copyto(statistics, lowered, where=lacking & lowers_statistics(rule))
        self._guided = rule.guided(thin)
        self._guides = [Guide(form, self._guided) for form in forms if len(self._guided)]
        # The classes' variances under no effect, up to a factor.
        spreads = [(form.sensitivity**2).sum(axis=0) + np.zeros(len(thin)) for form in forms]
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
            thin_pivots=skewed,
            short_tail=lacking,
        )
        if not rule.restudentize:
            self._variances = _stack(means(OBSERVED, corrected=False))[2]
        if design.buckets is not None:
            self._means = SeparateClassMeans(columns, design.in_buckets, rule)

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        rule, classes, doubtful = self._rule, self._means(draws).classes, None
        n_units, means, variances, *_ = map(list, zip(*classes, strict=True))
        observed = self.observed.statistics
        silent = np.isnan(observed) | (np.isinf(observed) & (not rule.imposed))
        if rule.imposed:
            lost = [
                (own.variance < CANCELLED_VARIANCE * own.squares) & ~silent
                for own in classes
                if not own.variance.min() > CANCELLED_VARIANCE * np.max(own.squares)
            ]
            doubtful = reduce(np.logical_or, lost) if lost else None
        elif not rule.restudentize:
            variances = [np.repeat(own, len(out), axis=0) for own in self._variances]
        else:
            for own, whole in zip(variances, self._variances, strict=True):
                if not (usable := own > LOST_VARIANCE * whole).all():
                    np.copyto(own, whole, where=~usable)
        if not (rule.imposed or rule.centred):
            means = [own + centre for own, centre in zip(means, self._means.centres, strict=True)]
        np.multiply(_welch(n_units, means, variances)[0], rule.inflation**2, out=out)
        out[np.isnan(out) | silent] = 0.0
        if len(self._thin):
            means = list([own(draws) for own in self._stand_ins] * np.sqrt(self._guarded))
            variances = list(np.broadcast_to(self._guarded, np.shape(means)))
            stand_in(_between(means, variances)[0], self._thin, out, rule.hidden_dependence)
        return doubtful

    def guide(self, multipliers: Array, out: Array) -> None:
        if self._guides:
            means = [own(multipliers) for own in self._guides] * np.sqrt(self._guide_variances)
            variances = np.broadcast_to(self._guide_variances, means.shape)
            out[:, self._guided] = np.nan_to_num(_between(list(means), list(variances))[0])

    def _null_data(self, columns: Array) -> Array:
        return self._means.null_data(columns)


def _with_short_tails(
    forms: list[LinearForm], variances: Array, wanted: Array, rule: NullRule
) -> tuple[Array, Array]:
    """Raise the variance of a class that may lack the tail, until it is no more surprising."""
    raised = variances.copy()
    for form, own in zip(forms, raised[:, 0], strict=True) if rule.guard is not Guard.OFF else ():
        for columns, estimates, _, limits in short_tails(form, None, wanted, rule):
            own[columns] = np.maximum(own[columns], (estimates / limits) ** 2)
    return (raised > variances)[:, 0].sum(axis=0) > 0, raised


def _stack(estimates: ClassEstimates) -> tuple[Array, Array, Array]:
    n_units, means, variances, *_ = zip(*estimates.classes, strict=True)
    return np.array(np.broadcast_arrays(*n_units)), np.array(means), np.array(variances)


def _between(means: Iterable[Array], variances: Iterable[Array]) -> tuple[Array, list[Array]]:
    """Return F as if the variances were known, and each class's share of the precision.

    Class by class and in place, so that the work stays in the CPU's cache.
    """
    shares = [np.reciprocal(own := np.maximum(each, _TINY_VARIANCE), out=own) for each in variances]
    per_total = 1 / reduce(np.add, shares)
    for precision in shares:
        precision *= per_total
    centre = reduce(iadd, map(np.multiply, shares, means))
    squares = _weighted_squares((mean - centre for mean in means), shares)
    return np.divide(squares, per_total * (len(shares) - 1), out=squares), shares


def _weighted_squares(gaps: Iterable[Array], weights: Iterable[Array]) -> Array:
    return reduce(iadd, map(imul, (np.square(own, out=own) for own in gaps), weights))


def _welch(
    n_units: Iterable[Array], means: Iterable[Array], variances: Iterable[Array]
) -> tuple[Array, Array]:
    """Return F, and a third of the inverse of its denominator degrees of freedom."""
    between, shares = _between(means, variances)
    count = len(shares)
    weights = (1 / ((size - 1) * (count**2 - 1)) for size in n_units)
    imbalance = _weighted_squares((np.subtract(1, own, out=own) for own in shares), weights)
    statistics = between / (1 + 2 * (count - 2) * imbalance)
    statistics[statistics > _INFINITE_F] = np.inf
    return statistics, imbalance
