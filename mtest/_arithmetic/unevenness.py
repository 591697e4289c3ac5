"""Signs that the units are not exchangeable, whatever the values of the columns.

Who drops out, how large a cluster or a weight is and how long a row is followed can all depend on
the treatment when the outcomes do not. A plain permutation would then compare unlike with unlike.
It is exact otherwise, so each mend applies only where the data show that it is needed.

    what goes with y     its test                                          where it does harm
    dropout              likelihood ratio, of the shares with a value      a ratio above 1.1
    sizes and weights    analysis of variance, of their logarithms         a ratio above 1.2

The ratio is that of the highest class to the lowest. Follow-up is tested against each column, by
the log-rank test. Each kind of test is combined over the columns by Simes' rule, at 0.5%.

A *pattern* is a set of rows in which some column has values. `members` is always the indicators of
the classes, as (classes, units), and `present` says which units have values, as (units, patterns).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from mtest._arithmetic.scores.survival import RiskSets
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.columns import Columns
from mtest._primitives.tiles import missing_in
from mtest._resources.parallel import slices
from mtest._safeguards.no_effect import poisson_tail

_LEVEL = 0.005
#: The ratio between two classes that does harm: in their observed shares, and in cluster sizes.
_UNEVEN_SHARES, _UNEVEN_SIZES = 1.1, 1.2
_RANGES_OF_Y = 4
_PIECE = 2**20


class Dropout(NamedTuple):
    """Missing values that depend on y."""

    #: The units that have values, if they are the same for every hypothesis.
    shared: Array | None


def uneven_dropout(table: Table, design: Design) -> Dropout | None:
    """Test, column by column and for all together, whether the units with values depend on y."""
    present = _rows_by_pattern(table, design) > 0
    if present.all():
        return None
    members = _members(design)
    # A subgroup whose rows share their clusters with another's is just so many missing rows.
    subgroups = design.subgroups
    split = subgroups is not None and design.by_unit(subgroups.codes) is not None
    by_pattern, pooled = [], []
    for subgroup, in_subgroup in enumerate(present):
        among = members
        if split and subgroups is not None:
            among = members * (subgroups.codes[design.first_rows] == subgroup)
        of_each, of_all = _dropout_pvalues(in_subgroup, among[among.any(axis=1)])
        by_pattern.append(of_each)
        pooled.append(of_all)
    if not (_simes(np.concatenate(by_pattern)) or _simes(np.array(pooled))):
        return None
    patterns = np.asarray(present.any(axis=0)) if split else np.hstack(list(present))
    return Dropout(patterns[:, 0] if (patterns == patterns[:, :1]).all() else None)


def sizes_depend_on_y(table: Table, design: Design) -> bool:
    """Test whether the clusters' rows with values, or the units' weights, go with y."""
    sizes = []
    if design.groups is not None:
        sizes += list(_rows_by_pattern(table, design).mean(axis=2))
    if design.weights is not None:
        sizes.append(design.unit_totals(design.weights.reshape(design.n_rows, -1).mean(axis=1)))
    pvalues = []
    for by_unit in sizes:
        members = _members(design)[:, by_unit > 0]
        means, pvalue = _compare_means(np.log(by_unit[by_unit > 0]), members[members.any(axis=1)])
        pvalues.append(pvalue if len(means) and np.ptp(means) > np.log(_UNEVEN_SIZES) else 1.0)
    return _simes(np.array(pvalues))


def _members(design: Design) -> Array:
    """Return the indicators, over the units, of the classes or of a few ranges of y."""
    assert design.target is not None
    codes = design.target.codes if design.classes is not None else _ranges_of_y(design)
    return pd.get_dummies(codes[design.first_rows]).to_numpy(dtype=float).T


def censoring_depends_on_columns(table: Table, design: Design) -> bool:
    """Apply the log-rank test to the times of censoring."""
    assert design.target is not None
    y = design.target.values
    if design.groups is not None or y["event"].all():
        return False
    risks = RiskSets(y["time"], ~y["event"], design.strata, np.ones(design.n_rows, dtype=bool))
    with np.errstate(all="ignore"):
        return _simes(table.reduce_columns(partial(_censoring_pvalues, risks)))


def _censoring_pvalues(risks: RiskSets, block: Array) -> Array:
    """Return a two-sided p-value for each column, with a Poisson tail where it is skewed."""
    columns = Columns(block, Design(len(block)))
    seen = columns.weight > 0
    # A missing value takes the column's mean, which says nothing either way.
    values = (columns.values - columns.values.sum(axis=0) / seen.sum(axis=0)) * seen
    variances, skewness = risks.moments(np.nan_to_num(values) * columns.varies)
    z = risks.residuals() @ values / np.sqrt(variances)
    z /= np.sqrt(poisson_tail(skewness * z))
    return np.where(variances > 0, 2 * special.ndtr(-abs(z)), 1.0)


def _rows_by_pattern(table: Table, design: Design) -> Array:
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
    masks = [True] if design.subgroups is None else design.subgroups.indicators[:, :, None]
    return np.array([design.unit_totals(patterns * mask * 1.0) for mask in masks])


def has_missing(table: Table) -> bool:
    values = table.values.data if sparse.issparse(table.values) else table.values
    return values.dtype.kind == "f" and values.size > 0 and bool(np.isnan(values.min()))


def _ranges_of_y(design: Design) -> Array:
    """Cut y into a few ranges of about equal size; a time, apart for events and for the rest."""
    assert design.target is not None
    codes = design.target.codes
    if design.target.censored:
        return 2 * (codes > np.median(codes)) + design.target.values["event"]
    edges = np.quantile(codes, np.arange(1, _RANGES_OF_Y) / _RANGES_OF_Y)
    # The top value is never an edge, or a y that is mostly at its cap would make one range.
    return np.searchsorted(edges.clip(max=codes.max() - 0.5), codes)


def _dropout_pvalues(present: Array, members: Array) -> tuple[Array, float]:
    """Return each pattern's likelihood-ratio p-value, and that of all together; 1 if harmless."""
    sizes, counts = members.sum(axis=1, keepdims=True), members @ present
    shares, common = counts / sizes, counts.sum(axis=0) / sizes.sum()
    deviance = special.rel_entr(shares, common) + special.rel_entr(1 - shares, 1 - common)
    pvalues = stats.chi2.sf(2 * (sizes * deviance).sum(axis=0), max(1, len(members) - 1))
    pvalues[shares.max(axis=0) <= _UNEVEN_SHARES * shares.min(axis=0)] = 1.0
    held = members.any(axis=0)
    means, pooled = _compare_means(present[held].mean(axis=1), members[:, held])
    harmful = present.shape[1] > 2 and means.max() > _UNEVEN_SHARES * means.min()
    return pvalues, pooled if harmful else 1.0


def _compare_means(values: Array, members: Array) -> tuple[Array, float]:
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


def _simes(pvalues: Array) -> bool:
    """Return whether, for some i, the i-th smallest of m p-values is at most i / m of the level."""
    return bool((np.sort(pvalues) * len(pvalues) <= _LEVEL * np.arange(1, len(pvalues) + 1)).any())
