"""Error rates, coverage, power and time of `Ratio` with covariates, beside tea-tasting."""

import argparse
import time
import warnings
from functools import partial
from importlib.util import find_spec
from itertools import combinations_with_replacement

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import hardware, markdown, progress, publish, simulate
from benchmarks.error_rates.cuped_cases import (
    COVERED,
    FEW_CHANGES,
    HIGHEST,
    NULLS,
    POWERED,
    long_experiment,
)
from mtest import GeneralizedHolm, MTestWarning, StepDown, decide_pvalues
from mtest.resampling import Bootstrap
from mtest.statistics import Ratio

N_RESAMPLES = 199


def fitted(kind, study, adjust=True, **options):
    """Return a fitted procedure, and whether it warned."""
    own = study.own_covariates if adjust else None
    statistic = Ratio(study.ratios, own_covariates=own, **study.settings)
    covariates = study.covariates if adjust else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        options |= {"k": study.k, "alternative": study.alternative, "nan_policy": "omit"}
        test = kind(statistic=statistic, **options)
        test.fit(study.X, study.y, covariates=covariates, **study.design)
    return test, bool(caught)


def step_down(study, rng, **options):
    options |= {"resampler": study.resampler, "n_resamples": N_RESAMPLES, "random_state": rng}
    return fitted(StepDown, study, **options)


def tea_tasting(study):
    """Return tea-tasting's result for each outcome, or None if it has no such analysis."""
    one_each = len(study.own_covariates or ()) == len(study.ratios)
    if not find_spec("tea_tasting") or not one_each or study.design.keys() - {"groups"}:
        return None
    data = study.X.join(study.covariates).assign(one=1.0, arm=study.y)
    if study.settings.keys() - {"relative"} or data.isna().any(axis=None):
        return None
    from tea_tasting import RatioOfMeans
    from tea_tasting.aggr import Aggregates

    if "groups" in study.design:  # it takes a row for each cluster
        data = data.groupby([study.design["groups"], "arm"]).sum().reset_index("arm")
    arms, names = [], data.columns.tolist()
    for rows in (data.to_numpy(float)[data["arm"].to_numpy() == own] for own in (0, 1)):
        cov, pairs = np.cov(rows.T), combinations_with_replacement(range(len(names)), 2)
        means, variances = (
            dict(zip(names, own, strict=True)) for own in (rows.mean(0), cov.diagonal())
        )
        crossed = {tuple(sorted((names[i], names[j]))): cov[i, j] for i, j in pairs}
        arms.append(Aggregates(len(rows), means, variances, crossed))
    results = []
    for name, (top, bottom) in study.ratios.items():
        own = study.own_covariates[name]
        before, per = own if isinstance(own, tuple) else (own, "one")
        metric = RatioOfMeans(top, bottom or "one", before, per, alternative=study.alternative)
        results.append(metric.analyze_aggregates(*arms))
    return results


def peer_rejections(study):
    if (results := tea_tasting(study)) is None:
        return None
    pvalues = np.nan_to_num([own.pvalue for own in results], nan=1.0)
    return decide_pvalues(pvalues, k=study.k).rejected


def false_rejections(draw, rng):
    study, found = draw(rng), []
    for test, warned in (step_down(study, rng), fitted(GeneralizedHolm, study)):
        wrong = test.decision_.n_rejected >= study.k
        found += [wrong, wrong and not warned]
    peer = peer_rejections(study)
    return [*found, np.nan if peer is None else peer.sum() >= study.k]


def at_two_levels(draw, rng):
    study = draw(rng)
    pvalue = step_down(study, rng)[0].decision_.adjusted_pvalues[0]
    results = tea_tasting(study)
    peer = np.nan if results is None else results[0].pvalue
    return [np.nan if np.isnan(p) else p <= alpha for alpha in (0.05, 0.01) for p in (pvalue, peer)]


def covers(draw, rng):
    study = draw(rng)
    ends = step_down(study, rng)[0].confidence_intervals().iloc[0]
    found = [ends["lower"] <= study.lift <= ends["upper"]]
    if (results := tea_tasting(study)) is None:
        return [*found, np.nan]
    own = results[0]
    return [*found, own.rel_effect_size_ci_lower <= study.lift <= own.rel_effect_size_ci_upper]


def power(draw, rng):
    study = draw(rng)
    found = [
        step_down(study, rng, adjust=own)[0].decision_.rejected.mean() for own in (True, False)
    ]
    peer = peer_rejections(study)
    return [*found, np.nan if peer is None else peer.mean()]


def rates(function, cases, header, arguments, more=1):
    count = more * arguments.runs
    cases = {name: own for name, own in cases.items() if arguments.only in name}
    with np.errstate(all="ignore"):
        results = simulate(function, list(cases.values()), count, arguments.jobs)
    rows = [
        [name, *("" if np.isnan(own) else f"{100 * own:.1f}" for own in runs.mean(axis=0))]
        for name, runs in zip(cases, results, strict=True)
    ]
    return markdown([f"Percent of {count:,} experiments", *header], rows)


def processor_seconds(function):
    start = time.process_time()
    with threadpool_limits(1):
        function()
    return time.process_time() - start


def times():
    study = long_experiment(np.random.default_rng(0))
    buckets = {"resampler": Bootstrap(buckets=1000), "random_state": 0}
    fits = {
        "`GeneralizedHolm`": partial(fitted, GeneralizedHolm, study),
        "`StepDown` with 1,000 buckets": partial(fitted, StepDown, study, **buckets),
    }

    def best(fit, adjust):
        return f"{min(processor_seconds(partial(fit, adjust=adjust)) for _ in range(3)):.1f}"

    rows = [
        (name, best(fit, False), best(fit, True)) for name, fit in progress(fits.items(), "Fits")
    ]
    header = ["1,000,000 rows, 20 metrics", "not adjusted", "a covariate for each metric"]
    return f"{markdown(header, rows)}\n\nOn {hardware()}."


def main():
    beside = ["`StepDown`", "not adjusted", "tea-tasting"]
    errors = ["`StepDown`", "unwarned", "`GeneralizedHolm`", "unwarned"]
    levels = ["`StepDown` at 5%", "tea-tasting", "`StepDown` at 1%", "tea-tasting"]
    tables = {
        "errors": partial(rates, false_rejections, NULLS, [*errors, "tea-tasting"]),
        "highest": partial(rates, false_rejections, HIGHEST, [*errors, "tea-tasting"], more=3),
        "changes": partial(rates, at_two_levels, FEW_CHANGES, levels, more=2),
        "coverage": partial(rates, covers, COVERED, ["`StepDown`", "tea-tasting"]),
        "power": partial(rates, power, POWERED, beside),
        "time": lambda _: times(),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the cases with this in their names")
    parser.add_argument("--write", action="store_true", help="update the docs")
    arguments = parser.parse_args()
    for name in arguments.tables:
        publish("cuped.md", name, tables[name](arguments), arguments.write)


if __name__ == "__main__":
    main()
