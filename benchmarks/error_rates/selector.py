"""False selections of SelectStepDown on real tables, for each kind of y, and write selector.csv.

Each run takes one of the listed tables, and makes y from its first columns. "shuffled" gives X
other rows than y. "half" does so for half of X's columns, and leaves the others their real relation
to y. In clusters, a row repeats its cluster's first row with probability 0.6, in X and in y apart.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.feature_selection import SelectFwe, f_classif, f_regression

from benchmarks.common import simulate
from benchmarks.power.real_tables import NAMES, numbers_and_table
from mtest import SelectStepDown

RESULTS = Path(__file__).with_suffix(".csv")
N_ROWS, N_CLUSTERS = 100, 40
#: From a table's first column, the quantiles of its first two, and a generator.
TARGETS = {
    "two classes": lambda first, u, v, rng: u > 0.5,
    "a rare class": lambda first, u, v, rng: u > 0.93,
    "unequal classes": lambda first, u, v, rng: np.digitize(u, [0.6, 0.85, 0.98]).astype(str),
    "a measurement": lambda first, u, v, rng: first,
    "a count": lambda first, u, v, rng: rng.poisson(4 * u**3),
    "several targets": lambda first, u, v, rng: np.column_stack([first, v > 0.8, u + v]),
    "survival": lambda first, u, v, rng: np.rec.fromarrays(
        [u < (end := rng.random(len(u))), np.minimum(u, end)], names="event,time"
    ),
}
CASES = [
    *((target, "independent") for target in TARGETS),
    *((target, "10% missing") for target in ("unequal classes", "several targets")),
    *((target, "clusters, y constant") for target in ("two classes", "a measurement")),
    *(
        (target, "clusters, y varies")
        for target in ("two classes", "unequal classes", "several targets", "survival")
    ),
]
SCORE_FUNCTIONS = {"a measurement": f_regression, "a count": f_regression} | dict.fromkeys(
    ["two classes", "a rare class", "unequal classes"], f_classif
)


def draw_rows(n_rows, design, rng):
    """Return the rows of the table that y is taken from, others for X, and the clusters."""
    if "clusters" not in design:
        rows = rng.permutation(n_rows)[:N_ROWS]
        return rows, rng.permutation(rows), None
    groups = np.arange(N_CLUSTERS).repeat(rng.integers(2, 9, N_CLUSTERS))

    def rows(share):
        repeated, own = rng.integers(n_rows, size=(2, len(groups)))
        return np.where(rng.random(len(groups)) < share, repeated[groups], own)

    return rows(1.0 if "constant" in design else 0.6), rows(0.6), groups


def one_run(case, rng):
    target, design = case
    table = numbers_and_table(rng.choice(NAMES))[0].to_numpy(float)
    u, v = rankdata(table[:, :2], axis=0).T / (len(table) + 1)
    y_rows, other_rows, groups = draw_rows(len(table), design, rng)
    y = TARGETS[target](table[:, 0], u, v, rng)[y_rows]
    if len(np.unique(y, axis=0)) < 2 or (target == "survival" and not y["event"].any()):
        return one_run(case, rng)
    shuffled = table[other_rows, 2:]
    is_null = np.arange(shuffled.shape[1]) % 2 == 0
    half = np.where(is_null, shuffled, table[y_rows, 2:])
    gaps = np.where(rng.random(half.shape) < 0.1 * ("missing" in design), np.nan, 0.0)

    def decision(X, **rate):
        seed = int(rng.integers(2**31))
        selector = SelectStepDown(**rate, n_resamples=199, nan_policy="omit", random_state=seed)
        return selector.fit(X + gaps, y, groups=groups).decision_

    smallest = np.nanmin(decision(shuffled).adjusted_pvalues)
    tolerant = decision(half, k=2, gamma=0.1)
    n_false = tolerant.rejected[is_null].sum()
    peer = np.nan
    if design == "independent" and target in SCORE_FUNCTIONS:
        varying = shuffled[:, np.ptp(shuffled, axis=0) > 0]
        peer = SelectFwe(SCORE_FUNCTIONS[target]).fit(varying, y).get_support().any()
    too_many = n_false >= 2 and n_false > 0.1 * tolerant.n_rejected
    return smallest <= 0.05, smallest <= 0.01, too_many, peer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    rates = [
        100 * runs.mean(axis=0) for runs in simulate(one_run, CASES, options.runs, options.jobs)
    ]
    columns = ["shuffled", "shuffled, alpha=0.01", "half, k=2, gamma=0.1", "shuffled, SelectFwe"]
    table = pd.DataFrame(rates, pd.MultiIndex.from_tuples(CASES, names=["y", "rows"]), columns)
    table = table.round(1).assign(runs=options.runs)
    table.to_csv(RESULTS)
    print(table.to_string())


if __name__ == "__main__":
    main()
