"""Very skewed columns, whose tail a sample or a small class may lack."""

import numpy as np
import pytest
from helpers import assert_same_results, ignoring_cautions, safeguards_of
from scipy import optimize, sparse, special, stats

from mtest import GeneralizedHolm, MTestWarning, SingleStep, StepDown
from mtest.statistics import Correlation, Mean

HOLDOUT = np.random.default_rng(1).permutation(1000) < 50


def seeded(**options):
    return StepDown(**{"n_resamples": 199, "random_state": 0} | options)


def lacking_its_tail(rng, s=1):
    """Return lognormal columns whose values in the holdout are all below the 75th percentile."""
    return np.exp(1.5 * special.ndtri(rng.random((1000, s)) * np.where(HOLDOUT, 0.75, 1)[:, None]))


@ignoring_cautions
@pytest.mark.parametrize("statistic", ["auto", "regression", "anova"])
@pytest.mark.parametrize("sigma", [1.5, 2])
def test_a_small_holdout_holds_its_level(statistic, sigma, rng):
    X = rng.lognormal(0, sigma, (1000, 1500))
    for side in ["two-sided"] + ["less"] * (statistic != "anova"):
        test = seeded(statistic=statistic, alternative=side).fit(X, HOLDOUT)
        assert (test.decision_.pvalues <= 0.05).mean() < 0.065


@ignoring_cautions
def test_the_pivot_is_the_saddlepoint_score(rng):
    x = lacking_its_tail(rng)[:, 0]
    residuals, gap = x - x.mean(), x[HOLDOUT].mean() - x[~HOLDOUT].mean()

    a = np.where(HOLDOUT, 1 / 50, -1 / 950)
    weight, count = (a**3).sum() / (a**2).sum(), (a**2).sum() ** 3 / (a**3).sum() ** 2

    def cumulant(h):
        return special.logsumexp(h * residuals) - np.log(1000)

    def objective(h):
        return count * cumulant(h * weight) - h * gap

    z = np.sqrt(-2 * optimize.minimize_scalar(objective, bracket=(-1, -20)).fun)
    welch = stats.ttest_ind(x[HOLDOUT], x[~HOLDOUT], equal_var=False)
    assert z < -welch.statistic
    found = GeneralizedHolm().fit(x[:, None], HOLDOUT).decision_.pvalues[0]
    assert found == pytest.approx(2 * stats.t.sf(z, welch.df), rel=1e-5)


@ignoring_cautions
def test_a_real_fall_is_still_found_and_the_intervals_agree(rng):
    X = rng.lognormal(0, 1.5, (1000, 40)) * np.where(HOLDOUT[:, None], np.geomspace(0.05, 1, 40), 1)
    test = SingleStep(random_state=0).fit(X, HOLDOUT)
    assert test.decision_.rejected[:8].all()
    table = test.summary()
    assert ((table["upper"] < 0) | (table["lower"] > 0)).equals(table["rejected"])
    assert "missing tail" in safeguards_of(test.decision_)


@ignoring_cautions
def test_sparse_amounts_give_the_same(rng):
    X = lacking_its_tail(rng, 3) * (rng.random((1000, 3)) < 0.24)
    assert_same_results(seeded().fit(X, HOLDOUT), seeded().fit(sparse.csc_array(X), HOLDOUT))


def test_equal_classes_and_mild_skewness_keep_welchs_t(rng):
    for X, y in [
        (rng.lognormal(0, 2, (1000, 30)), np.arange(1000) % 2 == 0),
        (rng.gamma(2, size=(1000, 30)), HOLDOUT),
    ]:
        welch = stats.ttest_ind(X[y], X[~y], equal_var=False).statistic
        np.testing.assert_allclose(seeded().fit(X, y).statistics_, welch)


def test_one_sample_is_warned_of_and_its_logarithms_are_not(rng):
    X = rng.lognormal(0, 2, (300, 2))
    with pytest.warns(MTestWarning, match="very skewed.*mean of the logarithms"):
        seeded(statistic=Mean(null=np.exp(2))).fit(X)
    seeded().fit(np.log(X))


def test_a_correlation_is_warned_of_and_its_advice_is_not(rng):
    X, y = rng.lognormal(0, 1.5, (200, 5)), rng.lognormal(0, 1.5, 200)
    with pytest.warns(MTestWarning) as caught:
        seeded().fit(X, y)
    assert any("logarithms of these columns and of y" in str(own.message) for own in caught)
    seeded().fit(np.log(X), np.log(y))
    seeded(statistic=Correlation("spearman")).fit(X, y)


def test_holm_is_warned_of_skewness_in_small_subgroups(rng):
    by, y = np.arange(600) // 30, np.arange(600) % 4 == 0
    with pytest.warns(MTestWarning) as caught:
        GeneralizedHolm().fit(rng.gamma(3, size=(600, 1)), y, by=by)
    assert any("clearly skewed" in str(own.message) for own in caught)


def test_a_one_sided_rejection_that_one_outlier_makes_is_warned_of(rng):
    x, y = rng.lognormal(0, 0.5, (100, 1)), np.arange(100) % 2
    x[[1, 3, 5], 0] = 60, 12, 8
    assert stats.ttest_ind(x[y == 1], x[y == 0], alternative="greater").pvalue > 0.05
    with pytest.warns(MTestWarning, match="'x0' is doubtful.*two-sided test"):
        assert seeded(alternative="greater").fit(x, y).decision_.rejected.all()
    assert not seeded().fit(x, y).decision_.rejected.any()


def test_the_rows_show_a_tail_that_their_clusters_blur(rng):
    X, cluster = rng.lognormal(-1.125, 1.5, (600, 1)) - 1, np.arange(600) // 20
    with pytest.warns(MTestWarning, match="very skewed"):
        seeded().fit(X, groups=cluster)
