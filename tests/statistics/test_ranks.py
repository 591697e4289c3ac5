"""Rank and survival statistics against SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, ignoring_shortfall, planned_draws
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff

from mtest import GeneralizedHolm, StepDown, Studentizer, make_pipeline
from mtest.statistics import LogRank, Ranks

N = 60
TWO, THREE = (np.arange(N) % 5 < 2) * 1, np.arange(N) % 3


@pytest.fixture
def X(rng):
    X = np.column_stack(
        [rng.lognormal(size=N), rng.integers(-2, 4, N), rng.poisson(0.3, N), rng.normal(size=N)]
    )
    X[::7, 3] = np.nan
    return X


def fit(statistic, X, y=None, **design):
    return StepDown(statistic=statistic, n_resamples=99, nan_policy="omit", random_state=0).fit(
        X, y, **design
    )


def mann_whitney(x, y, first=0, second=1):
    a, b = (x[(y == own) & (x == x)] for own in (first, second))
    test = stats.mannwhitneyu(
        b, a, use_continuity=False, method="asymptotic", alternative="greater"
    )
    return test.statistic / len(a) / len(b), stats.norm.isf(test.pvalue)


def kruskal(x, y):
    return stats.kruskal(*(x[y == own] for own in range(3)), nan_policy="omit").statistic


def wilcoxon(x):
    return stats.wilcoxon(
        x[x == x], method="approx", correction=False, alternative="greater"
    ).zstatistic


def test_mann_whitney_in_the_sample_and_in_the_cache(X):
    test = StepDown(statistic="ranks", nan_policy="omit", n_resamples=19)
    draws = planned_draws(test, X, TWO)
    np.testing.assert_allclose(
        test.summary()[["estimate", "statistic"]], [mann_whitney(x, TWO) for x in X.T]
    )
    np.testing.assert_allclose(
        test.null_statistics_,
        [[mann_whitney(x, TWO[own])[1] for x in X.T] for own in draws.order],
        atol=1e-9,
    )
    assert "equal distributions" in repr(test.decision_)


def test_kruskal_wallis_in_the_sample_and_in_the_cache(X):
    test = StepDown(statistic="ranks", nan_policy="omit", n_resamples=19)
    draws = planned_draws(test, X, THREE)
    expected = [[kruskal(x, y) for x in X.T] for y in [THREE, *THREE[draws.order]]]
    np.testing.assert_allclose([test.statistics_, *test.null_statistics_], expected, atol=1e-9)
    assert GeneralizedHolm(statistic="ranks").fit(X[:, :1], THREE).decision_.pvalues[
        0
    ] == pytest.approx(stats.chi2.sf(expected[0][0], 2))


def test_signed_ranks_in_the_sample_and_in_the_cache(X):
    test = StepDown(statistic="ranks", nan_policy="omit", n_resamples=19)
    draws = planned_draws(test, X)
    expected = [[wilcoxon(x * signs) for x in X.T] for signs in [1, *draws.multipliers]]
    np.testing.assert_allclose([test.statistics_, *test.null_statistics_], expected, atol=1e-9)
    assert test.summary().estimate.iloc[0] == 1


def test_contrasts_rank_only_their_own_classes_and_subgroup(X):
    half = np.arange(N) // 30
    for keywords, pairs in (
        ({"control": 1}, [(1, 0), (1, 2)]),
        ({"contrasts": "pairwise"}, [(0, 1), (0, 2), (1, 2)]),
    ):
        expected = [
            mann_whitney(x[half == g], THREE[half == g], *pair)
            for x in X.T
            for pair in pairs
            for g in (0, 1)
        ]
        np.testing.assert_allclose(
            fit(Ranks(**keywords), X, THREE, by=half).summary()[["estimate", "statistic"]],
            expected,
            atol=1e-12,
        )
    expected = [mann_whitney(x, own == THREE)[1] for x in X.T for own in range(3)]
    np.testing.assert_allclose(
        fit(Ranks(contrasts="rest"), X, THREE).statistics_, expected, atol=1e-12
    )


@ignoring_cautions
def test_enumerations_equal_scipys():
    x = np.array([0, 0, 1.5, -2, 1.5, 7, 3, 0.2, 9])
    two, three = np.arange(9) // 5, np.array([0, 0, 0, 1, 1, 1, 1, 2, 2])
    for y, data, statistic, kind in (
        (
            two,
            (x[:5], x[5:]),
            lambda a, b: stats.mannwhitneyu(b, a, method="asymptotic").statistic,
            "independent",
        ),
        (three, (x[:3], x[3:7], x[7:]), lambda *own: stats.kruskal(*own).statistic, "independent"),
        (None, (x,), wilcoxon, "samples"),
    ):
        expected = stats.permutation_test(
            data, statistic, permutation_type=kind, alternative="greater", vectorized=False
        )
        test = StepDown(statistic="ranks", alternative="greater").fit(x[:, None], y)
        assert test.decision_.pvalues[0] == pytest.approx(expected.pvalue)


def test_strata_give_van_elterens_test(X):
    strata = np.arange(N) // 25
    for found, x in zip(fit("ranks", X, TWO, strata=strata).statistics_, X.T, strict=True):
        total = variance = 0
        for rows in ((strata == own) & (x == x) for own in range(3)):
            ranks, y = stats.rankdata(x[rows]) / (rows.sum() + 1) - 0.5, TWO[rows]
            total, variance = total + ranks @ y, variance + (ranks @ ranks) * y.var(ddof=1)
        assert found == pytest.approx(total / np.sqrt(variance))


@pytest.mark.parametrize("strata", [None, np.arange(N) % 10 // 5])
def test_with_clusters_the_statistic_has_unit_variance_over_all_assignments(strata, X):
    groups = np.arange(N) % 10
    null = (
        StepDown(statistic="ranks")
        .fit(X[:, :3], groups % 2, groups=groups, strata=strata)
        .null_statistics_
    )
    np.testing.assert_allclose([null.mean(axis=0), null.var(axis=0)], [[0] * 3, [1] * 3], atol=1e-9)


@given(st.integers(0, 2**32))
def test_ranks_ignore_scales_and_outliers(seed):
    X = np.random.default_rng(seed).normal(size=(N, 2))
    np.testing.assert_allclose(
        fit("ranks", np.exp(60 * X), TWO).null_statistics_, fit("ranks", X, TWO).null_statistics_
    )


def test_holm_does_not_trust_the_normal_tail_of_a_few_events():
    x, y = np.isin(np.arange(500), [0, 7, 200]), np.arange(500) < 10
    exact = stats.hypergeom.sf(1, 500, 3, 10)
    decision = (
        GeneralizedHolm(statistic="ranks", alternative="greater").fit(x[:, None], y[::1]).decision_
    )
    assert stats.norm.sf(mann_whitney(x * 1.0, y)[1]) < 1e-14
    assert exact / 2 < decision.pvalues[0] < 2 * exact


@pytest.fixture
def survival(rng):
    X = np.column_stack([TWO, rng.normal(size=N)])
    time, censoring = np.ceil(4 * rng.exponential(np.exp(-TWO))), rng.integers(1, 9, N)
    return X, np.rec.fromarrays([time <= censoring, np.minimum(time, censoring)], names="dead,days")


@pytest.mark.parametrize("strata", [None, THREE])
def test_the_score_is_coxs(strata, survival):
    X, y = survival
    table = fit("auto", X, y, strata=strata).summary()
    scores = PHReg(y.days, X, y.dead, strata=strata, ties="breslow").score(np.zeros(2))
    np.testing.assert_allclose(table.estimate / table.se**2, scores)
    assert table.statistic.iloc[0] ** 2 == pytest.approx(
        survdiff(y.days, y.dead, TWO, strata=strata)[0], rel=0.15
    )


def test_logrank_differs_from_scipys_only_in_its_variance(survival):
    X, y = survival
    classes = [
        stats.CensoredData.right_censored(y.days[own == TWO], ~y.dead[own == TWO]) for own in (1, 0)
    ]
    expected = stats.logrank(*classes).statistic
    variance = 0
    for day in np.unique(y.days[y.dead]):
        risk, deaths = TWO[y.days >= day], (y.dead & (y.days == day)).sum()
        variance += deaths * risk.var() * (len(risk) - deaths) / max(1, len(risk) - 1)
    test = fit("logrank", X, y)
    assert test.statistics_[0] / test.summary().se.iloc[0] == pytest.approx(
        expected * np.sqrt(variance)
    )
    assert "censoring does not depend" in " ".join(repr(test.decision_).split())


@ignoring_shortfall
def test_logrank_draws_missing_values_and_pipelines(survival):
    X, y = survival
    test = StepDown(n_resamples=19, random_state=0)
    draws = planned_draws(test, X, y)
    fresh = [GeneralizedHolm().fit(X[:, 1:], y[own]).statistics_[0] for own in draws.order[:5]]
    np.testing.assert_allclose(test.null_statistics_[:5, 1], fresh)
    assert fit("auto", np.where(THREE[:, None], X, np.nan), y).statistics_ == pytest.approx(
        fit("auto", X[THREE > 0], y[THREE > 0]).statistics_
    )
    piped = make_pipeline(Studentizer(), StepDown(random_state=0)).fit(X, y[["days", "dead"]])
    assert piped[-1].statistics_ == pytest.approx(test.statistics_)
    assert piped.score(X, y) > 0


@ignoring_cautions
def test_logrank_enumeration_equals_scipys(survival):
    X, y = survival
    x, y = X[:6, 1], y[:6]
    expected = stats.permutation_test(
        (x,),
        lambda x: PHReg(y.days, x[:, None], y.dead).score(np.zeros(1))[0],
        permutation_type="pairings",
        alternative="greater",
    )
    assert StepDown(alternative="greater").fit(x[:, None], y).decision_.pvalues[0] == pytest.approx(
        expected.pvalue
    )


def records(event, time):
    return np.rec.fromarrays([np.broadcast_to(event, N), np.broadcast_to(time, N)])


@pytest.mark.parametrize(
    ("options", "design", "message"),
    [
        ({"resampler": "bootstrap"}, {}, "does not work with.*'permutation'"),
        ({"resampler": "permutation"}, {"y": None}, "does not work with.*'sign_flip'"),
        ({"studentize": False}, {}, "studentize=False"),
        ({}, {"weights": 1 + THREE}, "weights"),
        ({}, {"covariates": THREE}, "covariates"),
        ({}, {"groups": THREE}, "constant within groups"),
        ({}, {"y": np.sin(np.arange(N))}, "spearman"),
        ({"statistic": Ranks(contrasts=pd.DataFrame([[1, -1]]))}, {}, "cannot weigh"),
        ({}, {"y": records(True, 1.0 + THREE)}, "statistic='logrank'"),
        ({"statistic": LogRank()}, {}, "structured array"),
        ({"statistic": "auto"}, {"y": records(True, THREE - 1.0)}, "negative times at rows 0, 3"),
        ({"statistic": "auto"}, {"y": records(False, THREE)}, "no events"),
        ({"statistic": "auto"}, {"y": records(THREE, 1.0)}, "must flag events"),
        ({"statistic": "auto"}, {"y": records(True, np.nan)}, "missing"),
    ],
)
def test_bad_input(options, design, message, X):
    with pytest.raises(ValueError, match=message):
        StepDown(**{"statistic": "ranks"} | options).fit(
            sparse.csr_array(X[:, :3]), **{"y": TWO} | design
        )
