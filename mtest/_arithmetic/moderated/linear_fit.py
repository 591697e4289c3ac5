"""Ordinary least squares of some columns, each on the rows that it has, as observed or shuffled.

The p regressors are those of `Regressors`, and the last is tested. For each of s columns:

    x     the last regressor, less its fit on the others            (n, s) or (n, 1)
    r     the column, less its fit on those others                  (n, s)
    b     the coefficient, x'r / x'x, with the variance sigma^2 v, where v = 1 / x'x
    RSS   the residual sum of squares, r'r - b^2 / v, on d degrees of freedom

A permutation gives each row's r the regressors of another row (Freedman and Lane, 1983). Covariates
then take up a part of r'r that they could not in the sample. An ordinary t does not feel that,
but a moderated one would come out too small. So r is stretched until the other regressors leave as
much of it as they do in the sample. Without covariates, that changes nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtest._arithmetic.regression.regressors import Regressors
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import NOISE, Columns

#: From a design to its treatments, one a column. The last is tested.
Treatments = Callable[[Design], Array]

#: The regressors have a mean square of 1. One with fewer squares than this left is redundant.
_REDUNDANT = 1e-9


class Solution(NamedTuple):
    """b, v and RSS, as (resamples, s). b is NaN where the rows cannot give it."""

    coefficient: Array
    unit_variance: Array
    squares: Array


class LinearFit:
    """Columns that have the same covariates, in the units of `Columns` and of `Regressors`."""

    def __init__(self, treatments: Treatments, block: Array, design: Design) -> None:
        self.columns = columns = Columns(block, design)
        regressors = Regressors(design.adjusted_for, treatments(design), np.ones(design.n_rows))
        #: What turns a coefficient into the data's units.
        self.scale = columns.scale / regressors.unit
        #: (p, n)
        self._basis = regressors.basis
        if (levels := regressors.levels) is not None:
            indicators = levels.codes == np.arange(levels.codes.max() + 1)[:, None]
            self._basis = np.vstack([indicators, self._basis])

        # An orthonormal basis of the other regressors in each column's rows: (s or 1, n, p - 1).
        others = self._basis[:-1].T * columns.weight.T[:, :, None]
        vectors, lengths, _ = np.linalg.svd(others, full_matrices=False)
        spans = lengths**2 > _REDUNDANT
        vectors *= spans[:, None]

        def unexplained(values: Array) -> Array:
            return values - (vectors @ (vectors.swapaxes(1, 2) @ values.T[:, :, None]))[:, :, 0].T

        self.tested = x = unexplained(self._basis[-1:].T * columns.weight)
        self.residuals = r = unexplained(columns.values)
        self._total = (r * r).sum(axis=0)
        information = (x * x).sum(axis=0)
        is_estimable = information > _REDUNDANT
        unit_variance = np.where(is_estimable, 1 / information, 0.0)
        coefficient = (x * r).sum(axis=0) * unit_variance
        squares = ((r - x * coefficient) ** 2).sum(axis=0)
        self.observed = Solution(
            np.where(is_estimable, coefficient, np.nan),
            unit_variance,
            np.where(squares > NOISE**2, squares, 0.0),
        )
        rank = spans.sum(axis=1) + is_estimable
        self.df = np.broadcast_to(columns.weight.sum(axis=0) - rank, squares.shape)

    def shuffled(self, order: Array) -> Solution:
        """Fit a batch of permutations, (resamples, n), by eliminating one regressor at a time."""
        weight, basis = self.columns.weight, self._basis[:, order]
        n_terms = len(basis)
        # Row i holds the products of regressor i with itself and the later ones. Each product is
        # (resamples, s), or (resamples, 1) if all columns have the same rows.
        gram = [(basis[i] * basis[i:]) @ weight for i in range(n_terms)]
        products = basis @ self.residuals
        left = self._total
        for i, row in enumerate(gram[:-1]):
            inverse = np.where(row[0] > _REDUNDANT, 1 / row[0], 0.0)
            slopes = row[1:] * inverse
            left = left - products[i] ** 2 * inverse
            products[i + 1 :] -= slopes * products[i]
            for step, slope in enumerate(slopes, 1):
                gram[i + step] -= slope * row[step:]
        information = gram[-1][0]
        unit_variance = np.where(information > _REDUNDANT, 1 / information, np.nan)
        stretch = np.sqrt(np.where(left > _REDUNDANT * self._total, self._total / left, 0.0))
        coefficient = products[-1] * stretch * unit_variance
        squares = (self._total - coefficient**2 * information).clip(0)
        return Solution(coefficient, unit_variance, squares)
