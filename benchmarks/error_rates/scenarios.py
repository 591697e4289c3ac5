"""Named studies for the calibration, each of which is hard in its own way.

Each is a function from a generator to X, the other arguments of fit, and which hypotheses are
false; and the settings of the test.
"""

from functools import partial

import numpy as np

from mtest.resampling import Subsampling
from mtest.statistics import MeanDifference, Ranks


def no_effects(X, **arguments):
    return X, arguments, np.zeros(X.shape[1], dtype=bool)


def dropout(rng, *, binary=False, same_rows=True):
    y, shape = np.arange(200) < 100, (200, 20)
    X = (rng.random(shape) < 0.05) * 1.0 if binary else rng.lognormal(size=shape)
    gone = (rng.random((200, 1 if same_rows else 20)) < 0.8) & y[:, None]
    return no_effects(np.where(gone, np.nan, X), y=y)


def holdout(rng, sigma):
    return no_effects(rng.lognormal(0, sigma, (1000, 1)), y=np.arange(1000) < 50)


def skewed_sample(rng, sigma, n):
    return no_effects(rng.lognormal(-(sigma**2) / 2, sigma, (n, 1)) - 1)


def skewed_correlation(rng):
    return no_effects(rng.lognormal(0, 1.5, (100, 1)), y=rng.lognormal(0, 1.5, 100))


def cells_in_patients(rng, s):
    patient = np.repeat(np.arange(24), [15] * 18 + [45] * 6)
    X = rng.normal(0, 0.2, (24, s))[patient] + rng.normal(size=(len(patient), s))
    return no_effects(X, y=patient >= 18, groups=patient)


def nested_events(rng):
    return no_effects(rng.random((400, 1)) < [0.04, 0.07], y=np.arange(400) < 200)


def follow_up(rng, n_followed):
    followed = np.arange(400) < n_followed
    time, end = rng.exponential(2, 400), rng.exponential(np.where(followed, 5, 0.5)).clip(max=2)
    return no_effects(followed[:, None], y=np.rec.fromarrays([time <= end, np.minimum(time, end)]))


def blocked_trial(rng, n_strata, n_treated, n_controls, *, s=5, between=0):
    """Treat a few rows of each stratum. `between` is the spread of the strata's own levels."""
    size = n_treated + n_controls
    strata, place = np.divmod(np.arange(n_strata * size), size)
    X = rng.normal(size=(len(strata), s)) + between * rng.normal(size=(n_strata, s))[strata]
    return no_effects(X, y=place < n_treated, strata=strata)


def pairs_and_a_large_stratum(rng, *, weight=1, level=0):
    """Draw 30 strata of 2 rows at some `level`, and one of 200 that brings the mean back to 0."""
    strata = np.repeat(np.arange(31), [2] * 30 + [200])
    paired = strata < 30
    means = np.where(paired, level, -level * weight * 60 / 200)
    X = rng.normal(size=(260, 5)) + means[:, None]
    return no_effects(X, strata=strata, weights=np.where(paired, weight, 1))


def few_rows(rng, n, shift, two_classes=True):
    y = np.arange(2 * n) < n if two_classes else np.ones(n, dtype=bool)
    false = np.arange(100) < 10
    X = rng.normal(size=(len(y), 100)) + shift * np.outer(y, false)
    return X, {"y": y} if two_classes else {}, false


def many_covariates(rng):
    y, false = np.arange(60) % 2, np.arange(50) < 10
    X = rng.normal(size=(60, 50)) + 1.45 * np.outer(y, false)
    return X, {"y": y, "covariates": rng.normal(size=(60, 20))}, false


def subgroups(rng, sizes, s, *, shift=0.0, skewed=False, spread=1):
    """Treat half of the rows, or a third if they are skewed. Only the first subgroup responds."""
    by = np.repeat(np.arange(len(sizes)), sizes)
    y = np.arange(len(by)) % (3 if skewed else 2) == 0
    X = rng.exponential(size=(len(by), s)) - 1 if skewed else rng.normal(size=(len(by), s))
    false = np.zeros((s, len(sizes)), dtype=bool)
    false[:5, 0] = shift > 0
    X = X * np.where(y, spread, 1)[:, None] + shift * np.outer(y & (by == 0), false[:, 0])
    return X, {"y": y, "by": by}, false.ravel()


def markers(rng):
    """Draw counts in three clusters of 100 cells, the first with 20 markers, and in one of 3."""
    y, marks = np.repeat(np.arange(4), [100, 100, 100, 3]), np.arange(60) < 20
    X = rng.poisson(np.geomspace(0.3, 0.01, 60) + 0.4 * np.outer(y == 0, marks))
    return X, {"y": y}, np.outer(marks, np.arange(4) == 0).ravel()


def conversions(rng):
    y, false = np.arange(1000) < 500, np.arange(3) == 0
    return rng.random((1000, 3)) < 0.05 + 0.05 * np.outer(y, false), {"y": y}, false


def forecasts(rng, *, n_good=0, n_poor=15, s=30, skew=0):
    """Gains over a benchmark, on 100 days. The models between the good and the poor equal it."""
    noise = skew * (rng.exponential(size=(100, s)) - 1) if skew else rng.normal(size=(100, s))
    false = np.arange(s) < n_good
    return noise + 0.3 * false - 0.6 * (np.arange(s) >= s - n_poor), {}, false


def unequal_classes(rng, *, spread, n_poor=0):
    y = np.arange(38) < 11
    X = (rng.exponential(size=(38, 30)) - 1) * np.where(y, spread, 1)[:, None]
    return no_effects(X - 3 * np.outer(y, np.arange(30) < n_poor), y=y)


def among_thousand(rng):
    return no_effects(rng.normal(size=(100, 1000)))


