"""The engine for users' functions, which need each resample written out as a data set."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from mtest._input.design import Design
from mtest._input.table import Table, is_dask
from mtest._input.vectors import one_each, real_values
from mtest._parallel import slices
from mtest._storage import allocate
from mtest._typing import Array
from mtest.resampling._engine import observe_columns
from mtest.resampling._plan import Outcome, Plan, Scheme, Study
from mtest.resampling._standardize import Standardizer, doubts_about
from mtest.resampling._workers import Workers
from mtest.statistics._base import ColumnStatistic, Statistic
from mtest.statistics._columns import varies
from mtest.statistics._dataset import Dataset
from mtest.statistics._draws import NullRule
from mtest.statistics._function import FunctionStatistic

_BATCH_ENTRIES = 2**21
_BATCHES_PER_WORKER = 8

#: From the data and a stretch of resamples to their estimates, stacked on their standard errors.
Evaluation = Callable[[Dataset, slice], Array]


def observe_function(
    statistic: FunctionStatistic, table: Table, design: Design, rule: NullRule
) -> Standardizer:
    """Call a `FunctionStatistic` on the data alone."""
    returned, (estimates, *errors) = statistic._evaluate(Dataset.observed(table, design))
    names = statistic._hypothesis_names(returned, table)
    if names is table.names:
        # On a constant column a function can return rounding noise over rounding noise.
        estimates[~table.reduce_columns(varies)] = np.nan
    return Standardizer(
        names,
        estimates,
        errors[0] if errors else None,
        one_each(statistic.null, "null", names),
        rule,
        (statistic._rate_at(design.n_rows), statistic._rate_at(design.n_rows * rule.fraction)),
    )


def resample_function(study: Study, plan: Plan, workers: Workers) -> Outcome:
    """Call a `FunctionStatistic` on the data and on every planned resample."""
    statistic = study.statistic
    assert isinstance(statistic, FunctionStatistic)
    study = replace(study, design=plan.design, n_resamples=plan.n_resamples)
    rule = replace(plan.rule, studentize=study.studentize)
    standardizer = observe_function(statistic, study.table, plan.design, rule)
    evaluate = partial(_evaluate_planned, statistic, plan, len(standardizer.names))
    null = _collect(evaluate, standardizer, study, study.design.n_rows, workers)
    observed = standardizer.finish(null, holds_observed=plan.scheme.holds_observed)
    return Outcome(observed, null, standardizer.names, plan.scheme)


def _evaluate_planned(
    statistic: FunctionStatistic, plan: Plan, count: int, data: Dataset, resamples: slice
) -> Array:
    datasets = data.resamples(plan.draw(resamples), plan.design)
    return np.stack([statistic._evaluate(dataset, count)[1] for dataset in datasets], axis=1)


def resample_with_sampler(study: Study, sampler: Callable[..., Any], workers: Workers) -> Outcome:
    """Evaluate any statistic on the data and on what the sampler draws."""
    statistic, table, design = study.statistic, study.table, study.design
    if is_dask(table.values):
        raise ValueError("A sampler needs all columns at once, so X cannot be a Dask array.")
    rule, observed = NullRule(studentize=study.studentize), None
    if isinstance(statistic, FunctionStatistic):
        standardizer = observe_function(statistic, table, design, rule)
    else:
        assert isinstance(statistic, ColumnStatistic)
        observed = observe_columns(statistic, table, design, study.studentize)
        estimates = np.where(np.isnan(observed.statistics), np.nan, np.asarray(observed.estimates))
        rates = (np.sqrt(design.n_rows),) * 2
        standardizer = Standardizer(table.names, estimates, observed.errors, 0.0, rule, rates)
    names = standardizer.names
    evaluate = _Sampling(sampler, statistic, design, names, study.seed)
    null = _collect(evaluate, standardizer, study, table.shape[0] * table.shape[1], workers)
    observed = observed or standardizer.finish(null)
    advice = "The sampler must draw from the fitted model, not from the null one."
    scheme = Scheme("parametric bootstrap", "the sampler's model is right")
    return Outcome(observed, null, names, scheme, doubts_about(null, observed, names, advice))


@dataclass(frozen=True)
class _Sampling:
    sampler: Callable[..., Any]
    statistic: Statistic
    design: Design
    names: Array
    seed: int

    def __call__(self, data: Dataset, resamples: slice) -> Array:
        statistic, count = self.statistic, len(self.names)
        samples = [self._sample(data, own) for own in range(resamples.start, resamples.stop)]
        if isinstance(statistic, FunctionStatistic):
            return np.stack([statistic._evaluate(replace(data, X=X), count)[1] for X in samples], 1)
        assert isinstance(statistic, ColumnStatistic)
        # Side by side, the data sets are just more columns.
        block = np.hstack(samples, dtype=float)
        with np.errstate(all="ignore"):
            found = statistic._tile(block, np.zeros(block.shape[1]), self.design, NullRule())
        estimates, errors = found.observed.estimates, np.asarray(found.observed.errors)
        return np.array([estimates, np.nan_to_num(errors)]).reshape(2, len(samples), count)

    def _sample(self, data: Dataset, resample: int) -> Array:
        rng = np.random.default_rng([self.seed, resample])
        sample = real_values(self.sampler(*data.arguments(), rng), "What the sampler returns")
        if sample.shape != data.X.shape:
            raise ValueError(f"sampler must return X's shape, {data.X.shape}; got {sample.shape}.")
        return sample


def _collect(
    evaluate: Evaluation, standardizer: Standardizer, study: Study, entries: int, workers: Workers
) -> Array:
    """Fill the cache through joblib; one resample takes `entries` numbers to hold."""
    null = allocate((study.n_resamples, len(standardizer.names)), study.dtype)
    fair_share = -(-study.n_resamples // (_BATCHES_PER_WORKER * effective_n_jobs(workers.n_jobs)))
    budget = min(_BATCH_ENTRIES, workers.working_memory // 64)
    batches = slices(study.n_resamples, min(fair_share, budget // max(entries, null.shape[1])))
    data = Dataset.observed(study.table, study.design)
    # Dask's backend cannot yield results as they come, so they are taken a round at a time.
    with Parallel(n_jobs=workers.n_jobs) as parallel, workers.progress(len(null)) as report:
        for round_ in slices(len(batches), 2 * effective_n_jobs(workers.n_jobs)):
            results = parallel(delayed(evaluate)(data, rows) for rows in batches[round_])
            for rows, result in zip(batches[round_], results, strict=True):
                null[rows] = standardizer.convert(*result)
                report(rows.stop - rows.start)
    return null
