"""Distributions that break a method's assumption."""

import numpy as np
from scipy import stats
from scipy.special import ndtri, stdtr

from mtest._common.typing import Array
from mtest._diagnostics.case import Case, Finding
from mtest._diagnostics.sample import LEVEL, Sample, significant, with_pooled
from mtest._estimation.thin.detection import MOSTLY_TIED
from mtest.resampling._plan import Approach

_FEWEST_FOR_SKEWNESS = 10
#: The share by which skewness must raise the family's error rate.
_MATERIAL_EXCESS = 0.4
_MANY_UNITS = 5000
_UNEQUAL_SIZES = 1.25
_UNEQUAL_SPREADS = 1.3
#: Skewed data hide unequal spreads well, and a permutation test of them fails badly.
_LEVEL_FOR_PERMUTATION = 0.01


def skewness(case: Case) -> Finding | None:
    """Find skewed estimates under a method that does not reproduce skewness."""
    symmetric = case.symmetric_draws or case.fixed_scale or case.prepivoted
    if not symmetric or case.statistic._tests_distributions or case.statistic._uses_ranks:
        return None
    sample, observed = case.sample, case.family.observed
    critical_value = -ndtri(0.025 / case.family.tested.sum())

    def reach(share: float) -> float:
        """Return what a unit's skewness is multiplied by in the logarithm of the tails."""
        return max(share, case.prepivoted / np.sqrt(case.design.n_units)) * critical_value**3 / 3

    # With very many units not even the largest L-skewness, 1, could matter. That spares a sort.
    many_units = case.design.n_units >= _MANY_UNITS
    if many_units and _excess(1.0, reach(imbalance(case, at_worst=True))) <= _MATERIAL_EXCESS:
        return None
    # The rule for thin columns has seen to the tied ones, except under these methods.
    guarded = observed.thin is not None and not case.exact
    columns = np.ones(sample.values.shape[1], dtype=bool)
    if guarded:
        columns = sample.tied_share < MOSTLY_TIED if case.prepivoted else sample.continuous
    columns = columns & ~sample.symmetric_if_null
    if not _skewed(sample, columns) or not _skewed(sample, columns, reach(imbalance(case))):
        return None
    method = "prepivot=True" if case.prepivoted else case.approach.value
    return Finding(
        f"The data are clearly skewed, and {method} does not reproduce skewness well: a test of "
        "means can then reject far too often."
    )


def imbalance(case: Case, *, at_worst: bool = False) -> float:
    """Return the share of a unit's skewness that reaches the estimate.

    `at_worst` takes the classes' spreads to differ, without the work of comparing them.
    """
    design, sample = case.design, case.sample
    if case.family.estimand.df_between is not None:
        support = case.family.observed.support
        units = design.units_per_class() if support is None else support[case.family.tested]
        return float(units.min() ** -0.5)
    # The worst case counts: each subgroup, in all its rows and in those of the emptiest column.
    every = np.ones((1, design.n_rows), dtype=bool)
    parts, seen = (
        every if design.subgroups is None else design.subgroups.indicators,
        sample.fewest_rows,
    )
    parts = parts if seen.all() else np.vstack([parts, parts & seen])
    shares = (_imbalance_among(rows, sample, at_worst) for rows in parts if rows.sum() > 2)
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


def _skewed(sample: Sample, columns: Array, reach: float = np.inf) -> bool:
    """Test for a skewness g that matters, if it multiplies the two tails by exp(+-g * reach)."""
    ratios, influence, sizes = sample.once(l_skewness)
    if not (usable := columns & (sizes >= _FEWEST_FOR_SKEWNESS) & np.isfinite(ratios)).any():
        return False
    ratios, influence, sizes = (with_pooled(own[..., usable]) for own in (ratios, influence, sizes))
    pvalues = 2 * stdtr(sizes / 2, -abs(ratios) / np.linalg.norm(influence, axis=0))
    counts = np.append(np.full(usable.sum(), (pvalues[:-1] < 0.01).sum()), usable.sum())
    excess = counts / len(usable) * _excess(ratios, reach)
    return significant(pvalues, material=excess > _MATERIAL_EXCESS)


def _excess(ratios: Array | float, reach: float) -> Array:
    """Return the share by which an L-skewness raises the two tails together."""
    # The usual skewness is about six times the L-moment ratio.
    return np.cosh(6 * ratios * reach) - 1


