"""What the safeguards did to a decision's hypotheses: as a table, and in a line."""

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._results.report import DecisionReport
from mtest._safeguards import order
from mtest._safeguards.interface import Safeguard

#: The hypotheses that the line names for each safeguard.
_NAMED = 3


def safeguards_that_acted(report: DecisionReport) -> list[tuple[Safeguard, Array]]:
    """Return the safeguards that acted, in their order, each with the hypotheses' positions."""
    acted = [safeguard for safeguard in order.SAFEGUARDS if safeguard.name in report.safeguards]
    return [(safeguard, np.flatnonzero(report.safeguards[safeguard.name])) for safeguard in acted]


def safeguard_table(report: DecisionReport, names: Array) -> pd.DataFrame:
    rows = [
        (place, safeguard)
        for safeguard, places in safeguards_that_acted(report)
        for place in places
    ]
    rows.sort(key=lambda row: row[0])
    columns = {
        "hypothesis": names[[place for place, _ in rows]],
        "safeguard": [safeguard.name for _, safeguard in rows],
        "effect": [safeguard.effect + _change(report, place) for place, safeguard in rows],
    }
    return pd.DataFrame(columns, dtype=object)


def _change(report: DecisionReport, place: int) -> str:
    if report.amended is None:
        return ""
    before, after = (f"{value:.3g}" for value in report.amended[:, place])
    if before in ("nan", after):
        return ""
    return f" The statistic is {after}, and without safeguards it would be {before}."


def safeguard_line(report: DecisionReport, names: Array) -> str | None:
    each = [
        f"{safeguard.name} (on {listing(names[places], _NAMED)})"
        for safeguard, places in safeguards_that_acted(report)
    ]
    if not each:
        return None
    return f"Safeguards acted: {'; '.join(each)}. The table decision.safeguards says what they did."
