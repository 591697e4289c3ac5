"""Drawing a few columns at a time, for a caller that keeps only a part of the draws."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit
from mtest._diagnostics.sample import Sample
from mtest._engine.fill import run_plan
from mtest._engine.tiling import TileFiller
from mtest._engine.workers import Workers
from mtest.resampling._base import Resampler
from mtest.resampling._plan import DrawPlan, DrawRequest, RowPlan
from mtest.statistics._base import ColumnStatistic

Result = TypeVar("Result")


def reduce_draws(
    request: DrawRequest,
    resampler: Resampler,
    plan: DrawPlan,
    workers: Workers,
    reduce: Callable[[Array, Array], Result],
) -> tuple[CheckedFit, list[Result]]:
    """Return the fit without its draws, and ``reduce(statistics, draws)`` for runs of columns.

    The draws are those of `fill_cache`. Each column must have one hypothesis.
    """
    table, design, statistic = request.table, request.design, request.statistic

    def reduce_if_defined(statistics: Array, draws: Array) -> Result:
        # NaN is never as large as a statistic, so it would count for a rejection.
        if (np.isnan(draws.max(axis=0)) & ~np.isnan(statistics)).any():
            raise ValueError(
                f"Some resamples of {statistic!r} are NaN, so no decision can rest on them. Choose "
                "another statistic."
            )
        return reduce(statistics, draws)

    if not isinstance(statistic, ColumnStatistic) or not isinstance(plan, RowPlan):
        outcomes, observed, null = run_plan(request, plan, workers)
        parts = [reduce_if_defined(observed.statistics, null)]
    else:
        filler = TileFiller(statistic, plan, request.seed, request.dtype, workers)
        observed, parts = filler.run_and_reduce(table, reduce_if_defined)
        outcomes = table.names
    family = statistic._family(outcomes, observed, design)
    return CheckedFit(Sample(table, design), statistic, family, resampler._approach, plan), parts
