"""The fast step-down against the literal one, and against outside results."""

from itertools import combinations, product

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ignoring_cautions, normal_resamples, random_case, rejected
from hypothesis import given
from hypothesis import strategies as st

from mtest import MTestWarning, Resamples, SingleStep, StepDown
from mtest.control import _stepdown, _subsets, _tail
from mtest.control._matrix import Matrix
from mtest.control._rates import CountingRule, ErrorRate

ALGORITHMS = ["generic", "operative", "streamlined"]
ORIENT = {"greater": np.asarray, "less": np.negative, "two-sided": np.abs}


@pytest.fixture(params=["sorted", "scan", "tails", "solver"])
def path(request, monkeypatch):
    """Send small cases down the paths that large ones take."""
    if request.param in ("scan", "tails"):
        monkeypatch.setattr(_tail, "SMALL", 0)
    if request.param == "scan":
        monkeypatch.setattr(_stepdown, "_SCANS_PER_SWEEP", 2)
    if request.param == "tails":
        monkeypatch.setattr(_tail, "_FEW_ROWS", 0.5)
        monkeypatch.setattr(_tail, "MIN_DEPTH", 0)
        monkeypatch.setattr(_tail, "MAX_SHARE", 0.7)
        monkeypatch.setattr(_tail, "_LOOK_BACK", 1)
    if request.param == "solver":
        monkeypatch.setattr(_subsets, "FEW_SUBSETS", 0)


def procedure(algorithm, **options):
    if algorithm == "single-step":
        options.pop("n_max", None)
        return SingleStep(**options)
    return StepDown(algorithm=algorithm, **options)


@ignoring_cautions
@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "single-step"])
def test_equals_the_literal_algorithm(algorithm, path):
    seen = set()
    for seed in range(300):
        t, null = random_case(seed)
        rng = np.random.default_rng([seed, 1])
        k = min(len(t), rng.choice([1, 2, 2, 3, 3, 4, 20]))
        gamma, alpha = rng.choice([0, 0, 0.1, 0.25, 0.5]), rng.choice([0.05, 0.1, 0.3])
        alternative = str(rng.choice(["greater", "greater", "less", "two-sided"]))
        options = {"n_max": rng.choice([1, 3, 6, 50]), "plus_one": bool(seed % 2)}
        test = procedure(algorithm, alternative=alternative, **options).fit(Resamples(t, null))
        decision = test.decide(k=k, gamma=gamma, alpha=alpha)

        # The paper leaves the order of tied statistics open.
        options["order"] = test.decision_._solution.ranking.order
        scores = ORIENT[alternative](t), ORIENT[alternative](null)
        expected, values = literal.fdp(*scores, k, gamma, alpha, algorithm, **options)
        assert rejected(decision) == expected, seed
        np.testing.assert_array_equal(decision.adjusted_pvalues <= alpha, decision.rejected)
        if not gamma:
            assert decision.steps["critical_value"].tolist() == values, seed
        if not gamma or len(expected) < len(t):
            assert decision.critical_value == values[-1], seed
        assert decision.steps["n_rejected"].iloc[-1] == len(expected)
        cases = {
            "none": not expected,
            "k=s": k == len(t) > 1,
            "all": len(expected) == len(t),
            "ties": len(set(t)) < len(t),
        }
        seen |= {name for name, occurs in cases.items() if occurs}
    assert seen == set(cases)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("k", [1, 2, 3])
def test_everything_is_rejected_over_several_steps(algorithm, k, path, rng):
    null, t = rng.standard_normal((199, 10)), np.full(10, 9.0)
    for rank in range(k, 10):  # each just above the largest critical value that it can meet
        subsets = combinations(range(rank), k - 1)
        sets = ([*own, *range(rank, 10)] for own in subsets)
        t[rank] = max(literal.quantile(null, own, k, 0.05, True) for own in sets) + 1e-4 / rank
    test = StepDown(algorithm=algorithm, alternative="greater", n_max=3, k=k)
    decision = test.fit(Resamples(t, null)).decision_
    expected, values = literal.k_fwer(
        t, null, k, 0.05, algorithm, n_max=3, order=test.decision_._solution.ranking.order
    )
    assert decision.n_rejected == len(expected) == 10
    assert decision.steps["critical_value"].tolist() == values
    assert len(values) > 2


