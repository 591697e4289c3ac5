"""A covariance for two-way clusters that no estimates could have.

It is V = V1 + V2 - V12, from clustering in the first way, in the second, and by both labels at
once. The subtraction often leaves a negative eigenvalue, and can leave a variance that is far too
small, or negative.

- Each variance is the largest of those under V, V1 and V2, as MacKinnon, Nielsen and Webb (2024)
  propose. So a standard error does not depend on what else is in the family.
- For the correlations, the negative eigenvalues of V are set to zero, as Cameron, Gelbach and
  Miller (2011) do. V is first divided by the deviations under V1 + V2, so that no unit matters.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.subjects import TwoWayCovariance

_ROUNDING = 1e-10
#: An estimate that is left with no variance takes its correlations from this much of V1 + V2.
_TRACE = 1e-6


def _amend(two_way: TwoWayCovariance) -> bool:
    largest = np.maximum(two_way.variances, two_way.one_way_variances.max(axis=0))
    two_way.raised = largest - two_way.variances > _ROUNDING * largest
    two_way.variances = largest
    two_way.covariance, two_way.repaired = _semidefinite(two_way.covariance, two_way.one_way_sum)
    return two_way.repaired or bool(two_way.raised.any())


def _semidefinite(covariance: Array, bound: Array) -> tuple[Array, bool]:
    deviations = np.sqrt(bound.diagonal())
    scales = np.outer(deviations, deviations)
    values, vectors = np.linalg.eigh(covariance / np.where(scales > 0, scales, 1))
    clipped = (vectors * values.clip(0)) @ vectors.T * scales
    return clipped + _TRACE * bound, bool(values[0] < -_ROUNDING)


SAFEGUARD = Safeguard(
    "two-way covariance",
    "The covariance for two-way clusters was not positive semidefinite, or gave a smaller standard "
    "error than one way alone. Its negative eigenvalues were set to zero, and the largest of the "
    "three standard errors was used.",
    {TwoWayCovariance: _amend},
)
