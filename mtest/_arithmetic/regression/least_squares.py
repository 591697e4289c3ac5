"""The last coefficient of a regression, and its sandwich variance, in a batch of resamples.

There are n rows in G units (clusters, or else rows), p regressors, s outcomes and B resamples.

    x_i   row i's regressors; the last is the one that is tested     basis          (p, n)
    w_i   its weight                                                 weight         (n,)
    e_i   its residual, which stands for its outcome                 residuals      (n, s)
    c_g   how often a resample holds unit g                          counts         (B, G)
    m_g   what a resample multiplies unit g's residuals by           multipliers    (B, G)

A row has the c and m of its unit, and each is 1 unless the resampler draws it. A permutation
instead changes which x meets which e. For each resample and outcome:

    A    = sum_i c_i w_i x_i x_i'                                    gram           (B, p, p)
    beta = A^-1 sum_i c_i w_i x_i m_i e_i                            coefficients   (B, p, s)
    h_i  = the last entry of A^-1 w_i x_i                            influence      (B, n)
    S_g  = sum over unit g's rows of h_i (m_i e_i - x_i' beta)       scores
    V    = sum_g c_g S_g^2                                           variance       (B, s)

The results are beta's last entry, and V. That is the last diagonal entry of the usual sandwich,
HC0 or with clusters CR0: the caller applies the correction for small samples.

Regressing the residuals e, and not the outcomes, subtracts the fitted model's coefficients from
beta and leaves V as it is. So the draws come out centred, and keep their digits.

The three classes compute the same beta and V, each in the way that is fastest for some designs.
The first axis of an array has length 1, not B, where all resamples share it.
"""

from abc import ABC, abstractmethod

import numpy as np

from mtest._arithmetic.regression.regressors import Regressors
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import Action, Draws

# The regressors have a mean square of 1, so the entries of A are measured by the total weight.
#: So much of it is added to A's diagonal, so that inverting a singular one does not raise.
_RIDGE = 1e-15
#: An inverse with an entry above this, over the total weight, is computed again with more care.
_LARGEST_INVERSE = 1e6
#: An eigenvalue of A below this share of the total weight is zero.
_SINGULAR = 1e-11
#: The most regressors that `ByRows` takes, since it writes out p * p products for each row.
_MOST_BY_ROWS = 16


class LeastSquares(ABC):
    """Residuals, to be regressed anew under any draws."""

    def __init__(self, regressors: Regressors, residuals: Array, design: Design) -> None:
        self._regressors = regressors
        self._residuals = residuals
        self._design = design
        self._weight = regressors.weight
        self._total_weight = regressors.weight.sum()

    @abstractmethod
    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        """Return the last coefficients and their variances, as (B, s); NaN where there is none."""

    def _with_treatments_reassigned(self, draws: Draws) -> Array:
        """Return x, as (B, p, n), after each cluster has taken another's treatments.

        Residuals cannot move between clusters of unequal size, so the treatments do.
        """
        design = self._design
        treatments = self._regressors.treatments
        basis = np.repeat(self._regressors.basis[None], len(draws), axis=0)
        by_unit = treatments[:, design.first_rows][:, draws.order]  # (treatments, B, G)
        basis[:, -len(treatments) :] = design.to_rows(by_unit).swapaxes(0, 1)
        return basis

    def _invert(self, gram: Array) -> tuple[Array, Array]:
        """Return A^-1, and as (B, 1) a factor: 1 if the last coefficient is identified, else NaN.

        A resample that lacks a level of some factor has a singular A, and gets its pseudo-inverse.
        The last coefficient is still identified if no null vector of A involves the last regressor.
        """
        inverse = np.linalg.inv(gram + _RIDGE * self._total_weight * np.eye(gram.shape[-1]))
        one_or_nan = np.ones((len(gram), 1))
        is_sound = abs(inverse).max(axis=(1, 2)) * self._total_weight < _LARGEST_INVERSE
        doubtful = ~is_sound  # which takes in an inverse that is NaN
        if doubtful.any():
            eigenvalues, vectors = np.linalg.eigh(gram[doubtful])
            nonzero = eigenvalues > _SINGULAR * self._total_weight
            reciprocals = np.where(nonzero, 1 / eigenvalues, 0.0)
            inverse[doubtful] = (vectors * reciprocals[:, None]) @ vectors.swapaxes(1, 2)
            last_in_null_space = np.where(nonzero, 0.0, vectors[:, -1] ** 2).sum(axis=1)
            one_or_nan[doubtful, 0] = np.where(last_in_null_space < 1e-6, 1.0, np.nan)
        return inverse, one_or_nan


