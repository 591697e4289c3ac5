"""The mean of each class, and its variance, in the sample and in any resample."""

from typing import NamedTuple

import numpy as np

from mtest._input.design import Design
from mtest._typing import Array
from mtest.statistics._columns import Columns, raw_variance
from mtest.statistics._draws import OBSERVED, Draws
from mtest.statistics._sums import VALUE, WEIGHT, Features, Sums


class Moments(NamedTuple):
    """One class in each resample."""

    n_units: Array
    weight: Array
    mean: Array
    #: The variance of the mean.
    variance: Array


class ClassMeans:
    """Holds residuals from the class means, or from `null_mean` if the null is imposed."""

    def __init__(self, columns: Columns, design: Design, null_mean: Array | None = None) -> None:
        self._design = design
        classes = np.zeros(design.n_rows, int) if design.classes is None else design.classes
        self._indicators = (classes == np.arange(classes.max() + 1)[:, None]) * 1.0
        self._unweighted = design.weights is None and design.groups is None
        self._weight = weight = columns.weight
        self._is_weighted = not (weight == 1).all()
        totals = self._indicators @ self._weighted(columns.values)
        #: The observed mean of each class, one a row.
        self.means = totals / (self._indicators @ weight)
        residuals = columns.values - np.nan_to_num(self.means)[classes if classes.any() else 0]
        self._hold(residuals)
        #: The observed moments and covariance, exact because they come from residuals.
        self.observed, self.observed_covariance = self(OBSERVED)
        if null_mean is not None:
            self._hold(columns.values - np.nan_to_num(null_mean))

    def _weighted(self, values: Array) -> Array:
        return values * self._weight if self._is_weighted else values

    def _hold(self, values: Array) -> None:
        values = self._weighted(values)
        self.raw_variance = raw_variance(values, self._weight)
        features = {VALUE: values, WEIGHT: self._weight}
        self._features = Features(self._design, self._indicators, **features)
        classes = self._design.classes
        self._shares_units = classes is not None and self._design.by_unit(classes) is None

    def __call__(
        self, draws: Draws, *, corrected: bool = True
    ) -> tuple[list[Moments], Array | None]:
        """Return each class's moments, and the first two means' covariance if they have one."""
        sums = Sums(self._features, draws)
        moments = [self._moments(sums, own, corrected) for own in range(len(self._indicators))]
        if not self._shares_units:
            return moments, None
        first, second = moments[:2]
        factor = _sandwich(first.n_units, first.weight, corrected)
        factor = factor * _sandwich(second.n_units, second.weight, corrected)
        return moments, _residual_products(sums, 0, first.mean, 1, second.mean) * np.sqrt(factor)

    def _moments(self, sums: Sums, own: int, corrected: bool) -> Moments:
        value = (VALUE, own)
        weight, total = sums.of((WEIGHT, own)), sums.of(value)
        mean = total * (1 / weight)
        if self._unweighted:
            # Weights of 0 or 1 leave two of the four sums, and this is the hot path.
            n_units = weight
            total *= mean
            squares = np.subtract(sums.of(value, value), total, out=total)
        else:
            n_units = sums.n_units(own)
            squares = _residual_products(sums, own, mean, own, mean)
        squares *= _sandwich(n_units, weight, corrected)
        return Moments(n_units, weight, mean, squares)


def _sandwich(n_units: Array, weight: Array, corrected: bool) -> Array:
    """Return what turns squared residual totals into the variance of a weighted mean."""
    correction = n_units / (n_units - 1) if corrected else 1.0
    return np.where(n_units > 1, correction / weight**2, np.nan)


def _residual_products(sums: Sums, one: int, mean: Array, other: int, other_mean: Array) -> Array:
    """Sum, over units, the product of two classes' residual totals."""
    mixed = sums.of((VALUE, one), (WEIGHT, other))
    mirrored = mixed if one == other else sums.of((WEIGHT, one), (VALUE, other))
    weights = sums.of((WEIGHT, one), (WEIGHT, other))
    values = sums.of((VALUE, one), (VALUE, other))
    return values - other_mean * mixed - mean * (mirrored - other_mean * weights)


def grand_mean(columns: Columns) -> Array:
    return (columns.values * columns.weight).sum(axis=0) / columns.weight.sum(axis=0)
