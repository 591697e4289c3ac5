"""A seeded fit for every automatic rule and every path, as release 0.2.0 answered and stored it.

A rule changes a statistic, its resamples or its interval because of the data. Each table has
columns that set a rule off, beside one that does not. The data come from `RandomState`, whose
streams are the same in every NumPy.

`record` wrote the fixtures once, under that release. It must never be run under a later one.
"""

import json
import lzma
import pickle
import tempfile
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
from scipy import sparse

import mtest
from mtest.resampling import BlockBootstrap, Bootstrap, ParametricBootstrap, Subsampling
from mtest.statistics import (
    Auc,
    Correlation,
    FunctionStatistic,
    Mean,
    MeanDifference,
    Ranks,
    Ratio,
    Sharpe,
)

ANSWERS = Path(__file__).parents[1] / "data" / "results_v020_rules.json.xz"
STORED = Path(__file__).parents[1] / "data" / "stored_v020_rules.pkl.xz"

N = 120
ROWS = np.arange(N)
HALVES, THIRDS = ROWS % 2, ROWS % 3
#: A fifth of the rows against the rest; and that fifth against two larger classes.
UNEQUAL = 1 * (ROWS % 5 == 0)
UNEQUAL_THREE = np.where(UNEQUAL, 2, HALVES)
#: Clusters of two rows, each within one class of UNEQUAL, HALVES and THIRDS.
COUPLES = ROWS % 60
LONG = 24_000
LONG_ARMS = 1 * (np.arange(LONG) % 4 == 0)


def noise(*shape, seed=0):
    return np.random.RandomState(seed).normal(size=shape)


def plain(y=HALVES, width=3):
    X = noise(len(y), width) + 0.5 * noise(len(y), 1, seed=1)
    X[:, 0] += 0.7 * y
    return X


def rare(y=UNEQUAL):
    """Return an ordinary column, rare events, rare amounts, and a count that is often zero."""
    rng = np.random.RandomState(2)
    events = rng.rand(len(y)) < 0.03 + 0.35 * (y == y.max())
    amounts = (rng.rand(len(y)) < 0.12) * rng.lognormal(0, 1, len(y))
    count = (rng.rand(len(y)) < 0.62) * rng.lognormal(0.4 * y, 0.7)
    return np.column_stack([rng.normal(0.5 * y), events, amounts, count])


def rare_with_echo():
    X = rare()
    X[:, 0] += 4 * X[:, 1]
    return X


def mostly_zero():
    """Return columns that stay sparse, with few events and with many, and one that does not."""
    rng = np.random.RandomState(16)
    X = (rng.rand(4 * N, 4) < [0.02, 0.04, 0.2, 0.5]) * rng.lognormal(0, 0.5, (4 * N, 4))
    X[:, 2] *= np.where(np.tile(UNEQUAL, 4), 2, 1)
    return sparse.csr_array(X)


def skewed(y=UNEQUAL):
    """Return very skewed amounts, of which the last class lacks the tail in the first two."""
    X = np.random.RandomState(3).lognormal(0, 1.4, (len(y), 3))
    X[y == y.max(), :2] /= [4, 2]
    return X


def flat(y=HALVES):
    """Return an ordinary column, a perfect fit, one constant class, and a constant."""
    ordinary = noise(len(y))
    return np.column_stack([ordinary, 2.0 * y, noise(len(y), seed=1) * y, np.ones(len(y))])


def residues():
    """Return columns whose zeros, or whose every difference, are only rounding."""
    residue = (0.1 + 0.2) - 0.3
    among_events = np.where(ROWS % 7 == 0, noise(N, seed=1), residue * HALVES)
    return np.column_stack([noise(N), residue * HALVES, 0.3 + residue * HALVES, among_events])


def with_holes(X, chance=0.1, *, shared=False):
    draws = np.random.RandomState(4).rand(len(X), 1 if shared else X.shape[1])
    return np.where(draws < np.reshape(chance, (-1, 1)), np.nan, X)


def dropouts(y=HALVES, **options):
    return with_holes(plain(y), 0.05 + 0.45 * (y == 1), **options)


