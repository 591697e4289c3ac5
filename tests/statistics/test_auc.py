"""Areas under the ROC curve, against scikit-learn and against DeLong's and Obuchowski's papers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, planned_draws
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn.metrics import roc_auc_score

from mtest import GeneralizedHolm, MTestWarning, Resamples, SingleStep, StepDown
from mtest.plotting import plot_intervals
from mtest.resampling import BlockBootstrap, Subsampling
from mtest.statistics import Auc

pytestmark = ignoring_cautions
N = 200
Y = np.arange(N) % 5 < 2
PAIRWISE = Auc(contrasts="pairwise")


def quick(statistic="auc", n_resamples=39, kind=StepDown, **more):
    return kind(statistic=statistic, n_resamples=n_resamples, random_state=0, **more)


@pytest.fixture
def X(rng):
    X = pd.DataFrame(rng.normal(size=(N, 3)) + np.outer(Y, [0, 0.4, 0.7]), columns=list("abc"))
    return X.assign(b=X["b"].round())


def literal(X, y, factors, groups=None, weights=None):
    """Return a weighted sum of the columns' areas and its error, from all pairs of rows."""
    rows = ~np.isnan(X[:, np.flatnonzero(factors)]).any(axis=1)
    groups = np.arange(len(y)) if groups is None else groups
    weights = np.ones(len(y)) if weights is None else weights
    X, y, groups, weights = np.nan_to_num(X[rows]), y[rows], groups[rows], weights[rows]
    wins = (np.sign(X[y][:, None] - X[~y]) + 1) / 2 @ factors
    cases, controls = (weights[own] / weights[own].sum() for own in (y, ~y))
    area, size = cases @ wins @ controls, groups.max() + 1
    of_cases = np.bincount(groups[y], cases * (wins @ controls - area), size)
    of_controls = np.bincount(groups[~y], controls * (cases @ wins - area), size)
    m, n, both = (len(set(own)) for own in (groups[y], groups[~y], groups))
    variance = m / (m - 1) * of_cases @ of_cases + n / (n - 1) * of_controls @ of_controls
    return area, np.sqrt(variance + 2 * both / (both - 1) * of_cases @ of_controls)


def test_areas_and_errors_are_delongs(X):
    scores = X.to_numpy()
    wins = (np.sign(scores[Y][:, None] - scores[~Y]) + 1) / 2
    covariance = np.cov(wins.mean(axis=1).T) / Y.sum() + np.cov(wins.mean(axis=0).T) / (~Y).sum()
    areas, errors = (
        np.array([roc_auc_score(Y, own) for own in scores.T]),
        covariance.diagonal() ** 0.5,
    )
    table = quick().fit(X, Y).summary()
    expected = [areas, errors, (areas - 0.5) / errors]
    np.testing.assert_allclose(table[["estimate", "se", "statistic"]].T, expected)
    row = quick(Auc(control="a", null=0.02)).fit(X, Y).summary().loc["c - a"]
    error = np.sqrt(np.array([-1, 0, 1]) @ covariance @ [-1, 0, 1])
    expected = [areas[2], areas[0], error, (areas[2] - areas[0] - 0.02) / error]
    np.testing.assert_allclose(
        row[["mean", "reference_mean", "se", "statistic"]].tolist(), expected
    )


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1))
def test_any_small_sample_has_the_literal_area_and_error(seed):
    rng = np.random.default_rng(seed)
    y, groups = np.arange(n := rng.integers(10, 30)) % 3 == 0, np.arange(n) // rng.integers(1, 4)
    X, weights = rng.integers(0, rng.integers(3, 30), (n, 2)) * 1.0, rng.uniform(0.2, 3, n)
    table = GeneralizedHolm(statistic="auc").fit(X, y, groups=groups, weights=weights).summary()
    expected = [literal(X, y, own, groups, weights) for own in np.eye(2)]
    np.testing.assert_allclose(table[["estimate", "se"]], expected, atol=1e-12)
    assert table["estimate"].iloc[0] == pytest.approx(
        roc_auc_score(y, X[:, 0], sample_weight=weights)
    )


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("case", ["rows", "clusters", "weights and gaps", "blocks", "subsets"])
def test_each_cached_entry_is_the_literal_one(X, rng, case, between):
    factors = np.array([[-1, 1, 0], [-0.5, -0.5, 1], [2, 0, -2]]) if between else np.eye(3)
    statistic = Auc(contrasts=pd.DataFrame(factors, columns=X.columns) if between else None)
    groups = np.arange(N) // 2 if case in ("clusters", "blocks") else np.arange(N)
    weights, design = np.ones(N), {"groups": groups} if case == "clusters" else {}
    if case == "weights and gaps":
        X, weights = X.mask(rng.random(X.shape) < 0.05), rng.uniform(0.7, 1.5, N)
        design = {"weights": weights}
    resampler = {"blocks": BlockBootstrap("stationary", 2), "subsets": Subsampling(center=True)}
    test = quick(statistic, 4, resampler=resampler.get(case, "auto"), nan_policy="omit")
    draws, X = planned_draws(test, X, Y, **design), X.to_numpy()
    assert not test.decision_.thin.any()
    for number, cached in enumerate(test.null_statistics_):
        if case == "blocks":
            rows, units = draws.series[number], groups
        else:
            drawn = np.repeat(np.unique(groups), draws.counts[number].astype(int))
            units, rows = np.nonzero(drawn[:, None] == groups)
        for own, entry in zip(factors, cached, strict=True):
            area, error = literal(X[rows], Y[rows], own, units, weights[rows])
            assert entry == pytest.approx((area - literal(X, Y, own, groups, weights)[0]) / error)


