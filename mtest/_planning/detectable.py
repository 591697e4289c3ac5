"""The smallest effects that a study of a given size finds.

The effects keep their proportions: each lies c times as far from its null value as it does in a
*pattern*, on the scale of the stored estimates. The power rises with c, which is found by halving.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._planning.effects import Effects, effects_at, no_effect
from mtest._planning.pilot import Pilot
from mtest._results.tables import index_of

#: The search starts where the largest effect is this many standard errors.
_START = 3.0
#: It ends once c is known to this share, and spans at most this factor on either side of its start.
_PRECISION, _WIDEST = 1e-3, 2.0**16
#: A pattern of our own is this many standard errors, so that no effect in it is impossible.
_SMALL = 1e-3


def equally_clear(pilot: Pilot, signs: Array) -> Effects:
    """Return small effects of equally many standard errors: rises, unless falls are tested."""
    steps = _SMALL * np.where(signs < 0, -1, 1) * np.nan_to_num(pilot.errors, posinf=0)
    return effects_at(pilot.nulls + steps, pilot, signs)


def smallest_effects(
    pattern: Effects, pilot: Pilot, signs: Array, n: int, is_enough: Callable[[Effects], bool]
) -> Effects | None:
    """Return the least multiple of the pattern that is enough, if a possible one is."""
    distances = np.where(pattern.wanted, pattern.values - pilot.nulls, 0.0)
    start = _START / abs(pattern.shifts[pattern.wanted]).max() * np.sqrt(pilot.size / n)
    low, high, factor, found = start / _WIDEST, start * _WIDEST, start, None
    while high > low * (1 + _PRECISION):
        values = np.where(pattern.wanted, pilot.nulls + factor * distances, pattern.values)
        effects = None
        with suppress(ValueError):  # an impossible effect, such as a rate above 1, is too large
            effects = effects_at(values, pilot, signs)
        if effects is not None and not is_enough(effects):
            low = factor
        else:
            high, found = factor, effects or found
        # The answer is mostly near the start, so no step is more than a factor of 2.
        factor = np.clip(np.sqrt(low * high), factor / 2, factor * 2)
    return found


def as_series(effects: Effects, pilot: Pilot) -> pd.Series:
    """Return the effects as a user gives them, without the hypotheses that have none."""
    named = effects.wanted | (effects.values != no_effect(pilot))
    index = index_of(pilot.names[named], pilot.family.levels)
    return pd.Series(pilot.observed.shown(effects.values)[named], index, name="effect")
