"""Decisions as tables: over a grid of error rates, and to publish."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.checks import check_flag
from mtest._common.messages import warn
from mtest._common.typing import Array
from mtest._input.sides import signs_of
from mtest._results.decision import Decision
from mtest._results.details import with_details
from mtest._results.holm_and_bh import floor_of, holm_and_bh_columns
from mtest._results.tables import interval_table, summary_table, why_no_intervals, with_margins
from mtest.control._prepivot import column_quantiles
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
        """Count the rejections at every combination of k, gamma and alpha.

        Each row of the table has its own guarantee, which it loses if you pick the row because you
        like its result. The column ``max_false_positives`` stays valid even then, since it holds
        for all the rows of one alpha at once. See docs/post-hoc.md.

        Parameters
        ----------
        k, gamma, alpha : number or sequence, optional
            The values to try. Their meanings and defaults are those of `decide`.
        algorithm : str, optional
            As in `decide`.
        max_false_positives : bool, default=False
            Add a column that says how many of each row's rejections could be false.
            `GeneralizedHolm` cannot give it, since it needs a procedure that resamples.

        Returns
        -------
        DataFrame
            A row for each combination, with the columns ``k``, ``gamma``, ``alpha``, ``n_rejected``
            and ``critical_value``.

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
        self,
        *,
        k: int | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        details: bool = False,
    ) -> pd.DataFrame:
        """Give the table to publish, with estimates, intervals and adjusted p-values.

        Parameters
        ----------
        k, gamma, alpha : number, optional
            The error rate, as in `decide`. By default it is the procedure's own.
        details : bool, default=False
            Add the further columns that a journal's table asks for.

        Returns
        -------
        DataFrame
            A row for each hypothesis, with those of these columns that apply to your test:

            - ``estimate``, its standard error ``se``, and the number of rows used, ``n``;
            - ``ratio``, which is True if the estimate is shown as a ratio because of
              ``exponentiate`` in `Estimates`. ``se`` is then that of the ratio's logarithm;
            - ``mean`` and ``reference_mean``, the two sides of a comparison, such as the means of
              the treated and of the controls;
            - ``lower`` and ``upper``, the confidence intervals that hold for all rows at once, at
              this k and alpha;
            - ``statistic``, and ``pvalue``, the p-value of the hypothesis tested alone;
            - ``adjusted_pvalue``, the smallest alpha at which the procedure rejects it;
            - ``holm_pvalue``, for comparison, Holm's adjustment of ``pvalue`` at this k and gamma;
            - ``bh_pvalue``, Benjamini and Hochberg's adjustment, for the false discovery rate;
            - under `Gatekeeping`, in place of those two, the ``stage`` or the first ``share``;
            - ``rejected``, which is whether ``adjusted_pvalue`` is at most alpha;
            - under ``equivalence``, the ``lower_margin`` and the ``upper_margin``.

            With ``details=True`` there are also, where they apply:

            - ``arm`` and ``reference``, the names of the two sides of a comparison;
            - ``arm_n`` and ``reference_n``, their rows, and for a 0/1 outcome without weights
              ``arm_events`` and ``reference_events``;
            - ``unadjusted_lower`` and ``unadjusted_upper``, the interval of each estimate alone;
            - for a lift, ``mean_ratio``, such as a risk ratio, and the ends of its intervals.

        Notes
        -----
        A p-value from resampling cannot be below 1 / (n_resamples + 1). In a large family, that
        floor could keep Holm's or Benjamini and Hochberg's method from rejecting. If it would,
        their columns use smaller p-values from the t or F distribution. If the data do not suit
        that distribution, you get a warning instead. See docs/power.md.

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
        beside = self._beside_adjusted(decided, rate)
        table = summary_table(self._state.family, decided, self._intervals(rate), beside)
        table = with_margins(table, self._state.family, self._posed().limits)
        if not check_flag(details, "details"):
            return table
        alone = self._intervals_alone(rate.alpha)
        return with_details(table, self._state.family, alone)

    def _intervals_alone(self, alpha: float) -> pd.DataFrame | None:
        """Return each estimate's own interval, which agrees with its unadjusted p-value."""
        state, sides = self._state, self._sides()
        if state.resamples is None or why_no_intervals(state.cache):
            return None
        evidence, rule = state.evidence(sides), state.counting_rule(self._method().plus_one)
        position = rule.n_resamples - 1 - rule.allowed(alpha)
        critical = column_quantiles(evidence, position / (rule.n_resamples + 1))
        return interval_table(state.family, critical, signs_of(sides))

    def _beside_adjusted(self, decided: pd.DataFrame, rate: ErrorRate) -> dict[str, Array]:
        """Return the columns that follow the adjusted p-values in a summary."""
        question = self._posed()
        family, signs = question.state.family, signs_of(question.sides)
        return holm_and_bh_columns(family, decided, self._floor(), signs, rate)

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
