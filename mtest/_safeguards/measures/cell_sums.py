"""What each cell adds to the variance of an estimate, for resampling within strata.

A *part* is one class within one subgroup. Let u be what a unit adds to the error of a part's mean,
or of its slope on a numeric y. For the n units of cell c,

    S_c = sum u        Q_c = sum u^2        V_c = n / (n - 1) (Q_c - S_c^2 / n),

and the estimate's variance is the sum of the V_c. These arrays are (pairs of a cell and a part,
columns), for evenly spaced columns. A fault is averaged over the columns, since one column's figure
is noisy, and the worst part decides. Where none is found the usual draws are made, and so a seed
keeps its results.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mtest._common.arrays import adder
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.cells import Cells

#: A lack of variance matters if it could take the error rate from the first of these to the second.
_USUAL_RATE, _HIGHEST_RATE = 0.05, 0.07
#: Below this share of the sum of the Q_c, a variance is rounding noise.
_NOISE = 1e-10


def most_variance_ratio(table: Table, design: Design) -> float:
    """Return how many times that of the draws the variance may be, at Bonferroni's level."""
    n_tails = 2 * table.shape[1] * design.per_outcome
    return float(ndtri(_USUAL_RATE / n_tails) / ndtri(_HIGHEST_RATE / n_tails)) ** 2


class CellSums:
    """Sums of S, Q and V over the cells, each times a factor of its cell, as (parts, columns)."""

    def __init__(self, table: Table, design: Design, cells: Cells) -> None:
        parts = _parts(design)
        n_parts = parts.max() + 1
        units = design.to_rows(np.arange(design.n_units))
        by_row = _error_shares(table.sample(), design, parts)
        # A cluster can hold rows of several parts, and has a u for each.
        codes, unit_and_part = pd.factorize(units * n_parts + parts)
        shares = adder(codes) @ by_row
        units, parts = np.divmod(unit_and_part, n_parts)
        codes, cell_and_part = pd.factorize(cells.of_unit[units] * n_parts + parts)
        self._cells, self._parts = np.divmod(cell_and_part, n_parts)
        self._totals, self._squares = adder(codes) @ shares, adder(codes) @ shares**2
        sizes = cells.sizes[self._cells, None]
        self._variances = (self._squares - self._totals**2 / sizes) * sizes / (sizes - 1)

    def total(self, factors: Array) -> Array:
        return self._by_part(self._totals, factors)

    def squares(self, factors: Array | None = None) -> Array:
        return self._by_part(self._squares, factors)

    def variance(self, factors: Array | None = None) -> Array:
        return self._by_part(self._variances, factors)

    def worst(self, numerators: Array, denominators: Array) -> float:
        """Average a ratio over the columns that vary within cells, and return the largest."""
        varies = self.variance() > _NOISE * self.squares()
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(varies, numerators / denominators.clip(0), 0.0)
        return float((ratios.sum(axis=1) / varies.sum(axis=1).clip(1)).max())

    def _by_part(self, values: Array, factors: Array | None) -> Array:
        if factors is not None:
            values = values * factors[self._cells, None]
        return adder(self._parts) @ values


def _parts(design: Design) -> Array:
    """Give each class of each subgroup a code, and return each row's."""
    parts = np.zeros(design.n_rows, dtype=np.intp) if design.classes is None else design.classes
    if design.subgroups is not None:
        parts = parts * design.n_subgroups + design.subgroups.codes
    return pd.factorize(parts)[0]


def _error_shares(values: Array, design: Design, parts: Array) -> Array:
    """Return each row's u, up to a factor for each part and column."""
    weights = ~np.isnan(values) * 1.0
    weights *= design.row_weights[:, None] / design.row_weights.max()
    by_part = adder(parts)

    def centred(columns: Array) -> Array:
        with np.errstate(invalid="ignore"):
            columns = np.nan_to_num(columns / np.fmax.reduce(abs(columns)))
            means = np.nan_to_num(by_part @ (weights * columns) / (by_part @ weights))
        return columns - means[parts]

    deviations = centred(values)
    if design.target is not None and design.classes is None and not design.benchmark:
        deviations = centred(deviations * centred(design.target.numbers[:, None]))
    return weights * deviations
