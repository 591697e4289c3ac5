"""Control of the false discovery rate from p-values, by Benjamini and Hochberg's step-up."""

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Ranking
from mtest.control._holm import PValueSolution
from mtest.control._rates import ErrorRate
from mtest.control._solution import Step


class FdrSolution(PValueSolution):
    """The j smallest p-values are rejected if the j-th is at most j * alpha / s.

    For any dependence, Benjamini and Yekutieli divide that by 1 + 1/2 + ... + 1/s.
    """

    def __init__(self, pvalues: Array, rate: ErrorRate, *, any_dependence: bool = False) -> None:
        self.ranking, self.rate = Ranking(-pvalues, unit=0.0), rate
        self.options = {"any_dependence": any_dependence}
        ranks = np.arange(1, self.ranking.size + 1)
        factors = len(ranks) * ((1 / ranks).sum() if any_dependence else 1) / ranks
        self._levels = rate.alpha / factors
        self._settle(np.minimum.accumulate((self.pvalues() * factors)[::-1])[::-1])

    def steps(self) -> list[Step]:
        return [Step(1, self.critical_value(), self.n_rejected)]

    def critical_value(self) -> float:
        return float(self._levels[max(0, self.n_rejected - 1)])