@ignoring_cautions
@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "single-step"])
def test_adjusted_pvalue_is_the_smallest_alpha_that_rejects(algorithm, path):
    for seed in range(30):
        t, null = random_case(seed, most_hypotheses=9)
        t, null = t, null[:19]
        k, gamma = min(len(t), 1 + seed % 4), [0, 0.2, 0.4][seed // 4 % 3]
        test = procedure(algorithm, alternative="greater", n_max=3).fit(Resamples(t, null))
        expected = np.ones(len(t))
        for alpha in np.arange(19, 0, -1) / 20:
            options = {"n_max": 3, "order": test.decision_._solution.ranking.order}
            expected[list(literal.fdp(t, null, k, gamma, alpha, algorithm, **options)[0])] = alpha
        np.testing.assert_array_equal(test.decide(k=k, gamma=gamma).adjusted_pvalues, expected)


@pytest.mark.parametrize("rho", [0, 0.9])
@pytest.mark.parametrize(("n_false", "k", "gamma"), [(300, 10, 0), (1500, 3, 0), (900, 1, 0.3)])
def test_wide_caches_equal_the_literal_algorithm(rho, n_false, k, gamma, monkeypatch):
    monkeypatch.setattr(_tail, "SMALL", 0)
    resamples = normal_resamples(1500, n_false, 4, n_resamples=39, rho=rho)
    t, null = resamples.statistics, resamples.null_statistics
    algorithm = "streamlined" if gamma else "operative"
    test = StepDown(alternative="greater", algorithm=algorithm, alpha=0.1).fit(resamples)
    decision = test.decide(k=k, gamma=gamma)
    expected, values = literal.fdp(t, null, k, gamma, 0.1, algorithm)
    assert rejected(decision) == expected
    assert decision.critical_value == values[-1]
    for alpha in (0.05, 0.1, 0.5, 0.95):
        at_alpha = test.decide(k=k, gamma=gamma, alpha=alpha).rejected
        np.testing.assert_array_equal(decision.adjusted_pvalues <= alpha, at_alpha)


@pytest.mark.parametrize("rho", [0, 0.9])
@pytest.mark.parametrize("starts", [(0, 3, 20, 300, 599), (0, 599), (300, 0, 20)])
def test_maxima_and_their_columns_equal_a_full_search(rho, starts, rng):
    null = normal_resamples(600, 0, 0, rho=rho).null_statistics
    order = rng.permutation(600)
    tails = _tail.Tails(Matrix(null), np.abs, np.argsort(order))
    for start in starts:
        left = abs(null[:, order[start:]])
        np.testing.assert_array_equal(tails.kth(start, 1), left.max(axis=1))
        np.testing.assert_array_equal(tails.argmax(start), start + left.argmax(axis=1))


def test_subset_search_equals_enumeration(monkeypatch, rng):
    monkeypatch.setattr(_subsets, "FEW_SUBSETS", 0)
    for _ in range(60):
        hits, needs = rng.random((25, 11)) < 0.25, rng.integers(0, 5, 25)
        best = max((hits[:, own].sum(axis=1) >= needs).sum() for own in combinations(range(11), 4))
        search = _subsets.SubsetSearch()
        assert search.lift(hits, needs, 4, beyond=-1, best=True)[0] == best
        assert search.lift(hits, needs, 4, beyond=best - 1, best=False)[0] == best
        assert search.lift(hits, needs, 4, beyond=best, best=False) is None


@ignoring_cautions
@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([0, 0.1, 0.3]))
def test_rejections_are_nested(seed, k, gamma):
    t, null = random_case(seed, most_hypotheses=25)
    test, k = StepDown(alpha=0.1, n_max=4).fit(Resamples(t, null)), min(k, len(t))
    sets = [rejected(test.decide(k=k, gamma=gamma, algorithm=own)) for own in ALGORITHMS]
    assert sets[0] <= sets[1] <= sets[2]
    for algorithm, smaller in zip(ALGORITHMS, sets, strict=True):
        for looser in ({"k": min(k + 1, len(t))}, {"gamma": gamma + 0.1}, {"alpha": 0.2}):
            settings = {"k": k, "gamma": gamma, "algorithm": algorithm} | looser
            assert smaller <= rejected(test.decide(**settings))


