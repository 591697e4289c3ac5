"""The empirical Bayes procedure that the paper compares with."""

from typing import Any

from mtest.control._empirical_bayes import EmpiricalBayesSolution, null_probabilities
from mtest.control._evidence import Evidence
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._solution import Solution
from mtest.procedures._docs import documented
from mtest.procedures._resampled import ResamplingProcedure


@documented
class EmpiricalBayes(ResamplingProcedure):
    """The empirical Bayes test of van der Laan, Birkner and Hubbard (2005).

    **It has no guarantee when all null hypotheses are true** (Appendix B), and can be liberal
    otherwise. Each resample guesses which hypotheses are null, with probability min(1, null
    density / observed density) at their statistics. The cutoff is the lowest at which the guessed
    error occurs in at most alpha of the resamples. Both densities are Gaussian kernel estimates.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import EmpiricalBayes
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> EmpiricalBayes(gamma=0.1, random_state=0).fit(X, y).decision_.n_rejected >= 25
    True
    """

    _title = "empirical Bayes"
    _uses_maxima = False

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
        probabilities = null_probabilities(self.statistics_, evidence)
        # Not the seed itself, whose stream drew the resamples.
        return EmpiricalBayesSolution(evidence, rule, rate, probabilities, self._fit.seed + 1)

    def _condition(self, rate: ErrorRate, algorithm: str | None) -> None:
        return None
