"""Areas under the ROC curve, whose variance and thinness follow from the planned areas.

The scores are taken to be normal with one spread, on some scale. Two columns with the areas
Phi(a) and Phi(b), and the correlation r within the classes, have placements with the covariance

    C(a, b, r) = Phi2(a, b; r / 2) - Phi(a) Phi(b).

An area's variance is a multiple of C(a, a, 1), and that of a difference is the same multiple of
C(a, a, 1) + C(b, b, 1) - 2 C(a, b, r). The pilot's errors give r and the multiple. In a difference,
the column that is subtracted keeps the pilot's area.

Phi2 is the bivariate normal distribution function. For s hypotheses, `values` and `variances` are
(s,), `sides` is (1, s) or (2, s), the classes' `sizes` are (2, s), and `t` is (studies, s).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from mtest._common.typing import Array
from mtest._planning.pilot import Pilot
from mtest._safeguards.few_cases import FEW_UNITS, THIN_SPREAD, ThinAreas, lacking_mistakes

#: A perfect marker has no probit, so it is taken to be this far from perfect.
_MARGIN = 1e-6
_HALVINGS = 30
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _probit(areas: Array) -> Array:
    return ndtri(np.clip(areas, _MARGIN, 1 - _MARGIN))


def _covariance(a: Array, b: Array, r: Array | float) -> Array:
    """Return C: the normal density at (a, b), integrated over its correlation from 0 to r / 2.

    Gauss and Legendre's nodes lie in (-1, 1). Moving them there gives the factor r / 4, and the
    density has a further 1 / (2 pi).
    """
    total = np.zeros(1)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        rho = r * (node + 1) / 4
        exponent = (2 * rho * a * b - a * a - b * b) / (2 * (1 - rho**2))
        total = total + weight * np.exp(exponent) / np.sqrt(1 - rho**2)
    return total * r / (8 * np.pi)


def placement_variance(areas: Array) -> Array:
    """Return C(a, a, 1) for each area Phi(a)."""
    probits = _probit(areas)
    return _covariance(probits, probits, 1.0)


def _variance_of_difference(sides: Array, r: Array) -> Array:
    first, second = _probit(sides)
    return placement_variance(sides).sum(axis=0) - 2 * _covariance(first, second, r)


def _of_pairs(areas: Array, sizes: Array) -> Array:
    """Return the variance that placements leave out in a small study. DeLong's counts it twice."""
    return (areas * (1 - areas) - 2 * placement_variance(areas)).clip(0) / sizes.prod(axis=0)


def _correlation(sides: Array, variance: Array) -> Array:
    """Return the r at which a difference's placements have this variance, or the nearest."""
    low, high = np.zeros(len(variance)), np.ones(len(variance))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_too_low = _variance_of_difference(sides, middle) > variance
        low, high = np.where(is_too_low, middle, low), np.where(is_too_low, high, middle)
    return low


@dataclass(frozen=True)
class Areas:
    """All of a pilot's hypotheses, at the true `values`."""

    pilot: Pilot
    values: Array
    #: The true areas: one row, or for a difference that of each side.
    sides: Array
    #: The variance of each estimate at the pilot's size.
    variances: Array
    #: For a difference, r.
    correlations: Array | None = None

    @classmethod
    def planned(cls, pilot: Pilot, values: Array) -> "Areas":
        observed, pilot_variances = pilot.observed, np.square(np.asarray(pilot.observed.errors))
        if observed.compared is None:
            estimates = np.asarray(observed.estimates)
            factors = placement_variance(values) / placement_variance(estimates)
            return cls(pilot, values, values[None], pilot_variances * factors)
        pilot_sides, subtracted_error = observed.compared[:2], observed.compared[2]
        contrast_size = np.asarray(observed.areas)[1]
        sides = np.array([pilot_sides[1] + values / contrast_size, pilot_sides[1]])
        with np.errstate(all="ignore"):
            # The subtracted column's own error shows the multiple of C.
            relative = pilot_variances / (contrast_size * subtracted_error) ** 2
            r = _correlation(pilot_sides, relative * placement_variance(pilot_sides[1]))
            factors = _variance_of_difference(sides, r) / _variance_of_difference(pilot_sides, r)
        return cls(pilot, values, sides, pilot_variances * np.nan_to_num(factors, nan=1.0), r)

    @property
    def errors(self) -> Array:
        """The spreads at the pilot's size, on its steadied scale."""
        if not self.pilot.are_areas:
            return np.sqrt(self.variances)
        # Even a probit's error changes a little on the way from the null value to the truth.
        midway = (_probit(self.values) + _probit(self.pilot.nulls)) / 2
        factors = placement_variance(ndtr(midway)) / placement_variance(self.values)
        return np.sqrt(self.variances * factors) / norm.pdf(midway)

    def _class_sizes(self, n: float) -> Array:
        """Return the units of the smaller class, and of the other."""
        pilot, smaller = self.pilot, np.asarray(self.pilot.observed.effective_units)
        total = pilot.size if pilot.family.clustered else np.asarray(pilot.observed.n_rows)
        return (np.array([smaller, np.maximum(total - smaller, smaller)]) * n / pilot.size).clip(2)

    def amend(self, t: Array, normals: Array, others: Array, n: float) -> Array:
        """Put the normal scores of thin areas into `t`, and return which those are."""
        sizes, least_spread = self._class_sizes(n), placement_variance(self.sides).min(axis=0)
        # Twice the limit, since a study's own placements may vary less than expected.
        if sizes[0].min() >= FEW_UNITS and (sizes[0] * least_spread).min() > 2 * THIN_SPREAD:
            return np.zeros(t.shape, dtype=bool)
        low, high = np.asarray(self.pilot.observed.areas)[:2]
        variance = self.variances * self.pilot.size / n
        # Welch's degrees of freedom, if the two classes' placements vary alike.
        df = (1 / sizes).sum(axis=0) ** 2 / (1 / (sizes**2 * (sizes - 1))).sum(axis=0)
        if self.correlations is None:
            # Normal on the probit scale, about the point that keeps the estimate unbiased.
            probits = _probit(self.values)
            spread = np.sqrt(variance + _of_pairs(self.values, sizes)) / norm.pdf(probits)
            estimates = ndtr(probits * np.sqrt(1 + spread**2) + spread * normals)
            multiple, least_spread = variance / least_spread, placement_variance(estimates)
            variance = multiple * least_spread + 2 * _of_pairs(estimates, sizes)
            rule = ThinAreas.of_columns(variance, df, sizes, ties=0.0)
        else:
            estimates = (self.values + np.sqrt(variance) * normals).clip(low, high)
            lacking = lacking_mistakes(
                sizes * least_spread,
                _variance_of_difference(self.sides, self.correlations),
                placement_variance(self.sides).sum(axis=0),
            )
            unseen = (lacking * (high / sizes) ** 2).sum(axis=0)
            rule = ThinAreas.of_contrasts(high, variance, df, unseen)
        thin = (sizes[0] < FEW_UNITS) | (sizes[0] * least_spread < THIN_SPREAD)
        thin = np.broadcast_to(thin & (self.variances > 0), t.shape)
        t[thin] = np.nan_to_num(rule.scores(estimates, self.pilot.nulls))[thin]
        return thin
