"""The warning that a few columns set the critical value for all the others."""

import numpy as np

from mtest._messages import listing
from mtest._typing import Array
from mtest.control._evidence import Evidence
from mtest.control._rates import upper_quantile
from mtest.control._tail import Tails

#: A suspect supplies this share of all maxima, or of those that set the critical value.
_SHARE = 0.1
#: Suspects are at most this share of the columns.
_FEW = 0.2
#: They dominate if they raise the critical value by this factor.
_INFLATION = 1.3
#: Where others like them stand ready to take over, removing them shows little. Then they dominate
#: if one has this many times its fair share, and the critical value is this many times a typical
#: column's own (a million independent normal columns make it about three times).
_UNFAIR, _STEEP = 50, 3.5


def dominance(evidence: Evidence, names: Array, n_rejected: int, allowed: int) -> str | None:
    """Name the unrejected columns that dominate the maxima at k=1, if there are any."""
    n_left = evidence.size - n_rejected
    if n_left * _FEW < 1 or allowed * _SHARE < 1:
        return None
    maxima, suppliers = evidence.tails.kth(n_rejected, 1), evidence.tails.argmax(n_rejected)
    critical_value = upper_quantile(maxima, allowed)
    overall, decisive = (
        np.bincount(own, minlength=evidence.size) / len(own)
        for own in (suppliers, suppliers[maxima >= critical_value])
    )
    suspects = np.flatnonzero(np.maximum(overall, decisive) >= _SHARE)
    suspects = suspects[np.argsort(-(overall + decisive)[suspects])][: int(n_left * _FEW)]
    if not len(suspects):
        return None
    sample = evidence.take(slice(None), np.linspace(n_rejected, evidence.size - 1, 25).astype(int))
    typical = np.median([upper_quantile(column, allowed) for column in sample.T])
    steep = overall.max() * n_left > _UNFAIR and critical_value > _STEEP * typical
    steep = steep and overall.max() > 2 * _SHARE
    if not (
        steep or critical_value > _INFLATION * _without(suspects, evidence, n_rejected, allowed) > 0
    ):
        return None
    effect = "the others lose power" if n_rejected else "nothing is rejected"
    named = listing(names[evidence.order[suspects[np.argsort(-overall[suspects])]]])
    return (
        f"A few columns dominate the resampled maxima: {overall[suspects].sum():.0%} come from "
        f"{named}. The critical value at k=1 is {critical_value:.3g}, where a typical column alone "
        f"has {typical:.3g}, so {effect}. "
        "The usual causes are outliers, many tied values in a small class, or unequal scales with "
        "studentize=False. Try a larger k, resampler='permutation' if the classes are "
        "exchangeable, prepivot=True with many resamples, or a transformation such as ranks."
    )


def _without(suspects: Array, evidence: Evidence, n_rejected: int, allowed: int) -> float:
    others = np.where(np.isin(evidence.ranks, suspects), -1, evidence.ranks)
    maxima = Tails(evidence.matrix, evidence.orient, others).scan(n_rejected, 1, np.ravel)
    return upper_quantile(maxima, allowed)
