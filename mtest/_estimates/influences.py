"""The influences of some estimates that were made together, as those of one model are.

Let T_g be unit g's total influence on one estimate, over G units. Its plain error is |T|.

- With a model, `leverage` gives each unit's leverage L_g and its share h_g of the variance. The
  corrected total is T_g / (1 - L_g), and the estimate is worth 1 / sum h_g^2 equal units.
- Without one, the totals stay as they are and h_g = 1 / G. The estimate is worth
  3 (sum T_g^2)^2 / sum T_g^4 units, which is about G for normal totals, and is at most G.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._estimates.leverage import Leverage
from mtest._input.design import Design
from mtest._models.fit import FirstStage
from mtest._safeguards.subjects import RareEvents

#: The kurtosis of a normal influence, which should count as no concentration at all.
_NORMAL_KURTOSIS = 3
#: A unit whose residuals show less than this share of its variance says nothing of its own error,
#: which matters unless its share in the estimate is negligible.
_FITTED_EXACTLY, _NEGLIGIBLE = 0.05, 0.01
#: Every unit that is used gets this part of an equal share, so that it can be divided by.
_LEAST_SHARE = 1e-4
#: A Cox model's strata add to the leverage if they have fewer units than this, on average.
_LARGE_STRATUM = 50


class UnitInfluences(NamedTuple):
    """Influences added up within each unit. The last axis runs over the estimates."""

    #: (units, t): the totals, corrected for leverage, and the share of the variance that the design
    #: gives to each unit. That is 0 only for a unit that the estimate does not use.
    totals: Array
    shares: Array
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
    #: Whether those are under a log link. None in a pickle of 0.2.0, which did not keep that.
    logarithmic: bool | None = None
    #: (n, t): the weight of each amount in the estimate, if `leverage` is of decorrelated rows.
    amount_weights: Array | None = None
    #: (n,) codes for the strata of a Cox model.
    strata: Array | None = None
    #: For `biases`: the instrumented estimates by their place, and p / n.
    first_stages: dict[int, FirstStage] = field(default_factory=dict)
    overstatement: float = 0.0
    rare: RareEvents | None = None

    def by_unit(self, design: Design) -> UnitInfluences:
        groups = design.to_rows(np.arange(design.n_units))[self.rows]
        used_units, codes = np.unique(groups, return_inverse=True)
        units = Design(len(self.rows), groups=codes)
        totals = units.unit_totals(self.values)
        plain_errors = np.linalg.norm(totals, axis=0)
        if self.leverage is None:
            shares = np.full(totals.shape, 1 / len(used_units))
            concentration = ((totals / plain_errors) ** 4).sum(axis=0)
            effective = np.fmin(_NORMAL_KURTOSIS / concentration, len(used_units))
        else:
            shown, shares = self.leverage.shown_shares(units), self.leverage.variance_shares(units)
            if self.strata is not None and units.n_units < _LARGE_STRATUM * (self.strata.max() + 1):
                # The root, as in HC2, gives the model's own variance. All of it gives far more.
                shown = shown * np.sqrt(self.leverage.shown_within(self.strata, units))
            totals = totals / shown.clip(_FITTED_EXACTLY, 1)
            hides_its_error = ((shown < _FITTED_EXACTLY) & (shares > _NEGLIGIBLE)).any(axis=0)
            # The effective number of clusters of Carter, Schnepel and Steigerwald (2017).
            effective = np.where(hides_its_error, 1, 1 / (shares**2).sum(axis=0))
        # The units that this model does not use get zeros.
        all_totals, all_shares = np.zeros((2, design.n_units, totals.shape[1]))
        all_totals[used_units] = totals
        all_shares[used_units] = shares + _LEAST_SHARE / len(used_units)
        return UnitInfluences(all_totals, all_shares, effective, plain_errors)

    def to_state(self) -> dict[str, Any]:
        stages = {place: stage._asdict() for place, stage in self.first_stages.items()}
        leverage = self.leverage and vars(self.leverage)
        rare = self.rare and self.rare._asdict()
        return vars(self) | {"leverage": leverage, "first_stages": stages, "rare": rare}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        leverage = state["leverage"] and Leverage(**state["leverage"])
        stages = {place: FirstStage(**own) for place, own in state.get("first_stages", {}).items()}
        rare = RareEvents(**state["rare"]) if state.get("rare") else None
        state = state | {"leverage": leverage, "first_stages": stages, "rare": rare}
        return cls(**state)
