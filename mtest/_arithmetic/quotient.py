"""From the estimates and variances of a batch of resamples to their null statistics.

Let e and V be a hypothesis's effect and variance in the sample, and e* and V* those in a resample.
The numerator of its draw is the rule's `inflation` times

    e* - e     if the rule is centred, as for the bootstrap
    e*         if it is not, or if the null hypothesis is imposed, as by a permutation.

That is divided by sqrt(V*), or by sqrt(V) if resamples get no standard error of their own. Without
studentizing it is only multiplied by a constant. Arrays of a batch are (resamples, hypotheses).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.draws import NullRule

#: A resample's variance comes from one pass, so this share of the full sample's is zero.
LOST_VARIANCE = 1e-10
#: Below this share of the squares that it is left over from, a variance has too few good digits
#: to tell a tie with the observed statistic.
CANCELLED_VARIANCE = 1e-4


class Effect(NamedTuple):
    """A batch's e* - e, or under an imposed null its e*, and its V*. Both may be overwritten."""

    value: Array
    variance: Array
    #: The squares that `variance` is left over from. Only an imposed null needs them.
    squares: Array | float = 0.0


@dataclass(frozen=True)
class Quotient:
    """How the effects of some hypotheses are scaled. Its arrays have an entry for each."""

    rule: NullRule
    #: The observed effect, and what stands in where a resample has no variance of its own.
    value: Array
    variance: Array
    #: What scales an effect that is not studentized.
    multiplier: Array
    #: Whether the draws are all zero.
    silent: Array
    #: The share of V* that V replaces.
    steadying: Array | float = 0.0

    @classmethod
    def interleaved(cls, parts: Sequence[Self]) -> Self:
        """Join the hypotheses, taking one from each part in turn."""

        def in_turn(by_part: list[Array]) -> Array:
            return np.array(by_part).T.ravel()

        return cls(
            parts[0].rule,
            value=in_turn([part.value for part in parts]),
            variance=in_turn([part.variance for part in parts]),
            multiplier=in_turn([part.multiplier for part in parts]),
            silent=in_turn([part.silent for part in parts]),
            steadying=in_turn([part.steadying + np.zeros(len(part.value)) for part in parts]),
        )

    @cached_property
    def _silent_columns(self) -> Array:
        return np.flatnonzero(self.silent)

    def write(self, effect: Effect, out: Array) -> Array | None:
        """Write null statistics, and return the entries that are in doubt, if any."""
        doubtful = self._divide(effect, out)
        out[:, self._silent_columns] = 0.0
        return doubtful

    def _divide(self, effect: Effect, out: Array) -> Array | None:
        rule = self.rule
        value, variance, squares = effect
        doubtful = None
        if not (rule.imposed or rule.centred):
            value += self.value
        if rule.inflation != 1:
            value *= rule.inflation
        if not rule.studentize:
            np.multiply(np.nan_to_num(value, copy=False), self.multiplier, out=out)
        elif not rule.restudentize:
            np.divide(value, np.sqrt(self.variance), out=out)
        else:
            variance[:, self._silent_columns] = np.inf
            floor = CANCELLED_VARIANCE * squares if rule.imposed else LOST_VARIANCE * self.variance
            # The first test settles most batches in half the time.
            if not variance.min() > np.max(floor) and not (usable := variance > floor).all():
                doubtful = self._mend(value, variance, usable)
            if np.any(self.steadying):
                variance *= 1 - self.steadying
                variance += np.where(self.silent, 0.0, self.steadying * self.variance)
            np.divide(value, np.sqrt(variance, out=variance), out=out)
        return doubtful

    def _mend(self, value: Array, variance: Array, usable: Array) -> Array | None:
        """Give an undefined estimate the statistic 0, and a lost variance the sample's.

        Under an imposed null, return where the sample's was put: those entries are in doubt.
        """
        lost = np.nonzero(~usable)
        rows, columns = lost
        undefined = ~np.isfinite(value[lost]) | (self.rule.imposed & np.isnan(variance[lost]))
        value[rows[undefined], columns[undefined]] = 0.0
        variance[lost] = np.where(undefined, 1.0, self.variance[columns])
        usable[lost] = undefined  # since those are settled
        return ~usable if self.rule.imposed else None
