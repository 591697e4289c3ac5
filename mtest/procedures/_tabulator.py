"""Decisions as tables: over a grid of error rates, and to publish."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.checks import check_flag
from mtest._common.messages import warn
from mtest._input.sides import signs_of
from mtest._results.decision import Decision
from mtest._results.rivals import floor_of, rival_columns
from mtest._results.tables import summary_table
from mtest.control._rates import ErrorRate
from mtest.control._subsets import WorkLimitError
from mtest.procedures._decider import Decider


class Tabulator(Decider):
    """Its procedure may add intervals and a bound to the tables."""

    def decide_grid(
        self,
        *,
        k: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        algorithm: str | None = None,
        max_false_positives: bool = False,
    ) -> pd.DataFrame:
        """Decide at every combination of k, gamma and alpha.

        Each row has its own guarantee. A row picked for its result has none, except for the
        ``max_false_positives`` column, which holds for all rows of one alpha at once.

        Parameters
        ----------
        k, gamma, alpha : number or sequence, optional
            The defaults are those of `decide`.
        algorithm : str, optional
            As in `decide`.
        max_false_positives : bool, default=False
            Add that bound on each row's false rejections. It needs a resampling procedure.

        Returns
        -------
        DataFrame
            The columns ``k``, ``gamma``, ``alpha``, ``n_rejected`` and ``critical_value``.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(*load_breast_cancer(return_X_y=True))
        >>> test.decide_grid(k=[1, 3], gamma=[0, 0.1])["n_rejected"].tolist()
        [25, 26, 26, 26]
        """
        bound = self._bound() if check_flag(max_false_positives, "max_false_positives") else None
        rows, axes = [], {"k": k, "gamma": gamma, "alpha": alpha}
        for point in product(*map(axis_of, axes.values(), axes)):
            decision = self.decide(**dict(zip(axes, point, strict=True)), algorithm=algorithm)
            rows.append(row := {name: getattr(decision, name) for name in (*axes, "n_rejected")})
            try:
                row["critical_value"] = decision.critical_value
            except WorkLimitError as error:
                warn(f"At k={decision.k} n_rejected is exact, but critical_value is NaN. {error}")
                row["critical_value"] = np.nan
            if bound:
                row["max_false_positives"] = bound(decision, decision.alpha)
        return pd.DataFrame(rows)

    def summary(
        self, *, k: int | None = None, gamma: float | None = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """Give the table to publish, a row for each hypothesis.

        Parameters
        ----------
        k, gamma, alpha : int, float and float, optional
            As in `decide`.

        Returns
        -------
        DataFrame
            A column that does not apply is absent:

            - ``estimate``, its standard error ``se``, and the rows used, ``n``;
            - ``ratio``, true where `Estimates` were exponentiated; ``se`` is then the logarithm's;
            - ``mean`` and ``reference_mean``, of the classes added and of those subtracted;
            - ``lower`` and ``upper``, the joint intervals at this k and alpha;
            - ``statistic``, ``pvalue`` and ``adjusted_pvalue``;
            - ``holm_pvalue``, Holm's adjustment of ``pvalue`` at this k and gamma;
            - ``bh_pvalue``, Benjamini and Hochberg's, for the false discovery rate;
            - ``rejected``.

            A ``pvalue`` cannot fall below 1 / (n_resamples + 1). If that floor would hide one of
            Holm's or Benjamini and Hochberg's rejections, their column goes below it with p-values
            from the t or F distribution. If the data do not allow that, there is a warning.

        Examples
        --------
        >>> from sklearn.datasets import load_iris
        >>> from mtest import StepDown
        >>> from mtest.statistics import MeanDifference
        >>> test = StepDown(statistic=MeanDifference(control=0), random_state=0)
        >>> table = test.fit(*load_iris(return_X_y=True)).summary()
        >>> table.loc["x0", ["estimate", "mean", "reference_mean", "rejected"]]
                  estimate   mean  reference_mean  rejected
        contrast
        1 - 0        0.930  5.936           5.006      True
        2 - 0        1.582  6.588           5.006      True
        """
        rate = self._rate(k, gamma, alpha)
        decided = self._decide(rate, self._method()).to_frame()
        family, signs = self._state.family, signs_of(self._sides())
        rivals = rival_columns(family, decided["pvalue"].to_numpy(), self._floor(), signs, rate)
        return summary_table(family, decided, self._intervals(rate), rivals)

    def _floor(self) -> float | None:
        """Return the least that an unadjusted p-value can be, if the resamples limit it."""
        state = self._state
        if state.resamples is None or state.family.observed.pivots is not None:
            return None
        return floor_of(state.counting_rule())

    def _intervals(self, rate: ErrorRate) -> pd.DataFrame | None:
        return None

    def _bound(self) -> Callable[[Decision, float], int]:
        raise ValueError("max_false_positives needs a resampling procedure.")


def axis_of(values: object, name: str) -> list[Any]:
    axis = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not axis:
        raise ValueError(f"{name} must hold at least one value.")
    return axis
