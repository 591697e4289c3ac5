"""The single-step procedure of section 2.1."""

from mtest._common.settings import parameters
from mtest.control._solution import Question, Solution
from mtest.control._stepdown import SINGLE_STEP, StepDownSolution
from mtest.procedures._docs import documented
from mtest.procedures._method import Method
from mtest.procedures._resampled import ResamplingProcedure


@documented
@parameters(kw_only=True)
class SingleStep(ResamplingProcedure):
    """Compare every statistic with one quantile of the resampled k-max (section 2.1).

    It rejects no more than `StepDown`, and is dual to `confidence_intervals`. With ``gamma > 0``
    it is repeated for rising k, as in Algorithm 4.1.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import SingleStep
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> SingleStep(random_state=0).fit(X, y).decide(k=3).n_rejected
    25
    """

    prepivot: bool = False
    reject_first: bool = False

    def _method(self) -> Method:
        own = Method("single-step", self.reject_first, self.prepivot, steps_down=False)
        return self._with_shared_flags(own)

    def _solve(self, question: Question, method: Method) -> Solution:
        return StepDownSolution(question, SINGLE_STEP)
