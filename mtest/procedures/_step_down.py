"""The paper's main procedure."""

from numpy.typing import DTypeLike

from mtest._common.checks import check_count, check_option
from mtest._common.settings import arguments_for
from mtest._common.typing import Seed
from mtest._engine.memory import MemoryLike
from mtest._input.margins import Equivalence
from mtest._input.sides import Alternative
from mtest.control._rates import ErrorRate
from mtest.control._solution import Question, Solution
from mtest.control._stepdown import ALGORITHMS, StepDownSolution
from mtest.procedures._docs import documented
from mtest.procedures._method import Method
from mtest.procedures._resampled import ResamplingProcedure
from mtest.resampling._base import Resampler
from mtest.statistics._base import Statistic


@documented
class StepDown(ResamplingProcedure):
    """Romano and Wolf's step-down test, which is the procedure to use by default.

    It tests many hypotheses at once, and learns from resamples of your data how large their
    statistics get by chance. It rejects the hypotheses that pass a critical value, lowers that
    value for the rest, and repeats until nothing new passes. See docs/idea.md.

    Call `fit` with the outcomes as X and the treatment or group as y. From that one fit, `decide`
    gives the rejections at any ``k``, ``gamma`` and ``alpha``, and `summary` gives the table to
    publish. In a scikit-learn pipeline, it keeps the columns whose hypotheses are rejected. In
    front of a model, `SelectStepDown` is the better choice.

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

    def __init__(
        self,
        *,
        k: int = 1,
        gamma: float = 0.0,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        equivalence: Equivalence = None,
        statistic: str | Statistic = "auto",
        nan_policy: str = "raise",
        resampler: str | Resampler = "auto",
        n_resamples: int = 1999,
        studentize: bool = True,
        balance: bool | str = "auto",
        drop_inferior: bool = False,
        plus_one: bool = True,
        dtype: DTypeLike = "float64",
        random_state: Seed = None,
        n_jobs: int | None = None,
        memory: MemoryLike = None,
        verbose: bool = False,
        prepivot: bool = False,
        algorithm: str = "operative",
        n_max: int = 50,
        reject_first: bool = False,
    ) -> None:
        super().__init__(**arguments_for(ResamplingProcedure, locals()))
        self.prepivot = prepivot
        self.algorithm = algorithm
        self.n_max = n_max
        self.reject_first = reject_first

    def _method(self) -> Method:
        algorithm = check_option(self.algorithm, "algorithm", ALGORITHMS)
        n_max = check_count(self.n_max, "n_max")
        method = Method(
            "step-down", self.reject_first, self.prepivot, algorithm=algorithm, n_max=n_max
        )
        return self._with_shared_flags(method)

    def _solve(self, question: Question, method: Method) -> Solution:
        return StepDownSolution(question, str(method.algorithm), method.n_max)

    def _is_exact(self, rate: ErrorRate, method: Method) -> bool:
        # Remark 3.2: only the maximum over all subsets has finite-sample control.
        return not rate.gamma and (rate.k == 1 or method.algorithm == "generic")
