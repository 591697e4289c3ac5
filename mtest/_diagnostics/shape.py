"""Distributions that break a method's assumption.

**Skewness.** Let a unit have the skewness g, and the weight c_i in the estimate. The estimate then
has the skewness g u, where

    u = |sum c_i^3| / (sum c_i^2)^1.5

is the design's *imbalance*: 1 / sqrt(n) for one sample, and 0 for two equal classes. At a critical
value z, one tail of the t statistic is about exp(g u z^3 / 3) times the normal one, and the other
as many times smaller. So a method with symmetric draws errs too often, by the share

    excess = cosh(g * gain) - 1,        with the *gain* u z^3 / 3.

Here z is Bonferroni's for a two-sided 5%, and g is taken as six times the L-skewness. A warning
needs both a material excess and a significant L-skewness.

**Spreads.** They are compared between the classes, or four ranges of y, by the test of Fligner and
Killeen: an analysis of variance of the normal scores of the distances from each class's median.

Arrays are (units, columns) or (columns,), over the columns of `Sample`.
"""

import numpy as np
from scipy import stats
from scipy.special import ndtri, stdtr

from mtest._common.arrays import observed_mean
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit, Finding
from mtest._diagnostics.sample import LEVEL, Sample, significant, with_pooled
from mtest._safeguards.measures.limits import MOSTLY_TIED
from mtest.resampling._plan import Approach

_FEWEST_FOR_SKEWNESS = 10
#: The share by which skewness must raise the family's error rate.
_MATERIAL_EXCESS = 0.4
_MANY_UNITS = 5000
_UNEQUAL_SIZES = 1.25
_UNEQUAL_SPREADS = 1.3
#: Skewed data hide unequal spreads well, and a permutation test of them fails badly.
_LEVEL_FOR_PERMUTATION = 0.01


def skewness(fit: CheckedFit) -> Finding | None:
    """Find skewed estimates under a method that does not reproduce skewness."""
    symmetric = fit.symmetric_draws or fit.fixed_scale or fit.prepivoted
    if not symmetric or fit.traits.tests_distributions or fit.traits.uses_ranks:
        return None
    sample = fit.sample
    critical_value = -ndtri(0.025 / fit.family.tested.sum())

    # Prepivoting is taken to suffer at least as one sample would, even between equal classes.
    least_imbalance = 1 / np.sqrt(fit.design.n_units) if fit.prepivoted else 0.0

    def gain(design_imbalance: float) -> float:
        return max(design_imbalance, least_imbalance) * critical_value**3 / 3

    # With very many units not even the largest L-skewness, 1, could matter. That spares a sort.
    many_units = fit.design.n_units >= _MANY_UNITS
    if many_units and _excess(1.0, gain(imbalance(fit, at_worst=True))) <= _MATERIAL_EXCESS:
        return None
    # The rule for thin columns has seen to the tied ones, except under these methods.
    guarded = fit.traits.in_tiles and not fit.exact
    columns = np.ones(sample.values.shape[1], dtype=bool)
    if guarded:
        columns = sample.tied_share < MOSTLY_TIED if fit.prepivoted else sample.continuous
    columns = columns & ~sample.symmetric_if_null
    if not _skewed(sample, columns) or not _skewed(sample, columns, gain(imbalance(fit))):
        return None
    method = "prepivot=True" if fit.prepivoted else fit.approach.value
    if fit.fixed_scale and not (fit.prepivoted or fit.symmetric_draws):
        method += " without a standard error for each resample"
    return Finding(
        f"The data are clearly skewed, and {method} does not allow well for the lopsided "
        "distribution that this gives the test statistic. A test of means can then reject far too "
        "often."
    )


def imbalance(fit: CheckedFit, *, at_worst: bool = False) -> float:
    """Return u, the share of a unit's skewness that reaches the estimate.

    `at_worst` takes the classes' spreads to differ, without the work of comparing them.
    """
    design, sample = fit.design, fit.sample
    if fit.family.estimand.df_between is not None:
        support = fit.family.observed.support
        units = design.units_per_class() if support is None else support[fit.family.tested]
        return float(units.min() ** -0.5)
    # The worst case counts: each subgroup, in all its rows and in those of the emptiest column.
    row_masks = design.subgroup_rows
    if not sample.fewest_rows.all():
        row_masks = np.vstack([row_masks, row_masks & sample.fewest_rows])
    shares = (_imbalance_among(rows, sample, at_worst) for rows in row_masks if rows.sum() > 2)
    return max(shares, default=0.0)


def _imbalance_among(rows: Array, sample: Sample, at_worst: bool) -> float:
    design, contrast = sample.design, sample.contrast_among(rows)
    if design.groups is not None and design.by_unit(np.sign(sample.contrast)) is not None:
        contrast = design.unit_totals(contrast)
    squares = contrast * contrast
    share = np.nan_to_num(abs(squares @ contrast) / squares.sum() ** 1.5)
    # Between equal classes it cancels, unless one of them is the more spread.
    n_units = np.count_nonzero(design.unit_totals(rows * 1.0))
    return max(share, n_units**-0.5) if at_worst or _spreads_differ(sample) else share


