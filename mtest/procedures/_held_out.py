"""The fitted hypotheses, estimated on other rows as far as those allow."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._engine.observe import observe
from mtest._input.contrasts import find_class
from mtest._input.covariates import Covariates
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._primitives.family import Family
from mtest.statistics._base import Statistic


class NotEstimableError(ValueError):
    """The rows say nothing of any hypothesis."""


def held_out_effects(
    statistic: Statistic, classes: list[object] | None, fitted: Family, table: Table, design: Design
) -> Array:
    """Return the effects in the shape of the fitted ones, with NaN where there is no estimate.

    `classes` are the labels that the fit compared, if it compared any.
    """
    target = design.target
    if target is not None and target.censored and not target.labels["event"].any():
        raise NotEstimableError("y has no events.")
    if classes is not None:
        statistic, table, design = _in_usable_classes(statistic, classes, fitted, table, design)
    if design.covariates is not None and statistic._traits.moves_residuals:
        design = replace(design, covariates=_with_constants_as_factors(design.covariates))
    try:
        found = observe(statistic, *statistic._prepare(table, design))
    except ValueError as error:  # the same settings were accepted by the fit
        raise NotEstimableError(str(error)) from error
    return _lined_up(found, fitted)


def _in_usable_classes(
    statistic: Statistic, classes: list[object], fitted: Family, table: Table, design: Design
) -> tuple[Statistic, Table, Design]:
    """Keep the rows of the fitted classes that have two or more, in the fitted order."""
    assert design.target is not None
    found = design.target.labels.tolist()
    places = [find_class(classes, label) for label in found]
    codes = np.array([-1 if place is None else place for place in places])[design.target.codes]
    usable = np.bincount(codes[codes >= 0], minlength=len(classes)) > 1
    lacking = [label for label, present in zip(classes, usable, strict=True) if not present]
    if lacking and ("contrast" not in fitted.levels or usable.sum() < 2):
        raise NotEstimableError(f"y has fewer than two rows of the classes {listing(lacking)}.")
    weights = vars(statistic).get("contrasts")
    if lacking and isinstance(weights, pd.DataFrame):
        absent = np.array([find_class(lacking, label) is not None for label in weights.columns])
        weights = weights.loc[~(weights.loc[:, absent] != 0).any(axis=1), ~absent]
        statistic = clone(statistic).set_params(contrasts=weights)
    labels = np.array(classes) if design.target.numeric else np.fromiter(classes, dtype=object)
    design = replace(design, target=replace(design.target, codes=codes, labels=labels))
    if (kept := (codes >= 0) & usable[codes]).all() and not lacking:
        return statistic, table, design
    rows = np.flatnonzero(kept)
    return statistic, replace(table, values=table.values[rows], index=None), _narrowed(design, rows)


def _narrowed(design: Design, rows: Array) -> Design:
    def narrowed(target: Target | None) -> Target | None:
        if target is None:
            return None
        present, codes = np.unique(target.codes[rows], return_inverse=True)
        return replace(target, codes=codes, labels=target.labels[present])

    covariates = design.covariates
    return Design(
        len(rows),
        narrowed(design.target),
        covariates=covariates and Covariates(covariates.frame.iloc[rows].reset_index(drop=True)),
        weights=None if design.weights is None else design.weights[rows],
        subgroups=narrowed(design.subgroups),
    )


def _with_constants_as_factors(covariates: Covariates) -> Covariates:
    """Make factors of the constant numbers, which a regression would refuse."""
    frame = covariates.frame.copy()
    for position in np.flatnonzero(frame.nunique() < 2):
        frame.isetitem(position, frame.iloc[:, position].astype("category"))
    return Covariates(frame)


def _lined_up(found: Family, fitted: Family) -> Array:
    """Match contrasts and subgroups by name. Without subgroups, the whole stands for each."""
    effects, wanted = np.asarray(found.observed.effects), np.asarray(fitted.observed.effects)
    if len(found.outcomes) != len(fitted.outcomes):
        raise NotEstimableError(
            f"The statistic gives {len(found.outcomes)} estimates, not {len(fitted.outcomes)}."
        )
    shared = [level for level in found.levels[1:] if level in fitted.levels]

    def keys(family: Family) -> list[tuple]:
        parts = [family.levels.index(level) for level in shared]
        return [tuple(name[part] for part in parts) for name in family.names[: family.per_outcome]]

    known = {key: position for position, key in enumerate(keys(found))}
    positions = np.array([known.get(key, -1) for key in keys(fitted)])
    effects = effects.reshape(len(effects), -1, found.per_outcome)
    return np.where(positions >= 0, effects[..., positions], np.nan).reshape(wanted.shape)
