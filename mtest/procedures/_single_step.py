"""The single-step procedure of section 2.1."""

from numpy.typing import DTypeLike

from mtest._common.settings import arguments_for
from mtest._common.typing import Seed
from mtest._engine.memory import MemoryLike
from mtest._input.margins import Equivalence
from mtest._input.sides import Alternative
from mtest.control._solution import Question, Solution
from mtest.control._stepdown import SINGLE_STEP, StepDownSolution
from mtest.procedures._docs import documented
from mtest.procedures._method import Method
from mtest.procedures._resampled import ResamplingProcedure
from mtest.resampling._base import Resampler
from mtest.statistics._base import Statistic


@documented
class SingleStep(ResamplingProcedure):
    """A test with one critical value for all hypotheses, which agrees with the intervals.

    It is the first step of `StepDown`, so it never rejects more. Use it if a hypothesis must be
    rejected exactly when its interval from `confidence_intervals` excludes the null value.

    It notes the k-th largest statistic in each resample, and takes the value that only a share
    alpha of those exceed. With ``gamma`` above zero it does so for k = 1, 2, 3 and so on, for as
    long as there are enough rejections to bear one more false one. These are section 2.1 and
    Algorithm 4.1 of Romano and Wolf (2007). See docs/procedures.md.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import SingleStep
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> SingleStep(random_state=0).fit(X, y).decide(k=3).n_rejected
    25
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
        reject_first: bool = False,
    ) -> None:
        super().__init__(**arguments_for(ResamplingProcedure, locals()))
        self.prepivot = prepivot
        self.reject_first = reject_first

    def _method(self) -> Method:
        method = Method("single-step", self.reject_first, self.prepivot, steps_down=False)
        return self._with_shared_flags(method)

    def _solve(self, question: Question, method: Method) -> Solution:
        return StepDownSolution(question, SINGLE_STEP)
