"""Adjusted ratios in the tiles that hold their rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from mtest._arithmetic.adjustment.centre import CentredEstimates, leaks_of
from mtest._arithmetic.moments.class_estimates import ClassEstimates, Weights
from mtest._arithmetic.moments.contrast_tile import ClassModel, ContrastTile
from mtest._arithmetic.moments.delta_method import DeltaMethod, Smooth
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import NOISE, Columns
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.linear_form import LinearForm
from mtest._primitives.rounding import clear_residues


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
            members @ np.multiply(by_row, part.values, out=shifts)
            + (members @ by_row) * part.offset
            for part in (top, bottom)
        )
        denominators = self._means(bottom.values) + bottom.offset
        covariances = (of_top - self.centres * of_bottom) / (sizes * denominators)
        n_units = np.sum([estimate.n_units[0] for estimate in self.observed.classes], axis=0)
        if self.shares_units:
            n_units = np.count_nonzero(weight, axis=0)
        leaks = leaks_of(self.centres, sizes * denominators, n_units, design) * (variance > 0)
        if permuted:  # nothing is added to a difference, which is scored as its rearrangements are
            leaks[:] = 0.0
            denominators[:] = np.nansum(sizes * denominators, axis=0) / sizes.sum(axis=0)
        plain = self.observed
        further = denominators, covariances, variance, leaks
        return CentredEstimates(plain.classes, plain.shared, *further)

    @property
    def never_negative(self) -> Array:
        """Judge by the raw rows, since adjusted ones fall below zero. So can a class's mean."""
        lowest = self._raw.min(axis=0, where=self.columns.weight > 0, initial=np.inf)
        raw_is = lowest + self.columns.offset > -NOISE
        return raw_is & ~(self.centres < -NOISE).any(axis=0)

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        """Give the rule for thin columns the ties of the raw values, and the adjusted residuals."""
        form = super().linear_form(weights, compares)
        whole = len(form.rows) == len(self._raw)
        return replace(form, values=self._raw if whole else self._raw[form.rows])


class AdjustedTile(ContrastTile):
    """The contrasts of a stack of raw numerators, denominators and shifts, which it overwrites."""

    def __init__(self, smooth: Smooth, block: Array, design: Design, rule: NullRule) -> None:
        raw = clear_residues(block[0].copy())
        block[0] -= block[2]

        def estimator(columns: Columns, drawn: Design, rule: NullRule) -> DeltaMethod:
            # The buckets' estimator only scores draws, which need neither the centre nor the ties.
            if design.buckets is not None and drawn.buckets is None:
                return DeltaMethod(smooth, columns, drawn, rule)
            return _AdjustedRatios(smooth, raw, block[2], columns, drawn, rule)

        super().__init__(ClassModel(estimator), block[:2], design, rule)
        self._remake = partial(ContrastTile, ClassModel(partial(DeltaMethod, smooth)))
        self._widening = None if rule.studentize or rule.imposed else self._missed_spread()

    def _missed_spread(self) -> Array:
        """Return each estimate's error over that of its draws, which hold the centre fixed."""
        full = self._estimator.observed
        fixed = ClassEstimates(full.classes, full.shared)
        weights = [test.contrast.weights for test in self._tests]
        ratios = np.array([full.variance_of(b)[0] / fixed.variance_of(b)[0] for b in weights])
        ratios = ratios.T.ravel()
        # The draws of a thin estimate are made from its whole error.
        return np.sqrt(np.where(np.isfinite(ratios) & ~self.observed.thin, ratios, 1.0))

    def fill(self, draws: Draws, out: Array) -> None:
        super().fill(draws, out)
        if self._widening is not None:
            out *= self._widening