class ByProducts(LeastSquares):
    """The general way, in which the work on the outcomes is all matrix products.

    With z_i = w_i x_i, the `weighted_basis`, beta solves the normal equations

        sum_i c_i z_i (m_i e_i - x_i' beta) = 0.

    **Expanding the square.** To form the scores would take B G s numbers. Write instead

        S_g = m_g t_g - f_g' beta,   with  t_g = sum h_i e_i  and  f_g = sum h_i x_i  over unit g.

    Then

        V = beta' (F beta + M) + sum_g c_g m_g^2 t_g^2,
        F = sum_g c_g f_g f_g'             (B, p, p)
        M = -2 sum_g c_g m_g f_g t_g       (B, p, s)

    M and the last sum are each one matrix product with a table, of shape (G, s), that all resamples
    share. For single rows the table is e, and h_i joins the other side of the product. For clusters
    it is t, which is shared only if h is. Otherwise the scores are formed after all.

    **Reducing the clusters.** If resamples keep clusters whole, cluster g enters the normal
    equations and its score only through

        m_g u_g - A_g beta,   with  u_g = sum w_i x_i e_i  and  A_g = sum w_i x_i x_i'.

    That is just what p rows would give, of which the j-th has the j-th unit vector as its z, row j
    of A_g as its x, and entry j of u_g as its e. So large clusters are replaced by such rows.
    """

    def __init__(
        self, regressors: Regressors, residuals: Array, design: Design, whole_units: bool
    ) -> None:
        super().__init__(regressors, residuals, design)
        self._basis = regressors.basis
        #: z, as (1, p, G p), once the clusters are reduced. It is then no longer w x.
        self._reduced_weighted_basis: Array | None = None
        if design.groups is None:
            self._squared_residuals = residuals**2
        elif whole_units and 2 * len(self._basis) * design.n_units < design.n_rows:
            self._reduce_clusters()

    def _reduce_clusters(self) -> None:
        """Replace each cluster by p rows."""
        design = self._design
        basis = self._regressors.basis
        n_regressors = len(basis)

        def cluster_products(values: Array) -> Array:
            """From (n, columns) to (G p, columns): each cluster's sum of w x values'."""
            by_regressor = [design.unit_totals(values * z[:, None]) for z in basis * self._weight]
            return np.stack(by_regressor, axis=1).reshape(n_regressors * design.n_units, -1)

        self._basis = cluster_products(basis.T).T.copy()
        self._residuals = cluster_products(self._residuals)
        self._reduced_weighted_basis = np.tile(np.eye(n_regressors), design.n_units)[None]
        groups = np.arange(design.n_units).repeat(n_regressors)
        self._design = Design(len(groups), groups=groups)

    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        design = self._design
        basis = self._basis_in(draws)
        weighted_basis = self._reduced_weighted_basis
        if weighted_basis is None:
            weighted_basis = basis * self._weight
        drawn_basis = weighted_basis * draws.row_counts(design)[:, None]  # c z
        inverse, one_or_nan = self._invert(_inner(drawn_basis, basis))
        if draws.multipliers is not None:
            drawn_basis = drawn_basis * design.to_rows(draws.multipliers)[:, None]  # c m z

        # beta = A^-1 (c m z) e. With more outcomes than rows, the left product is the smaller one.
        solver = None
        if self._residuals.shape[1] > design.n_rows and design.groups is None:
            solver = inverse @ drawn_basis
            coefficients = _times(solver, self._residuals)
        else:
            coefficients = inverse @ _times(drawn_basis, self._residuals)

        if len(weighted_basis) == 1:
            influence = inverse[:, -1] @ weighted_basis[0]
        else:
            influence = (inverse[:, -1:] @ weighted_basis)[:, 0]

        shares_cluster_totals = len(influence) == 1 and draws.series is None
        if design.groups is None or shares_cluster_totals:
            variance = self._expanded_variance(draws, basis, influence, coefficients, solver)
        else:
            variance = self._direct_variance(draws, basis, influence, coefficients)
        return coefficients[:, -1] * one_or_nan, variance * one_or_nan

    def _basis_in(self, draws: Draws) -> Array:
        """Return x, as (B, p, n) under permutations and otherwise as (1, p, n)."""
        if draws.order is None:
            return self._basis[None]
        if self._design.groups is None:
            # Moving whole rows of the design past the residuals is Freedman and Lane's scheme.
            return self._basis[:, draws.order].swapaxes(0, 1)
        return self._with_treatments_reassigned(draws)

    def _expanded_variance(
        self,
        draws: Draws,
        basis: Array,
        influence: Array,
        coefficients: Array,
        solver: Array | None,
    ) -> Array:
        """Return V by expanding the square. If there is a `solver`, beta is solver @ e."""
        design = self._design
        # t is the product of `table`, which is (G, s), and `table_factor`. f is (B, p, G).
        f = basis * influence[:, None]
        if design.groups is None:
            table_factor = influence
            table = self._residuals
            squared_table = self._squared_residuals
        else:
            table_factor = np.ones((1, 1))
            table = design.unit_totals(self._residuals * influence.T)
            squared_table = table**2
            f = design.unit_totals(f[0].T).T[None]
        counts = draws.unit_weights(0, design.n_units)  # c
        multipliers = draws.unit_weights(1, design.n_units)  # c m
        squared_multipliers = draws.unit_weights(2, design.n_units)  # c m^2

        f_gram = (f * counts[:, None]) @ f.swapaxes(1, 2)  # F
        cross_weights = f * (-2 * multipliers * table_factor)[:, None]  # M = cross_weights @ table
        if solver is None:
            bracket = f_gram @ coefficients + _times(cross_weights, table)  # F beta + M
        else:  # the same, with only one product that runs over the many outcomes
            bracket = _times(f_gram @ solver + cross_weights, table)
        variance = np.einsum("bps,bps->bs", coefficients, bracket)
        variance += (squared_multipliers * table_factor**2) @ squared_table
        return variance

    def _direct_variance(
        self, draws: Draws, basis: Array, influence: Array, coefficients: Array
    ) -> Array:
        """Return V from the scores S_g = t_g - f_g' beta. No draws with multipliers come here."""
        design = self._design
        shape = (len(draws), design.n_units, -1)
        # A sparse (B G, n) matrix, which sums h times any values over each resample's clusters.
        adder = draws.unit_adder(design, influence)
        f = (adder @ self._basis.T).reshape(shape)
        if draws.order is not None:
            # The treatments, which are the last regressors, differ between the resamples.
            for treatment in range(-len(self._regressors.treatments), 0):
                f[:, :, treatment] = design.unit_totals((influence * basis[:, treatment]).T).T
        scores = (adder @ self._residuals).reshape(shape)  # (B, G, s)
        scores -= f @ coefficients
        scores *= scores
        return (draws.unit_weights(0, design.n_units)[:, None] @ scores)[:, 0]


