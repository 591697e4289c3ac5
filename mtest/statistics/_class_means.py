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
        self._shares_units = design.by_unit(classes) is None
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

    def __call__(
        self, draws: Draws, *, corrected: bool = True
    ) -> tuple[list[Moments], Array | None]:
        """Return each class's moments, and the first two means' covariance if they have one."""
        sums = Sums(self._features, draws)
        moments = self._moments(sums, corrected)
        if not self._shares_units:
            return moments, None
        first, second = moments[:2]
        factor = _sandwich(first.n_units, first.weight, corrected)
        factor = factor * _sandwich(second.n_units, second.weight, corrected)
        products = sums.of((VALUE, 0), (VALUE, 1)) - second.mean * sums.of((VALUE, 0), (WEIGHT, 1))
        weights = sums.of((WEIGHT, 0), (WEIGHT, 1))
        products -= first.mean * (sums.of((WEIGHT, 0), (VALUE, 1)) - second.mean * weights)
        return moments, products * np.sqrt(factor)

    def _moments(self, sums: Sums, corrected: bool) -> list[Moments]:
        weights = [_collapsed(weight) for weight in sums.by_class(WEIGHT)]
        totals, squares = sums.by_class(VALUE), sums.by_class(VALUE, VALUE)
        means = [total * (1 / weight) for total, weight in zip(totals, weights, strict=True)]
        if self._unweighted:
            # Weights of 0 or 1 make three more sums needless, and this is the hot path.
            counts, explained = weights, totals
        else:
            counts = sums.by_class(WEIGHT, present=True)
            others = zip(
                sums.by_class(VALUE, WEIGHT), sums.by_class(WEIGHT, WEIGHT), means, strict=True
            )
            explained = [2 * mixed - mean * weight for mixed, weight, mean in others]
        moments = []
        for count, weight, mean, square, part in zip(
            counts, weights, means, squares, explained, strict=True
        ):
            part *= mean
            variance = np.subtract(square, part, out=part)
            variance *= _sandwich(count, weight, corrected)
            moments.append(Moments(count, weight, mean, variance))
        return moments


def _collapsed(values: Array) -> Array:
    """Keep one entry of a constant column: NumPy multiplies by that twice as fast."""
    return values[:1] if values.shape[1] == 1 and (values == values[0]).all() else values


def _sandwich(n_units: Array, weight: Array, corrected: bool) -> Array:
    """Return what turns squared residual totals into the variance of a weighted mean."""
    correction = n_units / (n_units - 1) if corrected else 1.0
    return np.where(n_units > 1, correction / weight**2, np.nan)


def grand_mean(columns: Columns) -> Array:
    return (columns.values * columns.weight).sum(axis=0) / columns.weight.sum(axis=0)