def test_subgroups_are_separate_samples_and_one_without_cases_is_left_out(X):
    by = np.where(np.arange(N) < 120, "early", np.where(Y, "cases only", "controls only"))
    with pytest.warns(MTestWarning, match="Left out"):
        table = quick(PAIRWISE).fit(X, Y, by=by).summary()
    alone = quick(PAIRWISE).fit(X[:120], Y[:120]).summary()
    columns = ["estimate", "se", "n", "statistic"]
    np.testing.assert_allclose(table.xs("early", level=1)[columns], alone[columns])
    assert table.drop("early", level=1)[["estimate", "statistic"]].isna().all(axis=None)


def test_only_the_order_of_the_scores_matters(X):
    plain = quick(PAIRWISE).fit(X, Y)
    for other in (np.exp(3 * X) * [1, 1e-3, 1e200], sparse.csr_array(X)):
        np.testing.assert_allclose(
            quick(PAIRWISE).fit(other, Y).null_statistics_, plain.null_statistics_
        )


def test_perfect_separation_has_mann_and_whitneys_score():
    scores = np.arange(60.0)[:, None]
    y = scores[:, 0] > 53
    test = quick(n_resamples=199).fit(scores, y)
    row = test.summary().iloc[0]
    pvalue = stats.mannwhitneyu(scores[y], scores[~y], use_continuity=False, method="asymptotic")[1]
    assert row["statistic"] == pytest.approx(stats.norm.isf(pvalue[0] / 2))
    assert test.decision_.thin[0] and row["rejected"]
    assert (row["estimate"], row["se"], row["upper"]) == pytest.approx((1, 0, 1))
    assert 0.6 < row["lower"] < 0.85
    assert not quick(Auc(null=0.95), 199).fit(scores, y).decision_.rejected[0]


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("control", [None, 0])
def test_an_interval_stays_in_range_and_ends_where_its_test_rejects(rng, alternative, control):
    y = np.arange(80) < 8
    X = rng.normal(size=(80, 4)) + np.outer(y, [0, 1, 2.5, -1.5])
    test = quick(Auc(control=control), kind=SingleStep, alternative=alternative).fit(X, y)
    ends, lowest = test.confidence_intervals(), 0 if control is None else -1
    assert (ends["lower"] >= lowest).all() and (ends["upper"] <= 1).all()
    side = "upper" if alternative == "less" else "lower"
    inside = ends[side].between(lowest, 1, inclusive="neither")
    at_the_end = quick(Auc(control=control, null=ends[side].where(inside, 0.5))).fit(X, y)
    assert inside.sum() > 2
    np.testing.assert_allclose(abs(at_the_end.statistics_[inside]), test.decision_.critical_value)


def test_a_rare_class_keeps_the_error_rate(rng):
    y, X = np.arange(65) < 5, rng.normal(size=(65, 1500))
    for null, shift in ((0.5, 0), (0.95, np.sqrt(2) * stats.norm.ppf(0.95))):
        table = GeneralizedHolm(statistic=Auc(null=null)).fit(X + shift * y[:, None], y).summary()
        assert (abs(table["estimate"] - null) > 1.96 * table["se"]).mean() > 0.1
        assert (table["pvalue"] <= 0.05).mean() < 0.05