class ByRows(LeastSquares):
    """For a few outcomes in independent rows, as each pattern of missing values has.

    Only the counts c are drawn. `ByProducts` would write out c w x, of shape (B, p, n). Here each
    row's p * p products w x x' are written out instead, so that A is their product with c. The
    scores are then formed for one outcome at a time, and no array is larger than (B, n).
    """

    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        basis = self._regressors.basis
        n_regressors = len(basis)
        counts = draws.row_counts(self._design)
        weighted_basis = basis * self._weight
        gram = counts @ (weighted_basis[:, None] * basis).reshape(n_regressors**2, -1).T
        inverse, one_or_nan = self._invert(gram.reshape(-1, n_regressors, n_regressors))
        influence = inverse[:, -1] @ weighted_basis
        estimates, variances = np.empty((2, len(draws), self._residuals.shape[1]))
        for column, residuals in enumerate(self._residuals.T):
            products = counts @ (weighted_basis * residuals).T
            coefficients = np.einsum("bjk,bk->bj", inverse, products)
            # This is -S, whose square is the same.
            scores = coefficients @ basis
            scores -= residuals
            scores *= influence
            estimates[:, column] = coefficients[:, -1]
            variances[:, column] = np.einsum("bi,bi->b", np.square(scores, out=scores), counts)
        return estimates * one_or_nan, variances * one_or_nan


