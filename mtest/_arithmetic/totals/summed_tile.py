"""The contrasts of means or ratios, from the sums of each class and the totals of its buckets.

Let E_u and D_u be a unit's totals of the residuals and of the denominators, and let it be counted
c_u times. The class's estimate then moves by t, with the variance v:

    t = sum c E / sum c D,        v = n / (n - 1) * sum c (E - t D)^2 / (sum c D)^2,

where n counts the units that have a value. In the sample the units are the rows or the clusters,
and c = 1. In a resample they are the buckets, and expanding the square makes it one product of the
counts, (resamples, buckets), with a table of shape (buckets, 6 * columns).
"""

import numpy as np

from mtest._arithmetic.adjustment.centre import CentredEstimates, leaks_of
from mtest._arithmetic.moments.class_estimates import (
    ClassEstimates,
    ClassSummary,
    Estimate,
    sandwich,
)
from mtest._arithmetic.moments.contrast import Contrast, coefficients_of
from mtest._arithmetic.quotient import Quotient
from mtest._arithmetic.totals.class_sums import ClassSums, Guess
from mtest._arithmetic.totals.screen import Screen, is_well_conditioned
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.record import Record
from mtest._primitives.tiles import Tile


class SummedTile(Tile):
    """Studentized contrasts. Its hypotheses are only those of the columns that are `ordinary`."""

    def __init__(
        self, classes: list[ClassSums], guess: Guess, design: Design, rule: NullRule, subgroup: int
    ) -> None:
        self._summary = _SummedClasses(classes, guess, design)
        self._contrasts = [Contrast(row, self._summary, rule) for row in coefficients_of(design)]
        screens = [Screen(contrast.weights, classes) for contrast in self._contrasts]
        checks = [is_well_conditioned(sums, guess) for sums in classes]
        if design.steadying is not None and not rule.parametric:
            checks.append(design.steadying[subgroup] == 0)
        self.ordinary = np.all(checks + [screen.is_ordinary() for screen in screens], axis=0)
        self._kept = self.ordinary.repeat(len(self._contrasts))
        of_all = ObservedStatistics.interleave(list(map(_observe, self._contrasts, screens)))
        self.observed = ObservedStatistics.join([of_all], self._kept)
        self._quotients = [
            Quotient(rule, value[0], variance[0], np.ones(1), silent=~self.ordinary)
            for value, variance, _ in (contrast.effect for contrast in self._contrasts)
        ]

    def fill(self, draws: Draws, out: Array) -> None:
        assert draws.counts is not None
        estimates, count = self._summary.resample(draws.counts), len(self._contrasts)
        of_all = np.empty((len(out), len(self._kept)))
        for number, contrast in enumerate(self._contrasts):
            self._quotients[number].write(contrast.effect_in(estimates), of_all[:, number::count])
        out[:] = of_all[:, self._kept]

    def guide(self, multipliers: Array, out: Array) -> None:
        """Leave the guides as they are, since only thin columns have one."""


class _SummedClasses(ClassSummary):
    """Each class's estimate, in the sample and in resamples of its buckets."""

    def __init__(self, classes: list[ClassSums], guess: Guess, design: Design) -> None:
        self.design, self._classes = design, classes
        # As in the other tiles, the values are of about size 1, which the limits for zero assume.
        first = classes[0]
        self.unit = np.sqrt(first.of_rows.sums[2, 0] * first.n_rows) / first.of_rows.denominator
        self.offset = guess.ratio / self.unit
        self.centres = np.array([sums.of_rows.step for sums in classes]) / self.unit
        self.observed = ClassEstimates([self._in_sample(sums) for sums in classes], shared=None)
        if design.covariates is not None:
            self.observed = self._with_centre()
        self._tables = [self._bucket_table(sums) for sums in classes]

    @property
    def never_negative(self) -> Array:
        # Covariates can move a class's estimate below zero, although none of its rows is.
        no_estimate_is = (self.centres + self.offset >= 0).all(axis=0)
        return no_estimate_is & np.all([sums.n_negative == 0 for sums in self._classes], axis=0)

    def resample(self, counts: Array) -> ClassEstimates:
        estimates = []
        for buckets, table in self._tables:
            sums = counts.take(buckets, axis=1) @ table
            n_units, e, d, ee, ed, dd = np.split(sums, 6, axis=1)
            step = e / d
            estimates.append(_estimate(n_units, step, ee - step * (2 * ed - step * dd), d))
        return ClassEstimates(estimates, shared=None)

    def _in_sample(self, sums: ClassSums) -> Estimate:
        squares = sums.of_units.of_residuals(2, sums.of_rows.step) / self.unit**2
        unmoved = np.zeros((1, len(squares)))
        return _estimate(sums.n_units[None], unmoved, squares[None], sums.of_rows.denominator)

    def _with_centre(self) -> CentredEstimates:
        """Add the noise of an adjustment for covariates to the observed estimates."""
        sizes = np.array([sums.n_rows for sums in self._classes])
        totals = np.array([sums.of_rows.denominator for sums in self._classes])
        aa, ae, ad = np.stack([sums.with_shifts for sums in self._classes], axis=1)
        scale = self.unit * sizes.sum(axis=0)
        variance = aa.sum(axis=0) / scale**2
        covariances = (ae / self.unit - self.centres * ad) / (totals * scale)
        n_units = np.sum([sums.n_units for sums in self._classes], axis=0)
        leaks = leaks_of(self.centres, totals, n_units, self.design) * (variance > 0)
        return CentredEstimates(
            self.observed.classes, None, totals / sizes, covariances, variance, leaks
        )

    def _bucket_table(self, sums: ClassSums) -> tuple[Array, Array]:
        """Return the buckets that hold the class's rows, and what each adds to the six sums."""
        buckets = np.flatnonzero(sums.of_buckets[2].any(axis=0))
        e, d, n_rows = sums.of_buckets[:, :, buckets].swapaxes(1, 2)
        e = (e - sums.of_rows.step * d) / self.unit
        return buckets, np.hstack([n_rows > 0, e, d, e * e, e * d, d * d])


def _estimate(n_units: Array, step: Array, squares: Array, denominator: Array) -> Estimate:
    factor = sandwich(n_units, denominator, corrected=True)
    return Estimate(n_units, step, squares * factor, squares=0.0, loadings={}, factor=factor)


def _observe(contrast: Contrast, screen: Screen) -> ObservedStatistics:
    effect = contrast.effect.value[0] * contrast.scale
    error = np.sqrt(contrast.effect.variance[0]) * contrast.scale
    tested = ObservedStatistics.studentized(
        effect + contrast.null,
        effect,
        error,
        df=contrast.df,
        support=contrast.support,
        effective_units=screen.effective_units(),
        n_rows=screen.n_rows,
        compared=contrast.compared,
        record=Record.of_ordinary(screen.is_rare),
    )
    return contrast.describe(tested)
