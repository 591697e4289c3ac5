"""Many contrasts of two classes each, evaluated side by side.

One at a time, the contrasts of a few columns would spend their time in Python and not on the sums.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.moments.class_estimates import ClassEstimates, Weights
from mtest._estimation.quotient import Effect, Quotient
from mtest._resources.parallel import slices, stop_if_asked

#: The hypotheses that are evaluated at once.
_HYPOTHESES = 512
#: With fewer contrasts than this at once, nothing is gained.
_FEWEST = 8


class _Run(NamedTuple):
    """Some neighbouring contrasts."""

    contrasts: slice
    #: (2, contrasts) and (2, columns, contrasts).
    classes: Array
    weights: Array
    quotient: Quotient

    @classmethod
    def of(cls, own: slice, weights: Sequence[Weights], quotients: Sequence[Quotient]) -> Self:
        width = len(quotients[0].variance)
        factors = np.empty((2, width, len(weights[own])))
        for number, pair in enumerate(weights[own]):
            factors[0, :, number], factors[1, :, number] = pair.values()
        classes = np.array([list(pair) for pair in weights[own]]).T
        return cls(own, classes, factors, Quotient.interleaved(quotients[own]))


class Pairs:
    """Contrasts of classes that share no units, under draws that impose no null hypothesis."""

    def __init__(
        self, weights: Sequence[Weights], quotients: Sequence[Quotient], pooled: bool
    ) -> None:
        self._width, self._pooled = len(quotients[0].variance), pooled
        runs = slices(len(weights), _HYPOTHESES // self._width)
        self._runs = [_Run.of(own, weights, quotients) for own in runs]

    @staticmethod
    def pay_off(weights: Sequence[Weights], width: int) -> bool:
        """Whether these contrasts are pairs, and enough of them."""
        many = min(len(weights), _HYPOTHESES // width) >= _FEWEST
        return many and all(len(own) == 2 for own in weights)

    def write(self, estimates: ClassEstimates, out: Array) -> None:
        """Write the null statistics, in which the contrasts run faster than the columns."""
        shape, count = (len(out), self._width), len(estimates.classes)
        variances = [
            estimates.pooled_variance(own) if self._pooled else estimates.classes[own].variance
            for own in range(count)
        ]
        value, variance = (
            np.stack([np.broadcast_to(own, shape) for own in by_class], axis=-1)
            for by_class in ([own.value for own in estimates.classes], variances)
        )
        target = out.reshape(*shape, -1)  # a view, since only the last axis is split
        for contrasts, classes, weights, quotient in self._runs:
            stop_if_asked()
            effect = Effect(_sum(value, classes, weights), _sum(variance, classes, weights**2))
            quotient.write(effect, part := np.empty(effect.value.shape))
            target[..., contrasts] = part.reshape(*shape, -1)


def _sum(by_class: Array, classes: Array, weights: Array) -> Array:
    total = by_class.take(classes[0], axis=-1) * weights[0]
    total += by_class.take(classes[1], axis=-1) * weights[1]
    return total.reshape(len(total), -1)
