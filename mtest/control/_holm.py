"""Control from p-values alone: equations (6) and (7), and generalized Bonferroni."""

from typing import Any

import numpy as np
import pandas as pd

from mtest._checks import check_option
from mtest._input.vectors import hypothesis_names, numbers
from mtest._messages import listing
from mtest._typing import Array
from mtest.control._decision import Account, Decision
from mtest.control._evidence import Ranking
from mtest.control._rates import ErrorRate
from mtest.control._solution import Solution, Step

_METHODS = {"holm": "generalized Holm", "bonferroni": "generalized Bonferroni"}


class HolmSolution(Solution):
    """The j-th smallest p-value is compared with k * alpha / (hypotheses in play)."""

    def __init__(self, pvalues: Array, rate: ErrorRate, *, step_down: bool = True) -> None:
        self.ranking, self.rate = Ranking(-pvalues, unit=0.0), rate
        size = self.ranking.size
        ranks = np.arange(size)
        self._ks = rate.k_after(ranks)
        in_play = np.minimum(size, size + self._ks - 1 - ranks) if step_down else size
        self._levels = self._ks * rate.alpha / in_play
        adjusted = self.pvalues() * in_play / self._ks
        # A p-value right on its level is rejected, whichever way the product was rounded.
        adjusted[np.isclose(adjusted, rate.alpha, rtol=1e-15, atol=0)] = rate.alpha
        self._adjusted = np.minimum(1, np.maximum.accumulate(adjusted))
        self.n_rejected = int((self._adjusted <= rate.alpha).sum())

    def pvalues(self) -> Array:
        return -self.ranking.scores

    def plotted_scores(self) -> Array:
        return self.pvalues()

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        return self._adjusted[:stop]

    def steps(self) -> list[Step]:
        levels = self._levels[: self.n_rejected + 1]
        last_at_level = np.flatnonzero(np.append(levels[1:] != levels[:-1], True))
        return [
            Step(int(self._ks[rank]), float(levels[rank]), min(int(rank) + 1, self.n_rejected))
            for rank in last_at_level
        ]

    def critical_value(self) -> float:
        return float(self._levels[: self.n_rejected + 1][-1])


def dependence_condition(rate: ErrorRate) -> str:
    """Say what dependence between the p-values the guarantee can stand."""
    if not rate.gamma:
        return "under any dependence between them"
    return (
        "and those of true nulls are independent of those of false nulls, or satisfy the Simes "
        "inequality among themselves (as under positive dependence)"
    )


def decide_pvalues(
    pvalues: Any, *, method: str = "holm", k: int = 1, gamma: float = 0.0, alpha: float = 0.05
) -> Decision:
    """Control the k-FWER or the false discovery proportion from p-values alone.

    Parameters
    ----------
    pvalues : array-like of shape (n_hypotheses,)
        Values in [0, 1]. The index of a pandas Series names the hypotheses.
    method : {"holm", "bonferroni"}, default="holm"
        The step-down of equations (6) and (7), or the single step ``k * alpha / s``. With
        ``gamma > 0`` the single step is repeated for rising k, as in Algorithm 4.1.
    k, gamma, alpha : int, float, float, default=1, 0.0, 0.05
        Control P(k or more false rejections, and FDP > gamma) <= alpha.

    Returns
    -------
    Decision
        Its critical values are on the scale of the p-values.

    Notes
    -----
    The k-FWER holds under any dependence. FDP control needs the p-values of the true nulls to be
    independent of those of the false nulls, or to satisfy the Simes inequality among themselves
    (Lehmann and Romano 2005).

    Examples
    --------
    >>> from mtest import decide_pvalues
    >>> decide_pvalues([0.001, 0.02, 0.03, 0.6]).adjusted_pvalues
    array([0.004, 0.06 , 0.06 , 0.6  ])
    >>> decide_pvalues([0.001, 0.02, 0.03, 0.6], k=2).n_rejected
    3
    """
    check_option(method, "method", _METHODS)
    values = numbers(pvalues, "pvalues", ndim=1)
    index = pvalues.index if isinstance(pvalues, pd.Series) else None
    names = hypothesis_names(index, len(values))
    if (outside := (values < 0) | (values > 1)).any():
        raise ValueError(
            f"pvalues must lie in [0, 1]; got {listing(values[outside])} for "
            f"{listing(names[outside])}."
        )
    rate = ErrorRate.checked(k, gamma, alpha, len(values))
    account = Account(
        procedure=_METHODS[method],
        tested="the p-values given",
        condition=f"if the p-values are valid, {dependence_condition(rate)}",
        scale="p-value",
    )
    return Decision(HolmSolution(values, rate, step_down=method == "holm"), account, names)
