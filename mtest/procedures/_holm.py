"""The generalized Holm procedure, on parametric p-values."""

from typing import Any

import numpy as np

from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.control._decision import Decision
from mtest.control._holm import HolmSolution, dependence_condition
from mtest.control._rates import ErrorRate
from mtest.procedures._base import Procedure
from mtest.procedures._docs import documented
from mtest.procedures._evidence import counting_rule, evidence_of
from mtest.procedures._fit import Fit
from mtest.resampling._cautions import about_columns, few_clusters, flat_classes
from mtest.resampling._datasets import observe_function
from mtest.resampling._engine import observe_columns
from mtest.statistics._base import ColumnStatistic, Statistic, parametric_pvalues
from mtest.statistics._draws import NullRule
from mtest.statistics._function import FunctionStatistic


@documented
class GeneralizedHolm(Procedure):
    """Holm's step-down for k, equation (6), and for gamma, equation (7). It draws nothing.

    The p-values come from the statistic's t or F distribution. Fitted on `Resamples` that have
    none, it uses their unadjusted resampling p-values, and the `Decision` says so. Only a fit on
    `Resamples` has ``resamples_`` and ``null_statistics_``.

    The k-FWER holds under any dependence. FDP control needs the p-values of the true nulls to be
    independent of those of the false nulls, or to satisfy the Simes inequality among themselves.

    {sections}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import GeneralizedHolm
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> GeneralizedHolm(k=3).fit(X, y).decision_.n_rejected
    25
    """

    def __init__(
        self,
        *,
        k: int = 1,
        gamma: float = 0.0,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        statistic: Any = "auto",
        reject_first: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        self.k = k
        self.gamma = gamma
        self.alpha = alpha
        self.alternative = alternative
        self.statistic = statistic
        self.reject_first = reject_first
        self.nan_policy = nan_policy

    def _fit_data(self, table: Table, design: Design, statistic: Statistic) -> Fit:
        if design.strata is not None:
            raise ValueError("GeneralizedHolm resamples nothing, so it cannot honour strata.")
        if isinstance(statistic, FunctionStatistic):
            if statistic.se is None:
                raise ValueError("GeneralizedHolm needs the FunctionStatistic to have an se.")
            standardizer = observe_function(statistic, table, design, NullRule())
            observed, names = standardizer.finish(np.empty(0)), standardizer.names
        else:
            assert isinstance(statistic, ColumnStatistic)
            observed, names = observe_columns(statistic, table, design), table.names
        notes = about_columns(statistic, design, observed, names) + few_clusters(
            design, exact=False
        )
        notes += flat_classes(observed, names, exact=False)
        return Fit(observed, statistic._subject(design), names, notes)

    def _pvalues(self) -> tuple[Array, str]:
        fit = self._fit
        pvalues = parametric_pvalues(fit.observed, fit.subject, self.alternative)
        if pvalues is not None:
            return pvalues, "parametric p-values"
        evidence, rule = (
            evidence_of(self.resamples_, self.alternative),
            counting_rule(self.resamples_),
        )
        counted = evidence.by_column(rule.pvalues(evidence.marginal_counts))
        return counted, f"p-values from {evidence.n_resamples:,} resamples"

    def _decide(self, rate: ErrorRate, algorithm: str | None) -> Decision:
        pvalues, source = self._pvalues()
        account = self._account(
            "generalized Holm",
            source,
            condition=f"if the p-values are valid, {dependence_condition(rate)}",
            scale="p-value",
            notes=self._fit.notes,
        )
        return Decision(HolmSolution(pvalues, rate), account, self._fit.names)
