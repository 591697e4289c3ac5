"""From estimates with influences, and the arguments of `fit`, to what the engine resamples.

There are m estimates, s hypotheses with the weights W (m, s), and G units. The estimates' corrected
influences U (G, m) give the hypotheses' influences u = U W, and each standard error is the length
of a column. In strata, the draws have the error

    sqrt(sum_g n_g / (n_g - 1) (u_g - the mean u of g's stratum)^2),

where n_g counts the units in g's stratum. `as_means` says how the engine sees u.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._estimates.as_means import InfluenceMeans, Known, UnitColumns, UnitTable
from mtest._estimates.biases import on_biases
from mtest._estimates.contents import Contents, RowErrors
from mtest._estimates.influences import UnitInfluences
from mtest._estimates.omissions import omissions
from mtest._estimates.short_tail import limits_of
from mtest._estimates.soundness import FEW_EVENTS
from mtest._estimates.study import read_study
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.family import ObservedStatistics
from mtest._resources.parallel import slices
from mtest._safeguards import few_model_events
from mtest._safeguards.interface import with_marks

_PIECE = 2**20
#: With fewer effective units than this, one of them is a whole side of the comparison.
_LONE = 1.5
#: With fewer than this, influences that come without their model reject too often.
_CONCENTRATED = 40
#: From this ratio of the corrected error to the plain one, leverage costs much power.
_INFLATED, _ENOUGH_UNITS = 1.4, 5


def as_problem(
    contents: Contents, errors: RowErrors, groups: TableLike, strata: TableLike, *, in_blocks: bool
) -> tuple[Table, Design, InfluenceMeans]:
    """Return a table with a row for each unit, its design, and the statistic to take of it."""
    study, hypotheses = read_study(errors, groups, strata, in_blocks), contents.hypotheses
    rows = study.rows
    with np.errstate(all="ignore"):
        parts = [model.by_unit(rows) for model in errors.models]
        limits, guarded = limits_of(contents, errors, rows)
    # Put the models side by side, field by field.
    units = UnitInfluences(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
    totals = np.nan_to_num(units.totals, posinf=0, neginf=0)
    estimate_errors = np.linalg.norm(totals, axis=0)
    unit_variances = np.nan_to_num(units.shares) * estimate_errors**2
    columns = UnitColumns(totals[study.order], unit_variances[study.order], hypotheses.weights)
    unit_strata = None if rows.strata is None else rows.strata[rows.first_rows]
    tested_errors, design_errors = _errors(columns, unit_strata)
    faults = _resting_on_one_unit(units, rows) | contents.faults
    tested, cautions = omissions(contents, faults, estimate_errors, tested_errors)
    cautions += (*contents.cautions, *_on_leverage(contents, units, estimate_errors, faults))
    cautions += on_biases(contents, errors, rows, estimate_errors, list(faults))
    if not errors.from_models:
        cautions += _on_concentration(contents, units, rows)

    values = contents.tested_values
    faulty = np.isin(np.arange(len(estimate_errors)), list(contents.faults))
    meaningless = hypotheses.involve(faulty)
    observed = ObservedStatistics(
        values,
        estimates=np.where(meaningless, np.nan, values),
        n_rows=_count_rows(errors, hypotheses.weights),
        effective_units=_least(np.nan_to_num(units.effective_units), hypotheses.weights),
        design_errors=None if unit_strata is None else np.where(tested, design_errors, np.nan),
    )
    few_events = [contents.faults.get(position) == FEW_EVENTS for position in range(len(faulty))]
    left_out = hypotheses.involve(np.array(few_events))
    observed = with_marks(observed, [few_model_events.SAFEGUARD.name], left_out)
    observed = with_marks(observed, study.acted, tested)
    family = replace(hypotheses.family(observed), cautions=cautions)
    statistic = InfluenceMeans(Known(family, limits, errors.linear, guarded))

    # Empty the columns of the hypotheses that are left out.
    weights = sparse.csc_array(hypotheses.weights @ sparse.diags(1.0 * tested))
    weights.eliminate_zeros()
    table = UnitTable(replace(columns, weights=weights), hypotheses.names)
    clusters = None if rows.groups is None else np.arange(rows.n_units)
    nulls = np.where(tested, -contents.effects, 0.0)
    design = replace(rows, n_rows=rows.n_units, groups=clusters, strata=unit_strata, nulls=nulls)
    return table, design, statistic


def _errors(columns: UnitColumns, strata: Array | None) -> Array:
    """Return each hypothesis' standard error, and the one that allows for the strata."""
    n_units, n_hypotheses = columns.shape
    errors, cells = np.zeros((2, n_hypotheses)), Design(n_units, groups=strata)
    for which in slices(n_hypotheses, _PIECE // n_units):
        influences = columns.influences(which)
        errors[0, which] = np.linalg.norm(influences, axis=0)
        if strata is not None:
            sizes = np.bincount(strata)[:, None]
            within = influences - (cells.unit_totals(influences) / sizes)[strata]
            errors[1, which] = np.sqrt(((sizes / (sizes - 1).clip(1))[strata] * within**2).sum(0))
    return errors


def _least(by_estimate: Array, weights: sparse.csc_array) -> Array:
    """Return the least value among the estimates that each hypothesis involves."""
    # `indices` lists the estimates of each hypothesis in turn, and `indptr` where each list starts.
    return np.minimum.reduceat(by_estimate[weights.indices], weights.indptr[:-1])


def _count_rows(errors: RowErrors, weights: sparse.csc_array) -> Array:
    """Count the rows that any of a hypothesis' estimates uses."""
    widths = [model.values.shape[1] for model in errors.models]
    model_of = np.repeat(np.arange(len(widths)), widths)
    counts: dict[frozenset[int], int] = {}
    by_hypothesis = np.split(model_of[weights.indices], weights.indptr[1:-1])
    involved = [frozenset(models) for models in by_hypothesis]
    for models in set(involved):
        used = np.zeros(len(errors.rows), dtype=bool)
        for model in models:
            used[errors.models[model].rows] = True
        counts[models] = int(used.sum())
    return np.array([counts[models] for models in involved])


def _resting_on_one_unit(units: UnitInfluences, rows: Design) -> dict[int, str]:
    unit = "row" if rows.groups is None else "cluster"
    reason = (
        f"Such an estimate rests on a single {unit}, as when only one is treated. An effect cannot "
        f"then be told from a difference between {rows.unit_name}, and a robust standard error is "
        "far too small. Merge that group with another, or get more data."
    )
    return dict.fromkeys(np.flatnonzero(units.effective_units < _LONE).tolist(), reason)


def _on_concentration(contents: Contents, units: UnitInfluences, rows: Design) -> tuple[str, ...]:
    """Warn of a small arm, if there is no model to show the resamples where it is."""
    few = units.effective_units < min(_CONCENTRATED, rows.n_units / 3)
    if not few.any():
        return ()
    return (
        f"A few {rows.unit_name} carry the influences on {listing(contents.names[few])}: the "
        f"{rows.n_units:,} are worth as few as {units.effective_units[few].min():.0f}. That "
        "happens with a small arm, rare events or extreme values, and the test can then reject far "
        "too often. Use Estimates.from_models or StepDown().fit(outcomes, treatment), which allow "
        "for it. If neither can fit your model, treat any rejection with care.",
    )


def _on_leverage(
    contents: Contents, units: UnitInfluences, errors: Array, faults: dict[int, str]
) -> tuple[str, ...]:
    inflated = (errors > _INFLATED * units.plain_errors) & (units.effective_units >= _ENOUGH_UNITS)
    inflated[list(faults)] = False
    if not inflated.any():
        return ()
    most = (errors[inflated] / units.plain_errors[inflated]).max()
    return (
        f"The standard errors of {listing(contents.names[inflated])} were raised by a factor of up "
        f"to {most:.1f}, since the model has many coefficients for its data. That is cautious, and "
        "can hide effects. If it has an effect for each person, pair or small block, pass those as "
        "groups. Otherwise use fewer covariates.",
    )
