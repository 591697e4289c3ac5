"""The further columns of `summary(details=True)`, which a journal's table asks for."""

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._primitives.family import Family


def with_details(table: pd.DataFrame, family: Family, alone: pd.DataFrame | None) -> pd.DataFrame:
    """Put the arms before a summary, and after it the intervals `alone` and any ratios."""
    observed = family.observed
    before: dict[str, object] = _names_of_arms(family)
    for name, counts in {"n": observed.arm_sizes, "events": observed.arm_events}.items():
        if counts is not None:
            arm, reference = (pd.array(side, dtype="Int64") for side in counts)
            before |= {f"arm_{name}": arm, f"reference_{name}": reference}
    after: dict[str, Array] = {}
    if alone is not None:
        after = {f"unadjusted_{end}": alone[end].to_numpy() for end in ("lower", "upper")}
    if observed.lifts is not None and observed.compared is not None:
        lifts = {"mean_ratio": table["estimate"].to_numpy()}
        lifts |= {f"mean_ratio_{end}": table[end] for end in ("lower", "upper") if end in table}
        lifts |= {f"mean_ratio_{name}": ends for name, ends in after.items()}
        # A lift is a share of the base's size, so it is a ratio less 1 only for a positive base.
        is_ratio = observed.compared[1] >= 0
        after |= {name: np.where(is_ratio, 1 + lift, np.nan) for name, lift in lifts.items()}
    detailed = pd.DataFrame(before | dict(table.items()) | after, table.index)
    detailed.attrs = table.attrs
    return detailed


def _names_of_arms(family: Family) -> dict[str, object]:
    """Name what each difference adds and subtracts; None where that is no single item."""
    if (pairs := family.arms) is None:
        return {}
    names = np.fromiter([*family.items, None], dtype=object)  # so that -1 takes the last
    return {"arm": names[pairs[0]], "reference": names[pairs[1]]}
