"""Signs that the units are not exchangeable, whatever the values of the columns.

Who drops out, how large a cluster or a weight is and how long a row is followed can all depend on
the treatment when the outcomes do not. A plain permutation would then compare unlike with unlike.
It is exact otherwise, so each mend applies only where the data show that it is needed.

Sizes and weights are compared by an analysis of variance of their logarithms. Each kind of test is
combined over the columns by Simes' rule, at 0.5%.

A *pattern* is a set of rows in which some column has values. `members` is always the indicators of
the classes, as (classes, units), and `present` says which units have values, as (units, patterns).
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.ratios import RatioTable
from mtest._input.table import Table, has_missing
from mtest._primitives.tiles import missing_in
from mtest._resources.parallel import slices

_LEVEL = 0.005
#: The ratio between two classes' sizes of clusters that does harm.
_UNEVEN_SIZES = 1.2
_RANGES_OF_Y = 4
_PIECE = 2**20


def sizes_depend_on_y(table: Table, design: Design) -> bool:
    """Test whether the clusters' rows with values, or the units' weights, go with y."""
    sizes = []
    if design.groups is not None:
        sizes += list(rows_by_pattern(table, design).mean(axis=2))
    if design.weights is not None:
        sizes.append(design.unit_totals(design.row_weights))
    pvalues = []
    for by_unit in sizes:
        members = members_of(design)[:, by_unit > 0]
        means, pvalue = compare_means(np.log(by_unit[by_unit > 0]), members[members.any(axis=1)])
        pvalues.append(pvalue if len(means) and np.ptp(means) > np.log(_UNEVEN_SIZES) else 1.0)
    return simes(np.array(pvalues))


def denominators_depend_on_y(table: RatioTable, design: Design) -> bool:
    """Test whether the units' denominators go with y, for some ratio in some subgroup.

    A denominator is a unit's weight in its ratio. It is often 0, so no logarithm is taken.
    """
    members, pvalues = members_of(design), []
    for bottom, rows in product(table.values[1].T, design.subgroup_rows):
        counted = rows & ~np.isnan(bottom)
        seen = design.unit_totals(counted * 1.0) > 0
        totals = design.unit_totals(np.where(counted, bottom, 0.0))[seen]
        if len(totals) and np.ptp(totals) > 0:
            own = members[:, seen]
            means, pvalue = compare_means(totals, own[own.any(axis=1)])
            pvalues.append(pvalue if means.max() > _UNEVEN_SIZES * means.min() else 1.0)
    return simes(np.array(pvalues))


def members_of(design: Design) -> Array:
    """Return the indicators, over the units, of the classes or of a few ranges of y."""
    assert design.target is not None
    codes = design.target.codes if design.classes is not None else _ranges_of_y(design)
    return pd.get_dummies(codes[design.first_rows]).to_numpy(dtype=float).T


def rows_by_pattern(table: Table, design: Design) -> Array:
    """Count the rows with a value, by (subgroup, unit, distinct pattern of missing rows)."""
    usable = design.usable_rows()
    # Each pattern is packed into bytes, eight rows to a byte, so that a set can drop the repeats.
    packed = set()
    if usable.shape[1] == 1 and not has_missing(table):
        packed.add(np.packbits(usable[:, 0]).tobytes())
    else:
        for piece in slices(table.shape[1], _PIECE // design.n_rows):
            seen = ~missing_in(table.columns(piece)) & design.for_columns(piece).usable_rows()
            by_column = np.packbits(seen[:, seen.any(axis=0)].T, axis=1)
            packed |= {pattern.tobytes() for pattern in by_column}
    bytes_a_pattern = (design.n_rows + 7) // 8
    bits = np.frombuffer(b"".join(sorted(packed)), np.uint8).reshape(-1, bytes_a_pattern)
    patterns = np.unpackbits(bits, axis=1, count=design.n_rows).T
    masks = design.subgroup_rows[:, :, None]
    return np.array([design.unit_totals(patterns * mask * 1.0) for mask in masks])


def _ranges_of_y(design: Design) -> Array:
    """Cut y into a few ranges of about equal size; a time, apart for events and for the rest."""
    assert design.target is not None
    codes = design.target.codes
    if design.target.censored:
        return 2 * (codes > np.median(codes)) + design.target.values["event"]
    edges = np.quantile(codes, np.arange(1, _RANGES_OF_Y) / _RANGES_OF_Y)
    # The top value is never an edge, or a y that is mostly at its cap would make one range.
    return np.searchsorted(edges.clip(max=codes.max() - 0.5), codes)


def compare_means(values: Array, members: Array) -> tuple[Array, float]:
    """Return the classes' means, and the p-value of the analysis of variance."""
    sizes = members.sum(axis=1)
    means = members @ values / sizes
    between_df = len(sizes) - 1
    within_df = len(values) - len(sizes)
    if between_df < 1 or within_df < 1:
        return means, 1.0
    between = sizes @ (means - values.mean()) ** 2 / between_df
    within = ((values - means @ members) ** 2).sum() / within_df
    return means, float(stats.f.sf(between / max(within, 1e-300), between_df, within_df))


def simes(pvalues: Array, level: float = _LEVEL) -> bool:
    """Return whether, for some i, the i-th smallest of m p-values is at most i / m of the level."""
    return bool((np.sort(pvalues) * len(pvalues) <= level * np.arange(1, len(pvalues) + 1)).any())