class ByLevels(LeastSquares):
    """For an absorbed factor whose levels' means change from one resample to the next.

    To give each of the factor's L levels a coefficient is the same as to take from x and e their
    means in that level (Frisch, Waugh and Lovell). Those means, xbar_l and ebar_l, are weighted by
    a row's *mass* c_i w_i. With X_l = sum c_i w_i x_i over level l, and m already applied to e,

        A    = sum_i c_i w_i x_i x_i' - sum_l X_l xbar_l'
        beta = A^-1 (sum_i c_i w_i x_i e_i - sum_l X_l ebar_l)
        h_i  = the last entry of A^-1 w_i (x_i - xbar_l)
        S_g  = sum over unit g's rows of h_i (e_i - ebar_l - (x_i - xbar_l)' beta)

    so the centred regressors are never written out. The last axis of each array runs over the
    levels, or over the rows sorted by level, which makes a level's total the sum of one run.
    """

    def __init__(self, regressors: Regressors, residuals: Array, design: Design) -> None:
        super().__init__(regressors, residuals, design)
        assert regressors.levels is not None
        #: The rows, level after level.
        self._rows = np.argsort(regressors.levels.codes, kind="stable")
        self._level_sizes = np.bincount(regressors.levels.codes)
        #: (1, p, n) and (1, s, n)
        self._sorted_basis = regressors.basis[None, :, self._rows].copy()
        self._sorted_residuals = residuals[self._rows].T.copy()[None]

    def __call__(self, draws: Draws) -> tuple[Array, Array]:
        basis, residuals, weight = self._data_in(draws)
        counts = draws.row_counts(self._design).take(self._rows, axis=1)
        mass = (counts * weight)[:, None]
        drawn_basis = basis * mass

        level_mass = self._level_totals(mass)
        level_mass = np.where(level_mass > 0, level_mass, 1.0)  # a level not drawn gets means of 0
        basis_totals = self._level_totals(drawn_basis)  # X, as (B, p, L)
        basis_means = basis_totals / level_mass
        residual_means = self._level_totals(residuals * mass) / level_mass

        gram = _inner(drawn_basis, basis) - _inner(basis_totals, basis_means)
        inverse, one_or_nan = self._invert(gram)
        products = _inner(drawn_basis, residuals) - _inner(basis_totals, residual_means)
        coefficients = (inverse @ products).swapaxes(1, 2)  # (B, s, p)

        last_row = inverse[:, -1:]
        influence_per_weight = last_row @ basis - self._to_rows(last_row @ basis_means)
        # Each row's term of S, as (B, s, n).
        row_scores = self._to_rows(coefficients @ basis_means - residual_means)
        row_scores += residuals
        row_scores -= coefficients @ basis
        row_scores *= influence_per_weight * weight[:, None]
        variance = self._variance(row_scores, counts, draws)
        return coefficients[:, :, -1] * one_or_nan, variance * one_or_nan

    def _data_in(self, draws: Draws) -> tuple[Array, Array, Array]:
        """Return x, m e and w, as (B, p, n), (B, s, n) and (B, n)."""
        design = self._design
        basis = self._sorted_basis
        residuals = self._sorted_residuals
        weight = self._weight[None, self._rows]
        if draws.multipliers is not None:
            multipliers = design.to_rows(draws.multipliers).take(self._rows, axis=1)
            residuals = residuals * multipliers[:, None]
        elif draws.order is not None and design.groups is None:
            # The levels must stay sorted. So the design stays, and the residuals and their weights
            # move by the inverse permutation, which makes the same pairs.
            donors = np.empty_like(draws.order)
            np.put_along_axis(donors, draws.order, np.arange(design.n_rows), axis=1)
            donors = donors.take(self._rows, axis=1)
            outcomes = self._residuals.T.copy()
            residuals = np.stack([outcome.take(donors) for outcome in outcomes], axis=1)
            weight = self._weight.take(donors)
        elif draws.order is not None:
            basis = self._with_treatments_reassigned(draws).take(self._rows, axis=2)
        return basis, residuals, weight

    def _level_totals(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, _run_starts(self._level_sizes), axis=-1)

    def _to_rows(self, by_level: Array) -> Array:
        return np.repeat(by_level, self._level_sizes, axis=-1)

    def _variance(self, scores: Array, counts: Array, draws: Draws) -> Array:
        """Return V from the rows' scores and counts. It may overwrite the scores."""
        design = self._design
        if design.groups is not None:
            # Where each row lies among the sorted ones; for a new series, the row at each time.
            places = np.argsort(self._rows)
            places = places[None] if draws.series is None else places[draws.series]
            # Sorted by cluster instead, each S_g is the sum of one run.
            places = places[:, None, np.argsort(design.groups, kind="stable")]
            scores = np.take_along_axis(scores, places, axis=2)
            scores = np.add.reduceat(scores, _run_starts(np.bincount(design.groups)), axis=2)
            counts = draws.unit_weights(0, design.n_units)
        scores *= scores
        return (scores @ counts[:, :, None])[:, :, 0]


def least_squares(
    regressors: Regressors, residuals: Array, design: Design, action: Action
) -> LeastSquares:
    """Return the fastest way for this design."""
    if regressors.levels is not None and not regressors.settled:
        return ByLevels(regressors, residuals, design)
    few_outcomes = residuals.shape[1] < len(regressors.basis) <= _MOST_BY_ROWS
    plain_rows = regressors.levels is None and design.groups is None
    if few_outcomes and plain_rows and action is Action.COUNTS:
        return ByRows(regressors, residuals, design)
    return ByProducts(regressors, residuals, design, action.keeps_units)


def _run_starts(lengths: Array) -> Array:
    return lengths.cumsum() - lengths


def _inner(first: Array, second: Array) -> Array:
    """Sum products over the last axis: from (B, j, n) and (B, k, n) to (B, j, k)."""
    return _times(first, second[0].T) if len(second) == 1 else first @ second.swapaxes(1, 2)


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply a stack of matrices, (B, j, n), by one matrix, (n, k), in a single product."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:2], -1)
