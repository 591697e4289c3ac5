"""The last coefficient of a regression, and its sandwich variance, in a batch of resamples.

Arrays run over (resample, regressor or outcome, row); a shared axis has length 1. The variances
have no small-sample correction.
"""

from abc import ABC, abstractmethod

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.draws import Action, Draws
from mtest._estimation.regression.regressors import Regressors
from mtest._input.design import Design

#: An eigenvalue of a Gram matrix below this share of the total weight is zero.
_SINGULAR = 1e-11
_MOST_BY_ROWS = 16


class LeastSquares(ABC):
    """Residuals, to be regressed anew under any draws."""

    def __init__(self, regressors: Regressors, residuals: Array, design: Design) -> None:
        self._regressors, self._residuals, self._design = regressors, residuals, design
        self._weight, self._total = regressors.weight, regressors.weight.sum()

    @abstractmethod
    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        """Return the coefficients and their variances; NaN where a resample has none."""

    def _reassigned(self, draws: Draws) -> Array:
        """Residuals cannot move between clusters of unequal size, so the treatments do."""
        design, treatments = self._design, self._regressors.treatments
        moved = np.repeat(self._regressors.basis[None], len(draws), axis=0)
        by_unit = treatments[:, design.first_rows][:, draws.order]
        moved[:, -len(treatments) :] = design.to_rows(by_unit).swapaxes(0, 1)
        return moved

    def _invert(self, gram: Array) -> tuple[Array, Array]:
        """Return generalized inverses, and 1 where the last coefficient is identified, else NaN."""
        inverse = np.linalg.inv(gram + 1e-15 * self._total * np.eye(gram.shape[-1]))
        identified = np.ones((len(gram), 1))
        if (odd := ~(abs(inverse).max(axis=(1, 2)) * self._total < 1e6)).any():
            sizes, axes = np.linalg.eigh(gram[odd])
            kept = sizes > _SINGULAR * self._total
            inverse[odd] = axes * np.where(kept, 1 / sizes, 0.0)[:, None] @ axes.swapaxes(1, 2)
            identified[odd, 0] = np.where((axes[:, -1] ** 2 * ~kept).sum(1) < 1e-6, 1.0, np.nan)
        return inverse, identified


class ByProducts(LeastSquares):
    """For regressors that no resample changes. The work on the outcomes is all matrix products.

    The normal equations are left * (residuals - right * coefficients) = 0.
    """

    def __init__(
        self, regressors: Regressors, residuals: Array, design: Design, whole_units: bool
    ) -> None:
        super().__init__(regressors, residuals, design)
        self._right = basis = regressors.basis
        self._left, size = None, len(basis)
        if whole_units and design.groups is not None and 2 * size * design.n_units < design.n_rows:
            # A cluster acts only through its own Gram matrix and products, which are a few rows.
            def totals(values: Array) -> Array:
                each = [design.unit_totals(values * own[:, None]) for own in basis * self._weight]
                return np.stack(each, axis=1).reshape(size * design.n_units, -1)

            self._right, self._residuals = totals(basis.T).T.copy(), totals(residuals)
            self._left = np.tile(np.eye(size), design.n_units)[None]
            groups = np.arange(design.n_units).repeat(size)
            self._design = Design(len(groups), groups=groups)
        self._squares = self._residuals**2 if design.groups is None else self._residuals

    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        design, right = self._design, self._right[None]
        if draws.order is not None and design.groups is None:
            # Moving whole rows of the design past the residuals is Freedman and Lane's scheme.
            right = self._right[:, draws.order].swapaxes(0, 1)
        elif draws.order is not None:
            right = self._reassigned(draws)
        left = right * self._weight if self._left is None else self._left
        weighted = left * draws.row_counts(design)[:, None]

        inverse, identified = self._invert(_inner(weighted, right))
        if draws.multipliers is not None:
            weighted = weighted * design.to_rows(draws.multipliers)[:, None]
        if self._residuals.shape[1] > design.n_rows and design.groups is None:
            coefficients = _times(solver := inverse @ weighted, self._residuals)
        else:
            coefficients, solver = inverse @ _times(weighted, self._residuals), None
        # What each row adds to the last coefficient, for each unit of its outcome.
        influence = inverse[:, -1] @ left[0] if len(left) == 1 else (inverse[:, -1:] @ left)[:, 0]
        if design.groups is None or (len(influence) == 1 and draws.series is None):
            variance = self._expanded(draws, right, influence, coefficients, solver)
        else:
            variance = self._direct(draws, right, influence, coefficients)
        return coefficients[:, -1] * identified, variance * identified

    def _expanded(
        self, draws: Draws, right: Array, influence: Array, slopes: Array, solver: Array | None
    ) -> Array:
        """Sum the squared scores by expanding the square."""
        design, fitted = self._design, right * influence[:, None]
        if design.groups is None:
            factor, totals, squares = influence, self._residuals, self._squares
        else:
            factor, totals = np.ones((1, 1)), design.unit_totals(self._residuals * influence.T)
            fitted, squares = design.unit_totals(fitted[0].T).T[None], totals**2
        plain, once, twice = (draws.unit_weights(power, design.n_units) for power in range(3))
        gram = (fitted * plain[:, None]) @ fitted.swapaxes(1, 2)
        mixed = fitted * (-2 * once * factor)[:, None]
        if solver is None:
            refitted = gram @ slopes + _times(mixed, totals)
        else:  # with many outcomes, all but one product is done on the rows
            refitted = _times(gram @ solver + mixed, totals)
        variance = np.einsum("bkj,bkj->bj", slopes, refitted)
        variance += (twice * factor**2) @ squares
        return variance

    def _direct(self, draws: Draws, right: Array, influence: Array, slopes: Array) -> Array:
        """Sum the squared scores cluster by cluster, where each resample has its own influence."""
        size, n_units = len(draws), self._design.n_units
        adder = draws.unit_adder(self._design, influence)
        fitted = (adder @ self._right.T).reshape(size, n_units, -1)
        for moved in range(-len(self._regressors.treatments), 0) if draws.order is not None else ():
            fitted[:, :, moved] = self._design.unit_totals((influence * right[:, moved]).T).T
        scores = (adder @ self._residuals).reshape(size, n_units, -1)
        scores -= fitted @ slopes
        scores *= scores
        return (draws.unit_weights(0, n_units)[:, None] @ scores)[:, 0]


