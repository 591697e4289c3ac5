"""A permutation of units whose size or weight goes with y, which makes their totals unlike."""

from mtest._input.ratios import RatioTable
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.unevenness import denominators_depend_on_y, sizes_depend_on_y
from mtest._safeguards.subjects import Units


def _amend(units: Units) -> bool:
    # Scores have their own way with such units.
    if units.shuffled and not units.traits.tests_distributions:
        table, design = units.table, units.design
        units.unlike = sizes_depend_on_y(table, design) or (
            isinstance(table, RatioTable) and denominators_depend_on_y(table, design)
        )
    return units.unlike


SAFEGUARD = Safeguard(
    "unequal sizes or weights",
    "The sizes of the clusters, the weights or a ratio's denominators go with y, so the test is "
    "not exact. It holds in large samples, and the other safeguards apply to it.",
    {Units: _amend},
)
