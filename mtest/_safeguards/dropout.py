"""Missing values that depend on y, under a permutation.

The classes' shares of units with a value are compared by the likelihood ratio, for each pattern of
missing rows and for all together. See `measures.unevenness`.
"""

import numpy as np
from scipy import special, stats

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.unevenness import compare_means, members_of, rows_by_pattern, simes
from mtest._safeguards.subjects import Units

#: The ratio between two classes' shares that does harm.
_UNEVEN_SHARES = 1.1


def _amend(units: Units) -> bool:
    design = units.design
    if not units.shuffled or (patterns := _uneven_patterns(units.table, design)) is None:
        return False
    in_pairs = design.contrasts is not None and design.contrasts.leave_classes_out
    if (patterns == patterns[:, :1]).all() and not in_pairs:
        units.movable = patterns[:, 0]
    elif units.traits.in_tiles:
        units.by_column = True
    else:  # a user's function takes all columns at once, so all that is left is a warning
        units.moves_dropouts = True
    return not units.moves_dropouts


def _uneven_patterns(table: Table, design: Design) -> Array | None:
    """Return which units have values, as (units, patterns), if that depends on y."""
    present = rows_by_pattern(table, design) > 0
    if present.all():
        return None
    members = members_of(design)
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
    if not (simes(np.concatenate(by_pattern)) or simes(np.array(pooled))):
        return None
    return np.asarray(present.any(axis=0)) if split else np.hstack(list(present))


def _dropout_pvalues(present: Array, members: Array) -> tuple[Array, float]:
    """Return each pattern's likelihood-ratio p-value, and that of all together; 1 if harmless."""
    sizes, counts = members.sum(axis=1, keepdims=True), members @ present
    shares, common = counts / sizes, counts.sum(axis=0) / sizes.sum()
    deviance = special.rel_entr(shares, common) + special.rel_entr(1 - shares, 1 - common)
    pvalues = stats.chi2.sf(2 * (sizes * deviance).sum(axis=0), max(1, len(members) - 1))
    pvalues[shares.max(axis=0) <= _UNEVEN_SHARES * shares.min(axis=0)] = 1.0
    held = members.any(axis=0)
    means, pooled = compare_means(present[held].mean(axis=1), members[:, held])
    harmful = present.shape[1] > 2 and means.max() > _UNEVEN_SHARES * means.min()
    return pvalues, pooled if harmful else 1.0


SAFEGUARD = Safeguard(
    "uneven dropout",
    "Values are missing more often for some values of y, so y was shuffled only among the rows "
    "that have a value.",
    {Units: _amend},
)
