"""The `alternative` parameter: one side for all hypotheses, or one for each outcome."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from mtest._common.checks import check_option
from mtest._common.typing import Array
from mtest._input.vectors import by_outcome

Alternative: TypeAlias = str | Mapping[Any, str]
#: One name for all hypotheses, or a name for each.
Sides: TypeAlias = str | tuple[str, ...]

_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}


def check_alternative(alternative: Alternative) -> None:
    if isinstance(alternative, list | tuple | np.ndarray):
        raise ValueError(
            "alternative must be one side, or a dict with the side of each outcome, such as "
            f"{{'cost': 'less', 'score': 'greater'}}; got {alternative!r}."
        )
    sides = alternative.values() if isinstance(alternative, Mapping) else [alternative]
    for side in sides:
        check_option(side, "alternative", _SIGNS)


def read_sides(alternative: Alternative, outcomes: Array, codes: Array) -> Sides:
    """Return the side of each hypothesis, where `codes` are the positions of their outcomes."""
    if isinstance(alternative, str):
        return alternative
    sides = by_outcome(alternative, "alternative", outcomes)
    if len(set(sides)) == 1:
        return sides[0]
    return tuple(np.array(sides)[codes].tolist())


def signs_of(sides: Sides) -> Array:
    """Return +1 for "greater", -1 for "less" and 0 for "two-sided"."""
    if isinstance(sides, str):
        return np.array(_SIGNS[sides])
    return np.array([_SIGNS[side] for side in sides])