def unequal_spreads(case: Case) -> Finding | None:
    """Find spreads that change with y, where a permutation would mistake that for an effect."""
    if case.approach is not Approach.PERMUTATION or case.statistic._tests_distributions:
        return None
    design, sample, sizes = case.design, case.sample, case.design.units_per_class()
    if design.classes is None:
        what = "The spread of the columns clearly changes with y"
    elif sizes.max() >= _UNEQUAL_SIZES * sizes.min():
        span = f"{sizes.min()} to {sizes.max()}"
        what = f"The classes have unequal sizes ({span}) and clearly unequal spreads"
    elif _skewed(sample, sample.continuous, 2.0):
        what = "The classes are skewed, and have clearly unequal spreads"
    else:
        return None
    if not _spreads_differ(sample, _LEVEL_FOR_PERMUTATION):
        return None
    return Finding(
        f"{what}. A permutation test then rejects for a difference in spread as well, and far too "
        "often as a test of means."
    )


def spread_penalty(sample: Sample) -> float:
    """Return the factor by which spreads that change with y lower the effective number of units."""
    if not _spreads_differ(sample):
        return 1.0
    bins, squares = sample.bins(4), sample.residuals**2
    by_row = np.nan_to_num(squares / np.nanmean(squares, axis=0), nan=1.0).mean(axis=1)
    spreads = (np.bincount(bins, by_row) / np.bincount(bins))[bins]
    plain, spread = (sample.design.unit_totals(sample.contrast**2 * own) for own in (1, spreads))
    return float(spread.sum() ** 2 / (spread**2).sum() * (plain**2).sum() / plain.sum() ** 2)


def _spreads_differ(sample: Sample, pooled_level: float = LEVEL) -> bool:
    if (compared := sample.once(_compare_spreads)) is None:
        return False
    ratios, pvalues = compared
    return significant(pvalues, ratios > _UNEQUAL_SPREADS, pooled_level)


def _compare_spreads(sample: Sample) -> tuple[Array, Array] | None:
    design = sample.design
    if sample.y is None or (bins := design.by_unit(sample.bins(4))) is None:
        return None
    # Where most values are tied, the spread follows from the mean.
    columns = sample.tied_share < MOSTLY_TIED
    adjusted = design.covariates or design.subgroups or design.strata is not None
    plain = design.classes is not None and not adjusted
    values = (sample.values if plain else sample.residuals) + _jitter(sample.values)
    values = sample.unit_means(values[:, columns])
    members = bins == np.arange(bins.max() + 1)[:, None]
    distances = _distances_from_medians(values, members)
    seen = ~np.isnan(distances)
    distances /= np.nansum(distances, axis=0) / seen.sum(axis=0)
    pooled = np.nansum(distances, axis=1) / (~np.isnan(distances)).sum(axis=1)
    return _fligner_killeen(np.column_stack([distances, pooled]), members)


def l_skewness(sample: Sample) -> tuple[Array, Array, Array]:
    """Return each column's L-skewness, what each unit adds to its error, and how many there are.

    The usual skewness would mistake heavy symmetric tails for asymmetry.
    """
    return _l_skewness(sample.unit_means(sample.residuals))


def l_skewness_of_rows(sample: Sample) -> tuple[Array, Array, Array]:
    """Return the same for the rows, which show a tail that their clusters' means blur."""
    return (
        sample.once(l_skewness) if sample.design.groups is None else _l_skewness(sample.residuals)
    )


def _l_skewness(columns: Array) -> tuple[Array, Array, Array]:
    sizes, order = (~np.isnan(columns)).sum(axis=0), np.argsort(columns, axis=0)
    gaps = np.nan_to_num(np.diff(np.take_along_axis(columns, order, axis=0), axis=0))
    below = np.arange(1, len(columns))[:, None] / sizes
    gaps /= (gaps * below * (1 - below)).sum(axis=0)
    slopes = gaps * (6 * below * (1 - below) - 1)
    by_rank = (slopes * (1 - below)).sum(axis=0) - np.vstack([0 * sizes, slopes.cumsum(axis=0)])
    influence = np.empty_like(columns)
    np.put_along_axis(influence, order, by_rank / sizes, axis=0)
    ratios = (gaps * below * (1 - below) * (2 * below - 1)).sum(axis=0)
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
    """Return each column's ratio of mean distances, and the p-value of their normal scores."""
    seen = ~np.isnan(distances)
    sizes, total = members @ (seen * 1.0), seen.sum(axis=0)
    spreads = members @ np.nan_to_num(distances) / sizes
    ranks = stats.rankdata(np.where(seen, distances, np.inf), axis=0)
    scores = np.where(seen, ndtri(0.5 + ranks / (2 * total + 2)), 0.0)
    scores = (scores - scores.sum(axis=0) / total) * seen
    between = ((members @ scores) ** 2 / sizes).sum(axis=0) * (total - 1) / (scores**2).sum(axis=0)
    return spreads.max(axis=0) / spreads.min(axis=0), stats.chi2.sf(between, len(members) - 1)
