"""Warnings about distributions that break a resampler's assumption.

Each check tests every column, and also all columns pooled row by row, which adds up weak signs
and stands any correlation between the columns.
"""

import numpy as np
from scipy import stats
from scipy.special import ndtri

from mtest._diagnostics.case import Case
from mtest._input.design import Design
from mtest._typing import Array
from mtest.statistics._columns import varying
from mtest.statistics._draws import Action

_LEVEL = 0.002
_FEWEST_FOR_SKEWNESS = 10
#: Skewness over root n below this hardly moves a t statistic's tail.
_HARMLESS_SKEW = 0.03
_UNEQUAL_SIZES = 1.25
_UNEQUAL_SPREADS = 1.3


def skewness(case: Case) -> str | None:
    """Warn if a resampler that cannot reproduce skewness meets one sample that has it."""
    multiplies = case.row_plan and case.row_plan.rule.action in (Action.SIGNS, Action.MULTIPLIERS)
    if not multiplies or case.design.target is not None:
        return None
    with np.errstate(all="ignore"):
        columns = varying(_unit_means(case.table.sample(), case.design))
        sizes = (~np.isnan(columns)).sum(axis=0)
        usable = sizes >= _FEWEST_FOR_SKEWNESS
        if not usable.any():
            return None
        ratios, influence = _l_skewness(columns[:, usable])
        ratios, influence, sizes = map(_with_pooled, (ratios, influence, sizes[usable]))
        pvalues = 2 * stats.t.sf(abs(ratios) / np.linalg.norm(influence, axis=0), sizes / 2)
    # The usual skewness is about six times the L-moment ratio.
    if not _significant(pvalues, material=6 * abs(ratios) / np.sqrt(sizes) > _HARMLESS_SKEW):
        return None
    return (
        f"The data are clearly skewed, and {case.resampler!r} does not reproduce skewness well: "
        "a test of means can then reject far too often. Use resampler='bootstrap'."
    )


def unequal_spreads(case: Case) -> str | None:
    """Warn if classes that are permuted differ in both size and spread."""
    design = case.design
    if not case.row_plan or case.row_plan.rule.action is not Action.LABELS:
        return None
    classes = None if design.classes is None else design.by_unit(design.classes)
    if classes is None or (sizes := np.bincount(classes)).max() < _UNEQUAL_SIZES * sizes.min():
        return None
    members = classes == np.arange(len(sizes))[:, None]
    with np.errstate(all="ignore"):
        columns = varying(_unit_means(case.table.sample(), design))
        if not columns.size:
            return None
        distances = _distances_from_medians(columns, members)
        seen = ~np.isnan(distances)
        distances /= np.nansum(distances, axis=0) / seen.sum(axis=0)
        distances = np.column_stack([distances, np.nansum(distances, axis=1) / seen.sum(axis=1)])
        ratios, pvalues = _fligner_killeen(distances, members)
    if not _significant(pvalues, material=ratios > _UNEQUAL_SPREADS):
        return None
    return (
        f"The classes have unequal sizes ({sizes.min()} to {sizes.max()}) and clearly unequal "
        "spreads. A permutation test then rejects for a difference in spread as well, and far too "
        "often as a test of means. Use resampler='bootstrap'."
    )


def _significant(pvalues: Array, material: Array) -> bool:
    """Apply Simes' test to the columns; the last entry is the pooled test."""
    *own, pooled = np.where(material, pvalues, 1.0)
    simes = np.sort(own) * len(own) <= _LEVEL * np.arange(1, len(own) + 1)
    return bool(simes.any() or pooled <= _LEVEL)


def _with_pooled(values: Array) -> Array:
    return np.concatenate([values, values.mean(axis=-1, keepdims=True)], axis=-1)


def _unit_means(columns: Array, design: Design) -> Array:
    seen = ~np.isnan(columns)
    return design.unit_totals(np.where(seen, columns, 0.0)) / design.unit_totals(seen * 1.0)


def _l_skewness(columns: Array) -> tuple[Array, Array]:
    """Return each column's L-skewness, and what each row adds to its error.

    The usual skewness would mistake heavy symmetric tails for asymmetry.
    """
    sizes, order = (~np.isnan(columns)).sum(axis=0), np.argsort(columns, axis=0)
    gaps = np.nan_to_num(np.diff(np.take_along_axis(columns, order, axis=0), axis=0))
    below = np.arange(1, len(columns))[:, None] / sizes
    gaps /= (gaps * below * (1 - below)).sum(axis=0)
    slopes = gaps * (6 * below * (1 - below) - 1)
    by_rank = (slopes * (1 - below)).sum(axis=0) - np.vstack([0 * sizes, slopes.cumsum(axis=0)])
    influence = np.empty_like(columns)
    np.put_along_axis(influence, order, by_rank / sizes, axis=0)
    ratios = (gaps * below * (1 - below) * (2 * below - 1)).sum(axis=0)
    return ratios, np.where(np.isnan(columns), 0.0, influence)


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
