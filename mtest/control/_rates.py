"""The one error rate and the one counting rule that all procedures share."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import sqrt
from typing import Self

import numpy as np

from mtest._common.checks import check_count, check_proportion
from mtest._common.typing import Array

_DENOMINATOR = 10**9


@dataclass(frozen=True)
class ErrorRate:
    """P(F >= k and FDP > gamma) <= alpha, with F the number of false rejections."""

    k: int
    gamma: float
    alpha: float

    @classmethod
    def checked(cls, k: object, gamma: object, alpha: object, n_tested: int | None = None) -> Self:
        return cls(
            check_count(k, "k", high=n_tested),
            check_proportion(gamma, "gamma", allow_zero=True),
            check_proportion(alpha, "alpha", allow_zero=False),
        )

    @cached_property
    def exact_gamma(self) -> Fraction:
        """The fraction that the user meant: in floating point 0.29 * 100 is below 29."""
        nearest = Fraction(self.gamma).limit_denominator(_DENOMINATOR)
        return min(nearest, Fraction(_DENOMINATOR - 1, _DENOMINATOR))

    def k_after(self, n_rejected: Array | int) -> Array:
        """Return the first k at which Algorithm 4.1 would stop with this many rejections.

        That is the k in force for the next hypothesis (see docs/algorithms.md):

            max(k, floor(gamma * (n_rejected + 1)) + 1).
        """
        gamma = self.exact_gamma
        return np.maximum(self.k, gamma.numerator * (n_rejected + 1) // gamma.denominator + 1)


@dataclass(frozen=True)
class CountingRule:
    """How a count of resamples at least as extreme becomes a p-value.

    Of B resamples, it is (count + 1) / (B + 1) with `plus_one`, and otherwise count / B.
    """

    n_resamples: int
    #: Whether the observed data count as one more resample.
    plus_one: bool
    #: Every arrangement was enumerated, so there is no Monte Carlo error.
    complete: bool = False

    def pvalues(self, counts: Array) -> Array:
        n_added = int(self.plus_one)
        return (counts + n_added) / (self.n_resamples + n_added)

    def allowed(self, alpha: float) -> int:
        """Return the largest count that still rejects, or -1 if none does."""
        n_added = int(self.plus_one)
        estimate = int(alpha * (self.n_resamples + n_added)) - n_added
        # Rounding can put that off by one. So its neighbours are compared with alpha just as the
        # p-values themselves are, and the two can never disagree.
        counts = np.arange(estimate - 1, estimate + 2)
        return int(counts[self.pvalues(counts) <= alpha].max())

    def firm_alpha(self, alpha: float) -> float:
        """Return alpha less two Monte Carlo standard errors."""
        if self.complete:
            return alpha
        return max(0.0, alpha - 2 * sqrt(alpha * (1 - alpha) / self.n_resamples))


def upper_quantile(values: Array, allowed: int) -> float:
    """Return the (allowed + 1)-th largest value, which is the critical value.

    A score exceeds it exactly if at most `allowed` of the values are as large as that score.
    """
    if allowed < 0:
        return np.inf
    position = len(values) - 1 - allowed
    return float(np.partition(values, position)[position])
