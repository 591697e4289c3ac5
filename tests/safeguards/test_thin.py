"""Rare events, ties and perfect fits: no false discovery, and some power."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, safeguards_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mtest import GeneralizedHolm, MTestWarning, Resamples, SingleStep, StepDown
from mtest.resampling import ParametricBootstrap, Subsampling
from mtest.statistics import Correlation, Mean, MeanDifference


def events(*classes):
    """Return one binary column and y, from each class's (events, rows)."""
    x = np.concatenate([np.arange(rows) < count for count, rows in classes]) * 1.0
    y = np.repeat(np.arange(len(classes)), [rows for _, rows in classes])
    order = np.random.default_rng(0).permutation(len(y))
    return x[order, None], y[order]


def poisson_by_class(X, y, rng):
    return rng.poisson(np.array([X[y == 0].mean(axis=0), X[y == 1].mean(axis=0)])[y])


METHODS = {
    **{
        own: StepDown(resampler=own)
        for own in ("bootstrap", "wild", "gaussian", "subsampling", "block")
    },
    "runs": StepDown(resampler=Subsampling(contiguous=True)),
    "sampler": StepDown(resampler=ParametricBootstrap(poisson_by_class), n_resamples=399),
    "unstudentized": StepDown(studentize=False),
    "regression": StepDown(statistic="regression"),
    "flipped residuals": StepDown(statistic="regression", resampler="sign_flip"),
    "correlation": StepDown(statistic="correlation"),
    "anova": StepDown(statistic="anova"),
    "holm": GeneralizedHolm(),
}


@pytest.mark.parametrize("method", METHODS)
def test_a_class_without_events_is_not_known_exactly(method):
    """Fisher's exact test gives 0.38, and the pooled z test 0.21."""
    test = METHODS[method]
    test = test if method == "holm" else test.set_params(random_state=0)
    decision = test.fit(*events((14, 450), (0, 50))).decision_
    assert 0.15 < decision.pvalues[0] < (1 if method == "runs" else 0.5)
    assert decision.thin[0]
    assert "few events" in safeguards_of(decision)


def test_the_larger_of_the_two_errors_divides():
    for classes in (((14, 450), (0, 50)), ((7, 450), (6, 50))):
        X, y = events(*classes)
        robust = np.sqrt(sum(X[y == own].var(ddof=1) / (y == own).sum() for own in (0, 1)))
        pooled = np.sqrt(X.var(ddof=1) * (1 / 450 + 1 / 50))
        expected = (X[y == 1].mean() - X[y == 0].mean()) / max(robust, pooled)
        assert StepDown().fit(X, y).statistics_[0] == pytest.approx(expected, rel=0.01)


@ignoring_cautions
@pytest.mark.parametrize(
    ("hits", "rows", "share"), [(5, 6, 0.2), (5, 5, 0.2), (3, 3, 0.05), (2, 2, 0.01)]
)
def test_a_small_class_full_of_events_is_as_surprising_as_the_exact_test_says(hits, rows, share):
    X, y = events((round(2000 * share), 2000), (hits, rows))
    exact = stats.hypergeom.sf(hits - 1, len(X), X.sum(), rows)
    assert StepDown().fit(X, y).statistics_[0] == pytest.approx(stats.norm.isf(exact), abs=0.25)


def test_holm_on_drawn_resamples_is_guarded_too():
    for resampler in ("bootstrap", "permutation"):
        drawn = StepDown(resampler=resampler, random_state=0).fit(*events((14, 450), (0, 50)))
        decision = GeneralizedHolm().fit(drawn.resamples_).decision_
        assert decision.pvalues[0] > 0.15
        assert decision.thin[0]
        assert drawn.decision_.thin[0] == (resampler == "bootstrap")


def test_only_thin_columns_change(rng):
    y = np.arange(520) % 26 == 0
    X = pd.DataFrame({"score": rng.normal(size=520), "crash": rng.random(520) < 0.03})
    both, alone = (StepDown(random_state=0).fit(own, y) for own in (X, X[["score"]]))
    assert both.decision_.thin.tolist() == [False, True]
    assert "few events (on 'crash')." in " ".join(repr(both.decision_).split())
    np.testing.assert_allclose(both.null_statistics_[:, :1], alone.null_statistics_, atol=1e-12)
    assert stats.kstest(both.null_statistics_[:, 1], "norm").pvalue > 0.01


def test_ample_events_keep_the_bootstrap():
    assert not StepDown().fit(*events((100, 400), (12, 48))).decision_.thin[0]


def test_draws_of_thin_columns_keep_their_correlation(rng):
    first, second = rng.random((2, 400)) < 0.02
    X = np.column_stack([first, first | second, second])
    null = StepDown(random_state=0).fit(X, rng.permutation(400) % 2).null_statistics_
    np.testing.assert_allclose(np.corrcoef(null.T), np.corrcoef(X.T), atol=0.07)


def test_a_real_rise_is_found():
    assert StepDown(random_state=0).fit(*events((7, 450), (7, 50))).decision_.rejected[0]


