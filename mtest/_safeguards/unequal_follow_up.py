"""Follow-up whose length depends on a column.

The variance of a Cox score over the permutations is then not its true one. The log-rank test of the
censoring times shows that.

**Few events** make a far smaller difference matter. The score of a column of 0 and 1 is O - E. The
observed events O are a whole number, and the expected events E hardly vary between permutations, so
the draws lie in narrow lumps. If one arm was followed for longer, the true E is off their centre.
The score then always lies at the edge of its lump, and beats all the draws that it should tie with.

So E itself is tested, for the columns that have few distinct values: with H for the cumulative
hazard at a row's time, by the correlation of H with the column among the censored rows. The
*smoothing* grows from 0 with that evidence, and fades again where events are many. The draws
then permute scores that are moved by that share towards normal ones, which leaves no lumps.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import NOISE, Columns
from mtest._primitives.risk_sets import RiskSets
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.no_effect import poisson_tail
from mtest._safeguards.measures.unevenness import simes
from mtest._safeguards.subjects import Units

#: The smoothing begins at the first of these, and is whole at the second.
_PVALUES, _EVENTS = (0.1, 0.01), (40, 20)
#: Halfway to normal scores no lumps are left, and the draws keep some of their skewness.
_MOST_SMOOTHING = 0.5
#: A column with more distinct values than this has no lumps in its draws.
_MOST_VALUES = 10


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
        smoothing = _fade(y["event"].sum(), *_EVENTS)
        if smoothing and not units.own_variance:
            smoothing *= _fade(np.log(_pvalue_of_expected(units)), *np.log(_PVALUES))
    units.smoothing = _MOST_SMOOTHING * smoothing
    units.own_variance |= smoothing > 0
    return units.own_variance


def _fade(value: float, begins: float, whole: float) -> float:
    return float(np.clip((value - begins) / (whole - begins), 0, 1))


def _pvalue_of_expected(units: Units) -> float:
    """Test whether any column with few values goes with H, and combine them by Simes' rule."""
    design = units.design
    assert design.target is not None
    y = design.target.values
    risks = RiskSets(y["time"], y["event"], design.strata, np.ones(design.n_rows, dtype=bool))
    censored = ~y["event"]
    strata = np.zeros(design.n_rows, dtype=int) if design.strata is None else design.strata
    of_block = partial(_expected_pvalues, -risks.residuals()[censored], strata[censored], censored)
    pvalues = np.sort(units.table.reduce_columns(of_block))
    pvalues = pvalues[~np.isnan(pvalues)]
    return float(np.min(pvalues * len(pvalues) / np.arange(1, len(pvalues) + 1), initial=1.0))


def _expected_pvalues(hazards: Array, strata: Array, censored: Array, block: Array) -> Array:
    """Return a two-sided p-value for each column, or NaN if it has many values or says nothing."""
    lumpy = (np.diff(np.sort(block, axis=0), axis=0) > 0).sum(axis=0) < _MOST_VALUES
    columns = Columns(block[censored][:, lumpy], Design(len(hazards)))
    # Centred within the strata. A missing value takes its stratum's mean.
    table = pd.DataFrame(np.where(columns.weight > 0, columns.values * columns.varies, np.nan))
    x = np.nan_to_num(table - table.groupby(strata).transform("mean"))
    sizes = np.bincount(strata)[strata]
    h = hazards - np.bincount(strata, hazards)[strata] / sizes
    h[abs(h) < NOISE] = 0.0
    # The moments of h x over the permutations within the strata.
    variances = (np.bincount(strata, h**2)[strata] / (sizes - 1).clip(1)) @ x**2
    skewness = (np.bincount(strata, h**3)[strata] / sizes) @ x**3 / variances**1.5
    z = h @ x / np.sqrt(variances)
    pvalues = np.full(block.shape[1], np.nan)
    pvalues[lumpy] = 2 * special.ndtr(-abs(z) / np.sqrt(poisson_tail(skewness * z)))
    return pvalues


def smoothed(scores: Array, strata: Array | None, smoothing: float) -> Array:
    """Move each stratum's scores by a share of the way to normal ones of the same spread."""
    by_stratum = pd.Series(scores).groupby(np.zeros(len(scores)) if strata is None else strata)
    normal = special.ndtri((by_stratum.rank(method="first") - 0.5) / by_stratum.transform("size"))
    target = normal * by_stratum.transform("std", ddof=0)
    return (1 - smoothing) * scores + smoothing * np.asarray(target)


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
    "error in the Cox model, as in the ordinary log-rank test. If events are few, the resamples "
    "were also smoothed.",
    {Units: _amend},
)
