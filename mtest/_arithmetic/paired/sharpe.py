"""Weighted sums of the Sharpe ratios of several columns, in the same rows.

A contrast is sum_k w_k mean(x_k) / sd(x_k), over its K parts x_k. For s contrasts and n rows,
`parts` is (K, n, s), and the weights w are (K, s). Row i's influence on one ratio R is
z_i - R (z_i^2 - 1) / 2, where z is the standardized column.

Let x be a contrast's first part. A ratio ignores its column's scale, so each further part is scaled
to the size of x and held as x + e. Its mean is then mean(x) + mean(e), and its variance is
var(x) + 2 cov(x, e) + var(e). The delta method runs on the moments of x and of each e. For two
columns that are nearly the same, all the terms of its variance are then small. On the moments of
the columns themselves they would be large, and cancel.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mtest._arithmetic.moments.class_estimates import Weights
from mtest._arithmetic.moments.contrast_tile import ClassModel, ContrastTile
from mtest._arithmetic.moments.delta_method import DeltaMethod, Smooth
from mtest._arithmetic.paired.differences import compared_sides, find_ties, row_shares
from mtest._arithmetic.paired.table import row_differences, sides_of
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import Columns
from mtest._primitives.draws import NullRule
from mtest._primitives.linear_form import LinearForm
from mtest._primitives.rounding import difference
from mtest._primitives.tiles import Tile
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import SharpeContrasts

#: A part's variance below this share of that of x is zero.
_LOST = 1e-12
#: Moments are spelt with one letter for each variable, so the parts take theirs from here on.
_FIRST_LETTER = ord("\N{GREEK SMALL LETTER ALPHA}")


def sharpe_ratio(mean: Array, variance: Array) -> tuple[Array, tuple[Array, ...]]:
    """Return mean / sqrt(variance), and its derivatives by the mean and by the variance."""
    on_mean = 1 / np.sqrt(variance)
    ratio = mean * on_mean
    return ratio, (on_mean, -0.5 * ratio / variance)


def sample_correction(columns: Columns) -> Array:
    """Return what makes a ratio's standard deviation divide by n - 1."""
    return np.sqrt(1 - 1 / np.count_nonzero(columns.weight, axis=0))


def are_proportional(parts: Array, design: Design) -> Array:
    """Return the contrasts whose parts are all one column, but for a positive factor."""
    first, *others = parts / _sizes(parts, design)[:, None]
    return np.all([find_ties(difference(first, other), design) for other in others], axis=0)


def sharpe_contrasts(parts: Array, design: Design, rule: NullRule) -> Tile:
    """Prepare the contrasts of some stacked parts."""
    sizes = _sizes(parts, design)
    first, *others = parts / sizes[:, None]
    gaps = {
        chr(_FIRST_LETTER + number): Columns(difference(other, first), design)
        for number, other in enumerate(others)
    }
    assert design.pairs is not None and design.pairs.weights is not None
    unit = sizes.max(axis=0)
    differences = row_differences(sides_of(parts, design.pairs), design.pairs) / unit
    spread = _means_and_spreads(parts / unit, row_shares(parts[0], design))[1].mean(axis=0)
    estimator = partial(_SharpeContrast, gaps, Columns(differences, design), spread)
    tile = ContrastTile(ClassModel(estimator), first, design, rule)
    returns = np.where(design.usable_rows(), parts / sizes[:, None], np.nan)
    variances = partial(_variances_of_parts, parts, design)
    contrasts = SharpeContrasts(tile.observed, rule, design.pairs.weights, returns, variances)
    tile.observed = guarded(contrasts).observed
    return tile


def _variances_of_parts(parts: Array, design: Design) -> tuple[Array, Array]:
    """Return the variances of the parts' ratios, as (K, s): if those were 0, and as estimated."""
    shares = row_shares(parts[0], design)
    _, z, influences = _ratios(parts, shares, design)

    def variances(by_part: Array) -> Array:
        return np.array([(design.unit_totals(part * shares) ** 2).sum(axis=0) for part in by_part])

    # At a ratio of 0 the influence is z itself.
    return variances(z), variances(influences)


