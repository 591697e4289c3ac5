"""Whether a method that might be advised could reject at all.

With A arrangements, of which m give the same two-sided statistic as the observed one, no p-value
is below m / A. Sign flips of n units have A = 2^n and m = 2. Two classes of sizes a and b have
A = (a + b choose a), with m = 2 if they are equal and 1 otherwise.
"""

from math import comb, factorial, prod

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._diagnostics.case import Case
from mtest.resampling._cells import Cells
from mtest.resampling._plan import Approach

#: Advice is given before the error rate is known, so it must work for a two-sided 5%.
_NEEDED = 20
_MOST_LISTED = 1000


def can_reject(case: Case) -> bool:
    """Whether a method under consideration has enough arrangements to reach 5%."""
    design = case.design
    if case.approach is Approach.SIGN_FLIP:
        return design.n_units > np.log2(2 * _NEEDED)
    if case.approach is not Approach.PERMUTATION or design.target is None:
        return True
    if design.contrasts is not None and design.contrasts.leave_classes_out:
        sizes = design.units_per_class()
        return any(_pair_can_reject(sizes[weights != 0]) for weights in design.contrasts.weights)
    if design.strata is None and design.n_units > _MOST_LISTED:
        return True  # there are at least as many arrangements as units
    labels, cells = design.target.codes[design.first_rows], Cells(design, by_class=False)
    if (every := cells.arrangements(labels, _MOST_LISTED)) is None:
        return True
    # Classes of the same size in every cell can trade places, and give the same statistic.
    counts = pd.crosstab(labels, cells.of_unit).to_numpy()
    alike = np.unique(counts, axis=0, return_counts=True)[1]
    mirrors = 2 if design.classes is None else prod(map(factorial, alike))
    return len(every) >= _NEEDED * mirrors


def _pair_can_reject(sizes: Array) -> bool:
    """Whether two classes of these sizes, shuffled between themselves, can reach 5%."""
    if sizes.min() >= _NEEDED:  # the exact count would take seconds for a million rows
        return True
    mirrors = 2 if sizes[0] == sizes[1] else 1
    return comb(sizes.sum(), sizes[0]) >= _NEEDED * mirrors
