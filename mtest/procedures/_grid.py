"""Decisions at every combination of k, gamma and alpha."""

from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._messages import warn
from mtest._results.decision import Decision
from mtest.control._subsets import WorkLimitError


def tabulate(
    decide: Callable[..., Decision],
    bound: Callable[[Decision, float], int] | None,
    **axes: ArrayLike | None,
) -> pd.DataFrame:
    """Return a row for each combination of the axes, which are keywords of `decide`."""
    rows = []
    for point in product(*(_axis(values, name) for name, values in axes.items())):
        decision = decide(**dict(zip(axes, point, strict=True)))
        row = {name: getattr(decision, name) for name in (*axes, "n_rejected")}
        try:
            row["critical_value"] = decision.critical_value
        except WorkLimitError as error:
            warn(f"At k={decision.k} n_rejected is exact, but critical_value is NaN. {error}")
            row["critical_value"] = np.nan
        if bound:
            row["max_false_positives"] = bound(decision, decision.alpha)
        rows.append(row)
    return pd.DataFrame(rows)


def _axis(values: object, name: str) -> list[object]:
    axis = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not axis:
        raise ValueError(f"{name} must hold at least one value.")
    return axis
