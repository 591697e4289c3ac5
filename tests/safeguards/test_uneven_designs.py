"""Dropout, cluster sizes and follow-up that depend on y, while the outcomes do not.

A rate is read off one fit of many independent columns, as the share of their p-values below 5%.
"""

import numpy as np
import pytest
from helpers import assert_same_results, ignoring_cautions, safeguards_of
from scipy import sparse, stats

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.statistics import FunctionStatistic, MeanDifference, Ranks, Ratio


def permuted(statistic="auto", **options):
    settings = {"resampler": "permutation", "nan_policy": "omit", "n_resamples": 399}
    return StepDown(statistic=statistic, **settings | {"random_state": 0} | options)


def share_rejected(test):
    return np.nanmean(test.decision_.pvalues <= 0.05)


@ignoring_cautions
@pytest.mark.parametrize("statistic", ["auto", "ranks", "anova", "correlation", "regression"])
def test_rows_that_dropped_out_take_no_part_in_a_permutation(statistic, rng):
    X, y = rng.lognormal(size=(40, 5)), np.arange(40) < 30
    X[:27] = np.nan
    test, dropped = permuted(statistic).fit(X, y), permuted(statistic).fit(X[27:], y[27:])
    assert test.decision_.n_resamples == 286
    np.testing.assert_allclose(test.decision_.adjusted_pvalues, dropped.decision_.adjusted_pvalues)
    assert "finite samples" in repr(test.decision_)


@ignoring_cautions
@pytest.mark.parametrize("statistic", ["auto", "ranks"])
def test_each_column_is_shuffled_among_its_own_rows(statistic, rng):
    X, y = rng.lognormal(size=(200, 4)), np.arange(200) < 100
    X[(rng.random(X.shape) < 0.8) & y[:, None]] = np.nan
    test = permuted(statistic, n_resamples=3999).fit(X, y)
    for column, draws in zip(X.T, test.null_statistics_.T, strict=True):
        seen = ~np.isnan(column)
        alone = permuted(statistic, n_resamples=3999, random_state=1).fit(
            column[seen, None], y[seen]
        )
        assert stats.ks_2samp(draws, alone.null_statistics_[:, 0]).statistic < 0.045
    assert "only approximated" in repr(test.decision_)


@pytest.mark.parametrize("statistic", ["auto", "ranks"])
def test_columns_with_their_own_rows_keep_their_dependence(statistic, rng):
    x, y = rng.normal(size=300), np.arange(300) < 150
    X = np.column_stack([x, x, rng.normal(size=300)])
    X[:100], X[100:103, 1] = np.nan, np.nan
    correlations = np.corrcoef(permuted(statistic).fit(X, y).null_statistics_.T)[0]
    assert correlations[1] > 0.9
    assert abs(correlations[2]) < 0.3


def test_a_function_cannot_be_shuffled_by_column(rng):
    def gap(X, y):
        return np.nanmean(X[y], axis=0) - np.nanmean(X[~y], axis=0)

    X, y = rng.normal(size=(200, 3)), rng.permutation(200) < 100
    X[(rng.random(X.shape) < 0.7) & y[:, None]] = np.nan
    with pytest.warns(MTestWarning, match="missing depends on y.*built-in statistic"):
        permuted(FunctionStatistic(gap), n_resamples=39).fit(X, y)
    permuted(MeanDifference()).fit(X, y)


def patients(rng, s, sizes=(15, 45)):
    patient = np.repeat(np.arange(24), np.repeat(sizes, [18, 6]))
    X = rng.normal(0, 0.2, (24, s))[patient] + rng.normal(size=(len(patient), s))
    return X, patient >= 18, patient


@pytest.mark.parametrize("sizes", [(15, 45), (45, 5)])
def test_ranks_hold_their_level_when_cluster_sizes_go_with_the_class(sizes, rng):
    X, y, patient = patients(rng, 3000, sizes)
    test = StepDown(statistic="ranks", n_resamples=399, random_state=0).fit(X, y, groups=patient)
    assert 0.03 < share_rejected(test) < 0.07
    assert "unequal clusters" in safeguards_of(test.decision_)
    assert "large samples" in repr(test.decision_)


