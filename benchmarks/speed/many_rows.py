"""Time an online experiment of a million rows, beside SciPy and tea-tasting."""

import argparse
import tracemalloc
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import hardware, markdown, progress, publish, seconds
from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.resampling import Bootstrap
from mtest.statistics import Ratio, Regression

N_ROWS, N_METRICS, TURNS = 1_000_000, 20, 5
HOLM = {"method": "bonferroni", "arbitrary_dependence": True}


def amounts(n_rows, rng):
    """Return metrics that are each a lognormal amount in a fifth of the rows."""
    X = np.zeros((n_rows, N_METRICS))
    for block in np.array_split(X, 100):
        block[:] = rng.lognormal(size=block.shape) * (rng.random(block.shape) < 0.2)
    return X


def two_arms(n_rows=N_ROWS):
    rng = np.random.default_rng(0)
    return amounts(n_rows, rng), rng.integers(0, 2, n_rows)


def sessions():
    """Return sessions of 250,000 users in three arms and four countries, as arguments of a fit."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame(amounts(N_ROWS, rng)).add_prefix("m").assign(views=1 + rng.poisson(3, N_ROWS))
    users = rng.integers(0, N_ROWS // 4, N_ROWS)
    arms, countries = (rng.integers(0, count, N_ROWS // 4)[users] for count in (3, 4))
    return {"X": X, "y": arms, "by": countries, "groups": users}


def per_view():
    return Ratio({f"m{j} per view": (f"m{j}", "views") for j in range(N_METRICS)}, control=0)


def in_buckets(statistic="auto"):
    return StepDown(statistic=statistic, resampler=Bootstrap(buckets=1000), random_state=0)


def welch(X, y):
    return stats.ttest_ind(X[y == 1], X[y == 0], equal_var=False)


def tea_tasting_means(table):
    import tea_tasting as tt

    metrics = {name: tt.Mean(name) for name in table.columns.drop("variant")}
    return tt.adjust_fwer(tt.Experiment(metrics).analyze(table), **HOLM)


def tea_tasting_ratios(study):
    """Add up the sessions first, since it needs a row for each user."""
    import tea_tasting as tt

    keys = [
        study["groups"],
        pd.Series(study["y"], name="variant"),
        pd.Series(study["by"], name="by"),
    ]
    users = study["X"].groupby(keys, sort=False).sum().reset_index(["variant", "by"])
    metrics = {f"m{j}": tt.RatioOfMeans(f"m{j}", "views") for j in range(N_METRICS)}
    results = {
        (country, pair): result
        for country, rows in users.groupby("by")
        for pair, result in tt.Experiment(metrics).analyze(rows, 0, all_variants=True).items()
    }
    return tt.adjust_fwer(results, **HOLM)


def peak_beyond_input(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def million_rows():
    (X, y), study = two_arms(), sessions()
    table = pd.DataFrame(X).add_prefix("m").assign(variant=y)
    before = X[:, 0] + np.random.default_rng(2).normal(size=N_ROWS)
    means = Ratio({j: (j, None) for j in range(N_METRICS)})
    works = {
        "SciPy's Welch test, with no correction": lambda: welch(X, y),
        "tea-tasting, with Holm's correction": lambda: tea_tasting_means(table),
        "`GeneralizedHolm`": lambda: GeneralizedHolm().fit(X, y),
        "`StepDown` with 1,000 buckets": lambda: in_buckets().fit(X, y),
        "the same, as a `Regression` with one covariate": lambda: in_buckets(Regression()).fit(
            X, y, covariates=before
        ),
        "the same, as a `Ratio` with that covariate": lambda: in_buckets(means).fit(
            X, y, covariates=before
        ),
        "160 ratios: tea-tasting, with Holm's correction": lambda: tea_tasting_ratios(study),
        "160 ratios: `StepDown` with 1,000 buckets": lambda: in_buckets(per_view()).fit(**study),
    }
    if not find_spec("tea_tasting"):
        works = {name: work for name, work in works.items() if "tea-tasting" not in name}
    # In turns, so that a slow spell of the machine falls on all alike.
    turns = [*works.items()] * TURNS
    turns.append(("`StepDown` without buckets, once", lambda: StepDown(random_state=0).fit(X, y)))
    taken = {}
    for name, work in progress(turns, "A million rows"):
        taken[name] = min(seconds(work), taken.get(name, np.inf))
    scipy = next(iter(taken.values()))
    rows = [(name, f"{took:.2f}", f"{took / scipy:.1f}") for name, took in taken.items()]
    return f"Measured on {hardware()}.\n\n{markdown(['Work', 'Seconds', 'Times SciPy'], rows)}"


def growth():
    rows = []
    for n_rows in progress([N_ROWS, 10 * N_ROWS], "Growth"):
        X, y = two_arms(n_rows)

        def fit(X=X, y=y):
            return in_buckets().fit(X, y)

        took, peak = min(seconds(fit) for _ in range(TURNS)), peak_beyond_input(fit)
        rows.append((f"{n_rows:,}", f"{took:.2f}", f"{X.nbytes / 1e9:.2f}", f"{peak / 1e9:.2f}"))
    return markdown(["Rows", "Seconds", "X (GB)", "Most memory beyond X (GB)"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/many-rows.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", MTestWarning)
    publish("many-rows.md", "million", million_rows(), arguments.write)
    publish("many-rows.md", "growth", growth(), arguments.write)


if __name__ == "__main__":
    main()
