"""A lift is tested as a difference, and its interval agrees with that test."""

import numpy as np
import pytest
from helpers import ignoring_cautions
from scipy import stats

from mtest import GeneralizedHolm, MTestWarning, Resamples, SingleStep
from mtest.statistics import MeanDifference, Ratio

# The trial cgd0 in R's survival package: 30 of 65 had an infection on placebo, 14 of 63 treated.
INFECTED = np.repeat([1.0, 0, 1, 0], [30, 35, 14, 49])[:, None]
TREATED = np.repeat([0, 1], [65, 63])
N = 240
Y = np.arange(N) % 2


def lift(**options):
    return MeanDifference(relative=True, **options)


def single_step(statistic, **options):
    return SingleStep(statistic=statistic, **{"n_resamples": 199, "random_state": 0} | options)


@pytest.fixture
def outcomes(rng):
    """Amounts, common and rare events, and each arm without any."""
    rates = np.where(Y[:, None], [0.5, 0.1, 0.02, 0.08, 0], [0.3, 0.02, 0.02, 0, 0.08])
    amounts = rng.lognormal(Y[:, None] * [0, 0.3, -0.6])
    return np.hstack([amounts, rng.random(rates.shape) < rates])


def test_a_risk_ratio_on_cgd0():
    ratio, log_error = (14 / 63) / (30 / 65), np.sqrt(49 / 14 / 62 + 35 / 30 / 64)
    one, other = (
        single_step(lift(control=own), n_resamples=1999).fit(INFECTED, TREATED).summary().iloc[0]
        for own in (0, 1)
    )
    assert [one.estimate, one.se] == pytest.approx([ratio - 1, ratio * log_error])
    assert one.pvalue == other.pvalue < 0.01  # Fisher's test gives 0.005
    assert [1 + one.lower, 1 + one.upper] == pytest.approx(
        [1 / (1 + other.upper), 1 / (1 + other.lower)]
    )
    katz = ratio * np.exp(np.array([-1.96, 1.96]) * log_error)
    assert [1 + one.lower, 1 + one.upper] == pytest.approx(katz, abs=0.05)
    welch = stats.ttest_ind(INFECTED[65:], INFECTED[:65], equal_var=False)
    holm = GeneralizedHolm(statistic=lift()).fit(INFECTED, TREATED)
    np.testing.assert_allclose(holm.pvalues_, welch.pvalue)


@ignoring_cautions
@pytest.mark.parametrize("resampler", ["bootstrap", "permutation", "wild", "subsampling"])
@pytest.mark.parametrize("design", [{}, {"groups": np.arange(N) % 80}, {"weights": 1 + Y.cumsum()}])
def test_no_lift_is_no_difference(resampler, design, outcomes):
    lifts, differences = (
        single_step(own, resampler=resampler).fit(outcomes, Y, **design)
        for own in (lift(), MeanDifference())
    )
    np.testing.assert_allclose(lifts.statistics_, differences.statistics_)
    assert lifts.summary().adjusted_pvalue.equals(differences.summary().adjusted_pvalue)


@ignoring_cautions
@pytest.mark.parametrize("studentize", [True, False])
@pytest.mark.parametrize("resampler", ["bootstrap", "permutation"])
def test_swapping_the_arms_changes_nothing(resampler, studentize, outcomes):
    options = {"resampler": resampler, "studentize": studentize}
    one, other = (
        single_step(lift(control=own), **options).fit(outcomes, Y).summary() for own in (0, 1)
    )
    np.testing.assert_allclose(one.statistic, -other.statistic)
    np.testing.assert_array_equal(one.adjusted_pvalue, other.adjusted_pvalue)
    if resampler == "bootstrap":
        np.testing.assert_allclose(1 + one.lower, 1 / (1 + other.upper), atol=1e-12)


def test_studentizing_hardly_moves_one_interval():
    ends = [
        single_step(lift(control=1), studentize=own).fit(INFECTED, TREATED).summary()
        for own in (True, False)
    ]
    np.testing.assert_allclose(*(1 + own[["lower", "upper"]] for own in ends), rtol=0.1)