class ByRows(LeastSquares):
    """For a few outcomes in independent rows, as each pattern of missing values has.

    The work on the regressors is all matrix products, and each outcome's residuals are written out.
    """

    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        basis, counts = self._regressors.basis, draws.row_counts(self._design)
        size, left = len(basis), basis * self._weight
        gram = counts @ (left[:, None] * basis).reshape(size * size, -1).T
        inverse, identified = self._invert(gram.reshape(-1, size, size))
        influence = inverse[:, -1] @ left
        estimates, variances = np.empty((2, len(draws), self._residuals.shape[1]))
        for column, residuals in enumerate(self._residuals.T):
            coefficients = np.einsum("bjk,bk->bj", inverse, counts @ (left * residuals).T)
            scores = coefficients @ basis
            scores -= residuals
            scores *= influence
            estimates[:, column] = coefficients[:, -1]
            variances[:, column] = np.einsum("bi,bi->b", np.square(scores, out=scores), counts)
        return estimates * identified, variances * identified


class ByLevels(LeastSquares):
    """For an absorbed factor whose levels' means change from one resample to the next."""

    def __init__(self, regressors: Regressors, residuals: Array, design: Design) -> None:
        super().__init__(regressors, residuals, design)
        assert regressors.levels is not None
        #: The rows, level after level.
        self._rows = np.argsort(regressors.levels.codes, kind="stable")
        self._sizes = np.bincount(regressors.levels.codes)
        self._basis = regressors.basis[None, :, self._rows].copy()
        self._values = residuals[self._rows].T.copy()[None]

    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        design, rows = self._design, self._rows
        basis, values, weight = self._basis, self._values, self._weight[None, rows]
        if draws.multipliers is not None:
            values = values * design.to_rows(draws.multipliers).take(rows, axis=1)[:, None]
        elif draws.order is not None and design.groups is None:
            donors = np.empty_like(draws.order)
            np.put_along_axis(donors, draws.order, np.arange(design.n_rows), axis=1)
            donors = donors.take(rows, axis=1)
            values = np.stack([own.take(donors) for own in self._residuals.T.copy()], axis=1)
            weight = self._weight.take(donors)
        elif draws.order is not None:
            basis = self._reassigned(draws).take(rows, axis=2)
        counts = draws.row_counts(design).take(rows, axis=1)
        mass = (counts * weight)[:, None]
        weighted, level_mass = basis * mass, self._level_totals(mass)
        totals, level_mass = self._level_totals(weighted), np.where(level_mass > 0, level_mass, 1.0)
        basis_means = totals / level_mass
        value_means = self._level_totals(values * mass) / level_mass
        inverse, identified = self._invert(_inner(weighted, basis) - _inner(totals, basis_means))
        products = _inner(weighted, values) - _inner(totals, value_means)
        coefficients = (inverse @ products).swapaxes(1, 2)
        influence = inverse[:, -1:] @ basis - self._spread(inverse[:, -1:] @ basis_means)
        scores = self._spread(coefficients @ basis_means - value_means)
        scores += values
        scores -= coefficients @ basis
        scores *= influence * weight[:, None]
        variance = self._squares(scores, counts, draws)
        return coefficients[:, :, -1] * identified, variance * identified

    def _level_totals(self, values: Array) -> Array:
        return np.add.reduceat(values, self._sizes.cumsum() - self._sizes, axis=-1)

    def _spread(self, by_level: Array) -> Array:
        return np.repeat(by_level, self._sizes, axis=-1)

    def _squares(self, scores: Array, counts: Array, draws: Draws) -> Array:
        design = self._design
        if design.groups is not None:
            places, sizes = np.argsort(self._rows), np.bincount(design.groups)
            places = places[None] if draws.series is None else places[draws.series]
            places = places[:, None, np.argsort(design.groups, kind="stable")]
            scores = np.take_along_axis(scores, places, axis=2)
            scores = np.add.reduceat(scores, sizes.cumsum() - sizes, axis=2)
            counts = draws.unit_weights(0, design.n_units)
        scores *= scores
        return (scores @ counts[:, :, None])[:, :, 0]


def least_squares(
    regressors: Regressors, residuals: Array, design: Design, action: Action
) -> LeastSquares:
    """Return the fastest way for this design."""
    if regressors.levels is not None and not regressors.settled:
        return ByLevels(regressors, residuals, design)
    narrow = residuals.shape[1] < len(regressors.basis) <= _MOST_BY_ROWS
    if narrow and regressors.levels is None and design.groups is None and action is Action.COUNTS:
        return ByRows(regressors, residuals, design)
    return ByProducts(regressors, residuals, design, action.keeps_units)


def _inner(left: Array, right: Array) -> Array:
    return _times(left, right[0].T) if len(right) == 1 else left @ right.swapaxes(1, 2)


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply a stack of matrices by one matrix, in a single product."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:2], -1)
