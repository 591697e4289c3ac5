"""The variance that an adjustment adds, because its centre and its slopes are estimated.

A class's estimate is R_k = (mean_k(x - a) + mean(a)) / D_k, where a is each row's shift and D_k the
class's mean denominator. mean(a), over all classes, is zero only because the covariates were
centred in this very sample. So a sum of the R_k with weights w_k has the further variance

    S^2 var(mean(a)) + 2 S sum_k w_k cov(R_k, mean(a)),    S = sum_k w_k / D_k.

S is zero for a difference of means. It is not for a lift other than 0, for a base alone, or if the
treatment changes the denominators.

The share of an effect t that p covariates take up among n units is random too. That gives the
estimate a variance of 2 t^2 p / (n (n - 1 - p)). The residuals show half, and the rest is added.

The draws hold the centre and the slopes fixed, in their estimates and their errors alike, and so
are still studentized by the right error.
"""

from dataclasses import dataclass

import numpy as np

from mtest._arithmetic.moments.class_estimates import ClassEstimates, Weights
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.ratio_covariates import SpentCovariates
from mtest._safeguards.overfitted_covariates import UNITS_A_COEFFICIENT


@dataclass(frozen=True)
class CentredEstimates(ClassEstimates):
    """The observed estimates, whose variances allow for the noise in the centre and the slopes."""

    #: D_k and cov(R_k, mean(a)), each (classes, columns); and var(mean(a)).
    denominators: Array
    covariances: Array
    centre_variance: Array
    #: Each R_k less the pooled ratio, times the root of p / (n (n - 1 - p)).
    leaks: Array

    def variance_of(self, weights: Weights) -> Array:
        on_centre = sum(b / self.denominators[k] for k, b in weights.items())  # S
        shared = sum(b * self.covariances[k] for k, b in weights.items())
        leak = sum(b * self.leaks[k] for k, b in weights.items())
        added = on_centre * (on_centre * self.centre_variance + 2 * shared) + leak * leak
        return (super().variance_of(weights) + added).clip(0)


def leaks_of(ratios: Array, totals: Array, n_units: Array, design: Design) -> Array:
    """Return `leaks`, from the classes' ratios and their totals of the denominators.

    p is the most coefficients that any outcome has.
    """
    assert isinstance(design.covariates, SpentCovariates)
    pooled = np.nansum(totals * ratios, axis=0) / np.nansum(totals, axis=0)
    p = np.minimum(design.covariates.rank, (n_units - 1) / UNITS_A_COEFFICIENT)
    return (ratios - pooled) * np.sqrt(p / (n_units * (n_units - 1 - p)))
