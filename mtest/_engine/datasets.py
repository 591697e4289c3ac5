"""The engine for users' functions, which need each resample written out as a data set."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from mtest._arithmetic.dataset import Dataset
from mtest._arithmetic.standardize import Standardizer
from mtest._common.typing import Array
from mtest._engine.failures import Failures
from mtest._engine.workers import Workers
from mtest._input.design import Design
from mtest._input.foreign import is_dask
from mtest._input.vectors import real_values
from mtest._primitives.draws import Guard, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._resources.parallel import slices
from mtest._resources.storage import allocate
from mtest.resampling._plan import DrawRequest, RowPlan, SamplerPlan
from mtest.statistics._base import ColumnStatistic, Statistic

_BATCH_ENTRIES = 2**21
_BATCHES_PER_WORKER = 8

Source = Callable[[Dataset, slice], Iterator[Dataset]]


def fill(
    request: DrawRequest, plan: RowPlan | SamplerPlan, workers: Workers
) -> tuple[Array, ObservedStatistics, Array]:
    """Evaluate the statistic on the data and, through joblib, on every resampled data set."""
    statistic, table = request.statistic, request.table
    entries = request.design.n_rows  # that one resample holds until it is evaluated
    if is_dask(table.values):
        raise ValueError("A sampler needs all columns at once, so X cannot be a Dask array.")
    source: Source
    if isinstance(plan, RowPlan):
        design, rule, count = plan.design, plan.rule, plan.n_resamples
        source = partial(_redrawn, plan)
    else:
        design, count = request.design, request.n_resamples
        rule = NullRule(request.studentize, guard=Guard.THIN)
        source, entries = partial(_sampled, plan, request.seed), entries * table.shape[1]
    data = Dataset.observed(table, design)
    standardizer = statistic._standardizer(table, data, design, rule)
    null = allocate((count, len(standardizer.names)), request.dtype)
    evaluate = delayed(partial(_evaluate, statistic, source, design, standardizer))
    failures = Failures()
    n_workers = effective_n_jobs(workers.n_jobs)
    # The most resamples that a batch has memory for.
    budget = min(_BATCH_ENTRIES, workers.working_memory // 64) // max(entries, null.shape[1])
    even_share = ceil(count / (_BATCHES_PER_WORKER * n_workers))
    batches = slices(count, min(even_share, budget))
    # Dask's backend cannot yield results as they come, so they are taken a round at a time.
    with Parallel(n_jobs=workers.n_jobs) as parallel, workers.progress(count) as report:
        for round_ in slices(len(batches), 2 * n_workers):
            results = parallel(evaluate(data, rows) for rows in batches[round_])
            for rows, (result, failed) in zip(batches[round_], results, strict=True):
                failures.extend(failed)
                if not failures.counts:
                    null[rows] = standardizer.convert(*result)
                report(rows.stop - rows.start)
            if failures.hopeless or any(failed.hopeless for _, failed in results):
                break
    if failures.counts:
        failures.report(count)
    observed = standardizer.finish(null, holds_observed=plan.properties.holds_observed)
    return standardizer.outcomes, observed, null


def _evaluate(
    statistic: Statistic,
    source: Source,
    design: Design,
    standardizer: Standardizer,
    data: Dataset,
    rows: slice,
) -> tuple[Array, Failures]:
    """Return the estimates stacked on their errors; or nothing, if a user's function failed."""
    count, failures, results = len(standardizer.names), Failures(), []
    if isinstance(statistic, ColumnStatistic):
        return statistic._on_datasets(source(data, rows), design, count), failures
    for dataset in source(data, rows):
        failures.n_tried += 1
        try:
            results.append(statistic._on_datasets([dataset], design, count))
        except MemoryError:  # the machine's failure, which going on would make worse
            raise
        except Exception as error:
            failures.add_error(error)
        else:
            if fault := standardizer.fault(*results[-1]):
                failures.add(fault)
        if failures.hopeless:
            break
    return np.empty(0) if failures.counts else np.concatenate(results, axis=1), failures


def _redrawn(plan: RowPlan, data: Dataset, resamples: slice) -> Iterator[Dataset]:
    return data.resamples(plan.draw(resamples), plan.design)


def _sampled(plan: SamplerPlan, seed: int, data: Dataset, resamples: slice) -> Iterator[Dataset]:
    for resample in range(resamples.start, resamples.stop):
        rng = np.random.default_rng([seed, resample])
        sample = real_values(plan.sampler(*data.arguments(), rng), "What the sampler returns")
        if sample.shape != data.X.shape:
            raise ValueError(f"sampler must return X's shape, {data.X.shape}; got {sample.shape}.")
        yield replace(data, X=sample)
