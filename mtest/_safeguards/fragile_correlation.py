"""Correlations that seem precise only because a few extreme rows happen to line up.

The delta method's error is taken about the estimate, which such rows pull towards themselves. In a
small sample with heavy tails the bootstrap does not make up for all of that. Two scores take the
error under no correlation instead. For the correlation r of n rows, and with T_g for unit g's total
of the weighted, centred products x y, they are

    robust = |sum T_g| / sqrt(sum T_g^2),        if_independent = |r| sqrt(n).

If either is short of significance even at 10%, the statistic may not pass the normal critical value
for 5%. For s pairs, x and y are (n, s), T is (units, s), and the scores are (s,).
"""

import numpy as np

from mtest._safeguards.interface import Safeguard
from mtest._safeguards.subjects import Correlations

#: The normal critical values of two-sided tests at 10% and at 5%.
_WEAK_SCORE, _CAP = 1.645, 1.96


def _amend(pairs: Correlations) -> None:
    observed, x, y = pairs.observed, pairs.x, pairs.y
    shares = x.weight / x.weight.sum(axis=0)
    x_centred, y_centred = (part.values - (shares * part.values).sum(axis=0) for part in (x, y))
    totals = pairs.design.unit_totals(shares * x_centred * y_centred)
    robust = abs(totals.sum(axis=0)) / np.linalg.norm(totals, axis=0)
    if_independent = abs(np.asarray(observed.estimates)) * np.sqrt(np.asarray(observed.n_rows))
    fragile = (np.minimum(robust, if_independent) < _WEAK_SCORE) & ~observed.thin
    capped = [fragile & pairs.rule.studentize, fragile]
    pairs.hold_to(np.where(capped, _CAP, np.inf), raises_errors=False)


SAFEGUARD = Safeguard(
    "fragile correlation",
    "The correlation seems precise only because a few extreme rows line up. The evidence was "
    "lowered, and the interval widened to match.",
    {Correlations: _amend},
)
