"""Random combinations of features, and simulated studies that have them.

The true nulls' columns never depend on y. Who is observed, and in how large a cluster, may.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mtest import GeneralizedHolm, StepDown
from mtest.statistics import Correlation, MeanDifference, Ranks, Ratio, Regression

#: An option that stands twice is drawn twice as often.
OPTIONS = {
    "statistic": [
        *["mean_difference", "regression", "ranks"] * 2,
        *["mean", "anova", "pearson", "spearman", "ratio", "logrank"],
    ],
    "method": [
        *["auto", "auto", "auto", "permutation", "permutation"],
        *["wild", "sign_flip", "subsampling", "holm"],
    ],
    "columns": ["normal", "very skewed", "one very skewed", "mixed", "mixed"],
    "s": [1, 4, 10],
    "size": [100, 240],
    "smallest": [0.5, 0.25, 0.1],
    "contrasts": ["", "", "", "control", "pairwise", "rest"],
    "missing": ["", "", "at random", "rows by class", "values by class"],
    "clusters": ["", "", "", "alike", "small class larger", "small class smaller"],
    "weights": ["", "", "", "", "at random", "by class"],
    "strata": [False, False, True],
    "subgroups": [False, False, False, True],
    "rate": ["k=1", "k=1", "k=2", "gamma=0.1"],
    "alternative": ["two-sided", "two-sided", "greater", "less"],
    "flag": ["", "", "", "balance", "drop_inferior"],
}
_WITH_CONTRASTS = {"mean_difference": MeanDifference, "regression": Regression, "ranks": Ranks}
#: These do their work anew for each pattern of missing rows, so they get few columns.
_BY_PATTERN = "regression", "spearman", "logrank"
_CORRELATION = 0.6
#: With this many plain effects, gamma=0.1 tolerates a false rejection.
_N_EFFECTS = 10


class Combination(NamedTuple):
    statistic: str
    method: str
    columns: str
    #: The columns without an effect.
    s: int
    #: Rows, or four times the clusters.
    size: int
    #: The smallest class's share of the rows or clusters.
    smallest: float
    contrasts: str
    missing: str
    clusters: str
    weights: str
    strata: bool
    subgroups: bool
    rate: str
    alternative: str
    flag: str


def draw_combination(rng):
    """Draw each option on its own, and then drop those that mean nothing beside the others."""
    own = Combination(**{name: own[rng.integers(len(own))] for name, own in OPTIONS.items()})
    if own.statistic not in (*_WITH_CONTRASTS, "ratio"):
        own = own._replace(contrasts="")
    if own.statistic == "anova":
        own = own._replace(alternative="two-sided")
    if own.method == "holm" or (own.flag == "drop_inferior" and own.alternative == "two-sided"):
        own = own._replace(flag="")
    if own.statistic in _BY_PATTERN and own.missing in ("at random", "values by class"):
        own = own._replace(s=min(own.s, 2))
    return own._replace(s=max(own.s, 2 * (own.rate == "k=2")))


def procedure(own, rng):
    keywords = {"": {}, "control": {"control": 1}}.get(own.contrasts, {"contrasts": own.contrasts})
    width = own.s + _N_EFFECTS * (own.rate == "gamma=0.1")
    statistic = own.statistic
    if statistic in _WITH_CONTRASTS:
        statistic = _WITH_CONTRASTS[statistic](**keywords)
    elif statistic == "ratio":
        statistic = Ratio({column: (column, width) for column in range(width)}, **keywords)
    elif statistic in ("pearson", "spearman"):
        statistic = Correlation(statistic)
    settings = {"statistic": statistic, "nan_policy": "omit", "alternative": own.alternative}
    settings |= {"k=2": {"k": 2}, "gamma=0.1": {"gamma": 0.1}}.get(own.rate, {})
    if own.method == "holm":
        return GeneralizedHolm(**settings)
    settings |= {own.flag: True} if own.flag else {}
    return StepDown(resampler=own.method, n_resamples=199, random_state=rng, **settings)


def draw_study(own, rng):
    """Return X, whose first `own.s` columns are the true nulls, and the other arguments of fit."""
    n_units = own.size // 4 if own.clusters else own.size
    position = (rng.permutation(n_units) + 0.5) / n_units
    three = own.contrasts or own.statistic == "anova"
    small = min(own.smallest, 1 / 3) if three else own.smallest
    classes = np.digitize(position, [small, (1 + small) / 2][: 1 + bool(three)])
    unit = np.repeat(np.arange(n_units), _cluster_sizes(own, classes == 0, rng))
    in_small, n_rows = classes[unit] == 0, len(unit)
    y, signal = _y(own, classes, position, rng)
    arguments = {} if y is None else {"y": y[unit]}
    X = _null_columns(own, unit, rng)
    if own.rate == "gamma=0.1":
        sign = -1 if own.alternative == "less" else 1
        X = np.hstack([X, 3 * sign * signal[unit, None] + rng.normal(size=(n_rows, _N_EFFECTS))])
    if own.clusters:
        arguments["groups"] = unit
    if own.weights:
        arguments["weights"] = rng.lognormal(1.5 * in_small * (own.weights == "by class"), 0.5)
    if own.strata:
        arguments["strata"] = (np.argsort(np.argsort(position)) % 2)[unit]
    if own.subgroups:
        arguments["by"] = rng.random(n_rows) < 0.35
    if own.statistic == "regression":
        arguments["covariates"] = 0.5 * in_small + rng.normal(size=n_rows)
    X[_missing(own, in_small, X.shape, rng)] = np.nan
    if own.statistic == "ratio":
        orders = 1 + rng.poisson(1, (n_rows, 1))
        X = np.hstack([X * orders, orders])
    return X, arguments


def _cluster_sizes(own, in_small, rng):
    if not own.clusters:
        return np.ones(len(in_small), dtype=int)
    larger = {"alike": False, "small class larger": in_small, "small class smaller": ~in_small}
    return rng.integers(1, 4, len(in_small)) * (1 + 3 * larger[own.clusters])


def _y(own, classes, position, rng):
    """Return each unit's y, and what an effect is proportional to."""
    if own.statistic == "mean":
        return None, np.ones(len(classes))
    if own.statistic in ("pearson", "spearman"):
        y = np.sort(rng.lognormal(0, 1.3 - 2.4 * own.smallest, len(classes)))[::-1]
        y = y[np.argsort(np.argsort(position))]
        return y, (y - y.mean()) / y.std()
    if own.statistic == "logrank":
        time, end = rng.exponential(1, len(classes)), rng.exponential(1 + 4 * (classes == 0))
        return np.rec.fromarrays([time <= end, np.minimum(time, end)]), -time
    return classes, classes * 1.0


def _null_columns(own, unit, rng):
    """Return correlated columns of mean 0, in which the rows of a cluster are alike."""

    def normal(width):
        between = rng.normal(size=(unit[-1] + 1, width))[unit]
        return np.sqrt(0.2) * between + np.sqrt(0.8) * rng.normal(size=(len(unit), width))

    z = np.sqrt(_CORRELATION) * normal(1) + np.sqrt(1 - _CORRELATION) * normal(own.s)
    skewed = np.exp(1.5 * z - 1.5**2 / 2) - 1
    kinds = {
        "normal": [z],
        "very skewed": [skewed],
        "one very skewed": [skewed, *[z] * own.s],
        "mixed": [*((ndtr(-z) < share) - share for share in (0.04, 0.1)), z, skewed],
    }[own.columns]
    return np.column_stack([kinds[own % len(kinds)][:, own] for own in range(z.shape[1])])


def _missing(own, in_small, shape, rng):
    chance = {"": 0.0, "at random": 0.2}.get(own.missing, 0.6 * in_small[:, None])
    width = 1 if own.missing == "rows by class" else shape[1]
    gone = np.broadcast_to(rng.random((shape[0], width)) < chance, shape)
    return gone if width == 1 else gone & (np.arange(shape[1]) < own.s)
