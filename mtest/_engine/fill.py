"""From a request and a resampler to a filled cache."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mtest._arithmetic.paired.many_means import has_many_pairs
from mtest._arithmetic.paired.table import PairTable
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit
from mtest._diagnostics.review import review
from mtest._diagnostics.sample import Sample
from mtest._engine import datasets
from mtest._engine.cache import Cache
from mtest._engine.fingerprint import recipe_of
from mtest._engine.many_pairs import run_many_pairs
from mtest._engine.observe import with_counts
from mtest._engine.tiling import TileFiller
from mtest._engine.workers import Workers
from mtest._input.design import Design
from mtest._input.foreign import is_dask
from mtest._input.limits import refuse_many_hypotheses
from mtest._primitives.draws import Guard, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._resources.pace import announcing_long_work
from mtest._resources.parallel import slices
from mtest._resources.storage import allocate
from mtest._safeguards.interface import with_marks
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Coupling
from mtest.resampling._base import Resampler
from mtest.resampling._plan import (
    DrawPlan,
    DrawProperties,
    DrawRequest,
    KnownPlan,
    RowPlan,
    SamplerPlan,
)
from mtest.statistics._base import has_tiles

Result = TypeVar("Result")

_PIECE = 2**20
_PROBES = 3


def fill_cache(request: DrawRequest, resampler: Resampler, workers: Workers) -> Cache:
    """Draw the cache. Warnings are stored in it and not given, so that a saved one keeps them."""
    with announcing_long_work(1):  # a plan may try out every contrast on some columns
        plan = _plan(request, resampler)
    _refuse_large_cache(request, plan)
    outcomes, observed, null = _run(request, plan, workers)
    if request.statistic._traits.mirrors_draws and plan.properties.centred:
        null[1::2] *= -1  # whole resamples, which keeps their dependence and every two-sided test
    fit = _described(request, resampler, plan, outcomes, observed, null)
    return Cache(review(fit), null, replace(plan.properties, approach=resampler._approach))


def reduce_draws(
    request: DrawRequest,
    resampler: Resampler,
    workers: Workers,
    reduce: Callable[[DrawProperties, Array, Array], Result],
    together: int,
) -> tuple[CheckedFit, list[Result]]:
    """Return the fit without its draws, and ``reduce(how, statistics, draws)`` of each tile.

    The draws are those of `fill_cache`. Each outcome must have one hypothesis, and no tile parts a
    run of so many outcomes as belong `together`.
    """
    table, statistic = request.table, request.statistic
    plan = _plan(request, resampler)

    def reduce_if_defined(statistics: Array, draws: Array) -> Result:
        # NaN is never as large as a statistic, so it would count for a rejection.
        if np.isnan(draws.max()) and np.isnan(draws[:, ~np.isnan(statistics)]).any():
            raise ValueError(
                f"Some resamples of {statistic!r} are NaN, so no decision can rest on them. Choose "
                "another statistic."
            )
        return reduce(plan.properties, statistics, draws)

    if not has_tiles(statistic) or not isinstance(plan, RowPlan):
        outcomes, observed, null = _run(request, plan, workers)
        parts = [reduce_if_defined(observed.statistics, null)]
    else:
        filler = TileFiller(statistic, plan, request.seed, request.dtype, workers)
        observed, parts = filler.run_and_reduce(table, reduce_if_defined, together)
        outcomes = table.names
    return _described(request, resampler, plan, outcomes, observed), parts


def _described(
    request: DrawRequest,
    resampler: Resampler,
    plan: DrawPlan,
    outcomes: Array,
    observed: ObservedStatistics,
    null: Array | None = None,
) -> CheckedFit:
    """Name the hypotheses, and gather what the checks look at."""
    statistic, design = request.statistic, request.design
    if isinstance(plan, RowPlan):
        tested = ~np.isnan(observed.statistics)
        observed = with_marks(observed, plan.safeguards, tested, of_pivots=plan.rule.own_variance)
    recipe = recipe_of("statistic", statistic) | recipe_of("resampler", resampler)
    observed = with_counts(observed, statistic, request.table, design)
    family = statistic._family(outcomes, observed, design)
    estimand = replace(family.estimand, studentized=request.studentize, recipe=recipe)
    sample, family = Sample(request.table, design), replace(family, estimand=estimand)
    return CheckedFit(sample, statistic, family, resampler._approach, plan, null, request.automatic)


def probe(request: DrawRequest, resampler: Resampler) -> tuple[Array, dict[str, Array], Array]:
    """Return what the data and the first few resamples give."""

    def run(trial: DrawRequest) -> tuple[Array, dict[str, Array], Array]:
        outcomes, observed, null = _run(trial, _plan(trial, resampler), Workers())
        return outcomes, observed.arrays(), null

    with suppress(Exception):
        return run(replace(request, n_resamples=min(request.n_resamples, _PROBES)))
    return run(request)  # which fails too, and counts the failures among all the resamples


def _refuse_large_cache(request: DrawRequest, plan: DrawPlan) -> None:
    """Refuse now what would run out of room after the statistics are worked out."""
    if not request.statistic._traits.in_tiles or is_dask(request.table.values):
        return
    count = request.table.shape[1] * request.design.per_outcome
    n_resamples = plan.n_resamples if isinstance(plan, RowPlan) else request.n_resamples
    refuse_many_hypotheses(count, n_resamples, request.dtype)


def _plan(request: DrawRequest, resampler: Resampler) -> DrawPlan:
    statistic, design = request.statistic, request.design
    if reason := statistic._refusal(resampler._action, design):
        raise ValueError(f"{statistic!r} does not work with {resampler!r}: {reason}.")
    statistic._needs_rows(design, resampler._fewest_rows)
    if not isinstance(plan := resampler._plan(request), RowPlan):
        return plan
    rule = replace(plan.rule, studentize=request.studentize, action=resampler._action)
    if rule.guard is Guard.THIN and not rule.studentize:
        rule = replace(rule, guard=Guard.SKEWED)
    return replace(plan, rule=replace(rule, couples_thin=_couples_thin(request, plan.design, rule)))


def _couples_thin(request: DrawRequest, design: Design, rule: NullRule) -> bool:
    """Whether the draws that stand in for thin columns must follow the others' resamples."""
    table, statistic = request.table, request.statistic
    if rule.guard not in (Guard.THIN, Guard.SKEWED) or not has_tiles(statistic):
        return False
    # Buckets are newer than the coupling, so there no seed needs it left off.
    if statistic._traits.always_couples or design.buckets is not None:
        return True

    def observe(columns: Array) -> ObservedStatistics:
        block = table.columns(columns)
        return statistic._hypotheses(block, design.for_columns(columns), rule).observed

    return guarded(Coupling(table, design, observe)).couples


def _run(
    request: DrawRequest, plan: DrawPlan, workers: Workers
) -> tuple[Array, ObservedStatistics, Array]:
    """Return the outcomes' names, the statistics and the null statistics."""
    table, statistic = request.table, request.statistic
    if isinstance(plan, KnownPlan):
        null = allocate((request.n_resamples, table.shape[1]), request.dtype)
        with workers.progress(len(null)) as report:
            for rows in slices(len(null), _PIECE // table.shape[1]):
                null[rows] = plan.draw(rows)
                report(rows.stop - rows.start)
        return table.names, plan.observed, null
    if isinstance(plan, SamplerPlan) or not has_tiles(statistic):
        return datasets.fill(request, plan, workers)
    filler = TileFiller(statistic, plan, request.seed, request.dtype, workers)
    if is_dask(table.values):
        from mtest._engine.dask_blocks import run_on_blocks  # Dask is optional

        return table.names, *run_on_blocks(filler, table)
    if (
        isinstance(table, PairTable)
        and statistic._traits.is_mean
        and plan.design.buckets is None
        and has_many_pairs(table, plan.design, plan.rule)
    ):
        return table.names, *run_many_pairs(filler, table)
    return table.names, *filler.run(table)
