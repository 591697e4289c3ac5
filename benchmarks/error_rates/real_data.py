"""Measure the rule for thin columns on hard cases, and ranks on single-cell data."""

import argparse
import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm

from benchmarks.common import markdown, progress, publish, simulate
from benchmarks.speed.peers import pbmc, scanpy_wilcoxon
from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.statistics import MeanDifference, Ranks

RUNS = 1000


def events(rng, sizes, rates, s=1):
    y = np.repeat([0, 1], sizes)
    return rng.random((len(y), s)) < np.take(rates, y)[:, None], y


def among_normal_columns(rng):
    X, y = events(rng, (500, 20), (0.03, 0.03))
    return np.hstack([rng.standard_normal((len(y), 9)), X]), y


def amounts(rng):
    X, y = events(rng, (950, 50), (0.03, 0.03))
    return X * rng.lognormal(size=X.shape), y


def rand_outcomes():
    data = sm.datasets.randhie.load_pandas().data
    return np.column_stack([data.hlthp, data.mdvis > 15, data.mdvis > 25, data.disea > 35])


def rand_split(outcomes, rng):
    return rng.choice(outcomes, 1000, replace=False), np.arange(1000) < 50


NULL = {
    "one binary outcome, 3% events, 500 v 20 rows": lambda rng: events(rng, (500, 20), [0.03] * 2),
    "nine normal outcomes and that one": among_normal_columns,
    "3% of rows spend a lognormal amount, 950 v 50": amounts,
    "1,000 binary outcomes, 50% events, 6 v 6": lambda rng: events(rng, (6, 6), [0.5] * 2, 1000),
    "four rare outcomes of the RAND Health Insurance Experiment, random 950 v 50": partial(
        rand_split, rand_outcomes()
    ),
}
FALSE = {
    "8% v 1% events, 100 v 2,000 rows, 4 outcomes": lambda rng: events(
        rng, (2000, 100), (0.01, 0.08), 4
    ),
    "12% v 1.5% events, 50 v 450 rows, 1 outcome": lambda rng: events(
        rng, (450, 50), (0.015, 0.12)
    ),
}


def one_case(name, rng):
    X, y = (NULL | FALSE)[name](rng)
    if not np.ptp(X.astype(float), axis=0).any():
        return 0, 0
    fits = [
        StepDown(statistic=statistic, n_resamples=199, random_state=rng).fit(X, y)
        for statistic in ("auto", "ranks")
    ]
    return [(np.any if name in NULL else np.mean)(fit.decision_.rejected) for fit in fits]


def cases():
    names = [*NULL, *FALSE]
    rows = [
        (name, "FWER" if name in NULL else "power", *(f"{own:.1%}" for own in runs.mean(axis=0)))
        for name, runs in zip(names, simulate(one_case, names, RUNS), strict=True)
    ]
    table = markdown(["Case", "Measure", "Default", "Ranks"], rows)
    return f"{table}\n\nEach row is {RUNS:,} runs, with 199 resamples and a nominal 5%."


def shuffled_labels(_, rng):
    cells = pbmc()
    labels = rng.permutation(cells.obs["bulk_labels"].to_numpy())
    test = StepDown(statistic=Ranks(contrasts="rest"), n_resamples=199, random_state=rng)
    pvalues = scanpy_wilcoxon(cells, labels)
    return (
        test.fit(cells, labels).decision_.rejected.any(),
        pvalues.min() * cells.n_vars <= 0.05,
        pvalues.min() * pvalues.size <= 0.05,
    )


def raised_markers(statistic, cells, labels):
    """Count the one-sided rejections: by default, with balance, and by Holm's procedure."""
    test = StepDown(statistic=statistic, alternative="greater", random_state=0).fit(cells, labels)
    holm = GeneralizedHolm(alternative="greater").fit(test.resamples_)
    plain = test.decision_
    return [
        own.n_rejected for own in (plain, test.set_params(balance=True).decision_, holm.decision_)
    ]


def markers():
    cells = pbmc()
    counts = [
        (
            f"`{own.__name__}`",
            *raised_markers(own(contrasts="rest"), cells, cells.obs["bulk_labels"]),
        )
        for own in progress((Ranks, MeanDifference), "Markers")
    ]
    return markdown(["Raised markers, in one family", "Default", "`balance=True`", "Holm"], counts)


def shuffles(runs=400):
    rates = simulate(shuffled_labels, [None], runs)[0].mean(axis=0)
    methods = [
        "mtest, one family, 199 resamples",
        "scanpy's Wilcoxon, Bonferroni within each type (its `corr_method`)",
        "scanpy's Wilcoxon, Bonferroni over all types and genes",
    ]
    return (
        markdown(
            [f"On {runs} shuffles of the labels", "FWER"],
            [(method, f"{rate:.1%}") for method, rate in zip(methods, rates, strict=True)],
        )
        + "\n\nscanpy runs with its default of no correction for ties."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the docs")
    write = parser.parse_args().write
    warnings.simplefilter("ignore", MTestWarning)
    publish("ranks.md", "markers", markers(), write)
    publish("ranks.md", "shuffles", shuffles(), write)
    publish("thin-columns.md", "cases", cases(), write)


if __name__ == "__main__":
    main()
