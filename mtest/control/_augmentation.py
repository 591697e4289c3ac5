"""Augmentation of the FWER step-down (section 5).

The step-down at k=1 rejects R hypotheses. The next D are then rejected too, for the largest D with
D <= k - 1 or D / (D + R) <= gamma: even if all of them are false, the error has not occurred.

Turned around, a total of N = R + D rejections may hold max(k - 1, floor(gamma N)) added ones, so

    base_needed(N) = max(0, N - max(k - 1, floor(gamma N)))

must come from the step-down. The adjusted p-value of the N-th hypothesis is therefore that of the
step-down's base_needed(N)-th, and 0 if it needs none.
"""

import numpy as np

from mtest._common.typing import Array
from mtest.control._rates import ErrorRate
from mtest.control._solution import Question, ResamplingSolution, Step
from mtest.control._stepdown import StepDownSolution


def base_needed(total: Array, rate: ErrorRate) -> Array:
    """Return how many rejections at k=1 can be augmented to each total."""
    gamma = rate.exact_gamma
    most_added = np.maximum(rate.k - 1, gamma.numerator * total // gamma.denominator)
    return np.maximum(0, total - most_added)


class AugmentationSolution(ResamplingSolution):
    """The R rejections at k=1, and D more, with D < k or D / (D + R) <= gamma."""

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        familywise = question._replace(rate=ErrorRate(1, 0.0, self.rate.alpha))
        self._base = StepDownSolution(familywise, "streamlined")
        # To reach a rank means to take its whole group of ties.
        self._base_needed = base_needed(self.evidence.tie_end, self.rate)
        self.n_rejected = self._augment(self._base.n_rejected)

    def _augment(self, n_base: int) -> int:
        return int(np.searchsorted(self._base_needed, n_base, side="right"))

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        needed = self._base_needed[:stop]
        by_number_needed = np.append(0.0, self._base.adjusted(int(needed[-1])))
        return by_number_needed[needed]

    def steps(self) -> list[Step]:
        steps = self._base.steps()
        if self.n_rejected > self._base.n_rejected:
            steps.append(self._cutoff_step())
        return steps

    def n_firm(self) -> int:
        return self._augment(self._base.n_firm())
