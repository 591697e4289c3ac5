"""Power as a function of n that never falls, and does not depend on what else is asked.

It is simulated at fixed sizes, eight to each doubling, and joined by straight lines in sqrt(n). The
sizes are the nodes of a binary tree. A node's power is held between those of the two ancestors that
enclose it, so Monte Carlo noise cannot make the curve fall, and any n takes eight simulations.
The search for a sample size is one descent of the same tree.
"""

from collections.abc import Callable
from math import ceil

import numpy as np

from mtest._common.typing import Array

GOALS = "any", "all", "average"
_PER_DOUBLING, _LAST = 8, 256
LARGEST_N = 2 ** (_LAST // _PER_DOUBLING)


def measure(found: Array) -> Array:
    """Return the power for each of `GOALS`, from the effects (columns) that each study found."""
    return np.array([found.any(axis=1).mean(), found.all(axis=1).mean(), found.mean()])


def _size(node: int) -> float:
    """Return the n of a node: 2^(node / 8)."""
    return 2.0 ** (node / _PER_DOUBLING)


class PowerCurve:
    """`simulate` gives the power for each of `GOALS` at a size, and may add other chances."""

    def __init__(self, simulate: Callable[[float], Array]) -> None:
        self._simulate = simulate
        self._known: dict[int, Array] = {0: np.zeros(1)}

    def _enclose(self, is_beyond: Callable[[int], bool]) -> tuple[int, int]:
        """Descend to the first node that `is_beyond`, and return it with the one before."""
        low, high = 0, _LAST
        while high - low > 1:
            if (middle := (low + high) // 2) not in self._known:
                ceiling = 1.0 if high == _LAST else self._known[high]
                self._known[middle] = self._simulate(_size(middle)).clip(self._known[low], ceiling)
            low, high = (low, middle) if is_beyond(middle) else (middle, high)
        if high not in self._known:
            self._known[high] = np.maximum(self._simulate(_size(high)), self._known[low])
        return low, high

    def at(self, n: int) -> Array:
        low, high = self._enclose(lambda node: _size(node) >= n)
        share = np.interp(np.sqrt(n), np.sqrt([_size(low), _size(high)]), [0, 1])
        below, above = self._known[low], self._known[high]
        return np.minimum(below + share * (above - below), above)

    def smallest_n(self, goal: str, power: float) -> int | None:
        """Return the first n whose power is at least `power`, if there is one."""
        of_goal = GOALS.index(goal)
        low, high = self._enclose(lambda node: bool(self._known[node][of_goal] >= power))
        if self._known[high][of_goal] < power:
            return None
        too_small, enough = int(_size(low)), ceil(_size(high))
        while enough - too_small > 1:
            middle = (too_small + enough) // 2
            if self.at(middle)[of_goal] >= power:
                enough = middle
            else:
                too_small = middle
        return enough
