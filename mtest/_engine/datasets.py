"""The engine for users' functions, which need each resample written out as a data set."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import ceil
from typing import cast

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from mtest._arithmetic.dataset import Dataset
from mtest._arithmetic.paired.table import PairTable
from mtest._arithmetic.standardize import Standardizer
from mtest._common.typing import Array
from mtest._engine.failures import Failures
from mtest._engine.observe import observe
from mtest._engine.workers import Workers
from mtest._input.design import Design
from mtest._input.foreign import is_dask
from mtest._input.table import Table
from mtest._input.vectors import real_values
from mtest._primitives.draws import Guard, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._resources.parallel import slices
from mtest._resources.storage import allocate
from mtest.resampling._plan import DrawRequest, RowPlan, SamplerPlan
from mtest.statistics._base import ColumnStatistic, has_tiles
from mtest.statistics._function import FunctionStatistic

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
    on_batch: Callable[[Iterator[Dataset]], tuple[Array, Failures]]
    if has_tiles(statistic):
        standardizer = Standardizer.around(observe(statistic, table, design, rule), design, rule)
        on_batch = partial(_as_more_columns, statistic, design, type(table))
    else:
        function = cast(FunctionStatistic, statistic)
        standardizer = function._standardizer(table, data, design, rule)
        on_batch = partial(_call_function, function, design, standardizer)
    null = allocate((count, len(standardizer.names)), request.dtype)
    evaluate = delayed(partial(_evaluate, on_batch, source))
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
    on_batch: Callable[[Iterator[Dataset]], tuple[Array, Failures]],
    source: Source,
    data: Dataset,
    rows: slice,
) -> tuple[Array, Failures]:
    """Return the estimates stacked on any errors, as (2 or 1, data sets, hypotheses)."""
    return on_batch(source(data, rows))


def _as_more_columns(
    statistic: ColumnStatistic, design: Design, kind: type[Table], datasets: Iterator[Dataset]
) -> tuple[Array, Failures]:
    """Evaluate a sampler's data sets side by side, in one tile."""
    samples = [dataset.X for dataset in datasets]
    if (pairs := design.pairs) is not None:
        assert issubclass(kind, PairTable)
        samples = [kind.of(Table(X, pairs.items), pairs).columns(slice(None)) for X in samples]
    block = np.concatenate(samples, axis=-1, dtype=float)
    repeated_design = design.for_columns(np.arange(block.shape[-1]) % samples[0].shape[-1])
    with np.errstate(all="ignore"):
        observed = statistic._hypotheses(block, repeated_design, NullRule()).observed
    errors = np.nan_to_num(np.asarray(observed.errors))
    return np.array([observed.estimates, errors]).reshape(2, len(samples), -1), Failures()


def _call_function(
    statistic: FunctionStatistic,
    design: Design,
    standardizer: Standardizer,
    datasets: Iterator[Dataset],
) -> tuple[Array, Failures]:
    """Evaluate a user's function on each data set. If it fails on any, there are no results."""
    count, failures, results = len(standardizer.names), Failures(), []
    for dataset in datasets:
        failures.n_tried += 1
        try:
            results.append(statistic._on_dataset(dataset, design, count)[:, None])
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
