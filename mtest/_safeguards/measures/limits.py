"""The one place that says how few events are too few, and how skewed is too skewed.

An *event* is any value but a column's commonest, and its size is its distance from that.
"""

import numpy as np

from mtest._common.typing import Array

#: With fewer events than this, a robust standard error cannot be trusted.
FEW_EVENTS = 10
#: The skewness of an estimate from which a symmetric distribution does not suit it.
SKEWED = 0.1
#: The share of the commonest value from which a column can be too skewed, from which it can have
#: too few events, and from which its events are called rare.
OFTEN_TIED, MOSTLY_TIED, RARE = 0.25, 0.5, 0.75


def equal_events(total: Array, squares: Array) -> Array:
    """Return how many events of one size are worth those whose sizes have these two sums."""
    return total**2 / squares


def too_few(events: Array | float, needed: float = FEW_EVENTS) -> Array:
    # Rounded, so that a count right on the limit depends on no unit and no order of the rows.
    return np.round(events, 6) < needed


def too_skewed(skewness: Array) -> Array:
    return abs(skewness) > SKEWED


def alike_in_size(sizes: Array) -> Array:
    """Sort the sizes into ranges, from the smallest up, each less than a factor of 2 wide."""
    starts: list[float] = []
    for size in np.unique(sizes):
        if not starts or size >= 2 * starts[-1]:
            starts.append(size)
    return np.searchsorted(starts, sizes, side="right") - 1
