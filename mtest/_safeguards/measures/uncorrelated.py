"""Normal scores for correlations, with the errors that they would have if they were zero.

For the correlation r of n rows, let T_g be unit g's total of the weighted, centred products x y.

    robust = |sum T_g| / sqrt(sum T_g^2)        if_independent = |r| sqrt(n)

The first allows for any dependence. The second is the smaller where skewed columns seem to shun
each other. The *score* is the smaller one, with the sign of r. Its *ceiling* is what the first
would be if all T_g had one sign.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design


def uncorrelated_scores(x: Array, y: Array, weight: Array, design: Design) -> tuple[Array, Array]:
    """Return the scores and their ceilings, as (s,). The arrays are (n, s), or (n, 1) if shared."""
    shares = weight / weight.sum(axis=0)
    x, y = (values - (shares * values).sum(axis=0) for values in (x, y))
    totals = design.unit_totals(shares * y * x)
    covariances, lengths = totals.sum(axis=0), np.linalg.norm(totals, axis=0)
    variances = (shares * x * x).sum(axis=0) * (shares * y * y).sum(axis=0)
    if_independent = np.sqrt(variances / np.count_nonzero(weight, axis=0))
    return covariances / np.maximum(lengths, if_independent), abs(totals).sum(axis=0) / lengths
