"""Whether the normal draws of thin columns must follow the resamples of the other columns.

They are correlated among themselves in any case. Where thin and ordinary columns show no
correlation, the two kinds of draws stay independent, and so a seed keeps its results.

Let r be the G units' residuals within the classes, with each column scaled to length 1. If columns
j and k are independent, then

    z = sqrt(G) sum_g r_gj r_gk

has about the variance 1 and the skewness sqrt(G) (sum_g r_gj^3) (sum_g r_gk^3). It is judged by a
Poisson tail of that skewness, with Bonferroni's correction for the pairs.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.family import ObservedStatistics
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.no_effect import poisson_tail
from mtest._safeguards.subjects import Coupling, FStatistics, TStatistics

_FEWEST_COLUMNS, _MOST_COLUMNS, _ENTRIES = 24, 200, 2**21
_LEVEL = 0.005


def _choose(coupling: Coupling) -> bool:
    coupling.couples = _go_together(coupling.table, coupling.design, coupling.observe)
    return False  # which hypotheses it acts on is known only once they are found to be thin


def _mark(results: TStatistics | FStatistics) -> Array | None:
    if not results.rule.couples_thin or results.stand_ins is None:
        return None
    return np.outer([True, False], results.observed.thin)


def _go_together(
    table: Table, design: Design, observe: Callable[[Array], ObservedStatistics]
) -> bool:
    """Look for a thin and an ordinary hypothesis that go together, in evenly spaced columns."""
    count = int(np.clip(_ENTRIES // design.n_rows, _FEWEST_COLUMNS, _MOST_COLUMNS))
    columns = np.unique(np.linspace(0, table.shape[1] - 1, count).astype(int))
    values = table.summarized(columns)
    if len(columns) * design.per_outcome < 2 or not _has_ties(values):
        return False
    with np.errstate(all="ignore"):
        observed = observe(columns)
        is_ordinary = ~np.isnan(observed.statistics) & ~observed.thin
        # A column has a hypothesis for each contrast and subgroup, so it can be of both kinds.
        thin = observed.thin.reshape(len(columns), -1).any(axis=1)
        ordinary = is_ordinary.reshape(len(columns), -1).any(axis=1)
        if not thin.any() or not ordinary.any():
            return False
        shares_rows = design.groups is not None or len(design.contrasts or ()) > 1
        if shares_rows and (thin & ordinary).any():
            return True
        pvalues = _correlation_pvalues(values, design)
    pairs = np.outer(thin, ordinary) & ~np.eye(len(columns), dtype=bool)
    return bool((pvalues[pairs] * pairs.sum() <= _LEVEL).any())


def _has_ties(values: Array) -> bool:
    rising = np.sort(values, axis=0)
    return bool((rising[1:] == rising[:-1]).any())


def _correlation_pvalues(values: Array, design: Design) -> Array:
    """Test each pair of columns within the classes, allowing for the heavy tail of rare events.

    `values` is (rows, columns), and the two-sided p-values are (columns, columns).
    """
    seen = ~np.isnan(values)
    members = design.indicators * 1.0  # (classes, rows)
    values = np.nan_to_num(values / np.fmax.reduce(abs(values)))
    means = np.nan_to_num(members @ values / (members @ seen))
    residuals = design.unit_totals((values - members.T @ means) * seen)
    residuals /= np.linalg.norm(residuals, axis=0)
    root_of_units = np.sqrt(len(residuals))
    z = residuals.T @ residuals * root_of_units
    cubes = (residuals**3).sum(axis=0)
    skewness = np.outer(cubes, cubes) * root_of_units
    return 2 * ndtr(-abs(z) / np.sqrt(poisson_tail(skewness * z)))


SAFEGUARD = Safeguard(
    "correlated events",
    "The normal numbers that stand in for its resamples were put in step with the other outcomes' "
    "resamples, so that they keep their correlation with those.",
    {Coupling: _choose, TStatistics: _mark, FStatistics: _mark},
)
