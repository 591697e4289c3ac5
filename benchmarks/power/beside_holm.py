"""The default beside Holm's correction on real tables: discoveries, and false rejections.

A placebo study draws 100 rows from a table, with replacement, and deals out a y at random: classes
of 70 and 30, classes of 20, 30 and 50, or the first column shuffled. With doubled spread, the
smallest class is stretched about the table's means. Columns that are mostly one value are left as
they are, since stretching would move that value.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel
from benchmarks.power.real_tables import KINDS, studies
from mtest import GeneralizedHolm, MTestWarning, StepDown

STATISTICS = dict(zip(KINDS, ["mean_difference", "anova", "correlation"], strict=True))
RATES = {"k=1": {"k": 1}, "k=3": {"k": 3}, "gamma=0.1": {"gamma": 0.1}}
CLASSES = {
    "two classes": np.repeat([0, 1], [30, 70]),
    "several classes": np.repeat([0, 1, 2], [20, 30, 50]),
}
HERE = Path(__file__).parent


def rejections(kind, X, y, seed, n_resamples):
    """Return how many hypotheses each method rejects, at each error rate."""
    with warnings.catch_warnings(action="ignore", category=MTestWarning):
        default = StepDown(statistic=STATISTICS[kind], n_resamples=n_resamples, random_state=seed)
        drawn = default.fit(X, y).resamples_
        methods = {
            "default": default,
            "balance=False": StepDown(balance=False).fit(drawn),
            "Holm": GeneralizedHolm().fit(drawn),
        }
        rows = []
        for name, rate in RATES.items():
            row = {method: test.decide(**rate).n_rejected for method, test in methods.items()}
            steps_in = "balance" in set(default.decision_.safeguards["safeguard"])
            rows.append({"y": kind, "rate": name} | row | {"balanced": steps_in})
    return rows


def placebo(kind, spread, table, seed):
    rng = np.random.default_rng(seed)
    X = table[rng.integers(len(table), size=100)]
    if kind in CLASSES:
        y, means = CLASSES[kind], table.mean(axis=0)
        commonest = np.array([np.unique(own, return_counts=True)[1].max() for own in table.T])
        stretched = np.outer(y == 0, commonest < len(table) / 2) & (spread != 1)
        X = np.where(stretched, means + spread * (X - means), X)
    else:
        X, y = X[:, 1:], rng.permutation(X[:, 0])
    if np.ptp(y) == 0:
        return []
    return [row | {"spread": spread} for row in rejections(kind, X, y, seed, n_resamples=499)]


def discoveries(n_jobs):
    calls = [(kind, X, y, 0) for kind in KINDS for X, y in studies(kind).values()]
    found = in_parallel(partial(rejections, n_resamples=999), calls, "Tables", n_jobs)
    by_study = pd.DataFrame([row for rows in found for row in rows])
    return by_study.assign(tables=1).groupby(["y", "rate"], sort=False).sum()


def false_rejections(runs, n_jobs):
    designs = [(kind, spread) for kind in KINDS for spread in ((1, 2) if kind in CLASSES else (1,))]
    tables = [X for X, _ in studies("two classes").values()] * runs
    calls = [(*design, table, seed) for design in designs for seed, table in enumerate(tables)]
    found = in_parallel(placebo, calls, "Placebo studies", n_jobs)
    counts = pd.DataFrame([row for rows in found for row in rows]).set_index(
        ["y", "spread", "rate"]
    )
    balanced = counts.pop("balanced")
    # With no effect at all, any rejection takes the share of false ones above gamma.
    too_many = np.where(counts.index.get_level_values("rate") == "k=3", 3, 1)
    errs = (
        counts.ge(too_many, axis=0).assign(balanced=balanced).groupby(level=[0, 1, 2], sort=False)
    )
    return (100 * errs.mean()).round(1).assign(runs=errs.size())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="placebo studies from each table")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    tables = {
        "real_discoveries.csv": discoveries(options.jobs),
        "real_placebos.csv": false_rejections(options.runs, options.jobs),
    }
    for name, table in tables.items():
        print(table.to_string(), end="\n\n")
        if options.write:
            table.to_csv(HERE / name)


if __name__ == "__main__":
    main()
