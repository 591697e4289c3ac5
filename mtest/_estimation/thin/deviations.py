"""Sums over the rows of columns less a constant, alike for dense and for sparse ones."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from mtest._common.typing import Array, Matrix
from mtest._estimation.sparse import by_entry, with_data


class Deviations(NamedTuple):
    """The matrix ``values - row * shift``. A dense one has no need of the last two."""

    values: Matrix
    row: Array | None = None
    shift: Array | None = None

    @classmethod
    def of(cls, values: Matrix, centre: Array, seen: Array) -> Self:
        if sparse.issparse(values):
            return cls(values, np.ones((values.shape[0], 1)), centre)
        return cls((values - centre) * seen)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        if parts[0].shift is None:
            return cls(np.hstack([own.values for own in parts]))
        shift = np.concatenate([np.asarray(own.shift) for own in parts])
        # SciPy 1.11 stacks arrays into a matrix, whose * is the matrix product.
        values = sparse.csr_array(sparse.hstack([own.values for own in parts], format="csr"))
        return cls(values, parts[0].row, shift)

    def total(self, function: Callable[[Array], Array], weight: Array) -> Array:
        """Return the weighted sum of a function of each entry. `row` must be all ones."""
        if self.shift is None:
            return (weight * function(self.values)).sum(axis=0)
        matrix, at_zero = self.values, function(-self.shift)
        stored = function(matrix.data - by_entry(matrix, self.shift)) - by_entry(matrix, at_zero)
        return weight[:, 0] @ with_data(matrix, stored) + at_zero * weight.sum()

    def by_unit(self, weight: Array, totals: Callable[[Matrix], Matrix]) -> Self:
        """Return each unit's weighted totals."""
        if self.row is None:
            return type(self)(totals(weight * self.values))
        weighted = with_data(self.values, self.values.data * weight[self.values.indices, 0])
        return type(self)(totals(weighted), totals(weight * self.row), self.shift)

    def added_up(self, adder: sparse.csr_array) -> Self:
        """Return ``adder @ self``."""
        row = None if self.row is None else adder @ self.row
        return type(self)(adder @ self.values, row, self.shift)

    def squares(self) -> Array:
        own = (self.values * self.values).sum(axis=0)
        if self.row is None or self.shift is None:
            return own
        crossed = self.row[:, 0] @ self.values
        return own - 2 * self.shift * crossed + self.shift**2 * (self.row**2).sum()

    def columns(self, which: Array) -> Self:
        shift = None if self.shift is None else self.shift[which]
        return type(self)(self.values[:, which], self.row, shift)

    def replaced(self, which: Array, columns: Array) -> Self:
        if self.shift is None:
            self.values[:, which] = columns
            return self
        values, shift = sparse.lil_array(self.values), self.shift.copy()
        values[:, which], shift[which] = np.broadcast_to(columns, (len(columns), len(which))), 0.0
        return type(self)(values.tocsc(), self.row, shift)

    def after(self, left: Array) -> Array:
        """Return ``left @ self``."""
        product = left @ self.values
        return product if self.row is None else product - (left @ self.row) * self.shift


def commonest(values: Matrix) -> tuple[Array, Array, Array]:
    """Return each column's commonest value, its count, and log(orders that ties make alike).

    NaN is no value.
    """
    if sparse.issparse(values):
        zeros = values.shape[0] - np.diff(values.indptr)
        found = np.array([0.0 * zeros, zeros, np.zeros(len(zeros))])  # these are never perfect fits
        for own in np.flatnonzero(2 * zeros <= values.shape[0]):
            found[:, [own]] = commonest(values[:, [own]].toarray())
        return found[0], found[1], found[2]
    rising, (n_rows, width) = np.sort(values, axis=0), values.shape
    mean = np.nansum(rising, axis=0) / (rising == rising).sum(axis=0)
    # One entry for each run of equal values, column after column.
    starts = np.flatnonzero(np.vstack([np.ones(width, bool), rising[1:] != rising[:-1]]).T)
    (column, row), lengths = np.divmod(starts, n_rows), np.diff(starts, append=values.size)
    firsts, runs = np.flatnonzero(row == 0), rising[row, column]
    longest = np.maximum.reduceat(lengths, firsts)
    # Between equally common values the middle one, so that reversing the signs changes nothing.
    off = np.fmin(np.where(lengths == longest[column], abs(runs - mean[column]), np.inf), np.inf)
    middle = np.flatnonzero(off == np.minimum.reduceat(off, firsts)[column])
    orders = np.add.reduceat(gammaln(lengths + 1), firsts)
    return runs[middle[np.searchsorted(middle, firsts)]], longest, orders
