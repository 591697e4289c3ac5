"""The augmentation procedure of section 5."""

import numpy as np
from numpy.typing import DTypeLike

from mtest._common.settings import arguments_for
from mtest._common.typing import Array, Seed
from mtest._engine.memory import MemoryLike
from mtest._input.margins import Equivalence
from mtest._input.sides import Alternative
from mtest._planning.plan import Simulated
from mtest.control._augmentation import AugmentationSolution, base_needed
from mtest.control._rates import ErrorRate
from mtest.control._simulated_studies import ManyStudies
from mtest.control._solution import Question, Solution
from mtest.procedures._docs import documented
from mtest.procedures._method import Method
from mtest.procedures._resampled import ResamplingProcedure
from mtest.resampling._base import Resampler
from mtest.statistics._base import Statistic


@documented
class Augmentation(ResamplingProcedure):
    """A step-down against any false rejection, plus as many more as k or gamma tolerates.

    It first runs `StepDown` with ``k=1``. It then adds the next strongest hypotheses, however weak
    their evidence, for as long as your error rate would tolerate all the added ones being false. In
    a large family it usually finds far less than `StepDown`. See docs/procedures.md.

    To R rejections it adds D, the largest number that is below k or has D / (D + R) <= gamma. It
    adds fewer if the cut would separate hypotheses with equal statistics. This is section 5 of
    Romano and Wolf (2007).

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
    ) -> None:
        super().__init__(**arguments_for(ResamplingProcedure, locals()))
        self.prepivot = prepivot

    def _method(self) -> Method:
        method = Method("augmentation of the step-down", prepivot=self.prepivot)
        return self._with_shared_flags(method)

    def _rivals_holm(self, rate: ErrorRate) -> bool:
        return rate.k == 1 and not rate.gamma

    def _solve(self, question: Question, method: Method) -> Solution:
        return AugmentationSolution(question)

    def _count_in(
        self, many: ManyStudies, simulated: Simulated, rate: ErrorRate, method: Method
    ) -> Array:
        familywise = many.step_down(ErrorRate(1, 0.0, rate.alpha), "streamlined")
        return np.searchsorted(base_needed(1 + np.arange(many.size), rate), familywise, "right")

    def _is_exact(self, rate: ErrorRate, method: Method) -> bool:
        return True
