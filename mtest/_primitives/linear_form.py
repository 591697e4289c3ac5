"""An estimate, to first order, as a weighted sum of its column's values.

For each of s columns, the estimate is sum_i a_i x_i plus a constant, over the n rows that it uses.

    x_i   row i's value, shifted and scaled as in `Columns`       values         (n, s)
    w_i   its weight, which is 0 for a missing value              weight         (n, s) or (n, 1)
    a_i   the change in the estimate for each unit of x_i         sensitivity    (n, s) or (n, 1)

For a mean, a_i = w_i / sum w. For a difference of means, it is that within each class, with a minus
sign in the class that is subtracted. An array has one column if all s share it.

Means, ratios, correlations and regressions each supply this form. So the rules for thin and skewed
columns are written once, and know nothing of the statistic.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mtest._common.typing import Array, Matrix
from mtest._input.design import Design
from mtest._primitives.columns import some_columns
from mtest._primitives.deviations import Deviations
from mtest._resources.parallel import slices

_PIECE = 2**18


@dataclass(frozen=True)
class LinearForm:
    """What shows how much data stand behind an estimate. Its arrays run over `rows` only."""

    design: Design
    #: The positions of the n rows among those of the design.
    rows: Array
    values: Matrix
    weight: Array
    sensitivity: Array
    #: From the positions of some columns to each row's share in their estimates' errors, in the
    #: fitted model, as (n, columns). For a mean that is a_i (x_i - mean).
    influence: Callable[[Array], Array]
    #: From some columns to their residuals under no effect, and that model's rank. None for a mean.
    without_effect: Callable[[Array], tuple[Array, int]] | None = None
    #: Whether zero means no effect, as it does for a comparison and not for one sample's mean.
    compares: bool = True

    @cached_property
    def _units_and_their_design(self) -> tuple[Array | slice, Design]:
        return self.design.among(self.rows)

    @property
    def units(self) -> Array | slice:
        """The units that hold the rows."""
        units, _ = self._units_and_their_design
        return units

    def unit_totals(self, by_row: Array) -> Array:
        """Add up each unit's rows: from (n, columns) to (units, columns)."""
        _, design = self._units_and_their_design
        return design.unit_totals(by_row)

    def with_missing(self) -> Matrix:
        """Return the values, with NaN where they have no weight."""
        return self.values if self.weight.all() else np.where(self.weight > 0, self.values, np.nan)

    def narrowed(self, columns: Array) -> Self:
        """Return the form of some columns."""
        without_effect, influence = self.without_effect, self.influence
        return replace(
            self,
            values=self.values[:, columns],
            weight=some_columns(self.weight, columns),
            sensitivity=some_columns(self.sensitivity, columns),
            influence=lambda which: influence(columns[which]),
            without_effect=None
            if without_effect is None
            else lambda which: without_effect(columns[which]),
        )

    def null_residuals(self) -> tuple[Deviations, int]:
        """Return the residuals under no effect, and how many coefficients that model has."""
        if self.without_effect is not None:
            residuals, rank = self.without_effect(np.arange(self.values.shape[1]))
            return Deviations(residuals), rank
        mean = (self.values * self.weight).sum(axis=0) / self.weight.sum(axis=0)
        return Deviations.of(self.values, mean, self.weight > 0), 1

    def pieces(self, columns: Array) -> list[Array]:
        """Cut some columns into runs that are small enough to be written out densely."""
        columns_at_once = _PIECE // max(1, len(self.rows))
        return [columns[piece] for piece in slices(len(columns), columns_at_once)]

    def effective_units(self) -> Array:
        """Return how many equal units would make the standard error as reliable as these do.

        It is the effective number of clusters of Carter, Schnepel and Steigerwald (2017), for
        errors that are independent: (sum L)^2 / sum L^2, where a unit's leverage L is the sum of
        a_i^2 / w_i over its rows.
        """
        leverage = self.unit_totals(self.sensitivity**2 / np.where(self.weight > 0, self.weight, 1))
        effective = leverage.sum(axis=0) ** 2 / (leverage**2).sum(axis=0)
        return np.broadcast_to(effective, self.values.shape[1])
