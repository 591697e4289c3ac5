"""Follow-up whose length depends on a column, as the log-rank test of the censoring times shows.

The variance of a Cox score over the permutations is then not its true one.
"""

from functools import partial

import numpy as np
from scipy import special

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import Columns
from mtest._primitives.risk_sets import RiskSets
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.no_effect import poisson_tail
from mtest._safeguards.measures.unevenness import simes
from mtest._safeguards.subjects import Units


def _amend(units: Units) -> bool:
    design = units.design
    if design.target is None or not design.target.censored or design.groups is not None:
        return False
    if design.y_scores is not None:  # a selector asks for no relation to y, follow-up included
        return False
    y = design.target.values
    if y["event"].all():
        return False
    risks = RiskSets(y["time"], ~y["event"], design.strata, np.ones(design.n_rows, dtype=bool))
    with np.errstate(all="ignore"):
        units.own_variance = simes(units.table.reduce_columns(partial(_censoring_pvalues, risks)))
    return units.own_variance


def _censoring_pvalues(risks: RiskSets, block: Array) -> Array:
    """Return a two-sided p-value for each column, with a Poisson tail where it is skewed."""
    columns = Columns(block, Design(len(block)))
    seen = columns.weight > 0
    # A missing value takes the column's mean, which says nothing either way.
    values = (columns.values - columns.values.sum(axis=0) / seen.sum(axis=0)) * seen
    variances, skewness = risks.moments(np.nan_to_num(values) * columns.varies)
    z = risks.residuals() @ values / np.sqrt(variances)
    z /= np.sqrt(poisson_tail(skewness * z))
    return np.where(variances > 0, 2 * special.ndtr(-abs(z)), 1.0)


SAFEGUARD = Safeguard(
    "unequal follow-up",
    "The length of follow-up depends on some columns, so the score was divided by its standard "
    "error in the Cox model, as in the ordinary log-rank test.",
    {Units: _amend},
)
