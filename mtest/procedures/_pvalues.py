"""Decisions from p-values alone."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.checks import check_option
from mtest._common.messages import listing, warn
from mtest._common.typing import Array
from mtest._input.vectors import hypothesis_names, real_values
from mtest._results.decision import Decision
from mtest._results.figure import ADJUSTED
from mtest._results.report import DecisionReport
from mtest.control._fdr import FdrSolution
from mtest.control._gatekeeping import by_bonferroni
from mtest.control._holm import HolmSolution
from mtest.control._rates import ErrorRate
from mtest.procedures._protocol import (
    FIXED_IN_ADVANCE,
    Passes,
    Protocol,
    Shares,
    Stages,
    cautions_about,
    notes_about,
)

_METHODS = {
    "holm": "generalized Holm",
    "bonferroni": "generalized Bonferroni",
    "fdr_bh": "Benjamini-Hochberg",
    "fdr_by": "Benjamini-Yekutieli",
}
_FDR_CONDITIONS = {
    "fdr_bh": "if the p-values are valid, and independent or positively dependent (PRDS)",
    "fdr_by": "if the p-values are valid, under any dependence between them",
}


def dependence_condition(rate: ErrorRate) -> str:
    """Say what dependence between the p-values the guarantee can stand."""
    if not rate.gamma:
        return "if the p-values are valid, under any dependence between them"
    return (
        "if the p-values are valid, and those of true nulls are independent of those of false "
        "nulls, or satisfy the Simes inequality among themselves (as under positive dependence)"
    )


def decide_pvalues(
    pvalues: ArrayLike,
    *,
    method: str = "holm",
    k: int = 1,
    gamma: float = 0.0,
    alpha: float = 0.05,
    stages: Stages = None,
    shares: Shares = None,
    passes: Passes = None,
) -> Decision:
    """Correct a list of p-values for multiple testing, without the data behind them.

    Parameters
    ----------
    pvalues : array-like of shape (n_hypotheses,)
        The unadjusted p-values, from 0 to 1. The index of a pandas Series names the hypotheses. A
        hypothesis whose p-value is NaN is left out of the family, with a warning.
    method : {"holm", "bonferroni", "fdr_bh", "fdr_by"}, default="holm"
        The correction to make:

        - "holm" is Holm's step-down, extended to ``k`` and ``gamma`` as in `GeneralizedHolm`.
        - "bonferroni" rejects the p-values up to ``k * alpha / s``, for s hypotheses. With
          ``gamma`` above zero it repeats that for rising k, as `SingleStep` does.
        - "fdr_bh" is Benjamini and Hochberg's method, for p-values that are independent or
          positively dependent.
        - "fdr_by" is Benjamini and Yekutieli's method, for any dependence.

        The last two hold the false discovery *rate* to alpha, which is the average share of false
        rejections over many studies. They take no ``k`` or ``gamma``.
    k : int, default=1
        The smallest number of false rejections that you do not tolerate.
    gamma : float, default=0.0
        The largest share of the rejections that may be false. If you set both ``k`` and ``gamma``,
        the error is to break both limits at once.
    alpha : float, default=0.05
        The probability that you allow for that error.
    stages, shares, passes : optional
        A protocol's order of testing, its shares of alpha, or its graph, as in `Gatekeeping`. Each
        p-value is compared with its share of alpha, which is valid under any dependence. A graph
        can be of any size. A hypothesis whose p-value is NaN keeps its share, and opens no gate.
        Leave ``method``, ``k`` and ``gamma`` at their defaults. See docs/trials.md.

    Returns
    -------
    Decision
        The rejections and the adjusted p-values. Its critical values are cutoffs for the p-values,
        or under a protocol for the adjusted ones.

    Notes
    -----
    With ``k``, the guarantee holds under any dependence between the p-values. With ``gamma``, the
    p-values of the true null hypotheses must be independent of those of the real effects, or
    satisfy the Simes inequality among themselves (Lehmann and Romano 2005). See docs/procedures.md.

    Examples
    --------
    >>> from mtest import decide_pvalues
    >>> decide_pvalues([0.001, 0.02, 0.03, 0.6]).adjusted_pvalues
    array([0.004, 0.06 , 0.06 , 0.6  ])
    >>> decide_pvalues([0.001, 0.02, 0.03, 0.6], k=2).n_rejected
    3
    >>> decide_pvalues([0.04, 0.001], stages=[["x0"], ["x1"]]).adjusted_pvalues
    array([0.04, 0.04])
    """
    check_option(method, "method", _METHODS)
    values = np.array(real_values(pvalues, "pvalues"), dtype=float)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"pvalues must be a non-empty 1-D array; got shape {values.shape}.")
    index = pvalues.index if isinstance(pvalues, pd.Series) else None
    names = hypothesis_names(index, len(values))
    if (outside := (values < 0) | (values > 1)).any():
        raise ValueError(
            f"pvalues must lie in [0, 1]; got {listing(values[outside])} for "
            f"{listing(names[outside])}."
        )
    if (missing := np.isnan(values)).all():
        raise ValueError("There is nothing to test: all pvalues are missing (NaN).")
    rate = ErrorRate.checked(k, gamma, alpha, int(np.count_nonzero(~missing)))
    if (protocol := Protocol.read(stages, shares, passes)) != Protocol():
        if method != "holm" or rate.k > 1 or rate.gamma:
            raise ValueError(
                "With stages or shares the test steps down, and guards against even one false "
                "rejection. So it cannot honour method, k or gamma: leave those out."
            )
        return _decide_by_protocol(values, names, protocol, rate)
    if (fdr := method in _FDR_CONDITIONS) and (rate.k != 1 or rate.gamma):
        raise ValueError(
            f"method={method!r} controls the FDR at alpha, and cannot honour k or gamma."
        )
    notes: tuple[str, ...] = ()
    if missing.any():
        notes = (
            "Left out of the family and never rejected, since their p-values are missing (NaN): "
            f"{listing(names[missing])}. If they were tested, give them a p-value of 1, so that "
            "they count.",
        )
        warn(notes[0])
    report = DecisionReport(
        procedure=_METHODS[method],
        tested="the p-values given",
        condition=_FDR_CONDITIONS.get(method, dependence_condition(rate)),
        fdr=fdr,
        scale="p-value",
        notes=notes,
    )
    if fdr:
        return Decision(FdrSolution(values, rate, any_dependence=method == "fdr_by"), report, names)
    return Decision(HolmSolution(values, rate, step_down=method == "holm"), report, names)


def _decide_by_protocol(
    pvalues: Array, names: Array, protocol: Protocol, rate: ErrorRate
) -> Decision:
    gates = protocol.gates(names, all(isinstance(name, tuple) for name in names))
    solution, missing = by_bonferroni(pvalues, gates, rate), np.isnan(pvalues)
    notes = cautions_about(gates, names, ~missing)
    if missing.any():
        notes.append(
            f"Never rejected, since their p-values are missing (NaN): {listing(names[missing])}. "
            "They keep their part of alpha, as a p-value of 1 would."
        )
        warn(notes[-1])
    report = DecisionReport(
        procedure=f"{protocol.title}, by Bonferroni's rule",
        tested="the p-values given",
        condition=f"{dependence_condition(rate)}. {FIXED_IN_ADVANCE}",
        scale=ADJUSTED,
        notes=(*notes_about(solution), *notes),
    )
    return Decision(solution, report, names)
