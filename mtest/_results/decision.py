"""The frozen result of every procedure."""

from dataclasses import FrozenInstanceError, asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtest._common.checks import read_only
from mtest._common.messages import warn
from mtest._common.typing import Array
from mtest._input.sides import Alternative, signs_of
from mtest._pickling.versions import restored, versioned
from mtest._results import figure, text
from mtest._results.report import DecisionReport
from mtest._results.state import restore_solution, solution_state
from mtest._results.tables import index_of
from mtest.control._solution import Solution, Step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOP_ROWS = 10
_SETTINGS = ("procedure", "alternative", "algorithm", "reject_first", "n_resamples")


class Decision:
    """Which hypotheses are rejected, and with what guarantee.

    Made by ``decide`` and `decide_pvalues`, and frozen. Arrays follow the order of the input
    columns. A column that was left out of the family has NaN p-values and is never rejected.

    Attributes
    ----------
    rejected : ndarray of bool
        Always equal to ``adjusted_pvalues <= alpha``.
    n_rejected : int
    names : ndarray of object
        The names of all hypotheses.
    k, gamma, alpha : int, float, float
        The error rate: P(k or more false rejections, and FDP > gamma) <= alpha.
    procedure, alternative, algorithm, reject_first, n_resamples
        The other settings used; None where one does not apply.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import StepDown
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> decision = StepDown(random_state=0).fit(X, y).decide(k=3)
    >>> decision.rejected_names[:2]
    ['mean radius', 'mean texture']
    >>> decision.direction[:2].tolist()
    [-1, -1]
    """

    _solution: Solution
    _report: DecisionReport
    _n_forced: int
    _n_leading: int
    _tied: Array
    names: Array
    n_rejected: int
    k: int
    gamma: float
    alpha: float
    procedure: str
    alternative: Alternative | None
    algorithm: str | None
    reject_first: bool
    n_resamples: int | None

    def __init__(self, solution: Solution, report: DecisionReport, names: Array) -> None:
        rate = solution.rate
        n_forced = solution.ranking.whole_ties_within(rate.k - 1) if report.reject_first else 0
        self.__dict__.update(asdict(rate), _solution=solution, _report=report, _n_forced=n_forced)
        self.__dict__.update({name: getattr(report, name) for name in _SETTINGS})
        self.__dict__.update(names=read_only(names), _n_leading=max(solution.n_rejected, n_forced))
        # A large k can reach down to a statistic of 0, but tied columns are never rejected.
        tied = np.zeros(len(names), dtype=bool) if report.tied is None else report.tied
        n_spared = int(tied[solution.ranking.order[: self._n_leading]].sum())
        self.__dict__.update(_tied=tied, n_rejected=self._n_leading - n_spared)

    def __getstate__(self) -> dict[str, Any]:
        state = {"solution": solution_state(self._solution), "report": vars(self._report)}
        adjusted = vars(self).get("adjusted_pvalues")
        return versioned(state | {"names": self.names, "adjusted": adjusted})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = restored(state, "Decision")
        solution, report = restore_solution(state["solution"]), DecisionReport(**state["report"])
        Decision.__init__(self, solution, report, state["names"])
        if state["adjusted"] is not None:  # they may have taken a long search
            vars(self)["adjusted_pvalues"] = read_only(state["adjusted"])

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"A Decision is frozen: cannot set {name!r}.")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"A Decision is frozen: cannot delete {name!r}.")

    def _mask(self, start: int, stop: int) -> Array:
        mask = np.zeros(len(self.names), dtype=bool)
        mask[self._solution.ranking.order[start:stop]] = True
        return read_only(mask & ~self._tied)

    @cached_property
    def rejected(self) -> Array:
        """Whether each hypothesis is rejected."""
        return self._mask(0, self._n_leading)

    @property
    def rejected_names(self) -> list[Any]:
        """The names of the rejected hypotheses, in the order of the input."""
        return self.names[self.rejected].tolist()

    @cached_property
    def direction(self) -> Array:
        """+1 or -1 for a rejection above or below the null value (Theorem 3.2), otherwise 0.

        Always 0 where there is no sign: for an F statistic, and for bare p-values.
        """
        report = self._report
        sign: Array | int = 0
        if report.statistics is not None and report.signed:
            sign = signs_of(report.sides or str(self.alternative))
            sign = np.where(sign, sign, np.sign(report.statistics))
        return read_only(np.where(self.rejected, sign, 0).astype(np.int8))

    @cached_property
    def pvalues(self) -> Array:
        """The unadjusted p-values."""
        return read_only(self._solution.ranking.by_column(self._solution.pvalues()))

    @cached_property
    def adjusted_pvalues(self) -> Array:
        """The smallest alpha at which each hypothesis is rejected, at this k and gamma.

        Computed when first asked for. Under ``algorithm="generic"`` that can reach the work
        limit, which is a `RuntimeError`.
        """
        ranking = self._solution.ranking
        return read_only(ranking.by_column(self._adjusted(ranking.size, for_display=False)))

    def _adjusted(self, stop: int, *, for_display: bool) -> Array:
        if "adjusted_pvalues" in self.__dict__:
            return self.adjusted_pvalues[self._solution.ranking.order[:stop]]
        adjusted = self._solution.adjusted(stop, for_display=for_display).copy()
        adjusted[: self._n_forced] = 0.0
        adjusted[self._tied[self._solution.ranking.order[:stop]]] = 1.0
        return adjusted

    @cached_property
    def critical_value(self) -> float:
        """The last step's critical value.

        It applies to the statistic, to its negative under ``"less"``, and to its absolute value
        under ``"two-sided"``. With ``balance=True`` it applies to the balanced statistic, which
        `plot` shows. With ``prepivot=True`` it applies to one minus the p-value, and for Holm and
        Bonferroni to the p-value.
        """
        return self._solution.critical_value()

    @cached_property
    def _steps(self) -> list[Step]:
        return self._solution.steps()

    @property
    def steps(self) -> pd.DataFrame:
        """The trace: each step's ``k``, ``critical_value``, and ``n_rejected`` so far."""
        return pd.DataFrame(self._steps, index=pd.RangeIndex(1, len(self._steps) + 1, name="step"))

    @cached_property
    def borderline(self) -> Array:
        """The rejections whose adjusted p-value is within two Monte Carlo errors of alpha.

        Another seed could undo them; more resamples would settle them.
        """
        return self._mask(max(self._solution.n_firm(), self._n_forced), self._n_leading)

    @cached_property
    def thin(self) -> Array:
        """The hypotheses that were tested by the rule for thin columns (docs/thin-columns.md)."""
        thin = self._report.thin
        return read_only(np.zeros(len(self.names), dtype=bool) if thin is None else thin)

    @property
    def n_unadjusted_above_alpha(self) -> int:
        """The number of rejections that would not be significant if tested alone.

        A large k or gamma can bring the critical value below the unadjusted one.
        """
        return int((self.pvalues[self.rejected] > self.alpha).sum())

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the result, a row for each hypothesis.

        Returns
        -------
        DataFrame
            The columns are ``estimate`` and ``statistic`` (where known), ``pvalue``,
            ``adjusted_pvalue``, ``rejected``, ``direction`` and ``borderline``. Under
            ``algorithm="generic"``, adjusted p-values that two seconds of search do not settle
            are NaN, with a warning.

        Examples
        --------
        >>> from mtest import decide_pvalues
        >>> decide_pvalues([0.01, 0.2]).to_frame()[["adjusted_pvalue", "rejected"]]
            adjusted_pvalue  rejected
        x0             0.02      True
        x1             0.20     False
        """
        ranking = self._solution.ranking
        by_rank = self._adjusted(ranking.size, for_display=True)
        adjusted = ranking.by_column(by_rank)
        if n_open := int(np.isnan(by_rank).sum()):
            warn(
                f"{n_open:,} adjusted p-values need a longer exact search and are NaN in this "
                "table; the rejections are exact. Read adjusted_pvalues to search longer, or use "
                "algorithm='operative'."
            )
        else:
            self.__dict__["adjusted_pvalues"] = read_only(adjusted)
        return self._table(slice(None), adjusted)

    def _table(self, columns: slice | Array, adjusted: Array) -> pd.DataFrame:
        known = {"estimate": self._report.estimates, "statistic": self._report.statistics}
        table = {name: values[columns] for name, values in known.items() if values is not None}
        table |= {
            "pvalue": self.pvalues[columns],
            "adjusted_pvalue": adjusted,
            "rejected": self.rejected[columns],
            "direction": self.direction[columns],
            "borderline": self.borderline[columns],
        }
        return pd.DataFrame(table, index=index_of(self.names[columns], self._report.levels))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the ordered statistics against each step's critical value.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> from mtest import decide_pvalues
        >>> decide_pvalues([0.001, 0.02, 0.6]).plot().get_ylabel()
        'p-value'
        """
        return figure.plot_steps(ranked_results(self), self._steps, ax)

    def _headline(self) -> str:
        solution, fdr = self._solution, self._report.fdr
        return text.headline(self.n_rejected, solution.ranking.size, solution.rate, fdr)

    def _paragraphs(self) -> text.Paragraphs:
        counts = self.n_unadjusted_above_alpha, int(self.borderline.sum())
        return text.paragraphs(self._report, self._solution.rate, self.names[self.thin], *counts)

    def __repr__(self) -> str:
        order = self._solution.ranking.order
        strongest = self.names[order[self.rejected[order]]]
        return text.as_text(self._headline(), self._paragraphs(), strongest)

    def _repr_html_(self) -> str:
        ranking = self._solution.ranking
        top = ranking.order[:_TOP_ROWS]
        table = self._table(top, self._adjusted(len(top), for_display=True))
        return text.as_html(self._headline(), self._paragraphs(), table, ranking.size)


def ranked_results(decision: Decision) -> figure.RankedResults:
    order, report = decision._solution.ranking.order, decision._report
    return figure.RankedResults(
        decision.names[order],
        decision._solution.plotted_scores(),
        report.scale,
        None if report.estimates is None else report.estimates[order],
        decision.rejected[order],
        decision.borderline[order],
        decision._headline(),
    )
