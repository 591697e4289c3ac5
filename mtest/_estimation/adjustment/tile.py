"""Adjusted ratios in the moment tiles.

A class's estimate is R_k = (mean_k(x - a) + mean(a)) / D_k, where a is each row's shift and D_k the
class's mean denominator. mean(a), over all classes, is zero only because the covariates were
centred in this very sample. So a sum of the R_k with weights w_k has the further variance

    S^2 var(mean(a)) + 2 S sum_k w_k cov(R_k, mean(a)),    S = sum_k w_k / D_k.

S is zero for a difference of means. It is not for a lift other than 0, for a base alone, or if the
treatment changes the denominators.

The share of an effect t that p covariates take up among n units is random too. That gives the
estimate a variance of 2 t^2 p / (n (n - 1 - p)). The residuals show half, and the rest is added.

The draws hold the centre and the slopes fixed, in their estimates and their errors alike, and so
are still studentized by the right error.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.adjustment.shifts import UNITS_A_COEFFICIENT
from mtest._estimation.columns import Columns
from mtest._estimation.draws import Draws, NullRule
from mtest._estimation.moments.class_estimates import ClassEstimates, Weights
from mtest._estimation.moments.contrast_tile import ClassModel, ContrastTile
from mtest._estimation.moments.delta_method import DeltaMethod, Smooth
from mtest._estimation.rounding import clear_residues
from mtest._estimation.thin.linear_form import LinearForm
from mtest._input.design import Design
from mtest._input.ratio_covariates import SpentCovariates


@dataclass(frozen=True)
class _CentredEstimates(ClassEstimates):
    """The observed estimates, whose variances allow for the noise in the centre and the slopes."""

    #: D_k and cov(R_k, mean(a)), each (classes, columns); and var(mean(a)).
    denominators: Array
    covariances: Array
    centre_variance: Array
    #: Each R_k less the pooled ratio, times the root of p / (n (n - 1 - p)).
    leaks: Array

    def variance_of(self, weights: Weights) -> Array:
        reach = sum(own / self.denominators[k] for k, own in weights.items())
        shared = sum(own * self.covariances[k] for k, own in weights.items())
        leak = sum(own * self.leaks[k] for k, own in weights.items())
        added = reach * (reach * self.centre_variance + 2 * shared) + leak * leak
        return (super().variance_of(weights) + added).clip(0)


class _AdjustedRatios(DeltaMethod):
    """Each class's ratio of the adjusted numerators. `raw` and `shifts` are in the data's units."""

    def __init__(
        self,
        smooth: Smooth,
        raw: Array,
        shifts: Array,
        columns: Columns,
        design: Design,
        rule: NullRule,
    ) -> None:
        super().__init__(smooth, columns, design, rule)
        raw /= columns.scale
        raw -= columns.offset
        if not columns.weight.all():
            np.copyto(raw, 0.0, where=columns.weight == 0)
            np.copyto(shifts, 0.0, where=columns.weight == 0)
        self._raw, self.observed = raw, self._with_centre(shifts, rule.imposed)

    def _with_centre(self, shifts: Array, permuted: bool) -> ClassEstimates:
        top, bottom, design = self.columns, self.columns.denominators, self.design
        assert bottom is not None
        members, weight = design.indicators * 1.0, top.weight
        sizes = members @ weight
        shifts *= weight
        # Each unit's share in mean(a), and the same for each of its rows.
        shares = design.unit_totals(shifts) / (top.scale * sizes.sum(axis=0))
        variance = np.einsum("us,us->s", shares, shares)
        by_row = shares if design.groups is None else shares[design.groups]
        by_row *= weight
        of_top, of_bottom = (
            members @ np.multiply(by_row, own.values, out=shifts) + (members @ by_row) * own.offset
            for own in (top, bottom)
        )
        denominators = self._means(bottom.values) + bottom.offset
        covariances = (of_top - self.centres * of_bottom) / (sizes * denominators)
        leaks = self._leaks(sizes * denominators) * (variance > 0)
        if permuted:  # nothing is added to a difference, which is scored as its rearrangements are
            leaks[:] = 0.0
            denominators[:] = np.nansum(sizes * denominators, axis=0) / sizes.sum(axis=0)
        plain = self.observed
        further = denominators, covariances, variance, leaks
        return _CentredEstimates(plain.classes, plain.shared, *further)

    def _leaks(self, totals: Array) -> Array:
        """`totals` are the classes' denominators. p is the most that any outcome has."""
        spent = self.design.covariates
        assert isinstance(spent, SpentCovariates)
        pooled = np.nansum(totals * self.centres, axis=0) / np.nansum(totals, axis=0)
        n = sum(own.n_units[0] for own in self.observed.classes)
        if self.shares_units:
            n = np.count_nonzero(self.columns.weight, axis=0)
        p = np.minimum(spent.rank, (n - 1) / UNITS_A_COEFFICIENT)
        return (self.centres - pooled) * np.sqrt(p / (n * (n - 1 - p)))

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        """Give the rule for thin columns the ties of the raw values, and the adjusted residuals."""
        form = super().linear_form(weights, compares)
        whole = len(form.rows) == len(self._raw)
        return replace(form, values=self._raw if whole else self._raw[form.rows])


class AdjustedTile(ContrastTile):
    """The contrasts of a stack of raw numerators, denominators and shifts, which it overwrites."""

    def __init__(self, smooth: Smooth, block: Array, design: Design, rule: NullRule) -> None:
        raw = clear_residues(block[0].copy())
        never_negative = ~(np.fmin.reduce(raw) < 0) if design.relative else None
        block[0] -= block[2]

        def estimator(columns: Columns, own: Design, rule: NullRule) -> DeltaMethod:
            # The buckets' estimator only scores draws, which need neither the centre nor the ties.
            if design.buckets is not None and own.buckets is None:
                return DeltaMethod(smooth, columns, own, rule)
            return _AdjustedRatios(smooth, raw, block[2], columns, own, rule)

        super().__init__(ClassModel(estimator), block[:2], design, rule)
        self._remake = partial(ContrastTile, ClassModel(partial(DeltaMethod, smooth)))
        self._widening = None if rule.studentize or rule.imposed else self._missed_spread()
        if never_negative is not None:
            self._mark_positive(never_negative)

    def _missed_spread(self) -> Array:
        """Return each estimate's error over that of its draws, which hold the centre fixed."""
        full = self._estimator.observed
        fixed = ClassEstimates(full.classes, full.shared)
        weights = [test.contrast.weights for test in self._tests]
        ratios = np.array([full.variance_of(own)[0] / fixed.variance_of(own)[0] for own in weights])
        ratios = ratios.T.ravel()
        # The draws of a thin estimate are made from its whole error.
        return np.sqrt(np.where(np.isfinite(ratios) & ~np.asarray(self.observed.thin), ratios, 1.0))

    def _mark_positive(self, never_negative: Array) -> None:
        """Keep a lift's interval on the log scale, although adjusted rows fall below zero."""
        lifts, compared = np.array(self.observed.lifts), np.asarray(self.observed.compared)
        positive = never_negative.repeat(len(self._tests)) & (compared[:2] > 0).all(axis=0)
        lifts[2] = np.maximum(lifts[2], positive)
        self.observed = replace(self.observed, lifts=lifts)

    def fill(self, draws: Draws, out: Array) -> None:
        super().fill(draws, out)
        if self._widening is not None:
            out *= self._widening
