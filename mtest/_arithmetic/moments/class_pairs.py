"""Many contrasts of two classes each, evaluated side by side.

One at a time, the contrasts of a few columns would spend their time in Python and not on the sums.

There are K classes, s columns, B resamples and C contrasts. Contrast c gives the weights u and w to
its two classes, i and j. They share no units, so their estimates e and variances v, which are
stacked as (B, s, K), give

    value    = u e_i + w e_j
    variance = u^2 v_i + w^2 v_j.

Both are (B, s, C). Flattened to (B, s C), they are in the order of the hypotheses.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mtest._arithmetic.moments.class_estimates import ClassEstimates, Weights
from mtest._arithmetic.quotient import Effect, Quotient
from mtest._common.typing import Array
from mtest._resources.parallel import slices, stop_if_asked

#: The hypotheses that are evaluated at once.
_HYPOTHESES = 512
#: With fewer contrasts than this at once, nothing is gained.
_FEWEST = 8


class _Run(NamedTuple):
    """Some neighbouring contrasts."""

    contrasts: slice
    #: i and j, as (2, contrasts).
    classes: Array
    #: u and w, as (2, s, contrasts).
    weights: Array
    quotient: Quotient

    @classmethod
    def of(
        cls, contrasts: slice, weights: Sequence[Weights], quotients: Sequence[Quotient]
    ) -> Self:
        """Take some `contrasts` from the weights and the quotients of all."""
        pairs = weights[contrasts]
        n_columns = len(quotients[0].variance)
        factors = np.empty((2, n_columns, len(pairs)))
        for number, pair in enumerate(pairs):
            factors[0, :, number], factors[1, :, number] = pair.values()
        classes = np.array([list(pair.keys()) for pair in pairs]).T
        return cls(contrasts, classes, factors, Quotient.interleaved(quotients[contrasts]))


class ClassPairs:
    """Contrasts of classes that share no units, under draws that impose no null hypothesis."""

    def __init__(
        self, weights: Sequence[Weights], quotients: Sequence[Quotient], pooled: bool
    ) -> None:
        self._n_columns = len(quotients[0].variance)
        self._pooled = pooled
        runs = slices(len(weights), _HYPOTHESES // self._n_columns)
        self._runs = [_Run.of(contrasts, weights, quotients) for contrasts in runs]

    @staticmethod
    def pay_off(weights: Sequence[Weights], width: int) -> bool:
        """Whether these contrasts are pairs, and enough of them."""
        many = min(len(weights), _HYPOTHESES // width) >= _FEWEST
        return many and all(len(contrast) == 2 for contrast in weights)

    def write(self, estimates: ClassEstimates, out: Array) -> None:
        """Write the null statistics into `out`, which is (B, s C)."""
        shape = (len(out), self._n_columns)

        def stacked(by_class: list[Array]) -> Array:
            return np.stack([np.broadcast_to(array, shape) for array in by_class], axis=-1)

        classes = estimates.classes
        values = stacked([estimate.value for estimate in classes])
        if self._pooled:
            variances = stacked([estimates.pooled_variance(k) for k in range(len(classes))])
        else:
            variances = stacked([estimate.variance for estimate in classes])
        by_contrast = out.reshape(*shape, -1)  # a view, since only the last axis is split
        for run in self._runs:
            stop_if_asked()
            effect = Effect(
                _weighted_pairs(values, run.classes, run.weights),
                _weighted_pairs(variances, run.classes, run.weights**2),
            )
            statistics = np.empty(effect.value.shape)
            run.quotient.write(effect, statistics)
            by_contrast[..., run.contrasts] = statistics.reshape(*shape, -1)


def _weighted_pairs(by_class: Array, classes: Array, weights: Array) -> Array:
    """Add up each contrast's two classes: from (B, s, K) to (B, s * contrasts)."""
    total = by_class.take(classes[0], axis=-1) * weights[0]
    total += by_class.take(classes[1], axis=-1) * weights[1]
    return total.reshape(len(total), -1)
