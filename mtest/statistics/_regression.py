"""Each column regressed on y and covariates, with sandwich standard errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtest._input.design import Design
from mtest._input.table import Table
from mtest._messages import listing, plain
from mtest._typing import Array
from mtest.statistics._base import ColumnStatistic
from mtest.statistics._columns import Columns
from mtest.statistics._draws import OBSERVED, Action, Draws, NullRule
from mtest.statistics._family import Estimand
from mtest.statistics._t_statistic import Effect, TStatistic
from mtest.statistics._tiles import OnePassTile, Tile, by_pattern

#: An eigenvalue of a Gram matrix below this share of the largest is zero.
_SINGULAR = 1e-11


class Regression(ColumnStatistic):
    """The coefficient of y when each column of X is regressed on y and the covariates.

    The columns of X are the outcomes, and y is the treatment: a number, or one of two labels.
    There is always an intercept. Text and categorical covariates become indicators. Standard
    errors are robust to heteroskedasticity (HC1) and, with ``groups``, to clustering (CR1).

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mtest import StepDown
    >>> data = load_diabetes(as_frame=True, scaled=False).data
    >>> test = StepDown(statistic="regression", random_state=0)
    >>> test = test.fit(data[["bp", "s3"]], data["bmi"], covariates=data[["age", "sex"]])
    >>> test.decision_.to_frame()["estimate"].round(2).tolist()
    [1.05, -1.01]
    """

    _copies = 5
    _moves_residuals = True

    def _bind(self, design: Design, table: Table) -> Design:
        self._needs_rows(design, design.n_covariates + 3)
        target = self._needs_target(design)
        _Regressors.of(design, self._numeric_target(design))
        return self._with_classes(design) if len(target.labels) == 2 else design

    def _estimand(self, design: Design) -> Estimand:
        target = self._needs_target(design)
        words = "the coefficient of y in a regression of each column"
        if not target.numeric:
            words += f" (class {plain(target.labels[1])!r} minus {plain(target.labels[0])!r})"
        if design.covariates is not None:
            words += f", adjusted for {listing(design.covariates.frame.columns)}"
        return Estimand(words)

    def _entries_per_draw(self, design: Design, width: int, action: Action) -> int:
        n_regressors = design.n_covariates + 2
        by_unit = design.groups is not None and action not in (Action.SIGNS, Action.MULTIPLIERS)
        return 4 * n_regressors * (design.n_rows + width) + 2 * by_unit * design.n_units * width

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        regressors = _Regressors.of(design, self._numeric_target(design))
        return by_pattern(
            block, design, lambda part, own: _RegressionTile(self, part, regressors, own, rule)
        )


class _Regressors(NamedTuple):
    """An orthogonal basis, one vector a row, whose last is the part of y that is its own."""

    basis: Array
    #: y less its mean, in the units of that last vector.
    treatment: Array
    unit: float

    @classmethod
    def of(cls, design: Design, y: Array) -> "_Regressors":
        covariates = (
            design.covariates.matrix if design.covariates else pd.DataFrame(index=range(len(y)))
        )
        raw = np.column_stack([covariates.to_numpy(dtype=float), y])
        raw -= raw.mean(axis=0)
        sizes = abs(raw).max(axis=0)
        scaled = raw / np.where(sizes > 0, sizes, 1)
        basis, triangle = np.linalg.qr(np.column_stack([np.ones(len(y)), scaled]))
        redundant = abs(triangle.diagonal()[1:]) <= 1e-8 * np.linalg.norm(scaled, axis=0)
        redundant |= np.ptp(raw, axis=0) == 0
        if redundant[:-1].any():
            raise ValueError(
                f"covariates {listing(covariates.columns[redundant[:-1]])} are constant, or follow "
                "from the others (are collinear). Drop them; the intercept is added for you."
            )
        if redundant[-1]:
            raise ValueError("y follows from the covariates (is collinear): it has no own effect.")
        root_n = np.sqrt(len(y))
        unit = triangle[-1, -1] * sizes[-1] / root_n
        signed = basis.T * (root_n * np.sign(triangle.diagonal()))[:, None]
        return cls(np.ascontiguousarray(signed), raw[:, -1] / abs(unit), abs(unit))


class _RegressionTile(OnePassTile):
    """Arrays run over (resample, regressor, row or outcome); a shared axis has length 1."""

    def __init__(
        self,
        statistic: Regression,
        block: Array,
        regressors: _Regressors,
        design: Design,
        rule: NullRule,
    ) -> None:
        self.design, self._regression, self._columns = design, statistic, Columns(block, design)
        columns = self._columns
        self._regressors, self._weight = regressors, columns.weight[:, 0]
        self._seen = (self._weight > 0) * 1.0
        effect, self._rank = self._hold_residuals(columns.values, regressors.basis)
        n_units = np.count_nonzero(design.unit_totals(self._seen))
        df = n_units - (self._rank if design.groups is None else 1)
        smallest_class = design.units_per_class(self._weight > 0).min()
        self._statistic = TStatistic(
            Effect(effect[None], self._evaluate(OBSERVED)[1]),
            design,
            rule,
            scale=columns.scale / regressors.unit,
            df=float(df),
            support=min(df + 1.0, smallest_class),
            testable=columns.varies & (smallest_class > 1),
        )
        self.observed = self._statistic.observed
        if not rule.restudentize:
            self._statistic.variance = self._evaluate(OBSERVED, corrected=False)[1][0]
        if rule.imposed:
            self._hold_residuals(columns.values, regressors.basis[:-1])
        self._raw = self._squares.sum(axis=0) / self._seen.sum() ** 2

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        return self._statistic.write(Effect(*self._evaluate(draws), self._raw), out)

    def _null_data(self, columns: Array) -> Array:
        return self._columns.with_missing(self._residuals, columns)

    def _remake(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return self._regression._tile(block, design, rule)

    def _hold_residuals(self, values: Array, basis: Array) -> tuple[Array, int]:
        """Keep what `basis` leaves over, and return its last coefficients and its rank."""
        root = np.sqrt(self._weight)
        weighted = (basis * root).T
        coefficients = (np.linalg.pinv(weighted, _SINGULAR**0.5) * root) @ values
        self._residuals = (values - basis.T @ coefficients) * self._seen[:, None]
        self._squares = self._residuals**2
        sizes = np.linalg.svd(weighted, compute_uv=False)
        return coefficients[-1], int((sizes > _SINGULAR**0.5 * sizes[0]).sum())

    def _basis_under(self, draws: Draws) -> Array:
        basis, design = self._regressors.basis, self.design
        if draws.order is None:
            return basis[None]
        if design.groups is None:
            # Moving whole rows of the design past the residuals is Freedman and Lane's scheme.
            return basis[:, draws.order].swapaxes(0, 1)
        # Residuals cannot move between clusters of unequal size, so the treatment is reassigned.
        moved = np.repeat(basis[None], len(draws), axis=0)
        moved[:, -1] = design.to_rows(self._regressors.treatment[design.first_rows][draws.order])
        return moved

    def _evaluate(self, draws: Draws, *, corrected: bool = True) -> tuple[Array, Array]:
        design = self.design
        basis, row_counts = self._basis_under(draws), draws.row_counts(design)
        weighted = basis * (row_counts * self._weight)[:, None]
        gram = weighted @ basis.swapaxes(1, 2)
        inverse = np.linalg.pinv(gram, _SINGULAR, hermitian=True)
        solver = inverse @ weighted
        if draws.multipliers is not None:
            solver = solver * design.to_rows(draws.multipliers)[:, None]
        coefficients = _times(solver, self._residuals)
        # What each row adds to the coefficient of y, for each unit of its outcome.
        influence = (inverse[:, -1:] @ basis)[:, 0] * self._weight
        if design.groups is None or (len(influence) == 1 and draws.series is None):
            variance = self._expanded_variance(draws, basis, influence, coefficients)
        else:
            variance = self._direct_variance(draws, basis, influence, coefficients)
        identified = abs(np.einsum("bk,bk->b", inverse[:, -1], gram[:, -1]) - 1) < 1e-6
        identified = np.where(identified, 1.0, np.nan)[:, None]
        variance *= identified * (self._correction(draws, row_counts) if corrected else 1.0)
        return coefficients[:, -1] * identified, variance

    def _expanded_variance(
        self, draws: Draws, basis: Array, influence: Array, coefficients: Array
    ) -> Array:
        """Sum the squared scores by expanding the square, so that all is matrix products."""
        design = self.design
        fitted = basis * influence[:, None]
        if design.groups is None:
            factor, totals, squares = influence, self._residuals, self._squares
        else:
            factor, totals = np.ones((1, 1)), design.unit_totals(self._residuals * influence.T)
            fitted, squares = design.unit_totals(fitted[0].T).T[None], totals**2
        plain, once, twice = (draws.unit_weights(power, design.n_units) for power in range(3))
        mixed = _times(fitted * (2 * once * factor)[:, None], totals)
        refitted = (fitted * plain[:, None]) @ fitted.swapaxes(1, 2) @ coefficients
        refitted -= mixed
        return (twice * factor**2) @ squares + np.einsum("bkj,bkj->bj", coefficients, refitted)

    def _direct_variance(
        self, draws: Draws, basis: Array, influence: Array, coefficients: Array
    ) -> Array:
        """Sum the squared scores cluster by cluster, where each resample has its own influence."""
        size, n_units = len(draws), self.design.n_units
        adder = draws.unit_adder(self.design, influence)
        fitted = (adder @ self._regressors.basis.T).reshape(size, n_units, -1)
        if draws.order is not None:
            fitted[:, :, -1] = self.design.unit_totals((influence * basis[:, -1]).T).T
        scores = (adder @ self._residuals).reshape(size, n_units, -1)
        scores -= fitted @ coefficients
        scores *= scores
        return (draws.unit_weights(0, n_units)[:, None] @ scores)[:, 0]

    def _correction(self, draws: Draws, row_counts: Array) -> Array:
        """Return the CR1 factor, which is HC1's when every row is its own cluster."""
        design = self.design
        n_rows = row_counts @ self._seen
        if draws.series is None:
            n_units = draws.unit_weights(0, design.n_units) @ (design.unit_totals(self._seen) > 0)
        else:
            n_units = np.count_nonzero(design.unit_totals(self._seen[draws.series].T), axis=0)
        factor = n_units / (n_units - 1) * (n_rows - 1) / (n_rows - self._rank)
        return np.where((n_units > 1) & (n_rows > self._rank), factor, np.nan)[:, None]


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply a stack of matrices by one matrix, in a single product."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:2], -1)