@pytest.mark.parametrize("row", list(pd.read_csv(DATA / "stepwisetest_answers.csv").itertuples()))
def test_equals_stepwisetest(row):
    z = np.random.RandomState(row.seed).standard_normal((row.B + 1, row.s + 1))
    z = np.sqrt(row.rho) * z[:, :1] + np.sqrt(1 - row.rho) * z[:, 1:]
    resamples = Resamples(z[0] + row.shift * (np.arange(row.s) < row.n_false), z[1:])
    test = StepDown(alternative="greater", algorithm="streamlined").fit(resamples)
    decision = test.decide(k=row.k, gamma=row.gamma, alpha=row.alpha)
    assert decision.n_rejected == row.n_rejected
    assert decision.critical_value == pytest.approx(row.critical_value, abs=1e-12)


def test_thresholds_are_exact():
    assert ErrorRate(1, 0.29, 0.05).k_after(99) == 30
    assert ErrorRate(1, 1 / 3, 0.05).k_after(2) == 2
    assert CountingRule(100, plus_one=False).allowed(0.29) == 29
    assert CountingRule(99, plus_one=True).allowed(0.29) == 28
    assert CountingRule(18, plus_one=True).allowed(0.05) == -1


def test_reject_first_takes_the_strongest_but_splits_no_tie(rng):
    resamples = Resamples([0.1, 0.5, 0.3, 0.3, 0.0], rng.standard_normal((99, 5)))
    test = StepDown(reject_first=True, alternative="greater").fit(resamples)
    assert [rejected(test.decide(k=k)) for k in (1, 2, 3, 4)] == [set(), {1}, {1}, {1, 2, 3}]
    assert test.decide(k=2, gamma=0.2).adjusted_pvalues[1] == 0


def test_work_limit_is_an_error_and_displays_stay_usable(monkeypatch):
    test = StepDown(alternative="greater").fit(normal_resamples(200, 100, 2.5))
    decision = test.decide(k=6, algorithm="generic")
    monkeypatch.setattr(_subsets, "WORK_LIMIT", 0.0)
    monkeypatch.setattr(_subsets, "DISPLAY_LIMIT", 0.0)
    with pytest.raises(RuntimeError, match=r"work limit.*operative"):
        test.decide(k=6, algorithm="generic")
    with pytest.raises(RuntimeError, match=r"work limit.*operative"):
        _ = decision.adjusted_pvalues
    assert "generic" in repr(decision)
    with pytest.warns(MTestWarning, match="NaN in this table"):
        frame = decision.to_frame()
    np.testing.assert_array_equal(frame["rejected"], decision.rejected)
    settled = frame.dropna()
    assert 0 < len(settled) < len(frame)
    assert ((settled["adjusted_pvalue"] <= 0.05) == settled["rejected"]).all()
    assert test.decide(k=6).to_frame()["adjusted_pvalue"].notna().all()


@ignoring_cautions
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("path", ["sorted", "scan", "tails"], indirect=True)  # the solver is slow
def test_earlier_error_rates_leave_no_trace_in_later_ones(seed, path):
    def fit():
        return StepDown().fit(normal_resamples(60, 40, 2.5, n_resamples=99, rho=0.3, seed=seed))

    rates = list(product([1, 3, 8], [0, 0.1, 0.3], [0.05, 0.2]))
    shared = fit()
    for k, gamma, alpha in (rates[own] for own in np.random.default_rng(seed).permutation(18)):
        settings = {"k": k, "gamma": gamma, "alpha": alpha}
        assert shared.decide(**settings).to_frame().equals(fit().decide(**settings).to_frame())
