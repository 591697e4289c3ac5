"""The warning that a few columns set the critical value for all the others."""

import numpy as np

from mtest._messages import listing
from mtest._typing import Array
from mtest.control._evidence import Evidence
from mtest.control._rates import upper_quantile
from mtest.control._tail import Tails

#: A suspect supplies this share of the maxima that set the critical value.
_SHARE = 0.1
#: Suspects are few if the other columns are this many times more.
_OUTNUMBERED = 4
#: They dominate if they raise the critical value by this factor.
_INFLATION = 1.3


def dominance(evidence: Evidence, names: Array, n_rejected: int, allowed: int) -> str | None:
    """Name the unrejected columns that dominate the maxima at k=1, if there are any."""
    n_left = evidence.size - n_rejected
    if n_left <= _OUTNUMBERED or allowed < 1 / _SHARE:
        return None
    maxima, suppliers = evidence.tails.kth(n_rejected, 1), evidence.tails.argmax(n_rejected)
    critical_value = upper_quantile(maxima, allowed)
    ranks, counts = np.unique(suppliers[maxima >= critical_value], return_counts=True)
    n_suspects = min((counts >= _SHARE * counts.sum()).sum(), n_left // (_OUTNUMBERED + 1))
    suspects = ranks[np.argsort(-counts)][:n_suspects]
    if not len(suspects):
        return None
    others = np.where(np.isin(evidence.ranks, suspects), -1, evidence.ranks)
    rest = Tails(evidence.matrix, evidence.orient, others).scan(n_rejected, 1, np.ravel)
    without = upper_quantile(rest, allowed)
    if not critical_value > _INFLATION * without > 0:
        return None
    verb, share = "supply" if n_suspects > 1 else "supplies", np.isin(suppliers, suspects).mean()
    return (
        f"A few columns dominate the resampled maxima: {listing(names[evidence.order[suspects]])} "
        f"{verb} {share:.0%} of them, so the critical value at k=1 is {critical_value:.3g} and not "
        f"{without:.3g}. That costs all the other columns their power. The usual causes are "
        "outliers, many tied values in a small class, or unequal scales with studentize=False. Try "
        "a larger k, resampler='permutation' if the classes are exchangeable, prepivot=True with "
        "many resamples, or a transformation such as ranks."
    )
