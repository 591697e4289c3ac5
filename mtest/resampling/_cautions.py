"""Warnings for the traps that the data themselves reveal. docs/warnings.md lists them."""

import numpy as np
from scipy import stats

from mtest._input.design import Design
from mtest._messages import listing
from mtest._typing import Array
from mtest.resampling._engine import Outcome
from mtest.resampling._plan import Study
from mtest.statistics._base import Observed, Statistic, units_per_class
from mtest.statistics._function import FunctionStatistic
from mtest.statistics._means import Mean

#: The level of the tests for skewness and for unequal spreads, over all columns together.
_LEVEL = 0.002
_FEW_CLUSTERS = 15
_FEW_UNITS = 5
_UNEQUAL_SIZES = 1.25
_UNEQUAL_SPREADS = 1.3
#: Skewness over root n below this hardly moves a t statistic's tail.
_HARMLESS_SKEW = 0.03


def about_columns(
    statistic: Statistic, design: Design, observed: Observed, names: Array
) -> tuple[str, ...]:
    """Warn of columns that cannot be tested, and of means that are zero by construction."""
    left_out = np.isnan(observed.statistics)
    reason = "constant, or have too few observed values or no variation for a standard error"
    if left_out.all():
        raise ValueError(f"There is nothing to test: all columns are {reason} ({listing(names)}).")
    found = []
    if left_out.any():
        found.append(
            f"Left out of the family and never rejected, since they are {reason}: "
            f"{listing(names[left_out])}."
        )
    if isinstance(statistic, Mean) and design.n_rows > 1:
        assert observed.estimates is not None and observed.errors is not None
        spreads = observed.errors * np.sqrt(design.n_rows)
        if (abs(observed.estimates) < 1e-6 * spreads)[~left_out].all():
            found.append(
                "Every column's mean is zero by construction: X has been centred, as by a "
                "StandardScaler, so a test of the means says nothing. Pass the uncentred data; "
                "mtest.Studentizer rescales without centring."
            )
    return tuple(found)


def few_clusters(design: Design, *, exact: bool) -> tuple[str, ...]:
    """Warn of very few clusters, in all or in one class."""
    fewest = int(units_per_class(design).min())
    if design.groups is None or (design.n_units >= _FEW_CLUSTERS and fewest >= _FEW_UNITS):
        return ()
    smallest = f" ({fewest} in the smallest class)" if design.classes is not None else ""
    effect = (
        "The test is valid under its assumption, but has little power."
        if exact
        else "Cluster-robust inference is unreliable there. If y was assigned to clusters at "
        "random, resampler='permutation' is exact."
    )
    return (f"There are very few clusters: {design.n_units}{smallest}. {effect}",)


def few_observations(design: Design, outcome: Outcome) -> tuple[str, ...]:
    """Warn of very few observations under an approximate method."""
    observed, fewest = outcome.observed, units_per_class(design).min()
    support = np.full(len(outcome.names), fewest) if observed.support is None else observed.support
    thin = (support < _FEW_UNITS) & ~np.isnan(observed.statistics)
    if outcome.scheme.exact or not thin.any():
        return ()
    where = " in some class" if design.classes is not None else ""
    return (
        f"Fewer than {_FEW_UNITS} independent observations{where} stand behind "
        f"{listing(outcome.names[thin])}: too few for the {outcome.scheme.description} to be "
        "relied on. Permutation and sign-flip tests are exact at any size.",
    )


def skewness(study: Study, resampler: object) -> tuple[str, ...]:
    """Warn if a resampler that cannot reproduce skewness meets one sample that has it."""
    one_sample = isinstance(study.statistic, Mean | FunctionStatistic)
    if not one_sample or study.design.n_units < 10:
        return ()
    with np.errstate(all="ignore"):
        ratios, z, sizes = _l_skewness(_unit_means(study.table.sample(), study.design))
        # The usual skewness is about six times the L-moment ratio.
        material = 6 * abs(ratios) / np.sqrt(sizes) > _HARMLESS_SKEW
        pvalues = np.where(material & (sizes >= 10), 2 * stats.t.sf(abs(z), sizes / 2), 1.0)
    if not _any_significant(pvalues):
        return ()
    return (
        f"The data are clearly skewed, and {resampler!r} does not reproduce skewness: a test of "
        "means can then reject far too often. Use resampler='bootstrap'.",
    )