def compared_ratios(parts: Array, design: Design) -> Array:
    """Return the ratios of the two sides, and the standard error of the second."""
    assert design.pairs is not None
    shares = row_shares(parts[0], design)
    ratios, _, influences = _ratios(parts, shares, design)
    subtracted = sides_of(influences, design.pairs)[1]
    found = compared_sides(sides_of(ratios, design.pairs), subtracted, shares, design)
    return found * np.sqrt(1 - 1 / np.count_nonzero(shares, axis=0))


def _ratios(parts: Array, shares: Array, design: Design) -> tuple[Array, Array, Array]:
    """Return each part's ratio, its standardized values, and each row's influence on the ratio."""
    scaled = parts / _sizes(parts, design)[:, None]
    means, spreads = _means_and_spreads(scaled, shares)
    z, ratios = np.nan_to_num((scaled - means[:, None]) / spreads[:, None]), means / spreads
    return ratios, z, z - ratios[:, None] * (z**2 - 1) / 2


def _sizes(parts: Array, design: Design) -> Array:
    """Return (parts, contrasts): the largest absolute value that is used, or else 1."""
    largest = np.fmax.reduce(abs(parts) * design.usable_rows(), axis=1)
    return np.where(largest > 0, largest, 1.0)


def _means_and_spreads(parts: Array, shares: Array) -> tuple[Array, Array]:
    """Return the weighted means and standard deviations, as (parts, contrasts) each."""
    values = np.nan_to_num(parts)
    means = (shares * values).sum(axis=1)
    return means, np.sqrt((shares * (values - means[:, None]) ** 2).sum(axis=1))


class _SharpeContrast(DeltaMethod):
    """`gaps` holds each e. `spread` is the parts' standard deviation, in `differences`' units."""

    def __init__(
        self,
        gaps: dict[str, Columns],
        differences: Columns,
        spread: Array,
        columns: Columns,
        design: Design,
        rule: NullRule,
    ) -> None:
        assert design.pairs is not None and design.pairs.weights is not None
        self._differences, self._slope = differences, differences.scale / spread
        moments = ["x", "xx"]
        for e in gaps:  # its mean, its covariance with x, and its variance
            moments += [e, f"x{e}", f"{e}{e}"]
        scales = [gap.scale / columns.scale for gap in gaps.values()]
        function = partial(_contrast, design.pairs.weights, scales)
        smooth = Smooth(tuple(moments), function, sample_correction, uses_target=False)
        super().__init__(smooth, columns, design, rule, others=gaps)

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        """Take the rows' differences as the values, since few of them make a contrast thin."""
        form = super().linear_form(weights, compares)
        sensitivity = form.weight / form.weight.sum(axis=0) * self._slope
        # A fee differs from row to row only by rounding, which makes no events.
        values = np.where(self._differences.varies, self._differences.values[form.rows], 0.0)
        return replace(form, values=values, sensitivity=sensitivity)


def _contrast(
    weights: Array, scales: list[Array], mean: Array, variance: Array, *gap_moments: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Return the contrast, and its derivative by each moment.

    `mean` and `variance` are those of x. `gap_moments` has three entries for each e: its mean, its
    covariance with x, and its variance. `scales` puts each e in the units of x.
    """
    ratio, slopes = sharpe_ratio(mean, variance)
    value, on_mean, on_variance = (weights[0] * term for term in (ratio, *slopes))
    on_gaps: list[Array] = []
    for number, (weight, scale) in enumerate(zip(weights[1:], scales, strict=True)):
        gap_mean, covariance, gap_variance = gap_moments[3 * number : 3 * number + 3]
        # A constant e, as from a fee, has a variance of NaN.
        part_variance = variance + 2 * scale * covariance + scale**2 * np.nan_to_num(gap_variance)
        part_variance = np.where(part_variance > _LOST * variance, part_variance, np.nan)
        ratio, slopes = sharpe_ratio(mean + scale * gap_mean, part_variance)
        by_mean, by_variance = (weight * slope for slope in slopes)
        value = value + weight * ratio
        on_mean, on_variance = on_mean + by_mean, on_variance + by_variance
        on_gaps += [scale * by_mean, 2 * scale * by_variance, scale**2 * by_variance]
    return value, (on_mean, on_variance, *on_gaps)
