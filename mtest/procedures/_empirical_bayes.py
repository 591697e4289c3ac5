"""The empirical Bayes procedure that the paper compares with."""

from functools import partial

import numpy as np

from mtest._common.stream import GUESS_STREAM
from mtest._common.typing import Array
from mtest._planning.plan import Effort, Simulated
from mtest.control._empirical_bayes import (
    EmpiricalBayesSolution,
    count_guessed_errors,
    null_probabilities,
)
from mtest.control._evidence import as_matrix
from mtest.control._rates import ErrorRate
from mtest.control._simulated_studies import ManyStudies
from mtest.control._solution import Question, Solution
from mtest.procedures._docs import documented
from mtest.procedures._method import Method
from mtest.procedures._resampled import ResamplingProcedure

#: A plan decides its studies one by one, so it simulates fewer.
_MOST_EFFORT = Effort(n_studies=400, n_draws=1000)


@documented
class EmpiricalBayes(ResamplingProcedure):
    """An empirical Bayes test that has no guarantee, for comparisons between methods.

    This is the method of van der Laan, Birkner and Hubbard (2005). **It can err more often than
    alpha.** Appendix B of Romano and Wolf (2007) shows that for the case in which all null
    hypotheses are true, and it can happen in other cases too. See docs/procedures.md.

    In each resample it guesses at random which hypotheses have no effect, and counts the rejections
    that would then be false. It takes the lowest cutoff at which those counts break your ``k`` and
    ``gamma`` in at most a share alpha of the resamples.

    A hypothesis is guessed to have no effect with probability min(1, f0 / f). Here f0 is the
    density of the resampled statistics and f that of the observed ones, both at this hypothesis's
    statistic. Both densities are Gaussian kernel estimates.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import EmpiricalBayes
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> EmpiricalBayes(gamma=0.1, random_state=0).fit(X, y).decision_.n_rejected >= 25
    True
    """

    def _method(self) -> Method:
        return self._with_shared_flags(Method("empirical Bayes"))

    def _rivals_holm(self, rate: ErrorRate) -> bool:
        return False

    def _solve(self, question: Question, method: Method) -> Solution:
        state, evidence = self._state, question.evidence
        work = partial(null_probabilities, self.statistics_, evidence, as_matrix(state.cache.null))
        probabilities = state.cache.memo.once((evidence, "null probabilities"), work)
        counts = count_guessed_errors(question, probabilities, state.seed + GUESS_STREAM)
        return EmpiricalBayesSolution(question, counts)

    def _count_in(
        self, many: ManyStudies, simulated: Simulated, rate: ErrorRate, method: Method
    ) -> Array:
        # Every study guesses its own null hypotheses, so they cannot be judged together.
        signed, counts = as_matrix(simulated.draws), []
        for number, statistics in enumerate(simulated.statistics):
            question = Question(many.evidence_of(number), many.rule, rate)
            chances = null_probabilities(statistics, question.evidence, signed)
            errors = count_guessed_errors(question, chances, seed=number)
            counts.append(EmpiricalBayesSolution(question, errors).n_rejected)
        return np.array(counts)

    def _effort(self, size: int, rate: ErrorRate) -> Effort:
        return Effort.for_resamples(size, rate.alpha, _MOST_EFFORT)

    def _condition(self, rate: ErrorRate, method: Method) -> None:
        return None