@ignoring_cautions
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("studentize", [True, False])
@pytest.mark.parametrize("null", [0, -0.3, 0.5])
def test_an_interval_excludes_the_null_exactly_if_it_is_rejected(
    null, studentize, alternative, outcomes
):
    test = single_step(lift(null=null), alternative=alternative, studentize=studentize)
    test.fit(outcomes, Y)
    for alpha in (0.01, 0.05, 0.1, 0.3):
        table = test.summary(alpha=alpha)
        assert table.rejected.equals((table.lower > null) | (table.upper < null))
        assert (table.lower >= -1).all()


@ignoring_cautions
def test_a_statistic_that_ties_with_the_critical_value_keeps_the_null_inside():
    y = np.arange(20) % 2
    test = single_step(lift(), studentize=False)
    test.fit(np.isin(np.arange(20), [0, 2, 4, 6, 1, 3, 5, 7, 9, 11, 13])[:, None], y)
    for alpha in np.arange(1, 50) / 100:
        table = test.summary(alpha=alpha)
        assert table.rejected.equals((table.lower > 0) | (table.upper < 0))


def test_a_margin_is_a_test_of_the_scaled_base(rng):
    X = rng.normal(10, 2, (N, 2))
    test = GeneralizedHolm(statistic=lift(null=-0.05)).fit(X, Y)
    welch = stats.ttest_ind(X[Y == 1], 0.95 * X[Y == 0], equal_var=False)
    np.testing.assert_allclose([test.statistics_, test.pvalues_], welch)


def test_a_margin_in_percent_warns():
    with pytest.warns(MTestWarning, match="-0.05 for a fall of 5%"):
        single_step(lift(null=-5), alternative="greater").fit(INFECTED, TREATED)


@pytest.mark.parametrize("statistic", [lift(), Ratio({"mean": (0, None)}, relative=True)])
def test_a_fall_from_a_negative_base_is_negative(statistic):
    X = (-8 - 2 * Y + np.resize([1, 1, -1, -1, 0.5, 0.5, -0.5, -0.5], N))[:, None]
    for alternative, rejected in {"greater": False, "less": True}.items():
        row = single_step(statistic, alternative=alternative).fit(X, Y).summary().iloc[0]
        assert (row.estimate, row.rejected) == (pytest.approx(-0.25), rejected)


def test_an_outcome_of_both_signs_gets_nearly_fiellers_interval(rng):
    noise = stats.zscore(rng.normal(size=(N // 2, 2))).ravel()
    x = 1 + 3 * Y + 2 * noise  # the base is 5.5 standard errors from zero
    row = single_step(lift()).fit(x[:, None], Y).summary().iloc[0]
    difference = single_step(MeanDifference()).fit(x[:, None], Y).summary().iloc[0]
    critical = (difference.upper - difference.estimate) / difference.se
    base, added = x[Y == 0], x[Y == 1]
    squares = [own.mean() ** 2 - (critical * stats.sem(own)) ** 2 for own in (base, added)]
    fieller = np.sort(np.roots([squares[0], -2 * base.mean() * added.mean(), squares[1]]))
    assert [1 + row.lower, 1 + row.upper] == pytest.approx(fieller, rel=0.05)


def test_an_arm_without_events(outcomes, tmp_path):
    with pytest.warns(MTestWarning, match="base of the lifts of 'x0' is near zero"):
        test = single_step(lift()).fit(outcomes[:, -2:], Y)
    table = test.summary()
    assert table.estimate.tolist() == [np.inf, -1]
    assert (table.upper.iloc[0], table.lower.iloc[1]) == (np.inf, -1)
    test.resamples_.save(tmp_path / "lifts.npz")
    assert SingleStep().fit(Resamples.load(tmp_path / "lifts.npz")).summary().equals(table)


@ignoring_cautions
@pytest.mark.parametrize(("base", "rate"), [(0.05, 0.1), (0.3, 0.1), (0.02, 0.2)])
def test_intervals_cover(base, rate, rng):
    y, truth = np.arange(1000) % 2, rate / base - 1
    X = rng.random((1000, 1000)) < np.where(y, rate, base)[:, None]
    # k=51 lets about 5% of these independent intervals miss, or slightly fewer.
    table = single_step(lift(), k=51).fit(X, y).summary()
    assert 0.01 < ((table.lower > truth) | (table.upper < truth)).mean() < 0.07
