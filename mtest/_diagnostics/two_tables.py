"""Two tables whose rows a permutation must not take as exchangeable."""

import numpy as np
from scipy import stats

from mtest._common.typing import Array
from mtest._diagnostics.case import Case, Finding
from mtest.resampling._plan import Approach

_LEVEL = 0.01


def extreme_together(case: Case) -> Finding | None:
    """Find rows that are extreme in both tables at once, as under a common scale."""
    if case.approach is not Approach.PERMUTATION or (partners := case.design.partners) is None:
        return None
    in_x = _extremeness(case.sample.columns_of_x)
    in_y = _extremeness(partners.sample())
    # Between independent tables, the correlation has the variance 1 / (n - 1).
    z = np.corrcoef(in_x, in_y)[0, 1] * np.sqrt(len(in_x) - 1)
    if not z > stats.norm.isf(_LEVEL):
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
