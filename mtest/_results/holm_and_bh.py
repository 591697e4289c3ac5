"""Holm's and Benjamini and Hochberg's adjustments, which a summary shows beside mtest's own.

Both multiply a p-value by up to the number of hypotheses, so they may need it far below the least
that resamples can give. Where that floor would hide a rejection, the p-value of a statistic beyond
all its resamples is taken from the t or F distribution.
"""

from math import ceil

import numpy as np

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
    family: Family, pvalues: Array, floor: float | None, signs: Array, rate: ErrorRate
) -> dict[str, Array]:
    """Return the two columns of adjusted p-values, or warn that the floor hides rejections."""
    solutions = _adjusted(pvalues, rate)
    if floor is not None and (at_floor := pvalues <= floor).any():
        parametric, doubt = family.parametric_pvalues(signs), family.doubt_of_pivots
        beyond = 0.0 if parametric is None else np.fmin(parametric, floor)
        finer = _adjusted(np.where(at_floor, beyond, pvalues), rate)
        rejecting_more = {
            name: solution
            for name, solution in finer.items()
            if solution.n_rejected > solutions[name].n_rejected
        }
        if parametric is not None and not doubt:
            solutions |= rejecting_more
        elif rejecting_more:
            columns = " and ".join(rejecting_more)
            reason = doubt or "This statistic has no such distribution."
            warn(
                f"This table's {columns} may reject too little, since the p-values that "
                f"are adjusted cannot fall below {floor:.2g}. Here a t or F distribution cannot "
                f"supply smaller ones. {reason} If you need that comparison, set n_resamples to "
                f"at least {ceil(family.tested.sum() / rate.alpha):,}. The other columns, and "
                "mtest's own rejections, are not affected."
            )
    return {
        name: solution.ranking.by_column(solution.adjusted(solution.ranking.size))
        for name, solution in solutions.items()
    }


def _adjusted(pvalues: Array, rate: ErrorRate) -> dict[str, PValueSolution]:
    return {"holm_pvalue": HolmSolution(pvalues, rate), "bh_pvalue": FdrSolution(pvalues, rate)}
