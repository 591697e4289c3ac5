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
from mtest._results.safeguards import safeguard_table
from mtest._results.state import restore_solution, solution_state
from mtest._results.tables import index_of
from mtest.control._solution import Solution, Step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOP_ROWS = 10
_SETTINGS = ("procedure", "alternative", "algorithm", "reject_first", "n_resamples")


class Decision:
    """The result of a test: which hypotheses are rejected, and with what guarantee.

    You get one from a procedure's `decide` or ``decision_``, or from `decide_pvalues`. Print it to
    read what was tested and what is guaranteed. It cannot be changed.

    Each array has an entry for each hypothesis, in the order of `names`, which follows the columns
    of X. A hypothesis that could not be tested is left out of the family. It keeps its place in the
    arrays, has NaN p-values, and is never rejected.

    Attributes
    ----------
    names : ndarray of object
        The names of all the hypotheses.
    rejected : ndarray of bool
        Whether each hypothesis is rejected. It always equals ``adjusted_pvalues <= alpha``.
    rejected_names : list
        The names of the rejected hypotheses, in the order of the input.
    n_rejected : int
        The number of rejections.
    adjusted_pvalues : ndarray of float
        The smallest alpha at which each hypothesis is rejected, at this k and gamma. They already
        allow for the whole family, so compare them with 0.05 as they are. They are computed when
        you first ask for them. Under ``algorithm="generic"`` that can run out of time, which raises
        a `RuntimeError`.
    pvalues : ndarray of float
        The unadjusted p-values, which are those of each hypothesis tested alone.
    direction : ndarray of int
        +1 for a rejection above the null value, -1 for one below it, and 0 for a hypothesis that is
        not rejected. It is always 0 if there is no sign, as for an F statistic, equivalence, or
        p-values given to `decide_pvalues`. On errors of sign, see Theorem 3.2 of Romano and Wolf
        (2007).
    critical_value : float
        The cutoff that a hypothesis had to pass in the last step. A two-sided test compares it with
        the statistic's absolute value, "greater" with the statistic itself, and "less" with its
        negative. With ``balance=True`` it applies to the balanced statistic, which `plot` shows.
        With ``prepivot=True`` it applies to one minus the p-value. For Holm's and Bonferroni's
        corrections it applies to the p-value. With stages or shares, as in `Gatekeeping`, it is
        alpha, and applies to the adjusted p-value.
    steps : DataFrame
        A row for each step of the procedure, with its ``k``, its ``critical_value``, and the number
        of rejections so far, ``n_rejected``.
    borderline : ndarray of bool
        True for a rejection that another seed could undo. Its adjusted p-value is within two Monte
        Carlo standard errors of alpha, which measure the noise from using a limited number of
        resamples. Raise ``n_resamples`` to settle these.
    safeguards : DataFrame
        A row for each time that mtest changed a hypothesis's test because of what the data look
        like, as it does for rare events. The columns are the ``hypothesis``, the name of the
        ``safeguard``, and its ``effect`` in words. It is empty for plain data. See
        docs/safeguards.md.
    thin : ndarray of bool
        True for a hypothesis whose data vary too little for the ordinary test, as with a rare
        event, so that it got a more cautious one. `safeguards` says more.
    n_unadjusted_above_alpha : int
        The number of rejections that would not be significant if tested alone. A large k or gamma
        tolerates so many errors that it can reject such hypotheses.
    k : int
        The smallest number of false rejections that is not tolerated.
    gamma : float
        The largest share of the rejections that may be false.
    alpha : float
        The probability allowed for k or more false rejections that also make up a share above
        gamma. For the two FDR methods of `decide_pvalues`, it is the false discovery rate.
    procedure : str
        The name of the method, such as "step-down".
    alternative : str, mapping or None
        The side or sides that were tested. It is None for a decision from p-values alone.
    algorithm : str or None
        The algorithm of `StepDown`. It is None for the other procedures.
    reject_first : bool
        Whether the k - 1 strongest hypotheses were rejected regardless of their evidence.
    n_resamples : int or None
        The number of resamples. It is None if the procedure uses none.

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
        """+1 or -1 for a rejection above or below the null value, and otherwise 0."""
        report = self._report
        sign: Array | int = 0
        if report.statistics is not None and report.signed:
            sign = signs_of(report.sides or str(self.alternative))
            sign = np.where(sign, sign, np.sign(report.statistics))
        if report.margins is not None:
            sign = sign * np.isnan(report.margins[0])
        return read_only(np.where(self.rejected, sign, 0).astype(np.int8))

    @cached_property
    def pvalues(self) -> Array:
        """The unadjusted p-values."""
        return read_only(self._solution.ranking.by_column(self._solution.pvalues()))

    @cached_property
    def adjusted_pvalues(self) -> Array:
        """The smallest alpha at which each hypothesis is rejected, at this k and gamma."""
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
        """The cutoff that a hypothesis had to pass in the last step."""
        return self._solution.critical_value()

    @cached_property
    def _steps(self) -> list[Step]:
        return self._solution.steps()

    @property
    def steps(self) -> pd.DataFrame:
        """Each step's ``k`` and ``critical_value``, and the number of rejections so far."""
        return pd.DataFrame(self._steps, index=pd.RangeIndex(1, len(self._steps) + 1, name="step"))

    @cached_property
    def borderline(self) -> Array:
        """Whether each hypothesis is a rejection that another seed could undo."""
        return self._mask(max(self._solution.n_firm(), self._n_forced), self._n_leading)

    @property
    def safeguards(self) -> pd.DataFrame:
        """What mtest changed in each hypothesis's test because of what the data look like."""
        return safeguard_table(self._report, self.names)

    @cached_property
    def thin(self) -> Array:
        """Whether each hypothesis got the more cautious test for data that vary too little."""
        thin = self._report.thin
        return read_only(np.zeros(len(self.names), dtype=bool) if thin is None else thin)

    @property
    def n_unadjusted_above_alpha(self) -> int:
        """The number of rejections that would not be significant if tested alone."""
        return int((self.pvalues[self.rejected] > self.alpha).sum())

    def to_frame(self) -> pd.DataFrame:
        """Give the result as a table, with a row for each hypothesis.

        For standard errors and confidence intervals too, use the procedure's `summary`.

        Returns
        -------
        DataFrame
            The columns are ``estimate`` and ``statistic``, if they are known, and then ``pvalue``,
            ``adjusted_pvalue``, ``rejected``, ``direction`` and ``borderline``. Under
            ``algorithm="generic"``, the search for the adjusted p-values stops after two seconds.
            Those that it has not found by then are NaN, and you get a warning.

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
        """Plot the statistics from the strongest down, with each step's critical value.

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
        return text.paragraphs(self._report, self._solution.rate, self.names, *counts)

    def __repr__(self) -> str:
        ranking = self._solution.ranking
        # Ties are listed as in the input, since their last digits differ between machines.
        order = ranking.order[np.lexsort((ranking.order, ranking.tie_end))]
        strongest = self.names[order[self.rejected[order]]]
        return text.as_text(self._headline(), self._paragraphs(), strongest)

    def _repr_html_(self) -> str:
        return self._as_html(_TOP_ROWS)

    def _as_html(self, n_rows: int) -> str:
        ranking = self._solution.ranking
        top = ranking.order[:n_rows]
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
