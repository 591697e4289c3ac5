"""Hansen's (2005) recentring of the one-sided hypotheses that are far on the wrong side.

Such a hypothesis is true with room to spare, so its draws overstate its chance of a rejection.
If its t, turned so that larger is stronger, lies below -sqrt(2 log log n), its statistic is added
to its draws. As in Hansen's test, that takes no draw below zero: a hypothesis is never rejected on
evidence for the other side, and its unadjusted p-value stays as it was.

With the signed statistic t of such a hypothesis, a draw x of the opposite sign becomes

    sign(x) max(|x| - |t|, 0),

and the other draws stay. The draws have shape (resamples, columns), and all else (columns,).
"""

import numpy as np
from scipy.special import ndtr

from mtest._common.typing import Array

#: With fewer rows, the limit would be so near zero that chance alone often passed it.
_FEWEST_ROWS = 16
#: Stands in for an unknown number of rows. The limit hardly grows beyond it.
MANY_ROWS = 10**6
#: It does no harm to lose this many hypotheses that are only just true.
_HARMLESS = 5


def inferior(t: Array, n_rows: Array) -> Array:
    """Return a mask of the hypotheses to recentre. `t` is NaN for one that must stay as it is.

    Of the nulls that are only just true, a few percent pass the limit by chance. In a large family
    their loss would raise the error rate at a large k, so as many of the mildest cases are kept.

    Such a null passes with the chance p = Phi(limit). So for each hypothesis that did not pass,
    p / (1 - p) are expected to have passed, and the sum of those odds estimates their number.
    """
    limits = -np.sqrt(2 * np.log(np.log(np.maximum(n_rows, _FEWEST_ROWS))))
    limits = np.broadcast_to(limits, t.shape)
    below = t < limits
    chance = ndtr(limits[t >= limits])
    n_kept = max(0, int((chance / (1 - chance)).sum()) - _HARMLESS)
    if n_kept > 0 and below.any():
        rising = np.sort(t[below])
        lowest_kept = rising[-min(n_kept, len(rising))]
        below &= t < lowest_kept
    return below


def recentred(draws: Array, shifts: Array) -> Array:
    """Add each column's signed shift to the draws on its opposite side, as far as zero."""
    columns = np.flatnonzero(shifts)
    if not len(columns):
        return draws
    plain = draws[:, columns]
    shift = shifts[columns]
    result = draws.copy()
    with np.errstate(invalid="ignore"):
        shrunk = np.sign(plain) * np.fmax(abs(plain) - abs(shift), 0)
    result[:, columns] = np.where(np.sign(plain) == -np.sign(shift), shrunk, plain)
    return result