@ignoring_cautions
def test_chance_perfection_is_no_evidence(rng):
    X = rng.normal(size=(6, 1000))
    X[:, 0] = y = np.arange(6.0)
    spearman = StepDown(statistic=Correlation("spearman"), random_state=0).fit(X, y)
    X = (rng.random((10, 1000)) < 0.5) * 1.0
    X[:, 0] = y = np.arange(10) % 2
    for test in (spearman, StepDown(random_state=0).fit(X, y), GeneralizedHolm().fit(X, y)):
        assert not test.decide(alpha=0.1).n_rejected
    assert test.statistics_[0] == pytest.approx(stats.norm.isf(1 / 252))


@pytest.mark.parametrize(
    "y", [np.arange(60) % 2, np.arange(60) % 3, np.exp(np.sin(np.arange(30.0) ** 2))]
)
def test_a_perfect_fit_on_many_rows_is_found(y, rng):
    X = np.column_stack([y, rng.normal(size=(len(y), 1000))])
    assert StepDown(random_state=0).fit(X, y).decision_.rejected_names == ["x0"]


@ignoring_cautions
@pytest.mark.parametrize(
    ("rows", "shares"), [(20, (0.03, 0.03)), (20, (0.01, 0.1)), (100, (0.01, 0.08))]
)
def test_intervals_cover_the_true_difference(rows, shares):
    """The coverage is summed over the outcomes in the small class, beside a typical large one."""
    covered = 0
    for count in range(rows // 4):
        X, y = events((round(500 * shares[0]), 500), (count, rows))
        _, lower, upper = StepDown(random_state=0).fit(X, y).confidence_intervals().iloc[0]
        covered += stats.binom.pmf(count, rows, shares[1]) * (
            lower <= shares[1] - shares[0] <= upper
        )
    assert covered / stats.binom.cdf(rows // 4 - 1, rows, shares[1]) >= 0.95


def test_one_rare_mean_is_not_found_too_low():
    """One event in 100 rows has probability 0.19 or less at a rate of 3%."""
    X = events((1, 100))[0]
    for test in (StepDown(statistic=Mean(0.03)), GeneralizedHolm(statistic=Mean(0.03))):
        assert test.fit(X).decision_.pvalues[0] > 0.15


def rare_amounts(rng, shape):
    return (rng.random(shape) < 0.06) * rng.lognormal(-0.5, 1, shape)


@ignoring_cautions
@pytest.mark.parametrize("margin", [False, True])
def test_a_mean_of_rare_amounts_is_not_found_too_low(margin, rng):
    """With normal draws alone, about half of the one-sample families have a false rejection."""
    y = np.arange(300) < 150
    test = StepDown(statistic=(MeanDifference if margin else Mean)(null=0.06), n_resamples=99)
    wrong = 0
    for seed in range(40):
        X = rare_amounts(rng, (300, 50))
        data = (X * y[:, None], y) if margin else (X[y],)
        wrong += test.set_params(random_state=seed).fit(*data).decision_.rejected.any()
    assert wrong <= 6


@pytest.mark.parametrize("procedure", [StepDown, GeneralizedHolm])
def test_evidence_from_the_absence_of_large_amounts_warns(procedure, rng):
    X = rare_amounts(rng, (150, 1))
    with pytest.warns(MTestWarning, match="Test the share of rows"):
        procedure(statistic=Mean(0.5)).fit(X)
    assert procedure(statistic=Mean(0.5)).fit(X > 0).decision_.rejected[0]
    procedure(statistic=Mean(0.001)).fit(X)


@ignoring_cautions
@given(
    st.integers(0, 2**32),
    st.sampled_from([0.3, 0.05, 0.01]),
    st.sampled_from(["two-sided", "less"]),
)
def test_an_interval_excludes_zero_exactly_when_the_single_step_rejects(seed, alpha, alternative):
    rng = np.random.default_rng(seed)
    y = np.arange(200) < 30
    X = rng.lognormal(size=(200, 12)) * (
        rng.random((200, 12)) < np.where(y[:, None], *rng.uniform(0, 0.3, (2, 12)))
    )
    test = SingleStep(alpha=alpha, alternative=alternative, n_resamples=199, random_state=0).fit(
        X, y
    )
    intervals = test.confidence_intervals()
    np.testing.assert_array_equal(
        (intervals.lower > 0) | (intervals.upper < 0), test.decision_.rejected
    )


def test_a_saved_file_keeps_the_rule(tmp_path):
    test = StepDown(random_state=0).fit(*events((14, 450), (0, 50)))
    test.resamples_.save(tmp_path / "file")
    again = StepDown().fit(Resamples.load(tmp_path / "file"))
    assert repr(again.decision_) == repr(test.decision_)
    pd.testing.assert_frame_equal(again.confidence_intervals(), test.confidence_intervals())


@pytest.mark.parametrize("resampler", ["bootstrap", "wild", "gaussian", "subsampling"])
def test_a_thin_column_keeps_its_correlation_with_an_ordinary_one(resampler):
    # Twelve events are thin in two classes, and the 60 that include them are not.
    X, y = np.arange(400)[:, None] < [12, 60], np.arange(400) % 2
    order = np.random.default_rng(0).permutation(400)
    test = StepDown(resampler=resampler, random_state=0).fit(X[order], y[order])
    assert test.decision_.thin.tolist() == [True, False]
    expected = np.corrcoef(X.T)[0, 1]
    assert np.corrcoef(test.null_statistics_.T)[0, 1] == pytest.approx(expected, abs=0.07)
