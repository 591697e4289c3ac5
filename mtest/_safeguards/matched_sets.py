"""Small strata within which a model compares its rows, and which must be resampled whole.

Such a model measures each row against the others of its stratum, so their influences are not
independent. In a pair with an effect of its own, the two are equal. Redrawing the rows then gives
half of the variance, and redrawing them within their pairs gives none. The totals of the strata
are independent, so each such stratum becomes a cluster.

There are two kinds: the strata of a Cox model, and strata given to `fit` in which one side of the
comparison is a single unit. Raw data have the second too (see `design_errors`).

A row has the weight a_i in an estimate. A unit's weight is the sum over its rows,
and the sign of that is the unit's *side*.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.subjects import ModelRows, ModelWeights

#: In strata with more units than this, the correction for leverage is enough.
_MOST_UNITS = 6
#: Strata that carry less of an estimate's variance than this cannot spoil its error.
_MATERIAL = 0.05
#: A Cox model's strata must leave this many clusters. With fewer, their leverage is allowed for.
_FEWEST_CLUSTERS = 10
#: Weights cancel within the strata if their squared sums keep less than this of their squares.
_CANCELLED = 0.25


def _amend(rows: ModelRows) -> bool:
    models, design = rows.models, rows.design
    sets = [found for model in models if (found := _strata_of_model(model, design)) is not None]
    if design.strata is not None:
        strata = design.strata[design.first_rows]
        small = np.where(np.bincount(strata)[strata] <= _MOST_UNITS, strata, -1)
        if any(_is_matched(model, design, small) for model in models):
            sets.append(small)
    if sets:
        rows.design = _merged(design, sets)
    return bool(sets)


def _strata_of_model(model: ModelWeights, design: Design) -> Array | None:
    """Return each unit's small stratum, or -1. None if they need not or cannot be taken whole."""
    if model.strata is None:
        return None
    units = design.to_rows(np.arange(design.n_units))[model.rows]
    given = 0 if design.strata is None else design.strata[model.rows]
    members = pd.DataFrame({"own": model.strata, "unit": units, "given": given}).drop_duplicates()
    members["shared"] = members["unit"].duplicated(keep=False)
    by_stratum = members.groupby("own")
    members = members[
        by_stratum["unit"].transform("size").between(2, _MOST_UNITS)
        & ~by_stratum["shared"].transform("any")
        & (by_stratum["given"].transform("nunique") == 1)
    ]
    sets = np.full(design.n_units, -1)
    sets[members["unit"]] = members["own"]
    n_clusters = len(np.unique(units)) - len(members) + members["own"].nunique()
    enough = n_clusters >= _FEWEST_CLUSTERS
    return sets if enough and _are_material(model, sets[units, None] >= 0).any() else None


def _is_matched(model: ModelWeights, design: Design, small: Array) -> bool:
    """Whether some estimate compares single units within the `small` strata, (units,) or -1."""
    if len(np.unique(small[small >= 0])) < 2:
        return False
    used, units = design.among(model.rows)
    weights = model.weights
    totals, sizes = units.unit_totals(weights), units.unit_totals(abs(weights))
    totals = totals * (small[used, None] >= 0)
    by_stratum = Design(len(totals), groups=small[used] + 1)
    in_strata = by_stratum.unit_totals(totals)
    compares_within = (in_strata**2).sum(axis=0) < _CANCELLED * (totals**2).sum(axis=0)

    # A cluster that holds both sides, as most in a survey do, is on neither.
    sides = np.sign(totals) * (abs(totals) > sizes / 2 + 1e-9 * sizes.max(axis=0))
    fewest = np.minimum(*(by_stratum.unit_totals(1.0 * (sides == sign)) for sign in (1, -1)))
    is_lone = (fewest == 1)[units.to_rows(small[used] + 1)]
    return bool((compares_within & _are_material(model, is_lone)).any())


def _are_material(model: ModelWeights, rows: Array) -> Array:
    """Return whether some rows, (n, 1) or (n, t), carry much of each estimate's variance."""
    squares = model.variances
    return np.asarray((squares * rows).sum(axis=0) > _MATERIAL * squares.sum(axis=0))


def _merged(design: Design, labellings: list[Array]) -> Design:
    """Join the units that share a set in any of the labellings."""
    links = []
    for sets in labellings:
        units = np.flatnonzero(sets >= 0)
        _, first, codes = np.unique(sets[units], return_index=True, return_inverse=True)
        links.append([units, units[first][codes]])
    ends = np.hstack(links)
    graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(design.n_units,) * 2)
    groups = pd.factorize(design.to_rows(connected_components(graph, directed=False)[1]))[0]
    merged = replace(design, groups=groups)
    if design.strata is None:
        return merged
    # The strata that are now one cluster each are redrawn together.
    before, after = (np.bincount(design.strata[own.first_rows]) for own in (design, merged))
    is_whole = (after == 1) & (before <= _MOST_UNITS)
    strata = pd.factorize(np.where(is_whole[design.strata], -1, design.strata))[0]
    return replace(merged, strata=strata if strata.any() else None)


SAFEGUARD = Safeguard(
    "matched sets",
    "A model compares the rows within small strata, such as pairs, which ties those rows together. "
    "So each such stratum was taken whole, as a cluster, in the standard error and the resamples.",
    {ModelRows: _amend},
)
