"""What is taken off each row's numerator.

Let x and d be an outcome's numerator and denominator, R = sum(x) / sum(d) over all classes, and
r = x - R d. Each unit's total of r is regressed on its totals of the centred covariates, and a is
each row's fitted value. The adjusted numerator is

    R d + (r - a) / (1 - h).

The classes play no part in the fit. So if y has no effect, the adjusted column is as independent
of y as the raw one, however the slope overfits, and a permutation test stays exact. The price is
that the covariates take up a share of any effect by chance. On average that share is h, the units'
mean leverage weighted by their denominators: p / (n - 1) for p covariates and n equal rows.
"""

from typing import NamedTuple

import numpy as np

from mtest._arithmetic.adjustment.basis import Basis, basis_of, largest
from mtest._arithmetic.adjustment.rows import Rows
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.ratio_covariates import Predictor, Predictors
from mtest._resources.parallel import stop_if_asked
from mtest._safeguards.order import guarded
from mtest._safeguards.overfitted_covariates import are_too_many
from mtest._safeguards.subjects import CovariateFit

#: The share of an outcome's size that rounding leaves.
_ROUNDING = 1e-14


class Findings(NamedTuple):
    """What the fits showed. The keys are the positions of an outcome and of a subgroup."""

    #: The safeguards that kept an outcome unadjusted, and whether its covariates are too many.
    skipped: dict[tuple[int, int], tuple[list[str], bool]]
    #: For each class, the z score of its mean prediction against the others'.
    imbalance: dict[tuple[int, int], Array]
    varying: set[Predictor]
    #: The numbers of coefficients in the fits that were used.
    ranks: set[int]
    #: See `Design.steadying`.
    steadying: Array


def fit_shifts(parts: Array, design: Design, predictors: Predictors) -> Findings:
    """Fill in the last of `parts`, (3, outcomes, rows): the numerators, denominators and shifts.

    The shifts must start as zeros. Each subgroup has its own slopes and centres.
    """
    findings = Findings({}, {}, set(), set(), np.zeros((design.n_subgroups, parts.shape[1])))
    covariates = predictors.covariates
    for subgroup, members in enumerate(
        [True] if design.subgroups is None else design.subgroups.indicators
    ):
        rows, shared = None, None
        for outcome, (top, bottom, shift) in enumerate(parts.swapaxes(0, 1)):
            stop_if_asked()
            weights, seen = design.weights, ~np.isnan(top) & members
            if weights is not None:
                weights = weights[:, outcome] if design.weighs_outcomes else weights
                seen &= weights > 0
            if not seen.any():
                continue
            if rows is None or design.weighs_outcomes or not np.array_equal(seen, rows.seen):
                rows = Rows(design, seen, weights)
                shared = basis_of(predictors.shared, covariates, rows) if rows.fewest else None
            if not rows.fewest:
                continue
            for_outcome = basis_of(predictors.own[outcome], covariates, rows, beyond=shared)
            bases = [basis for basis in (shared, for_outcome) if basis is not None]
            findings.varying.update(*(basis.varying for basis in bases))
            found = _fit(top[rows.index], bottom[rows.index], bases, rows)
            if isinstance(found, CovariateFit):
                findings.skipped[outcome, subgroup] = found.acted, are_too_many(found)
            elif found is not None:
                shift[rows.index], findings.imbalance[outcome, subgroup], steadying = found
                findings.steadying[subgroup, outcome] = steadying
                findings.ranks.add(sum(len(basis.by_row) for basis in bases))
    return findings


def _fit(
    top: Array, bottom: Array, bases: list[Basis], rows: Rows
) -> tuple[Array, Array, float] | CovariateFit | None:
    """Return the shifts, the imbalance and the steadying, or the fit if a safeguard rules it out.

    If the outcome or the covariates are constant, return None.
    """
    rank, total = sum(len(basis.by_row) for basis in bases), rows.total(bottom)
    if not rank or total <= 0:
        return None
    linear = bottom * -(rows.total(top) / total)
    linear += top
    if not (size := largest(linear)) > _ROUNDING * largest(top):
        return None
    linear /= size
    sizes = rows.by_unit(bottom)
    taken = sum(basis.leverage @ sizes for basis in bases) / total
    totals = rows.by_unit(linear)
    fitted, *others = (np.dot(basis.by_unit @ totals, basis.by_row) for basis in bases)
    fitted = sum(others, fitted)
    predicted = rows.by_unit(fitted)
    share_taken = max(float(taken), rank / max(1, rows.n_units - 1))
    fit = guarded(CovariateFit(totals, totals - predicted, share_taken, rows.fewest))
    if fit.acted:
        return fit
    imbalance = np.nan_to_num(rows.imbalance(predicted))
    linear *= -taken
    linear += fitted
    linear *= size / (1 - taken)
    return linear, imbalance, fit.steadying