@pytest.mark.parametrize("rho", [0.0, 0.95])
def test_unseen_mistakes_count_as_far_as_the_seen_ones_do_not_cancel(rho, rng):
    y = np.arange(1000) < 100
    X = np.sqrt(rho) * rng.normal(size=(1000, 1)) + np.sqrt(1 - rho) * rng.normal(size=(1000, 2))
    X += y[:, None] * [2.9, 3.2]
    beats = X[y][:, None] > X[~y]
    variance = 0.0
    for placements in (beats.mean(axis=1), beats.mean(axis=0)):
        size, own, shared = len(placements), placements.var(axis=0), np.diff(placements).var()
        lacking = max(0, 0.5 - size * own.min()) * min(1, shared / own.sum())
        variance += shared / (size - 1) + lacking / size**2
    table = quick(Auc(control=0)).fit(X, y).summary()
    assert table["statistic"].item() == pytest.approx(table["estimate"].item() / variance**0.5)
    assert variance > table["se"].item() ** 2


def test_thin_draws_are_normal_and_as_correlated_as_their_columns(rng):
    y, X = np.arange(200) < 5, rng.normal(size=(200, 3))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    null = quick(n_resamples=999).fit(X, y).null_statistics_
    assert stats.kstest(null[:, 2], "norm").pvalue > 0.01
    assert np.corrcoef(null.T)[0, 1] > 0.85 and abs(np.corrcoef(null.T)[0, 2]) < 0.25


def test_columns_in_the_same_order_are_tied_and_a_constant_is_a_baseline(X):
    X = X[["c"]].assign(twice=2 * X["c"], constant=1.0)
    table = quick(Auc(control="c")).fit(X, Y).summary()
    assert table.loc["twice - c", ["estimate", "statistic", "rejected"]].tolist() == [0, 0, False]
    assert table.loc["constant - c", ["mean", "rejected"]].tolist() == [pytest.approx(0.5), True]
    with pytest.warns(MTestWarning, match="Left out.*'constant'"):
        quick().fit(X, Y)


def test_a_saved_fit_keeps_its_intervals(X, tmp_path):
    test = quick().fit(X.assign(d=X["a"] + 4 * Y), Y)
    test.resamples_.save(path := tmp_path / "areas.npz")
    pd.testing.assert_frame_equal(StepDown().fit(Resamples.load(path)).summary(), test.summary())


def test_very_few_cases_are_warned_of_where_they_give_evidence(rng):
    y = np.arange(80) < 7
    with pytest.warns(MTestWarning, match="more spread.*no method is reliable"):
        quick().fit(rng.normal(size=(80, 1)) + 3 * y[:, None], y)


@pytest.mark.parametrize(
    ("statistic", "resampler", "y", "words"),
    [
        (Auc(), "permutation", Y, "statistic='ranks'"),
        (PAIRWISE, "permutation", Y, "not equally good"),
        (Auc(), "wild", Y, "use the bootstrap"),
        (Auc(), "auto", np.arange(N) % 3, "pass y == 2"),
        (PAIRWISE, "auto", None, "requires y"),
        (Auc(null=0), "auto", Y, "strictly between 0 and 1"),
        (Auc(control="z"), "auto", Y, "The columns are 'a', 'b'"),
    ],
)
def test_refusals_say_what_to_do(X, statistic, resampler, y, words):
    with pytest.raises(ValueError, match=words):
        quick(statistic, resampler=resampler).fit(X, y)


@pytest.mark.parametrize("null", [None, 0.6])
def test_areas_are_plotted_against_their_null_value(null, rng):
    y = np.arange(200) % 2
    test = StepDown(statistic=Auc(null=null), n_resamples=99, random_state=0)
    ax = plot_intervals(test.fit(rng.normal(0.2 * y[:, None], 1, (200, 2)), y).summary())
    assert f"includes {null or 0.5}" in ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize(("gap", "is_close"), [(0.22, True), (0.9, False)])
def test_evidence_that_hangs_on_shared_mistakes_is_warned_of(gap, is_close, rng):
    y = np.arange(1000) < 100
    X = rng.normal(size=(1000, 1)) + 0.1 * rng.normal(size=(1000, 2))
    X += y[:, None] * [2.9 - gap, 2.9]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert quick(Auc(control=0)).fit(X, y).decision_.n_rejected == 1
    assert any("the same cases wrong" in str(own.message) for own in caught) == is_close
