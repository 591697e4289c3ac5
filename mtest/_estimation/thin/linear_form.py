"""An estimate, to first order, as a weighted sum of its column's values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mtest._common.typing import Array, Matrix
from mtest._estimation.columns import some_columns
from mtest._estimation.thin.deviations import Deviations
from mtest._input.design import Design
from mtest._resources.parallel import slices

_PIECE = 2**18


@dataclass(frozen=True)
class LinearForm:
    """What shows how much data stand behind an estimate. Its arrays run over `rows` only."""

    design: Design
    rows: Array
    values: Matrix
    #: Zero for a missing value. It has one column if all share it, and so has `sensitivity`.
    weight: Array
    #: The change in the estimate for each unit of a row's value.
    sensitivity: Array
    #: From some columns to each row's share in their estimates' errors, in the fitted model.
    influence: Callable[[Array], Array]
    #: From some columns to their residuals under no effect, and that model's rank. None for a mean.
    without_effect: Callable[[Array], tuple[Array, int]] | None = None
    #: Whether zero means no effect, as it does for a comparison and not for one sample's mean.
    compares: bool = True

    @cached_property
    def _units(self) -> tuple[Array | slice, Design]:
        return self.design.among(self.rows)

    @property
    def units(self) -> Array | slice:
        """The units that hold the rows."""
        return self._units[0]

    def unit_totals(self, by_row: Array) -> Array:
        return self._units[1].unit_totals(by_row)

    def with_missing(self) -> Matrix:
        return self.values if self.weight.all() else np.where(self.weight > 0, self.values, np.nan)

    def narrowed(self, columns: Array) -> Self:
        """Return the form of some columns."""
        whole, influence = self.without_effect, self.influence
        return replace(
            self,
            values=self.values[:, columns],
            weight=some_columns(self.weight, columns),
            sensitivity=some_columns(self.sensitivity, columns),
            influence=lambda which: influence(columns[which]),
            without_effect=whole and (lambda which: whole(columns[which])),
        )

    def null_residuals(self) -> tuple[Deviations, int]:
        if self.without_effect is not None:
            residuals, rank = self.without_effect(np.arange(self.values.shape[1]))
            return Deviations(residuals), rank
        mean = (self.values * self.weight).sum(axis=0) / self.weight.sum(axis=0)
        return Deviations.of(self.values, mean, self.weight > 0), 1

    def pieces(self, columns: Array) -> list[Array]:
        """Cut some columns into runs that are small enough to be written out densely."""
        return [columns[own] for own in slices(len(columns), _PIECE // max(1, len(self.rows)))]

    def effective_units(self) -> Array:
        """Return how many equal units would make the standard error as reliable as these do.

        It is the effective number of clusters of Carter, Schnepel and Steigerwald (2017), for
        errors that are independent.
        """
        leverage = self.unit_totals(self.sensitivity**2 / np.where(self.weight > 0, self.weight, 1))
        effective = leverage.sum(axis=0) ** 2 / (leverage**2).sum(axis=0)
        return np.broadcast_to(effective, self.values.shape[1])
