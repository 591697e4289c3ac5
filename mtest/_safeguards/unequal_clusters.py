"""Ranks in clusters whose size goes with the class. `UnequalClustersTile` has the arithmetic."""

from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.unevenness import sizes_depend_on_y
from mtest._safeguards.subjects import Units


def _amend(units: Units) -> bool:
    has_ranks = units.design.classes is not None or units.design.y_scores is not None
    if not (units.traits.tests_distributions and has_ranks):
        return False
    units.own_variance = sizes_depend_on_y(units.table, units.design)
    return units.own_variance


SAFEGUARD = Safeguard(
    "unequal clusters",
    "The size of the clusters goes with y, so each one's mean rank was weighed by its precision.",
    {Units: _amend},
)