def _skewed(sample: Sample, columns: Array, gain: float = np.inf) -> bool:
    """Test a mask of columns for a skewness that matters at this gain. By default any does."""
    ratios, influence, sizes = sample.measured(l_skewness)
    usable = columns & (sizes >= _FEWEST_FOR_SKEWNESS) & np.isfinite(ratios)
    if not usable.any():
        return False
    ratios = with_pooled(ratios[usable])
    sizes = with_pooled(sizes[usable])
    errors = np.linalg.norm(with_pooled(influence[:, usable]), axis=0)
    pvalues = 2 * stdtr(sizes / 2, -abs(ratios) / errors)
    # One column's skewness is taken to hold for all that are clearly skewed, and the pooled one for
    # all. The family's error rate rises in proportion to their number.
    n_usable = usable.sum()
    n_clearly_skewed = (pvalues[:-1] < 0.01).sum()
    n_affected = np.append(np.full(n_usable, n_clearly_skewed), n_usable)
    excess = n_affected / len(usable) * _excess(ratios, gain)
    return significant(pvalues, material=excess > _MATERIAL_EXCESS)


def _excess(ratios: Array | float, gain: float) -> Array:
    """Return the share by which an L-skewness raises the two tails together."""
    # The usual skewness is about six times the L-moment ratio.
    return np.cosh(6 * ratios * gain) - 1


def unequal_spreads(fit: CheckedFit) -> Finding | None:
    """Find spreads that change with y, where a permutation would mistake that for an effect."""
    if fit.approach is not Approach.PERMUTATION or fit.traits.tests_distributions:
        return None
    design, sample, sizes = fit.design, fit.sample, fit.design.units_per_class()
    if design.classes is None:
        what = "The spread of the columns clearly changes with y"
    elif sizes.max() >= _UNEQUAL_SIZES * sizes.min():
        span = f"{sizes.min()} to {sizes.max()}"
        what = f"The classes have unequal sizes ({span}) and clearly unequal spreads"
    elif _skewed(sample, sample.continuous, gain=2.0):
        what = "The classes are skewed, and have clearly unequal spreads"
    else:
        return None
    if not _spreads_differ(sample, _LEVEL_FOR_PERMUTATION):
        return None
    return Finding(
        f"{what}. A permutation test can then reject because the spreads differ, even if the means "
        "are equal. As a test of means, it rejects far too often."
    )


def spread_penalty(sample: Sample) -> float:
    """Return the factor by which spreads that change with y lower the effective number of units.

    That number is (sum v)^2 / sum v^2, where v is a unit's part in the estimate's variance.
    """
    if not _spreads_differ(sample):
        return 1.0
    squares = sample.residuals**2
    relative_squares = np.nan_to_num(squares / np.nanmean(squares, axis=0), nan=1.0).mean(axis=1)
    bins = sample.bins(4)
    row_variances = (np.bincount(bins, relative_squares) / np.bincount(bins))[bins]
    if_equal = sample.design.unit_totals(sample.contrast**2)
    as_found = sample.design.unit_totals(sample.contrast**2 * row_variances)
    effective_as_found = as_found.sum() ** 2 / (as_found**2).sum()
    return float(effective_as_found * (if_equal**2).sum() / if_equal.sum() ** 2)


def _spreads_differ(sample: Sample, pooled_level: float = LEVEL) -> bool:
    if (compared := sample.measured(_compare_spreads)) is None:
        return False
    ratios, pvalues = compared
    return significant(pvalues, ratios > _UNEQUAL_SPREADS, pooled_level)


def _compare_spreads(sample: Sample) -> tuple[Array, Array] | None:
    """Return what `_fligner_killeen` does, for each column and then for all together."""
    design = sample.design
    if sample.y is None or (bins := design.by_unit(sample.bins(4))) is None:
        return None
    # Where most values are tied, the spread follows from the mean.
    columns = sample.tied_share < MOSTLY_TIED
    adjusted = design.covariates or design.subgroups or design.strata is not None
    only_classes = design.classes is not None and not adjusted
    values = (sample.values if only_classes else sample.residuals) + _jitter(sample.values)
    values = sample.unit_means(values[:, columns])
    members = bins == np.arange(bins.max() + 1)[:, None]
    distances = _distances_from_medians(values, members)
    distances /= observed_mean(distances)
    pooled = observed_mean(distances, axis=1)
    return _fligner_killeen(np.column_stack([distances, pooled]), members)


