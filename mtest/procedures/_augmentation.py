"""The augmentation procedure of section 5."""

from typing import Any

from mtest.control._augmentation import AugmentationSolution
from mtest.control._evidence import Evidence
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._solution import Solution
from mtest.procedures._docs import documented
from mtest.procedures._resampled import ResamplingProcedure


@documented
class Augmentation(ResamplingProcedure):
    """Control the FWER by step-down, then add as many rejections as may all be false (section 5).

    To R rejections it adds the D next strongest, with D the largest number that is below k or has
    D / (D + R) <= gamma. It does so whatever their evidence, but never splits a tie.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import Augmentation
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> test = Augmentation(random_state=0).fit(X, y)
    >>> test.decide(k=1).n_rejected, test.decide(k=3).n_rejected
    (25, 27)
    """

    _title = "augmentation of the step-down"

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
        return AugmentationSolution(evidence, rule, rate)

    def _is_exact(self, rate: ErrorRate, algorithm: str | None) -> bool:
        return True