def unequal_spreads(study: Study) -> tuple[str, ...]:
    """Warn if classes that are permuted differ in both size and spread."""
    design = study.design
    classes = None if design.classes is None else design.by_unit(design.classes)
    if classes is None or (sizes := np.bincount(classes)).max() < _UNEQUAL_SIZES * sizes.min():
        return ()
    with np.errstate(all="ignore"):
        ratios, pvalues = _compare_spreads(_unit_means(study.table.sample(), design), classes)
    if not _any_significant(np.where(ratios > _UNEQUAL_SPREADS, pvalues, 1.0)):
        return ()
    return (
        f"The classes have unequal sizes ({sizes.min()} to {sizes.max()}) and clearly unequal "
        "spreads. A permutation test then rejects for a difference in spread as well, and far too "
        "often as a test of means. Use resampler='bootstrap'.",
    )


def _any_significant(pvalues: Array) -> bool:
    """Apply Simes' test, which stands correlated columns and adds up many weak signs."""
    return bool((np.sort(pvalues) * len(pvalues) <= _LEVEL * np.arange(1, len(pvalues) + 1)).any())


def _unit_means(columns: Array, design: Design) -> Array:
    seen = ~np.isnan(columns)
    return design.unit_totals(np.where(seen, columns, 0.0)) / design.unit_totals(seen * 1.0)


def _l_skewness(columns: Array) -> tuple[Array, Array, Array]:
    """Return each column's L-skewness, its z statistic and the number of values.

    The usual skewness would mistake heavy symmetric tails for asymmetry.
    """
    sizes = (~np.isnan(columns)).sum(axis=0)
    gaps = np.nan_to_num(np.diff(np.sort(columns, axis=0), axis=0))
    gaps /= gaps.sum(axis=0)
    below = np.arange(1, len(columns))[:, None] / sizes
    second = (gaps * below * (1 - below)).sum(axis=0)
    third = (gaps * below * (1 - below) * (2 * below - 1)).sum(axis=0)
    slopes = gaps * (6 * below * (1 - below) - 1)
    influence = np.vstack([np.zeros_like(sizes), slopes.cumsum(axis=0)])
    influence -= (slopes * (1 - below)).sum(axis=0)
    influence *= np.arange(len(columns))[:, None] < sizes
    return third / second, third * sizes / np.linalg.norm(influence, axis=0), sizes


def _compare_spreads(columns: Array, classes: Array) -> tuple[Array, Array]:
    """Return each column's ratio of spreads, and a rank test of the distances from the medians."""
    distances = np.empty_like(columns)
    members = classes == np.arange(classes.max() + 1)[:, None]
    for rows in members:
        rising = np.sort(columns[rows], axis=0)
        count = (~np.isnan(rising)).sum(axis=0)
        middle = np.take_along_axis(rising, np.array([(count - 1) // 2, count // 2]), axis=0)
        distances[rows] = abs(columns[rows] - middle.mean(axis=0))
    seen = ~np.isnan(distances)
    sizes, total = members @ (seen * 1.0), seen.sum(axis=0)
    spreads = members @ np.nan_to_num(distances) / sizes
    ranks = (stats.rankdata(np.nan_to_num(distances, nan=np.inf), axis=0) - (total + 1) / 2) * seen
    kruskal = ((members @ ranks) ** 2 / sizes).sum(axis=0) * (total - 1) / (ranks**2).sum(axis=0)
    return spreads.max(axis=0) / spreads.min(axis=0), stats.chi2.sf(kruskal, len(members) - 1)
