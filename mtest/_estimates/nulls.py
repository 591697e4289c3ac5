"""The `null` argument: testing estimates against other values than no effect."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mtest._common.messages import listing
from mtest._estimates.contents import Contents
from mtest._input.selection import entries_by_name
from mtest._input.vectors import NullValues, one_each


def against(contents: Contents, null: NullValues | None) -> Contents:
    """Give the hypotheses their null values, which come on the scale that is shown."""
    if null is None:
        return contents
    hypotheses = contents.hypotheses
    names, ratios = hypotheses.names, hypotheses.ratios
    if isinstance(null, Mapping):
        advice = "For no effect, give 0, or 1 if it is a ratio."
        null = entries_by_name(null, "null", names, bool(hypotheses.levels), advice)
    elif np.ndim(null) == 0 and ratios.any() and not ratios.all():
        raise ValueError(
            f"One null value cannot serve both the ratios, {listing(names[ratios])}, and the other "
            "estimates. Give a dict with a value for each."
        )
    shown = one_each(null, "null", names)
    if (faulty := ratios & (shown <= 0)).any():
        raise ValueError(
            f"The null value of {listing(names[faulty])} is a ratio, so it must be positive, and "
            f"is 1 for no effect; got {listing(shown[faulty])}."
        )
    if not (nulls := np.log(shown, out=shown.copy(), where=ratios)).any():
        return contents
    value = f"{shown[0]:g}" if (shown == shown[0]).all() else "their null values"
    description = f"{hypotheses.description}, against {value}"
    return replace(contents, hypotheses=replace(hypotheses, nulls=nulls, description=description))