def test_ranks_in_such_clusters_find_an_effect_and_estimate_it(rng):
    X, y, patient = patients(rng, 3)
    X[:, 0] += y
    test = StepDown(statistic=Ranks(), random_state=0).fit(X, y, groups=patient)
    assert test.decision_.rejected.tolist() == [True, False, False]
    superiority = stats.mannwhitneyu(X[y, 0], X[~y, 0]).statistic / y.sum() / (~y).sum()
    assert test.summary()["estimate"].iloc[0] == pytest.approx(superiority, abs=0.01)


def test_sparse_ranks_in_such_clusters_equal_dense_ones(rng):
    X, y, patient = patients(rng, 5)
    X, options = X * (X > 1), {"statistic": "ranks", "n_resamples": 199, "random_state": 0}
    dense, stored = (
        StepDown(**options).fit(own, y, groups=patient) for own in (X, sparse.csr_array(X))
    )
    assert_same_results(dense, stored)


@ignoring_cautions
@pytest.mark.parametrize("same_rows", [True, False])
def test_rare_events_hold_their_level_when_one_class_has_small_clusters(same_rows, rng):
    cluster = np.repeat(np.arange(26), np.repeat([3, 12], 13))
    X, y = (rng.random((len(cluster), 600)) < 0.04) * 1.0, cluster >= 13
    X[np.isin(cluster, np.arange(0 if same_rows else 9)), ::2] = np.nan
    test = permuted(alternative="greater").fit(X, y, groups=cluster)
    assert share_rejected(test) < 0.07
    assert "weight of the units goes with y" in " ".join(repr(test.decision_).split())


@pytest.mark.parametrize("n_followed", [40, 200])
def test_unequal_follow_up_gives_the_ordinary_log_rank_test(n_followed, rng):
    group = np.arange(400) < n_followed
    time = rng.exponential(np.where(group, 1.0, 2.0))
    end = rng.exponential(np.where(group, 5, 0.5)).clip(max=2)
    y = np.rec.fromarrays([time <= end, np.minimum(time, end)])
    samples = (stats.CensoredData.right_censored(y.f1[own], ~y.f0[own]) for own in (group, ~group))
    expected = stats.logrank(*samples).statistic
    test = StepDown(random_state=0).fit(group[:, None], y)
    # The statistic is lowered a little where the score is skewed.
    assert 0.9 * expected < test.statistics_[0] <= expected * (1 + 1e-9)
    assert test.null_statistics_.std() == pytest.approx(1, abs=0.06)
    assert test.decision_.rejected.all()
    assert GeneralizedHolm().fit(group[:, None], y).decision_.rejected.all()
    assert "unequal follow-up" in safeguards_of(test.decision_)


def test_dropout_is_seen_when_y_is_mostly_at_its_cap(rng):
    y, X = rng.normal(size=300).clip(max=-0.8), rng.normal(size=(300, 2))
    X[(y < -0.8) & (rng.random(300) < 0.7)] = np.nan
    words = " ".join(repr(permuted("correlation").fit(X, y).decision_).split())
    assert "the rows that have values" in words


@ignoring_cautions
def test_rare_events_hold_their_level_when_the_weights_go_with_y(rng):
    y, X = rng.lognormal(0, 0.7, 100), (rng.random((100, 1000)) < 0.04) * 1.0
    weights = rng.lognormal(1.5 * (y > np.quantile(y, 0.75)), 0.5)
    assert (
        share_rejected(permuted("correlation", alternative="less").fit(X, y, weights=weights))
        < 0.07
    )


def test_permutations_that_often_empty_a_class_are_warned_of(rng):
    X, y = rng.normal(size=(40, 1)), np.arange(40) < 3
    X[5:25] = np.nan
    with pytest.warns(MTestWarning, match="too few values to estimate 'x0'"):
        permuted().fit(X, y)
    permuted().fit(X[~np.isnan(X[:, 0])], y[~np.isnan(X[:, 0])])


@ignoring_cautions
@pytest.mark.parametrize(("rare_share", "is_exact"), [(0.025, False), (0.2, True)])
def test_ratios_hold_their_level_when_the_denominators_go_with_y(rare_share, is_exact, rng):
    y = np.arange(600) < 300
    positives = rng.random((600, 200)) < np.where(y, rare_share, 0.2)[:, None]
    hits = positives & (rng.random(positives.shape) < 0.8)
    recalls = Ratio({f"recall {j}": (j, 200 + j) for j in range(200)})
    test = permuted(recalls).fit(np.hstack([hits, positives]) * 1.0, y)
    assert share_rejected(test) < 0.09
    assert ("in finite samples" in " ".join(repr(test.decision_).split())) == is_exact
