"""The paper's main procedure."""

from typing import Any

from mtest._checks import check_count, check_option
from mtest.control._evidence import Evidence
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._solution import Solution
from mtest.control._stepdown import ALGORITHMS, StepDownSolution
from mtest.procedures._docs import documented
from mtest.procedures._resampled import ResamplingProcedure


@documented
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

    _title = "step-down"

    def __init__(
        self,
        *,
        k: int = 1,
        gamma: float = 0.0,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        statistic: Any = "auto",
        resampler: Any = "bootstrap",
        n_resamples: int = 1999,
        studentize: bool = True,
        prepivot: bool = False,
        algorithm: str = "operative",
        n_max: int = 50,
        reject_first: bool = False,
        plus_one: bool = True,
        nan_policy: str = "raise",
        dtype: Any = "float64",
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: Any = None,
        verbose: bool = False,
    ) -> None:
        self.k = k
        self.gamma = gamma
        self.alpha = alpha
        self.alternative = alternative
        self.statistic = statistic
        self.resampler = resampler
        self.n_resamples = n_resamples
        self.studentize = studentize
        self.prepivot = prepivot
        self.algorithm = algorithm
        self.n_max = n_max
        self.reject_first = reject_first
        self.plus_one = plus_one
        self.nan_policy = nan_policy
        self.dtype = dtype
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.verbose = verbose

    def _check_parameters(self, n_hypotheses: int | None = None) -> None:
        super()._check_parameters(n_hypotheses)
        check_option(self.algorithm, "algorithm", ALGORITHMS)
        check_count(self.n_max, "n_max")

    def _solve(
        self, evidence: Evidence, rule: CountingRule, rate: ErrorRate, algorithm: str | None
    ) -> Solution:
        algorithm = check_option(algorithm, "algorithm", ALGORITHMS)
        return StepDownSolution(evidence, rule, rate, algorithm, int(self.n_max))

    def _is_exact(self, rate: ErrorRate, algorithm: str | None) -> bool:
        # Remark 3.2: only the maximum over all subsets has finite-sample control.
        return not rate.gamma and (rate.k == 1 or algorithm == "generic")
