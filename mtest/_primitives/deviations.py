"""Sums over the rows of columns less a constant, alike for dense and for sparse ones.

Subtracting a centre from a sparse column would fill in its zeros. So the difference is kept as

    D = values - row * shift,          of shapes (n, s), (n, 1) and (s,),

and each sum over D is worked out from the three parts. At first `row` is all ones and `shift` holds
the centres. Weighting or adding up the rows of D does the same to `values` and to `row`.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from mtest._common.typing import Array, Matrix
from mtest._primitives.sparse import by_entry, with_data


class Deviations(NamedTuple):
    """The matrix D. A dense one is written out in `values`, and has None for the other two."""

    values: Matrix
    row: Array | None = None
    shift: Array | None = None

    @classmethod
    def of(cls, values: Matrix, centre: Array, seen: Array) -> Self:
        """Subtract each column's centre. An entry that is not `seen`, in dense columns, is 0."""
        if sparse.issparse(values):
            return cls(values, np.ones((values.shape[0], 1)), centre)
        return cls((values - centre) * seen)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Put columns side by side. All the parts must have the same `row`."""
        if parts[0].shift is None:
            return cls(np.hstack([part.values for part in parts]))
        shift = np.concatenate([np.asarray(part.shift) for part in parts])
        # SciPy 1.11 stacks arrays into a matrix, whose * is the matrix product.
        values = sparse.csr_array(sparse.hstack([part.values for part in parts], format="csr"))
        return cls(values, parts[0].row, shift)

    def total(self, function: Callable[[Array], Array], weight: Array) -> Array:
        """Return sum_i weight_i function(D_ij), as (s,). `row` must be all ones."""
        if self.shift is None:
            return (weight * function(self.values)).sum(axis=0)
        # Count every entry as a zero, and then correct for those that are stored.
        matrix = self.values
        at_zero = function(-self.shift)
        change = function(matrix.data - by_entry(matrix, self.shift)) - by_entry(matrix, at_zero)
        return weight[:, 0] @ with_data(matrix, change) + at_zero * weight.sum()

    def by_unit(self, weight: Array, unit_totals: Callable[[Matrix], Matrix]) -> Self:
        """Return each unit's sum of weight_i D_ij, as (units, s)."""
        if self.row is None:
            return type(self)(unit_totals(weight * self.values))
        row_of_entry = self.values.indices
        weighted = with_data(self.values, self.values.data * weight[row_of_entry, 0])
        return type(self)(unit_totals(weighted), unit_totals(weight * self.row), self.shift)

    def added_up(self, adder: sparse.csr_array) -> Self:
        """Return ``adder @ D``, still in parts."""
        row = None if self.row is None else adder @ self.row
        return type(self)(adder @ self.values, row, self.shift)

    def combined_by(self, multipliers: Array) -> Array:
        """Return ``multipliers @ D``, written out."""
        product = multipliers @ self.values
        return product if self.row is None else product - (multipliers @ self.row) * self.shift

    def squares(self) -> Array:
        """Return sum_i D_ij^2, as (s,)."""
        of_values = (self.values * self.values).sum(axis=0)
        if self.row is None or self.shift is None:
            return of_values
        products = self.row[:, 0] @ self.values
        return of_values - 2 * self.shift * products + self.shift**2 * (self.row**2).sum()

    def columns(self, which: Array) -> Self:
        shift = None if self.shift is None else self.shift[which]
        return type(self)(self.values[:, which], self.row, shift)

    def replaced(self, which: Array, columns: Array) -> Self:
        """Return D with other `columns` at the positions `which`. A dense D changes in place."""
        if self.shift is None:
            self.values[:, which] = columns
            return self
        values = sparse.lil_array(self.values)
        values[:, which] = np.broadcast_to(columns, (len(columns), len(which)))
        shift = self.shift.copy()
        shift[which] = 0.0
        return type(self)(values.tocsc(), self.row, shift)


def commonest(values: Matrix) -> tuple[Array, Array, Array]:
    """Return each column's commonest value, its count, and log(orders that ties make alike).

    The last is the sum of log(count!) over the column's distinct values. NaN is no value.
    """
    if sparse.issparse(values):
        return _commonest_of_sparse(values)
    n_rows, n_columns = values.shape
    rising = np.sort(values, axis=0)
    is_value = rising == rising  # False for NaN
    means = np.nansum(rising, axis=0) / is_value.sum(axis=0)

    # These have an entry for each run of equal values, column after column. Each NaN is a run.
    starts_run = np.vstack([np.ones(n_columns, bool), rising[1:] != rising[:-1]])
    flat_starts = np.flatnonzero(starts_run.T)
    run_column, run_row = np.divmod(flat_starts, n_rows)
    run_length = np.diff(flat_starts, append=values.size)
    run_value = rising[run_row, run_column]

    # `reduceat` from each column's first run reduces over that column's runs.
    first_runs = np.flatnonzero(run_row == 0)
    longest = np.maximum.reduceat(run_length, first_runs)
    log_tied_orders = np.add.reduceat(gammaln(run_length + 1), first_runs)

    # Of equally common values take that nearest the mean, so that a change of sign picks the same.
    is_longest = run_length == longest[run_column]
    distance = np.where(is_longest, abs(run_value - means[run_column]), np.inf)
    distance = np.fmin(distance, np.inf)  # which turns NaN into inf
    nearest = np.flatnonzero(distance == np.minimum.reduceat(distance, first_runs)[run_column])
    chosen_runs = nearest[np.searchsorted(nearest, first_runs)]
    return run_value[chosen_runs], longest, log_tied_orders


def _commonest_of_sparse(values: sparse.csc_array) -> tuple[Array, Array, Array]:
    """Write out only the columns that are not mostly zeros."""
    n_rows, n_columns = values.shape
    n_zeros = n_rows - np.diff(values.indptr)
    # The orders are needed only for a perfect fit, which a column that is kept sparse never is.
    found = np.array([np.zeros(n_columns), n_zeros, np.zeros(n_columns)])
    for column in np.flatnonzero(2 * n_zeros <= n_rows):
        found[:, [column]] = commonest(values[:, [column]].toarray())
    return found[0], found[1], found[2]
