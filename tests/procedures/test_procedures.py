"""The paper's other procedures, prepivoting, intervals and the post hoc bound."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, normal_resamples, random_case, rejected
from scipy import stats
from statsmodels.stats.multitest import multipletests

from mtest import (
    Augmentation,
    EmpiricalBayes,
    GeneralizedHolm,
    MTestWarning,
    Resamples,
    SingleStep,
    StepDown,
    decide_pvalues,
)
from mtest.control._empirical_bayes import (
    EmpiricalBayesSolution,
    count_guessed_errors,
    null_probabilities,
)
from mtest.control._evidence import Evidence
from mtest.control._matrix import Matrix
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._solution import Question
from mtest.resampling import Gaussian, Subsampling
from mtest.statistics import Mean

PROCEDURES = [StepDown, SingleStep, Augmentation, EmpiricalBayes, GeneralizedHolm]


@pytest.fixture
def X(rng):
    return rng.normal(np.linspace(-0.6, 0.6, 30), 1, (60, 30)) * rng.uniform(0.5, 20, 30)


@pytest.mark.parametrize("procedure", PROCEDURES)
def test_every_procedure_shares_resamples(procedure, X):
    seeded = {} if procedure is GeneralizedHolm else {"random_state": 1}
    shared = procedure(**seeded).fit(StepDown(random_state=1).fit(X).resamples_)
    own = procedure(**seeded).fit(X)
    for settings in ({"k": 1}, {"k": 3}, {"gamma": 0.2}, {"k": 2, "gamma": 0.1}):
        adjusted = shared.decide(**settings).adjusted_pvalues
        np.testing.assert_array_equal(adjusted, own.decide(**settings).adjusted_pvalues)
        for alpha in (0.01, 0.05, 0.3):
            decision = shared.decide(alpha=alpha, **settings)
            np.testing.assert_array_equal(decision.rejected, adjusted <= alpha)
            assert decision.steps["n_rejected"].iloc[-1] == decision.n_rejected


@ignoring_cautions
def test_augmentation_equals_section_5():
    for seed in range(150):
        t, null = random_case(seed, most_hypotheses=25, ties=False)
        k, gamma = min(len(t), 1 + seed % 3), [0, 0.1, 0.2, 0.5][seed % 4]
        test = Augmentation(k=k, gamma=gamma, alpha=0.1, alternative="greater")
        decision = test.fit(Resamples(t, null)).decision_
        assert rejected(decision) == literal.augmentation(t, null, k, gamma, 0.1)
        np.testing.assert_array_equal(decision.adjusted_pvalues <= 0.1, decision.rejected)


def test_holm_equals_equations_6_and_7(rng):
    for _ in range(300):
        pvalues = np.round(rng.random(rng.integers(4, 40)) ** 5, 3)
        k, gamma = rng.integers(1, 5), rng.choice([0, 0.1, 0.29])
        decision = decide_pvalues(pvalues, k=k, gamma=gamma)
        assert rejected(decision) == literal.holm(pvalues, k, gamma, 0.05)
        np.testing.assert_array_equal(pvalues <= decision.critical_value + 1e-15, decision.rejected)


@pytest.mark.parametrize("method", ["holm", "bonferroni"])
def test_k_1_equals_statsmodels(method, rng):
    pvalues = rng.random(50) ** 4
    expected = multipletests(pvalues, method=method)[1]
    np.testing.assert_allclose(decide_pvalues(pvalues, method=method).adjusted_pvalues, expected)


def test_generalized_bonferroni(rng):
    pvalues = pd.Series(rng.random(50) ** 4, index=[f"g{i}" for i in range(50)])
    decision = decide_pvalues(pvalues, method="bonferroni", k=4)
    assert decision.rejected_names == list(pvalues.index[pvalues <= 4 * 0.05 / 50])
    assert "Simes" in repr(decide_pvalues(pvalues, gamma=0.1))


@ignoring_cautions
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_holm_uses_the_t_distribution(alternative, X):
    expected = stats.ttest_1samp(X, 0, alternative=alternative).pvalue
    plain = StepDown(studentize=False, n_resamples=19).fit(X).resamples_
    for source in (X, plain):
        decision = GeneralizedHolm(alternative=alternative).fit(source).decision_
        np.testing.assert_allclose(decision.pvalues, expected)


def test_holm_says_when_it_has_only_resampling_pvalues():
    resamples = normal_resamples(10, 5, 4)
    decision = GeneralizedHolm().fit(resamples).decision_
    np.testing.assert_array_equal(decision.pvalues, StepDown().fit(resamples).decision_.pvalues)
    assert "p-values from 499 resamples" in " ".join(repr(decision).split())


def greater(t, null):
    return Evidence(np.asarray(t), Matrix(null, piece=50), "greater", 1.0)


def test_empirical_bayes_equals_its_definition():
    for seed in range(80):
        t, null = random_case(seed, most_hypotheses=15)
        evidence, rate = greater(t, null), ErrorRate(1 + seed % 2, [0, 0.1, 0.3][seed % 3], 0.1)
        chances = null_probabilities(t, evidence, evidence.matrix)
        rule = CountingRule(len(null), plus_one=True)
        question = Question(evidence, rule, rate)
        solution = EmpiricalBayesSolution(question, count_guessed_errors(question, chances, seed))
        guessed = np.empty(null.shape, dtype=bool)
        guessed[:, evidence.order] = np.random.default_rng(seed).random(null.shape) < chances
        expected = literal.empirical_bayes(t, null, guessed, rate.k, rate.gamma, rate.alpha)
        assert set(evidence.order[: solution.n_rejected]) == expected


def test_null_probabilities_equal_a_direct_kernel_estimate():
    resamples = normal_resamples(80, 30, 3)
    t, null = resamples.statistics, resamples.null_statistics

    def density(sample):
        width = 1.06 * min(sample.std(), stats.iqr(sample) / 1.34) * len(sample) ** -0.2
        return stats.norm.pdf(t[:, None], sample, width).mean(axis=1)

    evidence = greater(t, null)
    found = evidence.by_column(null_probabilities(t, evidence, evidence.matrix))
    # The statistics are binned to an eighth of the bandwidth.
    np.testing.assert_allclose(found, np.minimum(1, density(null.ravel()) / density(t)), atol=0.03)


def test_appendix_b_rejection_rate():
    """With one hypothesis the rule rejects above some T, so the rate is a normal tail area."""
    null = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)[:, None]
    rule, rate = CountingRule(len(null), plus_one=False), ErrorRate(1, 0.1, 0.05)
    low, high = 0.0, 3.0
    for _ in range(12):
        t = (low + high) / 2
        evidence = Evidence(np.array([t]), Matrix(null), "greater", 1.0)
        chance = np.array([stats.norm.pdf(t) / stats.norm.pdf(0)])
        question = Question(evidence, rule, rate)
        counts = count_guessed_errors(question, chance, 0)
        rejects = EmpiricalBayesSolution(question, counts).n_rejected
        low, high = (low, t) if rejects else (t, high)
    # The paper's figure comes from 100,000 runs, with a standard error of 0.001.
    assert stats.norm.sf(high) == pytest.approx(0.107, abs=0.003)


def test_empirical_bayes_admits_that_it_has_no_guarantee(X):
    text = " ".join(repr(EmpiricalBayes(gamma=0.1).fit(X).decision_).split())
    assert "no guarantee when all null hypotheses are true" in text


@ignoring_cautions
@pytest.mark.parametrize("alternative", ["greater", "two-sided"])
def test_prepivot_equals_the_step_down_on_pooled_ranks(alternative):
    for seed in range(60):
        t, null = random_case(seed)
        pooled = np.vstack([t, null])
        ranks = stats.rankdata(pooled if alternative == "greater" else abs(pooled), "min", axis=0)
        k = min(len(t), 1 + seed % 3)
        test = StepDown(prepivot=True, alternative=alternative, algorithm="generic", alpha=0.3)
        decision = test.fit(Resamples(t, null)).decide(k=k)
        assert rejected(decision) == literal.k_fwer(ranks[0], ranks[1:], k, 0.3, "generic")[0]
        raw = StepDown(alternative=alternative).fit(Resamples(t, null)).decision_
        np.testing.assert_array_equal(decision.pvalues, raw.pvalues)


def test_prepivot_says_what_b_it_needs():
    with pytest.warns(MTestWarning, match="at least 3,999"):
        test = StepDown(prepivot=True).fit(normal_resamples(200, 1, 10))
    assert test.decision_.n_rejected == 0
    assert StepDown(prepivot=True).fit(normal_resamples(200, 1, 10, 3999)).decision_.rejected[0]


@pytest.mark.parametrize("k", [1, 3, 10])
def test_identity_covariance_gives_the_binomial_critical_value(k):
    test = SingleStep(resampler=Gaussian(np.eye(40)), alternative="greater", n_resamples=39_999)
    value = test.set_params(random_state=0).fit(np.zeros((1, 40))).decide(k=k).critical_value
    level = stats.binom.sf(k - 1, 40, stats.norm.sf(value))
    assert level == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 40_000))


@ignoring_cautions
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(
    "options",
    [{}, {"studentize": False}, {"prepivot": True}, {"resampler": Subsampling(center=True)}],
)
def test_intervals_are_dual_to_the_single_step(alternative, options, X):
    test = SingleStep(statistic=Mean(2.0), alternative=alternative, random_state=0, **options)
    test.fit(X + 2)
    for k in (1, 4):
        intervals, decision = test.confidence_intervals(k=k), test.decide(k=k)
        np.testing.assert_allclose(intervals["estimate"], X.mean(axis=0) + 2)
        excluded = (intervals["lower"] > 2) | (intervals["upper"] < 2)
        np.testing.assert_array_equal(excluded, decision.rejected)
    assert 0 < decision.n_rejected < 30
    assert np.isinf(intervals["upper"]).all() == (alternative == "greater")
    assert np.isinf(intervals["lower"]).all() == (alternative == "less")


def test_intervals_cover(rng):
    means, misses = np.arange(10.0), []
    for seed in range(400):
        test = StepDown(n_resamples=199, random_state=seed).fit(rng.normal(means, 3, (80, 10)))
        for k in (1, 2):
            intervals = test.confidence_intervals(k=k, alpha=0.2)
            misses.append(((intervals["lower"] > means) | (intervals["upper"] < means)).sum() >= k)
    rates = np.reshape(misses, (-1, 2)).mean(axis=0)
    np.testing.assert_allclose(rates, 0.2, atol=3 * np.sqrt(0.2 * 0.8 / 400))


@pytest.mark.filterwarnings("ignore:Holm's procedure would reject")
def test_intervals_are_refused_where_they_would_be_wrong(X):
    for resampler in ("sign_flip", "subsampling"):
        with pytest.raises(ValueError, match="estimate minus truth"):
            StepDown(resampler=resampler).fit(X).confidence_intervals()
    with pytest.raises(ValueError, match="from_estimates"):
        StepDown().fit(normal_resamples(3, 0, 0)).confidence_intervals()
    with pytest.raises(ValueError, match="F statistic"):
        StepDown(random_state=0).fit(X, np.arange(60) % 3).confidence_intervals()


@ignoring_cautions
@pytest.mark.parametrize("rho", [0, 0.5])
def test_post_hoc_bound_covers_without_being_vacuous(rho):
    """Some set is under-bounded exactly when the set of all true nulls is."""
    tests = (StepDown().fit(normal_resamples(30, 0, 0, 199, rho, seed)) for seed in range(400))
    failures = np.mean([test.max_false_positives(np.ones(30, bool), 0.2) < 30 for test in tests])
    assert 0.1 < failures < 0.2 + 3 * np.sqrt(0.2 * 0.8 / 400)


def test_post_hoc_bound_takes_any_selection():
    test = StepDown(alternative="greater").fit(normal_resamples(200, 60, 3.5))
    decision = test.decide(gamma=0.2)
    bound = test.max_false_positives(decision)
    assert 0 < bound < decision.n_rejected / 2
    for same in (decision.rejected, decision.rejected_names, np.flatnonzero(decision.rejected)):
        assert test.max_false_positives(same) == bound
    assert test.max_false_positives([]) == 0
    assert (
        test.decide_grid(gamma=[0.2], max_false_positives=True)["max_false_positives"][0] == bound
    )
    with pytest.raises(ValueError, match="'nobody'"):
        test.max_false_positives(["x1", "nobody"])
    with pytest.raises(ValueError, match="mask of 2"):
        test.max_false_positives([True, False])
    with pytest.raises(ValueError, match="other hypotheses"):
        test.max_false_positives(decide_pvalues([0.5]))


@pytest.mark.parametrize("method", ["bh", "by"])
def test_the_false_discovery_rate_equals_scipy(method, rng):
    pvalues = np.round(rng.random(200) ** 6, 4)
    decision = decide_pvalues(pvalues, method=f"fdr_{method}", alpha=0.1)
    expected = stats.false_discovery_control(pvalues, method=method)
    np.testing.assert_allclose(decision.adjusted_pvalues, expected)
    np.testing.assert_array_equal(decision.rejected, pvalues <= decision.critical_value)
    assert "false discovery rate, the expected share" in repr(decision)
    with pytest.raises(ValueError, match="k or gamma"):
        decide_pvalues(pvalues, method=f"fdr_{method}", gamma=0.1)
