"""A solution with all its answers worked out, so that it needs its resamples no longer."""

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Ranking
from mtest.control._rates import ErrorRate
from mtest.control._solution import Solution, Step


class SettledSolution(Solution):
    """It only looks its answers up. `scores`, `pvalues` and `adjusted` run over the columns."""

    def __init__(
        self,
        scores: Array,
        rate: ErrorRate,
        *,
        pvalues: Array,
        adjusted: Array,
        steps: list[tuple[int, float, int]],
        n_firm: int,
    ) -> None:
        self.ranking = Ranking(scores, unit=1.0)
        self.rate = rate
        self.n_rejected = int(np.count_nonzero(adjusted <= rate.alpha))
        self._pvalues, self._adjusted, self._steps, self._n_firm = pvalues, adjusted, steps, n_firm
        self.options = {"pvalues": pvalues, "adjusted": adjusted, "steps": steps, "n_firm": n_firm}

    def pvalues(self) -> Array:
        return self._pvalues[self.ranking.order]

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        return self._adjusted[self.ranking.order[:stop]]

    def steps(self) -> list[Step]:
        return [Step(*step) for step in self._steps]

    def n_firm(self) -> int:
        return self._n_firm
