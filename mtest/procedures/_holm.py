"""The generalized Holm procedure, on parametric p-values."""

from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from mtest._common.messages import warn
from mtest._common.settings import arguments_for
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit
from mtest._diagnostics.review import review
from mtest._diagnostics.sample import Sample
from mtest._engine.observe import observe
from mtest._estimates.contents import Contents, NormalErrors
from mtest._estimates.normal import NormalFamily
from mtest._input.design import Design
from mtest._input.margins import Equivalence, Margins
from mtest._input.sides import Alternative, signs_of
from mtest._input.table import Table
from mtest._planning.cautions import about_the_size
from mtest._planning.pilot import Pilot
from mtest._planning.plan import Effort, Simulated
from mtest._primitives.record import PARAMETRIC, RESAMPLED
from mtest._results.decision import Decision
from mtest._results.ranking_table import Grounds
from mtest._results.tables import interval_table
from mtest.control._holm import HolmSolution
from mtest.control._pairwise import BonferroniJudge
from mtest.control._rates import ErrorRate
from mtest.control._simulated_studies import leading
from mtest.procedures._base import Procedure
from mtest.procedures._docs import documented
from mtest.procedures._equivalence import (
    pivots_per_statistic,
    refuse_unknown_errors,
    unknown_errors,
)
from mtest.procedures._fitted import FittedState
from mtest.procedures._method import Method
from mtest.procedures._pilot import MOST_DRAWS, draw_for_a_plan
from mtest.procedures._pvalues import dependence_condition
from mtest.resampling._plan import DrawRequest
from mtest.statistics._base import Statistic


@documented
class GeneralizedHolm(Procedure):
    """Holm's correction, extended to k and gamma, which needs no resampling.

    It takes each p-value from the statistic's t or F distribution, so the estimates must be nearly
    normal. It gains nothing from correlated outcomes. If you already have p-values, use
    `decide_pvalues`. The formulas are equations (6) and (7) of Romano and Wolf (2007).

    With ``k``, the guarantee holds under any dependence between the p-values. With ``gamma``, it
    needs one of two conditions. Either the p-values of the true null hypotheses are independent of
    those of the real effects. Or they satisfy the Simes inequality among themselves, as they do
    under many kinds of positive dependence. See docs/procedures.md.

    You can also fit it on `Resamples`, and only then does it have ``resamples_`` and
    ``null_statistics_``. If their statistic has no t or F distribution, it uses their unadjusted
    resampling p-values, and the `Decision` says so.

    A fit on data keeps a reference to those data, from which `power` and `sample_size` learn how
    the outcomes are correlated. A pickle of the fit does not hold the data.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import GeneralizedHolm
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> GeneralizedHolm(k=3).fit(X, y).decision_.n_rejected
    25
    """

    _is_parametric: ClassVar = True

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
        reject_first: bool = False,
    ) -> None:
        super().__init__(**arguments_for(Procedure, locals()))
        self.reject_first = reject_first

    def _method(self) -> Method:
        return Method("generalized Holm", self.reject_first, margins=Margins.read(self.equivalence))

    def _fit_data(self, table: Table, design: Design, statistic: Statistic) -> FittedState:
        if design.strata is not None and not statistic._traits.tests_distributions:
            raise ValueError("GeneralizedHolm resamples nothing, so it cannot honour strata.")
        if (family := observe(statistic, table, design)).observed.pivots is None:
            raise ValueError(
                "GeneralizedHolm needs the FunctionStatistic to have an se: a function, or True if "
                "func returns (estimates, errors)."
            )
        fit = CheckedFit(
            Sample(table, design), statistic, family, automatic=self.statistic == "auto"
        )
        request = DrawRequest(table, design, statistic, MOST_DRAWS, seed=0)
        return FittedState(review(fit), draw_later=partial(draw_for_a_plan, request))

    def _fit_normal(self, contents: Contents, errors: NormalErrors) -> FittedState:
        normal = NormalFamily(contents, errors)
        draw = partial(normal.draw, MOST_DRAWS, seed=0, dtype="float64", recipe={})
        return FittedState(normal.family, draw_later=draw)

    def _decide(self, rate: ErrorRate, method: Method, *, first: bool = False) -> Decision:
        family = self._state.family
        refuse_unknown_errors(question := self._posed(method))
        pvalues, source = question.state.plain_pvalues(question.sides)
        if (caution := family.later_cautions.get("parametric")) and first:
            warn(caution)
        report = self._report(method, source, dependence_condition(rate), "p-value", [caution])
        test = RESAMPLED if family.observed.pivots is None else PARAMETRIC
        report = report.with_safeguards(question.state.family.observed, test)
        return Decision(HolmSolution(pvalues, rate), report, family.names)

    def _intervals_alone(self, alpha: float) -> pd.DataFrame | None:
        family, signs = self._state.family, signs_of(self._sides())
        if family.observed.pivots is None or family.observed.divisors is None:
            return super()._intervals_alone(alpha)
        if unknown_errors(family).any():
            return None
        t = stats.t.isf(alpha / np.where(signs == 0, 2, 1), family.observed.df)
        return interval_table(family, t / pivots_per_statistic(family.observed), signs)

    def _grounds(self, rate: ErrorRate, method: Method) -> Grounds:
        family = self._state.family
        (greater, source), (less, _) = map(self._state.plain_pvalues, ("greater", "less"))
        judge = BonferroniJudge(family.observed.statistics, greater, less)
        words = f"Holm's step-down, and the model confidence set by Bonferroni's bound; {source}"
        caution = family.later_cautions.get("parametric")
        return Grounds(judge, words, "the p-values are valid", (caution,) if caution else ())

    def _reject_in(self, simulated: Simulated, rate: ErrorRate, method: Method) -> Array:
        pilot, t = simulated.pilot, simulated.t
        # The t distribution knows nothing of strata, but resampled p-values do.
        pvalues = simulated.pvalues(
            t if pilot.observed.pivots is None else t * pilot.true_to_stated
        )
        rising = np.sort(pvalues, axis=1)
        counts = leading(rising <= HolmSolution(rising[0], rate).levels)
        counts = np.maximum(counts, rate.k - 1) if method.reject_first else counts
        weakest = np.where(counts > 0, rising[np.arange(len(counts)), counts - 1], -1.0)
        return pvalues <= weakest[:, None]

    def _effort(self, size: int, rate: ErrorRate) -> Effort:
        return Effort.for_pvalues(size)

    def _cautions_at(self, pilot: Pilot, n: int) -> list[str | None]:
        return [about_the_size(pilot, n, bootstrapped=False)]
