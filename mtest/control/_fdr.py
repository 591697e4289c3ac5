"""Control of the false discovery rate from p-values, by Benjamini and Hochberg's step-up.

With the s p-values sorted as p(1) <= ... <= p(s), and arrays of shape (s,):

    factor(j)   = c s / j
    level(j)    = alpha / factor(j)
    adjusted(j) = min(1, min over i >= j of p(i) factor(i))

where c is 1, or for any dependence 1 + 1/2 + ... + 1/s.
"""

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
        self.ranking = Ranking(-pvalues, unit=0.0)
        self.rate = rate
        self.options = {"any_dependence": any_dependence}
        places = np.arange(1, self.ranking.size + 1)
        dependence_factor = (1 / places).sum() if any_dependence else 1
        factors = self.ranking.size * dependence_factor / places
        self._levels = rate.alpha / factors
        self._settle(np.minimum.accumulate((self.pvalues() * factors)[::-1])[::-1])

    def steps(self) -> list[Step]:
        return [Step(1, self.critical_value(), self.n_rejected)]

    def critical_value(self) -> float:
        return float(self._levels[max(0, self.n_rejected - 1)])