def unequal_clusters(n_classes=2, *, stratified=False):
    """Return X, y and the design, where the clusters of class 1 are the larger ones."""
    labels = np.arange(36) % n_classes
    groups = np.arange(36).repeat(2 + 5 * (labels == 1) + np.arange(36) // 12)
    X = plain(labels[groups]) + noise(36, 3, seed=5)[groups]
    X[:, 2] *= np.random.RandomState(6).rand(len(X)) < 0.08
    return X, labels[groups], {"groups": groups} | ({"strata": groups // 18} if stratified else {})


def small_strata():
    """Return data in one large stratum and many small ones, where the small ones vary most."""
    strata = np.where(ROWS < 60, 0, ROWS // 4)
    return plain() * np.where(strata, 4, 1)[:, None], HALVES, {"strata": strata}


def distant_strata():
    X, y, design = small_strata()
    return X + 20 * (design["strata"] > 0)[:, None], y, design


def level_strata():
    """Return small strata whose means agree, so that only the subsets' variance can be wrong."""
    X, y, design = small_strata()
    means = pd.DataFrame(X).groupby([y, design["strata"]]).transform("mean").to_numpy()
    return X - means + np.outer(y, [1, 0.3, 0]), y, design


def sites(codes):
    return {"covariates": pd.DataFrame({"site": pd.Categorical(codes)})}


def series(memory):
    X = noise(N, 3) + np.array([0.3, 0, 0])
    for row in range(1, N):
        X[row] += memory * X[row - 1]
    return X


def returns():
    """Return two ordinary strategies, and two that seldom trade."""
    X = 0.02 * noise(N, 4) + [0, 0.006, 0, 0]
    X[:, 2] = (ROWS % 17 == 0) * (0.02 + abs(X[:, 2]))
    X[:, 3] *= ROWS % 13 == 0
    return X


def lined_up():
    """Return heavy-tailed columns, of which the first two share a few extreme rows."""
    X = noise(40, 3, seed=7)
    X[0, :2] = [11, 9]
    X[1, :2] = [-4, -3]
    return X


def markers(y):
    """Return a good marker, a useless one, one that separates, and one that nearly does."""
    return noise(len(y), 4) + np.outer(y, [1, 0, 20, 3.5])


def survival(*, uneven):
    rng = np.random.RandomState(8)
    X = np.column_stack([HALVES, rng.normal(size=N), rng.lognormal(0, 1.3, N)])
    time = rng.exponential(np.exp(-0.5 * X[:, 1]))
    end = rng.exponential(np.where(HALVES & uneven, 0.25, 3))
    return X, np.rec.fromarrays([time < end, np.minimum(time, end)], names="event,time")


def shop(y=HALVES, n_covariates=1):
    """Return an experiment's totals, its arms, and what was known before it."""
    rng, n = np.random.RandomState(9), len(y)
    before = rng.gamma(4, 5, (n, n_covariates))
    orders = 1.0 + rng.poisson(1, n)
    revenue = before[:, 0] + rng.gamma(4, 1, n) * orders + 3 * y
    refunds = (np.arange(n) % (n // 4 + 1) == 0) * rng.gamma(4, 1, n)
    X = np.column_stack([revenue, orders, refunds, 2 * before[:, 0]])
    return X, y, {"covariates": before}


def shop_with(change):
    X, y, design = shop()
    return X, y, {"covariates": change(design["covariates"])}


SHOP = {"spend": (0, None), "basket": (0, 1), "refunds": (2, None), "copy": (3, None)}


def long_table():
    """Return two columns that a few sums prove ordinary, a very rare one and a very skewed one."""
    rng = np.random.RandomState(10)
    X = rng.normal(5 + np.outer(LONG_ARMS, [0.04, 0, 0, 0]))
    X[:, 1] = rng.rand(LONG) < 0.2
    X[:, 2] = rng.rand(LONG) < 0.0008
    X[:, 3] = rng.lognormal(-0.5 * LONG_ARMS, 2.3)
    return X


def many_columns():
    """Return enough values for the pairs to share sums, with a gap and two columns nearly alike."""
    X = plain(np.full(2000, 0.1), 12)
    X[:, 11] = X[:, 10] + (np.arange(2000) % 400 == 0)
    X[0, 9] = np.nan
    return X


def agreeing_columns():
    """Return the hits of three classifiers, of which the first two seldom disagree."""
    rng = np.random.RandomState(11)
    first = rng.rand(N) < 0.7
    return 1.0 * np.column_stack([first, first ^ (rng.rand(N) < 0.05), rng.rand(N) < 0.5])


def binary_pilot():
    y = 1 * (np.arange(4000) % 4 == 0)
    return 1.0 * (np.random.RandomState(12).rand(4000, 2) < [0.08, 0.4]), y


def in_dask(X):
    import dask.array

    return dask.array.from_array(X, chunks=(-1, 2))


def trimmed_means(X):
    return np.sort(X, axis=0)[2:-2].mean(axis=0)


def errors_of_means(X):
    return X.std(axis=0) / np.sqrt(len(X))


def redrawn(X, y, rng):
    return X[rng.permutation(len(X))] * rng.uniform(0.9, 1.1, X.shape)


def models(*formulas, y=UNEQUAL, term="treat", steps=35, **options):
    """Fit each formula by the method that is named before it, such as "ols a ~ treat"."""
    import statsmodels.formula.api as smf

    rng = np.random.RandomState(13)
    data = pd.DataFrame(
        {"treat": y, "age": noise(N, seed=14), "block": ROWS // 3, "alone": 1 * (ROWS == 0)}
    ).assign(
        score=plain(y)[:, 0],
        cost=skewed(y)[:, 0],
        ill=1 * (rng.rand(N) < 0.35 + 0.25 * y),
        died=1 * (ROWS % 23 == 0),
        visits=rng.poisson(np.exp(rng.normal(1 - y, 1.2))),
        older=lambda own: 1 * (own["age"] > 0),
        exact=lambda own: 1 + 2 * own["treat"] + own["age"],
    )
    fits = {}
    for formula in formulas:
        method, formula = formula.split(" ", 1)
        settings = {} if method == "ols" else {"disp": 0, "maxiter": steps}
        fits[formula.split()[0]] = getattr(smf, method)(formula, data).fit(**settings)
    return mtest.Estimates.from_models(fits, term, **options)


def influences():
    X = plain() * (1 + 9 * (ROWS < 6))[:, None]
    return mtest.Estimates(X.mean(axis=0), influence=(X - X.mean(axis=0)) / N)


class Case:
    """`make` returns X; or X and y; or those and a dict of the other arguments of `fit`.

    `plan` holds the arguments of `power`, and `megabytes` is scikit-learn's working memory.
    """

    def __init__(self, make, kind=mtest.StepDown, *, plan=None, megabytes=None, **options):
        self.make, self.kind, self.plan, self.megabytes = make, kind, plan, megabytes
        self.resampled = kind is not mtest.GeneralizedHolm
        seeded = {"n_resamples": 99, "random_state": 0, "balance": False}
        self.options = (seeded if self.resampled else {}) | options

    def fit(self):
        data = self.make()
        data = data if isinstance(data, tuple) else (data,)
        design = data[2] if len(data) == 3 else {}
        with sklearn.config_context(working_memory=self.megabytes):
            return self.kind(**self.options).fit(*data[:2], **design)

    def fit_to(self, resamples):
        """Decide from stored resamples, with the settings that play no part in drawing them."""
        kept = ("alternative", "balance", "drop_inferior", "prepivot")
        settings = {name: value for name, value in self.options.items() if name in kept}
        return self.kind(**settings).fit(resamples)


def rare_case(*kind, **options):
    return Case(lambda: (rare(), UNEQUAL), *kind, **options)


def skewed_case(*kind, **options):
    return Case(lambda: (skewed(), UNEQUAL), *kind, **options)


HOLM, OMIT, PERMUTED = mtest.GeneralizedHolm, {"nan_policy": "omit"}, {"resampler": "permutation"}
LIFT, BUCKETS = MeanDifference(relative=True), Bootstrap(buckets=100)
AGE = {"covariates": noise(N, 1, seed=14)}
WEIGHTS = {"weights": np.random.RandomState(15).uniform(0.5, 2, N)}

RARE_EVENTS = {
    "rare events": rare_case(),
    "rare events, greater": rare_case(alternative="greater"),
    "rare events, less, with a margin": rare_case(
        alternative="less", statistic=MeanDifference(null=0.6)
    ),
    "rare events, unstudentized": rare_case(studentize=False),
    "rare events, permuted": rare_case(**PERMUTED),
    "rare events, wild": rare_case(resampler="wild"),
    "rare events, Gaussian": rare_case(resampler="gaussian"),
    "rare events, subsampled": rare_case(resampler=Subsampling(center=True)),
    "rare events, in runs": rare_case(resampler=Subsampling(60, contiguous=True)),
    "rare events, in blocks": rare_case(resampler="block"),
    "rare events, from a sampler": rare_case(resampler=ParametricBootstrap(redrawn)),
    "rare events, pooled variance": rare_case(statistic=MeanDifference(equal_var=True)),
    "rare events, Holm": rare_case(HOLM),
    "rare events, single step": rare_case(mtest.SingleStep),
    "rare events, prepivoted": rare_case(prepivot=True),
    "rare events, one sample": Case(rare, statistic=Mean([0, 0.25, 0.6, 1])),
    "rare events, clusters and weights": Case(
        lambda: (rare(), UNEQUAL, {"groups": COUPLES} | WEIGHTS)
    ),
    "rare events, arms by subgroup": Case(
        lambda: (with_holes(rare(THIRDS)[:, :2]), THIRDS, {"by": ROWS // 60}),
        statistic=MeanDifference(control=0),
        **OMIT,
    ),
    "rare events, regression": Case(lambda: (rare(), UNEQUAL, AGE)),
    "rare events, correlation with y": Case(
        lambda: (rare(), rare()[:, 0] + noise(N)), statistic="correlation"
    ),
    "rare events follow a correlated column": Case(lambda: (rare_with_echo(), UNEQUAL)),
    "rare events, Welch's F": Case(lambda: (rare(UNEQUAL_THREE), UNEQUAL_THREE)),
    "rare events, Welch's F, permuted": Case(
        lambda: (rare(UNEQUAL_THREE), UNEQUAL_THREE), **PERMUTED
    ),
    "rare events, Welch's F, correlated": Case(lambda: (rare_with_echo(), UNEQUAL_THREE)),
    "rare events, Welch's F, Holm": Case(lambda: (rare(UNEQUAL_THREE), UNEQUAL_THREE), HOLM),
    "rare events, ranks": rare_case(statistic="ranks"),
    "rare events, ranks, Holm": rare_case(HOLM, statistic="ranks"),
    "rare disagreements": Case(agreeing_columns, statistic=Mean(contrasts="pairwise")),
    "rare disagreements, flipped about a margin": Case(
        agreeing_columns, statistic=Mean(-0.1, control=0), resampler="sign_flip"
    ),
    "rare returns, Sharpe": Case(returns, statistic="sharpe"),
    "rare returns, Sharpe against a control": Case(returns, statistic=Sharpe(control=0)),
    "rare returns, Sharpe unstudentized": Case(
        returns, statistic=Sharpe(control=0), studentize=False
    ),
    "rare returns, Sharpe in blocks": Case(
        returns, statistic=Sharpe(contrasts="pairwise"), resampler="block", alternative="greater"
    ),
}

SKEWED_AMOUNTS = {
    "missing tail": skewed_case(),
    "missing tail, less": skewed_case(alternative="less"),
    "missing tail, with a margin": skewed_case(statistic=MeanDifference(null=0.3)),
    "missing tail, wild": skewed_case(resampler="wild"),
    "missing tail, permuted": skewed_case(**PERMUTED),
    "missing tail, unstudentized": skewed_case(studentize=False),
    "missing tail, Holm": skewed_case(HOLM),
    "missing tail, clusters": Case(lambda: (skewed(), UNEQUAL, {"groups": COUPLES})),
    "missing tail, regression": Case(lambda: (skewed(), UNEQUAL, AGE)),
    "missing tail, Welch's F": Case(lambda: (skewed(), UNEQUAL_THREE)),
    "missing tail, Welch's F, permuted": Case(lambda: (skewed(), UNEQUAL_THREE), **PERMUTED),
    "lifts of skewed amounts": skewed_case(statistic=LIFT),
    "lifts, unstudentized": skewed_case(statistic=LIFT, studentize=False),
    "lifts of rare events": rare_case(statistic=LIFT),
    "lifts with a class of zeros": Case(
        lambda: (abs(plain()) * np.c_[HALVES, 1 - HALVES, np.ones(N)], HALVES), statistic=LIFT
    ),
    "lifts of signed values, with a margin": Case(
        lambda: (plain() + np.array([1, -1, 0.1]), HALVES),
        statistic=MeanDifference(relative=True, null=0.1),
    ),
}

DEGENERATE_COLUMNS = {
    "perfect fits": Case(lambda: (flat(), HALVES)),
    "perfect fits, permuted": Case(lambda: (flat(), HALVES), **PERMUTED),
    "perfect fits, Welch's F": Case(lambda: (flat(THIRDS), THIRDS)),
    "perfect fits, regression": Case(lambda: (flat(), HALVES, AGE)),
    "rounding residues": Case(lambda: (residues(), HALVES)),
    "rounding residues, ranks": Case(lambda: (residues(), HALVES), statistic="ranks"),
    "rounding residues, sparse": Case(
        lambda: (sparse.csr_array(residues()[:, [1, 3]] * (ROWS < 50)[:, None]), HALVES)
    ),
    "rounding ties a single-precision copy": Case(
        lambda: np.column_stack([plain(), plain()[:, 0].astype("float32")]),
        statistic=Mean(control=0),
    ),
    "resamples without variance": Case(lambda: noise(3, 3) + 1),
    "permutations without variance are redone": Case(
        lambda: (np.c_[noise(8), ROWS[:8] < 4], HALVES[:8]), **PERMUTED
    ),
    "a class of one row": Case(
        lambda: (plain(), np.where(ROWS == 0, 2, HALVES)), statistic=Ranks(control=0)
    ),
}

CORRELATIONS_AND_AREAS = {
    "fragile correlation": Case(lined_up, statistic="correlation"),
    "fragile correlation, unstudentized": Case(lined_up, statistic="correlation", studentize=False),
    "fragile correlation, Holm": Case(lined_up, HOLM, statistic="correlation"),
    "fragile correlation with y is not capped": Case(
        lambda: (lined_up()[:, ::2], lined_up()[:, 1]), statistic="correlation"
    ),
    "correlations take the wilder column first": Case(rare_with_echo, statistic="correlation"),
    "correlations of two tables, permuted": Case(
        lambda: (plain(), skewed()[:, :2]), statistic="correlation", **PERMUTED
    ),
    "rank correlations with gaps": Case(
        lambda: with_holes(plain()), statistic=Correlation("spearman"), **OMIT
    ),
    "rank correlations with y, with gaps": Case(
        lambda: (with_holes(plain()), plain()[:, 0] + noise(N, seed=5)),
        statistic=Correlation("spearman"),
        **OMIT,
    ),
    "areas near one": Case(lambda: (markers(HALVES), HALVES), statistic="auc"),
    "areas of a rare class": Case(
        lambda: (markers(ROWS < 7), ROWS < 7), statistic=Auc(null=0.6), alternative="greater"
    ),
    "areas against a control": Case(lambda: (markers(UNEQUAL), UNEQUAL), statistic=Auc(control=3)),
    "areas in clusters": Case(
        lambda: (markers(UNEQUAL), UNEQUAL, {"groups": COUPLES}), statistic="auc"
    ),
    "areas, Holm": Case(lambda: (markers(UNEQUAL), UNEQUAL), HOLM, statistic="auc"),
}

UNEVEN_DESIGNS = {
    "unequal clusters, ranks": Case(unequal_clusters, statistic="ranks"),
    "unequal clusters, ranks of three classes in strata": Case(
        lambda: unequal_clusters(3, stratified=True), statistic="ranks"
    ),
    "unequal clusters, permuted means": Case(unequal_clusters, **PERMUTED),
    "weights that go with y, permuted": Case(
        lambda: (rare(), UNEQUAL, {"weights": WEIGHTS["weights"] * (1 + 3 * UNEQUAL)}), **PERMUTED
    ),
    "even follow-up": Case(lambda: survival(uneven=False), statistic="logrank"),
    "unequal follow-up": Case(lambda: survival(uneven=True), statistic="logrank"),
    "dropout shuffles by column": Case(lambda: (dropouts(), HALVES), **PERMUTED, **OMIT),
    "dropout shuffles by column, ranks": Case(
        lambda: (dropouts(), HALVES), statistic="ranks", **OMIT
    ),
    "dropout shuffles by column, Welch's F": Case(
        lambda: (dropouts(THIRDS), THIRDS), **PERMUTED, **OMIT
    ),
    "dropout shuffles by column and contrast": Case(
        lambda: (dropouts(THIRDS), THIRDS), statistic=MeanDifference(control=0), **PERMUTED, **OMIT
    ),
    "dropout of whole rows stays in place": Case(
        lambda: (dropouts(shared=True), HALVES), **PERMUTED, **OMIT
    ),
    "missing covariates are shuffled apart": Case(
        lambda: (plain(), HALVES, {"covariates": with_holes(AGE["covariates"])}),
        **PERMUTED,
        **OMIT,
    ),
    "few arrangements are all used": Case(lambda: (plain()[:8], HALVES[:8]), **PERMUTED),
    "few sign patterns are all used": Case(lambda: plain()[:6] + 1, resampler="sign_flip"),
    "even strata inflate the draws": Case(lambda: (plain(), HALVES, {"strata": ROWS // 6})),
    "small strata leave one out": Case(small_strata),
    "matched pairs get the paired error": Case(
        lambda: (plain(), HALVES, {"strata": ROWS // 2}), **PERMUTED
    ),
    "subsets keep even strata": Case(
        lambda: (plain(), HALVES, {"strata": ROWS // 60}), resampler=Subsampling(40, center=True)
    ),
    "uncentred subsets keep even strata": Case(
        lambda: (plain(), HALVES, {"strata": ROWS // 60}), resampler="subsampling"
    ),
    "subsets cross uneven strata": Case(distant_strata, resampler=Subsampling(80)),
    "centred subsets cross uneven strata": Case(
        level_strata, resampler=Subsampling(100, center=True)
    ),
    "block length follows the memory": Case(lambda: series(0.3), resampler="block"),
    "block length is capped": Case(lambda: series(0.9), resampler=BlockBootstrap("stationary")),
    "fixed effects of a few levels": Case(lambda: (rare(), UNEQUAL, sites(ROWS // 30))),
    "fixed effects are absorbed": Case(lambda: (rare(), UNEQUAL, sites(ROWS // 2))),
    "regression permutes whole clusters": Case(
        lambda: (rare(), UNEQUAL, AGE | {"groups": COUPLES}), **PERMUTED
    ),
    "doses in strata get the design's error": Case(
        lambda: (plain(), 0.5 * THIRDS, {"strata": ROWS // 12}), statistic="regression"
    ),
    "inferior columns are dropped": Case(
        lambda: plain() + np.array([0, -2, 0.2]), alternative="greater", drop_inferior=True
    ),
    "subgroups are balanced": Case(
        lambda: (plain(), HALVES, {"by": ROWS < 20}), balance=True, **PERMUTED
    ),
}

ADJUSTMENTS = {
    "CUPED, dropped for rare events and a copy": Case(shop, statistic=Ratio(SHOP)),
    "CUPED, lifts": Case(shop, statistic=Ratio(SHOP, relative=True)),
    "CUPED, permuted": Case(shop, statistic=Ratio(SHOP), **PERMUTED),
    "CUPED, dropped for too many covariates": Case(
        lambda: shop(n_covariates=30), statistic=Ratio(SHOP)
    ),
    "CUPED, missing covariates": Case(lambda: shop_with(with_holes), statistic=Ratio(SHOP), **OMIT),
    "CUPED, imbalanced and constant covariates": Case(
        lambda: shop_with(lambda before: np.c_[before[:, 0] + 12 * HALVES, np.ones(N)]),
        statistic=Ratio(SHOP),
    ),
    "CUPED, clusters by subgroup": Case(
        lambda: (*shop()[:2], shop()[2] | {"groups": COUPLES, "by": COUPLES < 30}),
        statistic=Ratio({"basket": (0, 1)}),
    ),
    "CUPED, weights and a factor": Case(
        lambda: (*shop()[:2], WEIGHTS | sites(ROWS // 40)), statistic=Ratio(SHOP)
    ),
    "CUPED, long table": Case(lambda: shop(LONG_ARMS), statistic=Ratio(SHOP), resampler=BUCKETS),
}

MODELS = {
    "models, missing tail": Case(
        lambda: models("ols score ~ treat + age", "ols cost ~ treat + age")
    ),
    "models, missing tail, Holm": Case(
        lambda: models("ols score ~ treat + age", "ols cost ~ treat + age"), HOLM
    ),
    "models, log links mirror the draws": Case(
        lambda: models("logit ill ~ treat", "poisson visits ~ treat + age", exponentiate=True),
        alternative="less",
    ),
    "models, few events and an exact fit are left out": Case(
        lambda: models("ols score ~ treat", "logit died ~ treat", "ols exact ~ treat + age")
    ),
    "models, separation and an early stop are left out": Case(
        lambda: models(
            "ols score ~ treat", "logit older ~ treat + age", "poisson visits ~ treat", steps=4
        )
    ),
    "models, an effect of one row is left out": Case(
        lambda: models("ols score ~ treat + alone", term=["treat", "alone"])
    ),
    "models, high leverage": Case(
        lambda: models("ols score ~ treat + C(block)", "ols cost ~ treat", y=HALVES)
    ),
    "models, leverage of clusters in strata": Case(
        lambda: (
            models("ols score ~ treat + age", "logit ill ~ treat"),
            None,
            {"groups": COUPLES, "strata": COUPLES // 20},
        )
    ),
    "models, compared": Case(
        lambda: models("ols score ~ treat", "ols cost ~ treat").compare(contrasts="pairwise")
    ),
    "influences of a few rows": Case(influences),
    "estimates with a covariance": Case(
        lambda: mtest.Estimates([1.0, 0.2, 0.1], cov=0.02 + 0.03 * np.eye(3))
    ),
}

PATHS = {
    "buckets": Case(lambda: (long_table()[:2000], LONG_ARMS[:2000]), resampler=BUCKETS),
    "buckets, Welch's F": Case(
        lambda: (long_table()[:2000], np.arange(2000) % 3), resampler=BUCKETS
    ),
    "buckets, regression": Case(
        lambda: (long_table()[:2000], LONG_ARMS[:2000], {"covariates": noise(2000, 1)}),
        resampler=BUCKETS,
    ),
    "summed tiles": Case(lambda: (long_table(), LONG_ARMS), resampler=BUCKETS),
    "summed tiles, Holm": Case(lambda: (long_table(), LONG_ARMS), HOLM),
    "summed tiles, lifts of clusters by subgroup": Case(
        lambda: (
            long_table(),
            LONG_ARMS,
            {"groups": np.arange(LONG) % (LONG // 2), "by": np.arange(LONG) % 3 == 0},
        ),
        statistic=LIFT,
        resampler=BUCKETS,
    ),
    "many pairs": Case(many_columns, statistic=Mean(contrasts="pairwise"), n_resamples=39, **OMIT),
    "many contrasts side by side": Case(
        lambda: (rare(ROWS % 5)[:, :2], ROWS % 5),
        statistic=MeanDifference(contrasts="pairwise"),
        n_resamples=39,
    ),
    "each class against the rest, permuted": Case(
        lambda: (rare(THIRDS)[:, :2], THIRDS),
        statistic=MeanDifference(contrasts="rest"),
        **PERMUTED,
    ),
    "sparse rare events": Case(lambda: (mostly_zero(), np.tile(UNEQUAL, 4))),
    "sparse rare events in clusters, wild": Case(
        lambda: (mostly_zero(), np.tile(UNEQUAL, 4), {"groups": np.arange(4 * N) % 240}),
        resampler="wild",
    ),
    "sparse rare events, Welch's F": Case(lambda: (mostly_zero(), np.tile(UNEQUAL_THREE, 4))),
    "sparse ranks": Case(lambda: (mostly_zero(), np.tile(UNEQUAL, 4)), statistic="ranks"),
    "sparse signed ranks": Case(mostly_zero, statistic="ranks"),
    "sparse table that is well filled": Case(lambda: (sparse.csc_array(rare()), UNEQUAL)),
    "Dask blocks": Case(lambda: (in_dask(np.c_[rare_with_echo(), skewed()]), UNEQUAL)),
    "several tiles": Case(lambda: (np.c_[rare_with_echo(), skewed()], UNEQUAL), megabytes=0.02),
    "several tiles, shuffled by column": Case(
        lambda: (dropouts(), HALVES), megabytes=0.02, **PERMUTED, **OMIT
    ),
    "a side for each column": rare_case(
        alternative={"x0": "greater", "x1": "two-sided", "x2": "less", "x3": "greater"}
    ),
    "a function": Case(plain, statistic=FunctionStatistic(trimmed_means)),
    "a function with errors": Case(
        plain, statistic=FunctionStatistic(trimmed_means, se=errors_of_means)
    ),
}

RARE_PLAN = {"x0": 0.1}, 400
PLANS = {
    "plan for a rare outcome": Case(binary_pilot, plan=RARE_PLAN),
    "plan for a rare outcome, wild": Case(binary_pilot, resampler="wild", plan=RARE_PLAN),
    "plan for a rare outcome, Gaussian": Case(binary_pilot, resampler="gaussian", plan=RARE_PLAN),
    "plan for a rare outcome, permuted": Case(binary_pilot, plan=RARE_PLAN, **PERMUTED),
    "plan for a rare outcome, Holm": Case(binary_pilot, HOLM, plan=RARE_PLAN),
    "plan for rare disagreements": Case(
        lambda: np.tile(agreeing_columns(), (4, 1)),
        statistic=Mean(control=0),
        plan=({"x1 - x0": 0.08}, 100),
    ),
    "plan for a difference of areas": Case(
        lambda: (markers(HALVES)[:, :2], HALVES), statistic=Auc(control=1), plan=(0.3, 30)
    ),
    "plan for areas": Case(
        lambda: (markers(HALVES)[:, :2], HALVES), statistic="auc", plan=({"x0": 0.85}, 24)
    ),
}

CASES = (
    RARE_EVENTS
    | SKEWED_AMOUNTS
    | DEGENERATE_COLUMNS
    | CORRELATIONS_AND_AREAS
    | UNEVEN_DESIGNS
    | ADJUSTMENTS
    | MODELS
    | PATHS
    | PLANS
)


@contextmanager
def noting_warnings():
    """Yield a list that ends up with each warning's category and opening words, sorted."""
    noted = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")  # other packages' warnings vary with their versions
        warnings.simplefilter("always", mtest.MTestWarning)
        warnings.filterwarnings("always", category=RuntimeWarning, module="mtest")
        yield noted
    openings = {(own.category.__name__, *str(own.message).split()[:4]) for own in caught}
    noted.extend(sorted(map(" ".join, openings)))


def fingerprint(draws):
    """Return sums for each column that change with any of its draws, and with their order."""
    draws = np.arcsinh(np.asarray(draws, dtype=float).clip(-1e6, 1e6))
    weights = np.random.RandomState(0).uniform(1, 2, len(draws))
    return [weights @ draws, weights @ draws**2]


def as_lists(found):
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def decision_answers(decision):
    return as_lists(
        {
            "names": [str(name) for name in decision.names],
            "adjusted p-values": decision.adjusted_pvalues,
            "critical value": decision.critical_value,
            "direction": decision.direction,
            "thin": decision.thin,
        }
    )


def answers(case, fit, *, with_plan=True):
    """Return, as plain values, what a fit says. The table has the intervals, if there are any."""
    table = fit.summary()
    columns = ["estimate", "se", "n", "mean", "reference_mean", "lower", "upper", "pvalue"]
    found = {name: table[name].to_numpy(float) for name in columns if name in table}
    found["statistics"] = fit.statistics_
    if np.count_nonzero(~np.isnan(fit.decision_.pvalues)) > 1:
        found["adjusted p-values, k=2"] = fit.decide(k=2).adjusted_pvalues
    if case.resampled:
        found["draws"] = fingerprint(fit.null_statistics_)
        # Holm's procedure reads the t statistics, which a rule can change on their own.
        sides = case.options.get("alternative", "two-sided")
        found["Holm"] = HOLM(alternative=sides).fit(fit.resamples_).decision_.pvalues
    if case.plan and with_plan:
        found["power"] = fit.power(*case.plan)[["any", "all", "average"]]
    return as_lists(found) | decision_answers(fit.decision_)


@cache
def recorded_answers():
    return json.loads(lzma.decompress(ANSWERS.read_bytes()))


@cache
def stored():
    """Return for each case the bytes of its pickle, and those of its saved file if it has one."""
    return pickle.loads(lzma.decompress(STORED.read_bytes()))


def record():
    assert mtest.__version__ == "0.2.0"
    expected, kept = {}, {}
    for name, case in CASES.items():
        with noting_warnings() as of_fit:
            fit = case.fit()
        kept[name] = {"pickle": pickle.dumps((fit, fit.decision_))}
        with noting_warnings() as of_answers:
            found = answers(case, fit)
        expected[name] = {"answers": found, "warnings": of_fit, "later warnings": of_answers}
        if case.resampled:
            with tempfile.TemporaryDirectory() as folder, noting_warnings() as of_file:
                fit.resamples_.save(path := Path(folder, "resamples.npz"))
                kept[name]["file"] = path.read_bytes()
                case.fit_to(mtest.Resamples.load(path))
            expected[name]["warnings of the file"] = of_file
    ANSWERS.write_bytes(lzma.compress(json.dumps(expected).encode()))
    STORED.write_bytes(lzma.compress(pickle.dumps(kept)))
