"""Holm's and Benjamini and Hochberg's adjustments, which a summary shows beside mtest's own.

Both multiply a p-value by up to the number of hypotheses, so they may need it far below the least
that resamples can give. Where that floor would hide a rejection, the p-value of a statistic beyond
all its resamples is taken from the t or F distribution. And where the ordinary t or F tests reject
more than that, the column shows theirs, so that nobody reads a gain over Holm that does not exist.
"""

from math import ceil

import numpy as np
import pandas as pd

from mtest._common.messages import warn
from mtest._common.typing import Array
from mtest._primitives.family import Family
from mtest.control._fdr import FdrSolution
from mtest.control._holm import HolmSolution, PValueSolution
from mtest.control._rates import CountingRule, ErrorRate


def floor_of(rule: CountingRule) -> float | None:
    """Return the p-value beyond all resamples, unless more of them could not lower it."""
    return 1 / (rule.n_resamples + 1) if rule.plus_one and not rule.complete else None


def holm_and_bh_columns(
    family: Family, decided: pd.DataFrame, floor: float | None, signs: Array, rate: ErrorRate
) -> dict[str, Array]:
    """Return the two columns of adjusted p-values, or warn that they may reject too little."""
    pvalues = decided["pvalue"].to_numpy()
    parametric, doubt = family.parametric_pvalues(signs), family.doubt_of_pivots
    solutions = _adjusted(pvalues, rate)
    warning = None
    if floor is not None and (at_floor := pvalues <= floor).any():
        beyond = 0.0 if parametric is None else np.fmin(parametric, floor)
        finer = _rejecting_more(_adjusted(np.where(at_floor, beyond, pvalues), rate), solutions)
        if parametric is not None and not doubt:
            solutions |= finer
        elif finer:
            reason = doubt or "This statistic has no such distribution."
            warning = (
                f"This table's {' and '.join(finer)} may reject too little, since the p-values "
                f"that are adjusted cannot fall below {floor:.2g}. Here a t or F distribution "
                f"cannot supply smaller ones. {reason} If you need that comparison, set "
                f"n_resamples to at least {ceil(family.tested.sum() / rate.alpha):,}."
            )
    n_shown = solutions["holm_pvalue"].n_rejected
    if parametric is not None and decided["rejected"].sum() > n_shown:
        ordinary = HolmSolution(parametric, rate)
        if ordinary.n_rejected > n_shown and not doubt:
            solutions["holm_pvalue"] = ordinary
        elif ordinary.n_rejected > n_shown and not warning:
            warning = (
                f"This table's holm_pvalue may reject too little. It adjusts the resampled "
                f"p-values and rejects {n_shown:,}, while Holm's correction of ordinary t or F "
                f"tests would reject {ordinary.n_rejected:,}. Those tests are not shown, since "
                f"they cannot be trusted here. {doubt}"
            )
    if warning:
        warn(f"{warning} The other columns, and mtest's own rejections, are not affected.")
    return {
        name: solution.ranking.by_column(solution.adjusted(solution.ranking.size))
        for name, solution in solutions.items()
    }


def _adjusted(pvalues: Array, rate: ErrorRate) -> dict[str, PValueSolution]:
    return {"holm_pvalue": HolmSolution(pvalues, rate), "bh_pvalue": FdrSolution(pvalues, rate)}


def _rejecting_more(
    candidates: dict[str, PValueSolution], than: dict[str, PValueSolution]
) -> dict[str, PValueSolution]:
    return {name: own for name, own in candidates.items() if own.n_rejected > than[name].n_rejected}
