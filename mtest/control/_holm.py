"""Control from p-values alone: equations (6) and (7), and generalized Bonferroni.

Sort the s p-values as p[0] <= p[1] <= ..., and let k[r] be the k in force after r rejections. Then

    in_play[r]  = min(s, s - r + k[r] - 1)      the unrejected, and k[r] - 1 of the rejected
    level[r]    = k[r] alpha / in_play[r]
    adjusted[r] = min(1, max over j <= r of p[j] in_play[j] / k[j])

and hypotheses are rejected up to the first p[r] above its level. The paper's j is r + 1. Without
the step down, in_play is s throughout. All these arrays have shape (s,).
"""

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Ranking
from mtest.control._rates import ErrorRate
from mtest.control._solution import Solution, Step


class PValueSolution(Solution):
    """A solution whose ranking is that of p-values. Its scores are minus those."""

    def _settle(self, adjusted: Array) -> None:
        """Keep the adjusted p-values, and reject those that are at most alpha."""
        # A p-value right on its level is rejected, whichever way the product was rounded.
        adjusted[np.isclose(adjusted, self.rate.alpha, rtol=1e-15, atol=0)] = self.rate.alpha
        self._adjusted = np.minimum(1, adjusted)
        self.n_rejected = int((self._adjusted <= self.rate.alpha).sum())

    def pvalues(self) -> Array:
        return -self.ranking.scores

    def plotted_scores(self) -> Array:
        return self.pvalues()

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        return self._adjusted[:stop]


class HolmSolution(PValueSolution):
    """The j-th smallest p-value is compared with k * alpha / (hypotheses in play)."""

    def __init__(self, pvalues: Array, rate: ErrorRate, *, step_down: bool = True) -> None:
        self.ranking = Ranking(-pvalues, unit=0.0)
        self.rate = rate
        self.options = {"step_down": step_down}
        size = self.ranking.size
        ranks = np.arange(size)
        self._ks = rate.k_after(ranks)
        in_play = np.minimum(size, size + self._ks - 1 - ranks) if step_down else size
        self.levels = self._ks * rate.alpha / in_play
        self._settle(np.maximum.accumulate(self.pvalues() * in_play / self._ks))

    def steps(self) -> list[Step]:
        # A run of ranks that share one level makes one step.
        levels = self.levels[: self.n_rejected + 1]
        last_at_level = np.flatnonzero(np.append(levels[1:] != levels[:-1], True))
        return [
            Step(int(self._ks[rank]), float(levels[rank]), min(int(rank) + 1, self.n_rejected))
            for rank in last_at_level
        ]

    def critical_value(self) -> float:
        return float(self.levels[: self.n_rejected + 1][-1])