SHUFFLED = {"resampler": "permutation", "nan_policy": "omit"}
RANKS = {"statistic": "ranks", "nan_policy": "omit"}
GREATER, LESS = {"alternative": "greater"}, {"alternative": "less"}
BALANCE, DROP = {"balance": True}, {"drop_inferior": True} | GREATER
MARKERS = {"statistic": Ranks(contrasts="rest"), "n_resamples": 499} | GREATER
UNEQUAL = 38, 38, 20, 200
TWO_AGAINST_TWENTY = partial(blocked_trial, n_strata=30, n_treated=2, n_controls=20)

TWO_FEATURES = {
    "permutation, 80% of one class missing": (dropout, SHUFFLED),
    "the same, other rows in each column": (partial(dropout, same_rows=False), SHUFFLED),
    "ranks of rare events, 80% of one class missing": (partial(dropout, binary=True), RANKS),
    "lognormal (sigma 1.5), 950 v 50 rows": (partial(holdout, sigma=1.5), {}),
    "lognormal (sigma 2), 950 v 50 rows": (partial(holdout, sigma=2), {}),
    "the same, one-sided": (partial(holdout, sigma=2), LESS),
    "one sample of 100, lognormal (sigma 2)": (partial(skewed_sample, sigma=2, n=100), {}),
    "one sample of 30, lognormal (sigma 1)": (partial(skewed_sample, sigma=1, n=30), {}),
    "correlation of two lognormals (sigma 1.5)": (skewed_correlation, {}),
    "ranks, 18 clusters of 15 v 6 of 45, 1 outcome": (partial(cells_in_patients, s=1), RANKS),
    "the same, 10 outcomes": (partial(cells_in_patients, s=10), RANKS),
    "k=2, nested events of 4% and 7%": (nested_events, {"k": 2}),
    "log-rank, 40 of 400 followed ten times as long": (partial(follow_up, n_followed=40), {}),
    "the same, 200 of 400": (partial(follow_up, n_followed=200), {}),
    "30 strata of 2 v 20 rows": (TWO_AGAINST_TWENTY, {}),
    "the same, by centred subsampling": (
        TWO_AGAINST_TWENTY,
        {"resampler": Subsampling(center=True)},
    ),
    "30 strata of 2 rows with large weights, and one of 200": (
        partial(pairs_and_a_large_stratum, weight=10),
        {},
    ),
    "those strata with unequal means, by one-sided subsampling": (
        partial(pairs_and_a_large_stratum, level=-1),
        GREATER | {"resampler": "subsampling"},
    ),
    "5 very different strata of 2 v 2 rows, 1 outcome": (
        partial(blocked_trial, n_strata=5, n_treated=2, n_controls=2, s=1, between=2),
        {},
    ),
}
POWER = {
    "20 markers by ranks, beside a cluster of 3 cells": (markers, MARKERS),
    "a subgroup of 200 rows beside one of 10, 20 outcomes": (
        partial(subgroups, sizes=(200, 10), s=20, shift=0.6),
        {},
    ),
    "the same, by permutation": (partial(subgroups, sizes=(200, 10), s=20, shift=0.6), SHUFFLED),
    "the same, 1 outcome": (partial(subgroups, sizes=(200, 10), s=1, shift=0.45), {}),
    "a lift from 5% to 10%, 500 rows an arm": (
        conversions,
        {"statistic": MeanDifference(relative=True)},
    ),
    "5 good models among 25 poor ones": (partial(forecasts, n_good=5, n_poor=25), GREATER),
    "5 v 5 rows, 100 columns": (partial(few_rows, n=5, shift=3.9), {}),
    "10 v 10 rows, 100 columns": (partial(few_rows, n=10, shift=2), {}),
    "one sample of 10 rows, 100 columns": (
        partial(few_rows, n=10, shift=1.8, two_classes=False),
        {},
    ),
    "20 covariates on 60 rows": (many_covariates, {}),
}
FLAGS = {
    "balance, normal subgroups of 200 and 10": (partial(subgroups, sizes=(200, 10), s=20), BALANCE),
    "balance, 4 skewed subgroups with unequal classes and spreads, 10 outcomes": (
        partial(subgroups, sizes=UNEQUAL, s=10, skewed=True, spread=2),
        BALANCE,
    ),
    "balance, those subgroups, 1 outcome": (
        partial(subgroups, sizes=UNEQUAL, s=1, skewed=True, spread=2),
        BALANCE,
    ),
    "balance, those subgroups with equal spreads, by permutation": (
        partial(subgroups, sizes=UNEQUAL, s=10, skewed=True),
        BALANCE | SHUFFLED,
    ),
    "balance, markers by ranks": (markers, BALANCE | MARKERS),
    "balance, skewed 27 v 11 rows, by permutation": (
        partial(unequal_classes, spread=1),
        BALANCE | SHUFFLED,
    ),
    "drop_inferior, half of 30 models poor": (forecasts, DROP),
    "drop_inferior, no model poor": (partial(forecasts, n_poor=0), DROP),
    "drop_inferior, 29 of 30 models poor": (partial(forecasts, n_poor=29), DROP),
    "drop_inferior, gains with a long upper tail": (partial(forecasts, skew=1), DROP),
    "drop_inferior, gains with a long lower tail": (partial(forecasts, skew=-1), DROP),
    "drop_inferior, skewed 27 v 11 rows, unequal spreads": (
        partial(unequal_classes, spread=2, n_poor=15),
        DROP,
    ),
    "drop_inferior, k=100 of 1,000 models, none poor": (among_thousand, DROP | {"k": 100}),
}
SCENARIOS = TWO_FEATURES | POWER | FLAGS
