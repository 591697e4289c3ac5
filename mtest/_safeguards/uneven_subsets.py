"""Strata so small that subsets within them are unlike the whole sample.

A cell gives whole units, and at least two, so its share f of them is not the `even` one that its
class would give. With S, Q and V as in `measures.cell_sums`, the statistic T has the variance
sum V / sum Q, and a subset's

    mean        is sum f S / sqrt(sum f Q), and should be 0
    variance    is sum f (1 - f) V / sum f Q, and should be 1 - `even` times that of T.

The variance matters only if they are centred: what the others lack, the sample's own T puts back.
"""

import numpy as np

from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.cell_sums import CellSums, most_variance_ratio
from mtest._safeguards.subjects import SubsetCells

#: How far off centre subsets may be, as a share of their spread. Uncentred ones are cautious
#: enough to bear more.
_MOST_SHIFT_CENTRED, _MOST_SHIFT_UNCENTRED = 0.1, 0.25


def _amend(subsets: SubsetCells) -> bool:
    subsets.ignores_strata = _misrepresent(subsets)
    return subsets.ignores_strata


def _misrepresent(subsets: SubsetCells) -> bool:
    sums, taken = CellSums(subsets.table, subsets.design, subsets.cells), subsets.taken
    with np.errstate(invalid="ignore"):
        scale = sums.squares(taken) / sums.squares()
    shift = np.sqrt(sums.worst(sums.total(taken) ** 2, scale * sums.variance()))
    if shift > (_MOST_SHIFT_CENTRED if subsets.centred else _MOST_SHIFT_UNCENTRED):
        return True
    if not subsets.centred:
        return False
    wanted, drawn = scale * sums.variance(1 - subsets.even), sums.variance(taken * (1 - taken))
    return sums.worst(wanted, drawn) > most_variance_ratio(subsets.table, subsets.design)


SAFEGUARD = Safeguard(
    "uneven strata",
    "The strata are too small to keep their shares in a subset, so the subsets were drawn across "
    "them. That errs on the safe side.",
    {SubsetCells: _amend},
)
