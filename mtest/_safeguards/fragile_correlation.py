"""Correlations that seem precise only because a few extreme rows happen to line up.

The delta method's error is taken about the estimate, which such rows pull towards themselves. In a
small sample with heavy tails the bootstrap does not make up for all of that. So a statistic may not
pass the normal critical value for 5% if the score under no correlation (`measures.uncorrelated`) is
short of significance even at 10%. It is spared if the other rows show the same correlation: that
is, if the score is significant once each column is clipped to its middle four fifths.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.columns import some_columns
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.uncorrelated import uncorrelated_scores
from mtest._safeguards.subjects import Correlations

#: The normal critical values of two-sided tests at 10% and at 5%.
_WEAK_SCORE, _CAP = 1.645, 1.96
_BULK = 0.1, 0.9


def _amend(pairs: Correlations) -> None:
    observed = pairs.observed
    if pairs.design.pairs is None:
        return
    scores, _ = pairs.scores
    fragile = (
        (abs(scores) < _WEAK_SCORE) & (abs(np.asarray(observed.pivots)) > _CAP) & ~observed.thin
    )
    if not len(doubted := np.flatnonzero(fragile)):
        return
    weight = some_columns(pairs.x.weight, doubted)
    x, y = (_clipped(part.values[:, doubted], weight > 0) for part in (pairs.x, pairs.y))
    in_bulk, _ = uncorrelated_scores(x, y, weight, pairs.design)
    fragile[doubted] = ~(in_bulk * np.sign(scores[doubted]) > _CAP)
    capped = [fragile & pairs.rule.studentize, fragile]
    pairs.hold_to(np.where(capped, _CAP, np.inf), raises_errors=False)


def _clipped(values: Array, seen: Array) -> Array:
    return values.clip(*np.nanquantile(np.where(seen, values, np.nan), _BULK, axis=0))


SAFEGUARD = Safeguard(
    "fragile correlation",
    "The correlation seems precise only because a few extreme rows line up. The evidence was "
    "lowered, and the interval widened to match.",
    {Correlations: _amend},
)
