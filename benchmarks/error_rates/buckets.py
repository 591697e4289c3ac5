"""Measure the error rate of the bootstrap of buckets, and its agreement with that of the rows."""

import argparse
import warnings
import zlib
from typing import NamedTuple

import numpy as np

from benchmarks.common import in_parallel, markdown, publish, say, staged_rates
from mtest import MTestWarning, StepDown
from mtest.resampling import Bootstrap
from mtest.statistics import MeanDifference, Ratio, Regression

N_ROWS = 20_000
#: The runs so far, and the silent rate above which a study gets the next number of them.
STAGES = {400: 0.06, 1600: 1}
N_COMPARED, DEFAULT_RESAMPLES = 10, 1999


class Study(NamedTuple):
    """An experiment with correlated metrics. If there are ten, the last two have an effect."""

    metric: str = "amounts"
    n_metrics: int = 10
    treated: float = 0.5
    #: The mean number of rows of a user.
    visits: int = 1
    is_sorted: bool = False
    analysis: str = "difference"
    alternative: str = "two-sided"
    buckets: int = 1000


STUDIES = {
    "Skewed: lognormal amounts in a fifth of the rows": Study(),
    "the same, with 100 buckets": Study(buckets=100),
    "the same, one metric, a tenth treated, one-sided": Study(
        n_metrics=1, treated=0.1, alternative="less"
    ),
    "Very skewed (sigma 2), a tenth treated": Study("whales", treated=0.1),
    "the same, one metric": Study("whales", n_metrics=1, treated=0.1),
    "Rare: 20 to 200 events": Study("rare"),
    "the same, one metric of 60 events, a tenth treated": Study("rare", n_metrics=1, treated=0.1),
    "One metric of 20 events among normal ones": Study("one rare"),
    "Clustered: users with 4 rows on average": Study(visits=4),
    "the same, ratios in three arms and two subgroups": Study(visits=4, analysis="ratio"),
    "Sorted by arm, and then by the first metric": Study(is_sorted=True),
    "Sorted, one metric": Study(n_metrics=1, is_sorted=True),
    "A regression with one covariate": Study(analysis="regression"),
}


def metrics_of(study, latent, rng):
    """Turn standard normal values, of shape (rows, metrics), into the study's metrics."""
    if study.metric == "rare":
        events = np.geomspace(20, 200, 10) if study.n_metrics > 1 else 60
        chance = events / N_ROWS * np.exp(latent - 0.5)
        return 1.0 * (rng.random(latent.shape) < chance)
    if study.metric == "one rare":
        return np.column_stack([rng.random(N_ROWS) < 20 / N_ROWS, latent[:, 1:]])
    if study.metric == "whales":
        return np.exp(2 * latent)
    return np.exp(latent) * (rng.random(latent.shape) < 0.2)


def draw(study, rng):
    """Return the statistic, the arguments of a fit, and which metrics have an effect."""
    n_users = N_ROWS // study.visits
    activity = rng.exponential(size=n_users)
    users = np.arange(N_ROWS)
    if study.visits > 1:
        users = rng.choice(n_users, N_ROWS, p=activity / activity.sum())
    arms = (rng.random(n_users) < study.treated)[users]
    taste = rng.normal(size=n_users)[users]
    latent = (taste[:, None] + rng.normal(size=(N_ROWS, study.n_metrics))) / np.sqrt(2)
    X = metrics_of(study, latent, rng)
    statistic, design = MeanDifference(), {"groups": users} if study.visits > 1 else {}
    if study.analysis == "ratio":
        arms, design["by"] = rng.integers(0, 3, n_users)[users], users % 2
        X = np.column_stack([X, 1 + rng.poisson(2, N_ROWS)])
        statistic = Ratio({j: (j, study.n_metrics) for j in range(study.n_metrics)}, control=0)
    elif study.analysis == "regression":
        statistic, design["covariates"] = Regression(), taste
    affected = np.flatnonzero(np.arange(study.n_metrics) >= 8)
    for j in affected:  # by about three standard errors of independent rows
        step = 3 * X[:, j].std() / np.sqrt(N_ROWS * study.treated * (1 - study.treated))
        if study.metric == "rare":
            X[:, j] = np.maximum(X[:, j], (arms > 0) * (rng.random(N_ROWS) < step))
        elif study.metric == "one rare":
            X[arms > 0, j] += step
        else:
            X[arms > 0, j] *= 1 + step / X[:, j].mean()
    if study.is_sorted:
        order = np.lexsort([X[:, 0], arms])
        X, arms = X[order], arms[order]
    return statistic, {"X": X, "y": arms} | design, affected


def fitted(study, statistic, data, buckets, n_resamples, rng):
    """Return the fit, and whether it warned of anything but a lack of power."""
    test = StepDown(
        statistic=statistic,
        resampler=Bootstrap(buckets=buckets),
        alternative=study.alternative,
        n_resamples=n_resamples,
        random_state=rng,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        test.fit(**data)
    return test, any("procedure would reject" not in str(warning.message) for warning in caught)


def one_run(study, rng):
    statistic, data, affected = draw(study, rng)
    test, warned = fitted(study, statistic, data, study.buckets, 199, rng)
    by_rows, _ = fitted(study, statistic, data, None, 199, rng)
    rejected, rejected_by_rows = test.decision_.rejected, by_rows.decision_.rejected
    real = np.isin(np.arange(study.n_metrics), affected).repeat(len(rejected) // study.n_metrics)
    rates = {
        "fwer": rejected[~real].any(),
        "silent": rejected[~real].any() and not warned,
        "rows' fwer": rejected_by_rows[~real].any(),
    }
    if not real.any():
        return rates
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MTestWarning)
        rates["2-fwer"] = test.decide(k=2).rejected[~real].sum() >= 2
    return rates | {"power": rejected[real].mean(), "rows' power": rejected_by_rows[real].mean()}


def gaps(study, rng):
    """Return how far the buckets' adjusted p-values lie from the rows', and another seed's."""
    statistic, data, _ = draw(study, rng)
    reference, with_buckets, other_seed = (
        fitted(study, statistic, data, buckets, DEFAULT_RESAMPLES, rng)[0].decision_
        for buckets in (None, study.buckets, None)
    )
    others = np.array([with_buckets.adjusted_pvalues, other_seed.adjusted_pvalues])
    return others - reference.adjusted_pvalues


def measure(name, study):
    key = zlib.crc32(repr(tuple(study)).encode())
    rates = staged_rates(lambda run: one_run(study, np.random.default_rng([key, run])), STAGES)
    columns = ["runs", "fwer", "rows' fwer", "2-fwer", "power", "rows' power"]
    found = np.hstack([gaps(study, np.random.default_rng([key, 0, n])) for n in range(N_COMPARED)])
    spreads = np.sqrt(np.mean(found**2, axis=1))
    row = name, *(rates.get(column, "") for column in columns), *(f"{gap:.3f}" for gap in spreads)
    return row, rates["silent"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/many-rows.md")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    rows = []
    for row, silent in in_parallel(measure, STUDIES.items(), "Studies", arguments.jobs):
        say(f"{' '.join(map(str, row))} silent: {silent}")
        rows.append(row)
    header = ["Study", "Runs", "FWER", "FWER, no buckets", "2-FWER", "Power", "Power, no buckets"]
    header += ["Gap in p", "Gap between seeds"]
    publish("many-rows.md", "rates", markdown(header, rows), arguments.write)


if __name__ == "__main__":
    main()
