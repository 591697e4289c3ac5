"""The single-step procedure of section 2.1."""

from typing import Any

from mtest.control._evidence import Evidence
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._solution import Solution
from mtest.control._stepdown import SINGLE_STEP, StepDownSolution
from mtest.procedures._docs import documented
from mtest.procedures._resampled import ResamplingProcedure


@documented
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

    _title = "single-step"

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
        self.reject_first = reject_first
        self.plus_one = plus_one
        self.nan_policy = nan_policy
        self.dtype = dtype
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.verbose = verbose

    def _solve(
        self, evidence: Evidence, rule: CountingRule, rate: ErrorRate, algorithm: str | None
    ) -> Solution:
        return StepDownSolution(evidence, rule, rate, SINGLE_STEP)
