"""The clusters, strata and order of the rows behind some estimates.

`groups` and `strata` are lined up with the models' rows, and then read and checked by the code that
does so for raw data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mtest._common.typing import Array, TableLike
from mtest._diagnostics.misreading import STRATA_DIFFER, unequal_strata
from mtest._diagnostics.sample import significant
from mtest._estimates.contents import RowErrors
from mtest._estimates.influences import Influences
from mtest._estimates.leverage import compares
from mtest._input.arguments import read_design
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import ModelRows, ModelWeights

#: Pairs whose differences keep less than this share of their influences' squares may be matched.
_ALIKE, _IDENTICAL = 0.25, 1e-12
#: Strata are worth adjusting for if that would leave less than this share of the variance.
_TELLING = 0.8
#: Iterative fits remove their fixed effects only to about this precision.
_CANCELLED = 1e-4
#: The share of a term's variance that lies between strata which were made from it.
_MAKES_STRATA = 0.9


class Study(NamedTuple):
    """How the rows are resampled."""

    rows: Design
    #: Puts the units in the order of time, if blocks are drawn.
    order: Array | slice
    #: The safeguards that changed `rows`.
    acted: list[str]


def read_study(errors: RowErrors, groups: TableLike, strata: TableLike, in_blocks: bool) -> Study:
    """Read the arguments of `fit`, beside what the fits say of their own rows."""
    rows, own = errors.rows, errors.own
    labels = {
        name: rows.labels_of(value, name)
        for name, value in {"groups": groups, "strata": strata}.items()
        if value is not None
    }
    labels["groups"] = own.settled(labels.get("groups"), in_blocks)
    design = read_design(Table(np.empty((len(rows), 0)), np.empty(0)), **labels)
    if in_blocks:
        order = own.time_order(len(rows), rows.ordered)
        return Study(design, order if design.groups is None else slice(None), [])
    with np.errstate(all="ignore"):
        safe = guarded(ModelRows(_weights_of(errors.models), design))
        doubts = _on_unequal_strata(errors.models, design)
        doubts = doubts or _on_unused_strata(errors.models, safe.design)
        if not errors.from_models:
            doubts += _on_pairs(errors.models[0].values, design)
    doubts = design.doubts + doubts
    design = replace(safe.design, doubts=doubts, sorted_by_outcome=errors.sorted_by_outcome)
    return Study(design, slice(None), safe.acted)


def _weights_of(models: tuple[Influences, ...]) -> list[ModelWeights]:
    return [
        ModelWeights(own.rows, own.strata, own.leverage.row_weights, own.leverage.directions**2)
        for own in models
        if own.leverage is not None
    ]


def _on_unequal_strata(models: tuple[Influences, ...], design: Design) -> tuple[str, ...]:
    """Warn of strata that differ in a term, in a model that does not adjust for them."""
    if design.strata is None:
        return ()
    tests = []
    for model in models:
        if (leverage := model.leverage) is None:
            continue
        units, weights = design.among(model.rows)[1], leverage.row_weights
        strata = np.unique(design.strata[model.rows], return_inverse=True)[1]
        # The weights of a model that adjusts for the strata cancel within each.
        in_strata = abs(Design(len(strata), groups=strata).unit_totals(weights)).sum(axis=0)
        wanted = compares(weights) & (in_strata > _CANCELLED * abs(weights).sum(axis=0))
        if wanted.any():
            # Each term, less what the others predict of it.
            terms = np.nan_to_num(leverage.directions / leverage.root_weights[:, None])[:, wanted]
            means = units.unit_totals(terms) / units.unit_totals(np.ones((len(terms), 1)))
            means, of_units = means / abs(means).max(axis=0), strata[units.first_rows]
            pvalues = unequal_strata(of_units, means)
            tests.append(np.where(_make_the_strata(means, of_units), 1.0, pvalues))
    if not tests or not significant(np.hstack([*tests, 1.0]), np.array(True)):
        return ()
    problem = STRATA_DIFFER.format(y="a term that is tested", average="value of it")
    return (f"{problem} Put the strata into the models too, as a categorical term.",)


def _make_the_strata(terms: Array, strata: Array) -> Array:
    """Find the terms that all but follow from the strata, so that no model can adjust for those.

    A survey that is stratified by sex has such a term, and still means to compare the sexes.
    """
    means = pd.DataFrame(terms).groupby(strata).transform("mean").to_numpy()
    return means.var(axis=0) > _MAKES_STRATA * terms.var(axis=0)


def _on_unused_strata(models: tuple[Influences, ...], design: Design) -> tuple[str, ...]:
    """Warn of strata that explain an outcome, in a model that does not adjust for them.

    Raw data are redrawn within each arm of each stratum, which takes out the stratum's level.
    Influences are redrawn across the arms, where that level counts as noise.
    """
    if design.strata is None:
        return ()
    pvalues, shares = [], []
    for model in models:
        if model.leverage is None:
            continue
        units = design.among(model.rows)[1]
        strata = design.strata[model.rows][units.first_rows]
        sides = units.unit_totals(model.leverage.row_weights).T > 0
        for totals, side in zip(units.unit_totals(model.values).T, sides, strict=True):
            across, df_across = _squares_within(totals, strata)
            within, df = _squares_within(totals, 2 * strata + side)
            f = (across / within - 1) * df / (df_across - df)
            pvalues.append(special.fdtrc(df_across - df, df, f))
            shares.append(within / df / (across / df_across))
    if not significant(np.append(pvalues, 1.0), np.append(shares, 1.0) < _TELLING):
        return ()
    return (
        "The outcomes differ between the strata, and the models do not adjust for that. So the "
        f"standard errors are up to {np.nanmin(shares) ** -0.5:.1f} times what the design allows, "
        "which can hide effects. Put the strata into the models as a categorical term or, if they "
        "are many and small, pass them as groups instead.",
    )


def _squares_within(values: Array, cells: Array) -> tuple[np.floating, np.floating]:
    """Return the sum of squares about the cells' means, and its degrees of freedom."""
    sizes = np.bincount(cells)
    deviations = values - (np.bincount(cells, values) / sizes)[cells]
    return np.float64(deviations @ deviations), np.float64(len(cells) - np.count_nonzero(sizes))


def _on_pairs(influences: Array, design: Design) -> tuple[str, ...]:
    """Without a model, only the influences can show that strata of two are matched pairs."""
    if design.strata is None:
        return ()
    strata, totals = design.strata[design.first_rows], design.unit_totals(influences)
    by_stratum, in_pair = Design(len(strata), groups=strata), np.bincount(strata) == 2
    squares = by_stratum.unit_totals(totals**2)[in_pair].sum(axis=0)
    # (u - v)^2 = 2 (u^2 + v^2) - (u + v)^2
    kept = 2 - (by_stratum.unit_totals(totals)[in_pair] ** 2).sum(axis=0) / squares
    kept = kept[squares > 0.1 * (totals**2).sum(axis=0)]
    message = (
        f"In the strata of two {design.unit_name}, both have much the same influence, so "
        "resampling within the strata finds little variance or none. If the estimates compare the "
        "two, as with matched pairs, that is far too little: pass the pairs as groups instead."
    )
    if (kept < _IDENTICAL).any():
        raise ValueError(message)
    return (message,) if (kept < _ALIKE).any() else ()