def l_skewness(sample: Sample) -> tuple[Array, Array, Array]:
    """Return each column's L-skewness, what each unit adds to its error, and how many there are.

    The usual skewness would mistake heavy symmetric tails for asymmetry.
    """
    return _l_skewness(sample.unit_means(sample.residuals))


def l_skewness_of_rows(sample: Sample) -> tuple[Array, Array, Array]:
    """Return the same for the rows, which show a tail that their clusters' means blur."""
    if sample.design.groups is None:
        return sample.measured(l_skewness)
    return _l_skewness(sample.residuals)


def _l_skewness(columns: Array) -> tuple[Array, Array, Array]:
    """Return what `l_skewness` does, for any columns.

    Sort a column. Let d be the gap between two neighbours, and F the share of values below it. Then

        L-skewness = sum d F (1 - F) (2 F - 1) / sum d F (1 - F).

    The influences are those on the numerator, which are all that count for a symmetric column.
    """
    sizes = (~np.isnan(columns)).sum(axis=0)
    order = np.argsort(columns, axis=0)
    gaps = np.nan_to_num(np.diff(np.take_along_axis(columns, order, axis=0), axis=0))
    below = np.arange(1, len(columns))[:, None] / sizes  # F
    gaps /= (gaps * below * (1 - below)).sum(axis=0)  # which makes the denominator 1
    ratios = (gaps * below * (1 - below) * (2 * below - 1)).sum(axis=0)

    # More weight on a value raises F by 1 - F in the gaps above it, and by -F in those below.
    slopes = gaps * (6 * below * (1 - below) - 1)  # of each gap's term, in F
    slopes_below = np.vstack([np.zeros_like(sizes), slopes.cumsum(axis=0)])
    by_rank = (slopes * (1 - below)).sum(axis=0) - slopes_below
    influence = np.empty_like(columns)
    np.put_along_axis(influence, order, by_rank / sizes, axis=0)
    return ratios, np.where(np.isnan(columns), 0.0, influence), sizes


def _jitter(columns: Array) -> Array:
    """Return fixed noise that spreads tied values over their step, so that no median jumps."""
    gaps = np.diff(np.sort(columns, axis=0), axis=0)
    step = np.fmin.reduce(np.where(gaps > 0, gaps, np.nan), axis=0)
    return step * np.random.default_rng(0).uniform(-0.5, 0.5, columns.shape)


def _distances_from_medians(columns: Array, members: Array) -> Array:
    distances = np.empty_like(columns)
    for rows in members:
        rising = np.sort(columns[rows], axis=0)
        count = (~np.isnan(rising)).sum(axis=0)
        middle = np.take_along_axis(rising, np.array([(count - 1) // 2, count // 2]), axis=0)
        # A small class sits closer to its own median.
        distances[rows] = abs(columns[rows] - middle.mean(axis=0)) * np.sqrt(count / (count - 1))
    return distances


def _fligner_killeen(distances: Array, members: Array) -> tuple[Array, Array]:
    """Return each column's ratio of mean distances, and the p-value of their normal scores.

    `members` is (classes, units). The ratio is that of the most spread class to the least.
    """
    seen = ~np.isnan(distances)
    sizes = members @ (seen * 1.0)
    total = seen.sum(axis=0)
    spreads = members @ np.nan_to_num(distances) / sizes
    ranks = stats.rankdata(np.where(seen, distances, np.inf), axis=0)
    scores = np.where(seen, ndtri(0.5 + ranks / (2 * total + 2)), 0.0)
    scores = (scores - scores.sum(axis=0) / total) * seen
    between = ((members @ scores) ** 2 / sizes).sum(axis=0)
    chi_square = between * (total - 1) / (scores**2).sum(axis=0)
    return spreads.max(axis=0) / spreads.min(axis=0), stats.chi2.sf(chi_square, len(members) - 1)


def extreme_together(fit: CheckedFit) -> Finding | None:
    """Find rows that are extreme in both tables at once, as under a common scale."""
    if fit.approach is not Approach.PERMUTATION or (partners := fit.design.partners) is None:
        return None
    in_x = _extremeness(fit.sample.columns_of_x)
    in_y = _extremeness(partners.sample())
    # Between independent tables, the correlation has the variance 1 / (n - 1).
    z = np.corrcoef(in_x, in_y)[0, 1] * np.sqrt(len(in_x) - 1)
    if not z > stats.norm.isf(_LEVEL_FOR_PERMUTATION):
        return None
    return Finding(
        "The rows that are extreme in X tend to be extreme in y too. Two columns can then be "
        "uncorrelated without being independent. A permutation test is not exact for such a pair, "
        "and can reject too often.",
        "Use resampler='bootstrap'.",
    )


def _extremeness(columns: Array) -> Array:
    """Return each row's mean rank in its distance from the columns' medians."""
    distances = abs(columns - np.median(columns, axis=0))
    return np.asarray(stats.rankdata(distances, axis=0).mean(axis=1))
