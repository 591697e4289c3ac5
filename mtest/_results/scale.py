"""Axes whose labelled ticks span all that is drawn on them. Nothing here needs matplotlib.

A *compressed* axis is linear up to a limit L and logarithmic beyond it, so that a few huge values
do not squeeze the rest. A value x stands at

    sign(x) * (LINEAR_DECADES * min(|x| / L, 1) + log10(max(|x| / L, 1))).
"""

from dataclasses import dataclass, replace
from math import ceil, floor, log10
from typing import Literal, Self

import numpy as np

from mtest._common.typing import Array

#: The linear part of a compressed axis is as long as this many powers of ten.
LINEAR_DECADES = 1.5
#: The axis of the scores is compressed once they reach this many times the critical value.
_STRETCH = 15
#: The smallest p-value that gets its own place, as a share of the lowest critical value.
_DEEPEST = 1e-8
#: The round numbers within a power of ten, from the finest choice to the coarsest.
_LADDERS = (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,)


@dataclass(frozen=True)
class Scale:
    """An axis that runs from its first tick to its last."""

    kind: Literal["linear", "log", "compressed"]
    ticks: Array
    labels: tuple[str, ...]
    #: L, for a compressed axis.
    limit: float = np.inf

    @classmethod
    def linear(cls, low: float, high: float) -> Self:
        step = round_up((high - low or abs(high) or 1.0) / 7)
        first = floor(low / step)
        ticks = step * np.arange(first, max(first + 1, ceil(high / step)) + 1)
        return cls("linear", ticks, _labels(ticks))

    @classmethod
    def log(cls, low: float, high: float, most: int = 10) -> Self:
        ticks = _ladder(low, max(high, 1.01 * low), most)
        return cls("log", ticks, _labels(ticks))

    @classmethod
    def compressed(cls, low: float, high: float, linear_to: float, most: int = 7) -> Self:
        """Make an axis with up to `most` ticks in each of its logarithmic parts."""
        limit = round_up(linear_to)

        def ticks_to(end: float) -> Array:
            if end <= limit:
                return limit / 2 * np.arange(1, ceil(2 * end / limit) + 1)
            beyond = _ladder(limit, end, most)
            # Over many powers of ten, the linear part is too short for a tick within it.
            within = [limit / 2] if end < 10 ** (most - 3) * limit else []
            return np.array([*within, limit, *beyond[beyond > 1.4 * limit]])

        # Each side reaches past the limit by a whole rung, so that its last tick is never dropped.
        below, above = (end if end <= limit else max(end, 1.5 * limit) for end in (-low, high))
        ticks = np.concatenate([-ticks_to(below)[::-1], [0], ticks_to(above)])
        return cls("compressed", ticks, _labels(ticks), limit)

    @classmethod
    def of_scores(cls, scores: Array, critical: Array, are_pvalues: bool) -> Self:
        """Make the axis on which scores are compared with critical values."""
        critical = critical[np.isfinite(critical)]
        shown = np.append(scores[np.isfinite(scores)], critical)
        low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 1.0)
        if are_pvalues:
            deepest = _DEEPEST * critical[critical > 0].min(initial=1.0)
            scale = cls.log(max(low, deepest), high)
            if low >= scale.ticks[0]:
                return scale
            return replace(scale, labels=(f"≤ {scale.labels[0]}", *scale.labels[1:]))
        if len(critical) and max(high, -low) > _STRETCH * critical.max() > 0:
            scale = cls.compressed(low, high, 1.2 * critical.max())
        else:
            scale = cls.linear(low, high)
        return scale._with_infinities(scores)

    def _with_infinities(self, values: Array) -> Self:
        """Give an infinite value a tick of its own, so that it is not read as a finite one."""
        ticks, labels = list(self.ticks), list(self.labels)
        if np.isposinf(values).any():
            ticks, labels = [*ticks, self._beyond(*self.ticks[-2:])], [*labels, "∞"]
        if np.isneginf(values).any():
            beyond = self._beyond(*self.ticks[1::-1])
            ticks, labels = [beyond, *ticks], ["\N{MINUS SIGN}∞", *labels]
        return replace(self, ticks=np.array(ticks), labels=tuple(labels))

    def _beyond(self, before: float, last: float) -> float:
        return last * last / before if abs(last) > self.limit else 2 * last - before

    @property
    def is_plain(self) -> bool:
        """Whether any library would label it rightly by itself."""
        return self.kind == "linear" and self.labels == _labels(self.ticks)

    def title(self, name: str) -> str:
        if self.kind != "compressed":
            return name
        return f"{name} (logarithmic beyond {self.limit:,g})"

    def clip(self, values: Array) -> Array:
        """Move what the axis cannot show to its ends, whose labels say so."""
        return np.clip(values, self.ticks[0], self.ticks[-1])

    def shares(self, values: Array) -> Array:
        """Return where values stand, from 0 at the first tick to 1 at the last."""
        first, last = self._stretched(self.ticks[[0, -1]])
        return (self._stretched(self.clip(values)) - first) / (last - first)

    def _stretched(self, values: Array) -> Array:
        if self.kind != "compressed":
            return np.log10(values) if self.kind == "log" else values
        sizes = abs(values) / self.limit
        return np.sign(values) * (LINEAR_DECADES * sizes.clip(max=1) + np.log10(sizes.clip(min=1)))


def round_up(value: float) -> float:
    """Return the next number that is 1, 2 or 5 times a power of ten."""
    rungs = 10.0 ** floor(log10(value)) * np.array([1, 2, 5, 10])
    return float(rungs[rungs >= value][0])


def rank_ticks(count: int) -> list[int]:
    """Return the ticks of a logarithmic axis of ranks, which ends at the last rank."""
    rungs = _ladder(1, count, most=10)
    return [*(round(rung) for rung in rungs if rung < count ** (1 - 1 / 12)), count]


def _ladder(low: float, high: float, most: int) -> Array:
    """Return the finest run of round numbers that encloses a range, with about `most` at most."""
    first, last = floor(log10(low)), min(308, ceil(log10(high)))
    for ladder in _LADDERS:
        rungs = np.array(
            [float(f"{rung}e{power}") for power in range(first, last + 1) for rung in ladder]
        )
        start = max(0, np.searchsorted(rungs, low, "right") - 1)
        rungs = rungs[start : np.searchsorted(rungs, high) + 1]
        if len(rungs) <= most:
            return rungs
    stride = ceil((last - first) / (most - 1))
    return np.array([float(f"1e{power}") for power in range(last, first - stride, -stride)])[::-1]


def _labels(ticks: Array) -> tuple[str, ...]:
    """Write the ticks with as many digits as tell them apart."""
    digits = next(n for n in range(6, 18) if len({f"{tick:.{n}g}" for tick in ticks}) == len(ticks))
    return tuple(f"{tick:z,.{digits}g}".replace("-", "\N{MINUS SIGN}") for tick in ticks)
