"""The influences of some estimates that were made together, as those of one model are."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mtest._estimates.leverage import Leverage
from mtest._input.design import Design
from mtest._typing import Array

#: The kurtosis of a normal influence, which should count as no concentration at all.
_NORMAL_KURTOSIS = 3


class UnitInfluences(NamedTuple):
    """Influences added up within each unit. The last axis runs over the estimates."""

    #: (units, t): the totals, corrected for leverage, and whether the estimate uses the unit.
    totals: Array
    uses: Array
    #: How many equal units each estimate is worth, and its error without the correction.
    effective_units: Array
    plain_errors: Array


@dataclass(frozen=True)
class Influences:
    """The influence of each of n rows on each of t estimates."""

    #: (n,): where those rows are among all rows.
    rows: Array
    #: (n, t), scaled so that a column's sum of squares is the variance.
    values: Array
    #: None if the user gave the influences, and no model.
    leverage: Leverage | None = None
    #: (n, t): for a model of an amount, the outcome free of all terms but the one that is tested.
    amounts: Array | None = None

    def by_unit(self, design: Design) -> UnitInfluences:
        groups = design.to_rows(np.arange(design.n_units))[self.rows]
        held, codes = np.unique(groups, return_inverse=True)
        units = Design(len(self.rows), groups=codes)
        own = units.unit_totals(self.values)
        plain_errors = np.linalg.norm(own, axis=0)
        if self.leverage is None:
            concentration = ((own / plain_errors) ** 4).sum(axis=0)
            effective = np.fmin(_NORMAL_KURTOSIS / concentration, len(held))
        else:
            own = own / self.leverage.shown_shares(units)
            effective = self.leverage.effective_units(units)
        totals = np.zeros((design.n_units, own.shape[1]))
        uses = np.zeros(totals.shape, dtype=bool)
        totals[held], uses[held] = own, True
        return UnitInfluences(totals, uses, effective, plain_errors)

    def to_state(self) -> dict[str, Any]:
        return vars(self) | {"leverage": self.leverage and vars(self.leverage)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        leverage = state["leverage"] and Leverage(**state["leverage"])
        return cls(state["rows"], state["values"], leverage, state["amounts"])
