"""The paper's main procedure."""

from mtest._common.checks import check_count, check_option
from mtest._common.settings import parameters
from mtest.control._rates import ErrorRate
from mtest.control._solution import Question, Solution
from mtest.control._stepdown import ALGORITHMS, StepDownSolution
from mtest.procedures._docs import documented
from mtest.procedures._method import Method
from mtest.procedures._resampled import ResamplingProcedure


@documented
@parameters(kw_only=True)
class StepDown(ResamplingProcedure):
    """Romano and Wolf's step-down test, controlling the k-FWER or the false discovery proportion.

    `fit` draws one set of resamples; `decide` answers any k, gamma and alpha from it. As a
    transformer it keeps the rejected columns.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import StepDown
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> test = StepDown(random_state=0).fit(X, y)
    >>> test.decide(k=3).n_rejected
    26
    >>> test.transform(X).shape
    (569, 25)
    """

    prepivot: bool = False
    algorithm: str = "operative"
    n_max: int = 50
    reject_first: bool = False

    def _method(self) -> Method:
        algorithm = check_option(self.algorithm, "algorithm", ALGORITHMS)
        n_max = check_count(self.n_max, "n_max")
        own = Method(
            "step-down", self.reject_first, self.prepivot, algorithm=algorithm, n_max=n_max
        )
        return self._with_shared_flags(own)

    def _solve(self, question: Question, method: Method) -> Solution:
        return StepDownSolution(question, str(method.algorithm), method.n_max)

    def _is_exact(self, rate: ErrorRate, method: Method) -> bool:
        # Remark 3.2: only the maximum over all subsets has finite-sample control.
        return not rate.gamma and (rate.k == 1 or method.algorithm == "generic")
