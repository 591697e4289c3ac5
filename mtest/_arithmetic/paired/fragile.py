"""Correlations that seem precise only because a few extreme rows happen to line up.

The delta method's error is taken about the estimate, which such rows pull towards themselves. In a
small sample with heavy tails the bootstrap does not make up for all of that. Two scores take the
error under no correlation instead. For the correlation r of n rows, and with T_g for unit g's total
of the weighted, centred products x y, they are

    robust = |sum T_g| / sqrt(sum T_g^2),        if_independent = |r| sqrt(n).

If either is short of significance even at 10%, the statistic may not pass the normal critical value
for 5%. For s pairs, x and y are (n, s), T is (units, s), and the scores are (s,).
"""

from dataclasses import replace

import numpy as np

from mtest._input.design import Design
from mtest._primitives.columns import Columns
from mtest._primitives.draws import NullRule
from mtest._primitives.family import ObservedStatistics

#: The normal critical values of two-sided tests at 10% and at 5%.
_WEAK_SCORE, _CAP = 1.645, 1.96


def with_fragile_capped(
    observed: ObservedStatistics, x: Columns, y: Columns, design: Design, rule: NullRule
) -> ObservedStatistics:
    """Lower the statistics of fragile correlations, and widen their intervals to match."""
    shares = x.weight / x.weight.sum(axis=0)
    x_centred, y_centred = (part.values - (shares * part.values).sum(axis=0) for part in (x, y))
    totals = design.unit_totals(shares * x_centred * y_centred)
    robust = abs(totals.sum(axis=0)) / np.linalg.norm(totals, axis=0)
    if_independent = abs(np.asarray(observed.estimates)) * np.sqrt(np.asarray(observed.n_rows))
    fragile = (np.minimum(robust, if_independent) < _WEAK_SCORE) & ~np.asarray(observed.thin)
    pivots = np.asarray(observed.pivots)
    observed = replace(observed, pivots=np.where(fragile, pivots.clip(-_CAP, _CAP), pivots))
    if not rule.studentize:
        return observed
    factors = np.where(fragile, np.fmax(1, abs(observed.statistics) / _CAP), 1.0)
    divisors = np.asarray(observed.divisors) * factors
    return replace(observed, statistics=observed.statistics / factors, divisors=divisors)
