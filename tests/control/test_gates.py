"""Stages, shares and graphs against a literal closed test, and against graphicalMCP."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from helpers import ignoring_cautions, random_case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mtest import Gatekeeping, Resamples, StepDown, decide_pvalues
from mtest.control._gatekeeping import reject_in_studies

pytestmark = ignoring_cautions
seeds = given(st.integers(0, 10**6))
quick = settings(max_examples=40, deadline=None, derandomize=True)
KINDS = "stages", "shares", "graph"


def names_of(size):
    return np.array([f"x{column}" for column in range(size)], dtype=object)


def random_protocol(kind, size, seed):
    """Return the arguments. A graph may lose alpha on the way, and shares may not use it all."""
    rng = np.random.default_rng([seed, 1])
    if kind == "stages":
        numbers = rng.integers(0, 3, size)
        return {"stages": [list(names_of(size)[numbers == own]) for own in np.unique(numbers)]}
    shares = rng.integers(1, 5, size) * 1.0
    if kind == "shares":
        return {"shares": shares / shares.sum() * rng.choice([1, 0.75])}
    shares[1:] *= rng.random(size - 1) < 0.5
    passes = rng.integers(0, 3, (size, size)) * (rng.random((size, size)) < 0.5) + np.eye(size, k=1)
    np.fill_diagonal(passes, 0)
    passes = passes / passes.sum(axis=1, keepdims=True).clip(1) * rng.choice([1, 1, 0.5], (size, 1))
    return {"shares": shares / shares.sum(), "passes": passes}


def literal_shares(protocol, kept, size):
    """Return the shares of an intersection, by Algorithm 1 of Bretz and others (2009)."""
    if "stages" in protocol:
        stages = ([j for j in kept if f"x{j}" in stage] for stage in protocol["stages"])
        first = next(stage for stage in stages if stage)
        return {j: 1 / len(first) for j in first}
    w = list(protocol["shares"])
    if "passes" not in protocol:
        return {j: sum(w) * w[j] / sum(w[i] for i in kept) for j in kept}
    g, left = [list(row) for row in protocol["passes"]], set(range(size))
    for out in sorted(left - set(kept), reverse=True):
        left.remove(out)
        new = [[0] * size for _ in range(size)]
        for i in left:
            w[i] += w[out] * g[out][i]
            loop = g[i][out] * g[out][i]
            for j in left - {i}:
                if loop < 1 - (0 if isinstance(loop, Fraction) else 1e-12):
                    new[i][j] = (g[i][j] + g[i][out] * g[out][j]) / (1 - loop)
        g = new
    return {j: w[j] for j in kept if w[j] > 0}


def closed_test(protocol, size, test):
    adjusted = np.zeros(size)
    for count in range(1, size + 1):
        for kept in map(list, combinations(range(size), count)):
            shares = literal_shares(protocol, kept, size)
            adjusted[kept] = np.maximum(adjusted[kept], min(1, test(shares)) if shares else 1)
    return adjusted


def resampled_test(pvalues):
    """Return the test of an intersection. `pvalues` has a row for the data, then for each draw."""

    def test(shares):
        ratios = np.min([pvalues[:, j] / share for j, share in shares.items()], axis=0)
        return np.mean(ratios <= ratios[0] * (1 + 1e-10)) / sum(shares.values())

    return test


def studentized(statistics, draws):
    """Return resamples whose statistics are known to be on the normal scale."""
    return Resamples.from_estimates(statistics, draws + statistics, se=np.ones(len(statistics)))


def test_the_example_of_graphicalmcp():
    passes = [[0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5], [0, 1, 0, 0], [1, 0, 0, 0]]
    pvalues, shares = [0.018, 0.01, 0.105, 0.006], [0.5, 0.5, 0, 0]
    decision = decide_pvalues(pvalues, shares=shares, passes=passes, alpha=0.025)
    np.testing.assert_allclose(decision.adjusted_pvalues, [0.024, 0.020, 0.105, 0.024])
    assert decision.rejected_names == ["x0", "x1", "x3"]


@pytest.mark.parametrize("kind", KINDS)
@quick
@seeds
def test_bonferroni_is_its_closed_test(kind, seed):
    rng = np.random.default_rng(seed)
    pvalues = (rng.random(size := rng.integers(1, 7)) ** 4).round(3)
    protocol = random_protocol(kind, size, seed)
    expected = closed_test(protocol, size, lambda w: min(pvalues[j] / w[j] for j in w))
    np.testing.assert_allclose(decide_pvalues(pvalues, **protocol).adjusted_pvalues, expected)


@pytest.mark.parametrize("prepivot", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@quick
@seeds
def test_resampling_is_its_closed_test(kind, prepivot, seed):
    statistics, draws = random_case(seed, 6)
    size, side = len(statistics), ["two-sided", "greater", "less"][seed // 3 % 3]
    protocol, pooled = random_protocol(kind, size, seed), np.vstack([statistics, draws])
    scores = {"two-sided": abs(pooled), "greater": pooled, "less": -pooled}[side]
    pvalues = stats.norm.sf(scores)
    if prepivot:
        pvalues = stats.rankdata(-scores, "max", axis=0) / len(scores)
    test = Gatekeeping(**protocol, alternative=side, prepivot=prepivot, alpha=0.2)
    decision = test.fit(studentized(statistics, draws)).decision_
    expected = closed_test(protocol, size, resampled_test(pvalues))
    np.testing.assert_allclose(decision.adjusted_pvalues, expected)
    np.testing.assert_array_equal(decision.rejected, expected <= 0.2 + 1e-12)
    assert (decision.adjusted_pvalues >= decision.pvalues - 1e-12).all()
    if prepivot:
        bonferroni = decide_pvalues(decision.pvalues, **protocol).adjusted_pvalues
        assert (decision.adjusted_pvalues <= bonferroni + 1e-12).all()


def test_a_graph_is_not_stepped_down():
    """Beside its twin x1, x0 passes. Beside x2 it has the same share, and does not."""
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((9999, 2))[:, [0, 0, 1]]
    protocol = {"shares": [0.5, 0.5, 0], "passes": [[0, 0, 1], [0, 0, 1], [0, 0, 0]]}
    test = Gatekeeping(**protocol).fit(studentized(np.array([2.1, 0.1, 0.1]), draws))
    assert test.decision_.pvalues[0] < 0.05 < test.decision_.adjusted_pvalues[0]


def test_tiny_passes_keep_their_digits():
    tiny = Fraction(1, 10**13)
    passes = [[0, 1 - tiny, tiny, 0], [1 - 3 * tiny, 0, 0, 3 * tiny], [0, 0, 0, 1], [0, 0, 1, 0]]
    exact = {"shares": [Fraction(1, 2), Fraction(1, 2), 0, 0], "passes": passes}
    pvalues = [0.001, 0.002, 0.01, 0.04]
    expected = closed_test(exact, 4, lambda w: min(pvalues[j] / w[j] for j in w))
    np.testing.assert_allclose(decide_pvalues(pvalues, **exact).adjusted_pvalues, expected, 1e-9)


@quick
@seeds
def test_equals_get_the_step_down(seed):
    resamples = studentized(*random_case(seed, 7))
    size, expected = len(resamples.names), StepDown().fit(resamples).decision_.adjusted_pvalues
    equal = np.full(size, 1 / size)
    everywhere = (1 - np.eye(size)) / max(1, size - 1)
    for protocol in ({}, {"shares": equal}, {"shares": equal, "passes": everywhere}):
        found = Gatekeeping(**protocol).fit(resamples).decision_.adjusted_pvalues
        np.testing.assert_allclose(found, expected)


def test_thousands_are_stepped_down_strip_by_strip():
    z = np.random.default_rng(0).standard_normal((200, 3000))
    resamples = studentized(z[0] + 9 * (np.arange(3000) < 2000), z[1:])
    whole = StepDown().fit(resamples).decision_.adjusted_pvalues
    shared = Gatekeeping(shares=np.full(3000, 1 / 3000)).fit(resamples).decision_
    np.testing.assert_allclose(shared.adjusted_pvalues, whole)
    stages = np.split(resamples.names, [1500, 2900])
    expected = [np.zeros(1)]
    for stage in stages:
        own = StepDown().fit(resamples[stage]).decision_.adjusted_pvalues
        expected.append(own.clip(expected[-1].max()))
    staged = Gatekeeping(stages=stages).fit(resamples).decision_
    np.testing.assert_allclose(staged.adjusted_pvalues, np.concatenate(expected[1:]))


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_rate_is_exact_among_exchangeable_rows(kind):
    """Each row in turn is the data. The first two hypotheses have real effects."""
    rng = np.random.default_rng(1)
    rows = rng.standard_t(4, (60, 5)) + rng.standard_normal((60, 1))
    test, effects = Gatekeeping(**random_protocol(kind, 5, 4), alpha=0.2), [50, 50, 0, 0, 0]
    n_wrong = 0
    for row in range(60):
        resamples = Resamples(rows[row] + effects, np.delete(rows, row, axis=0))
        n_wrong += test.fit(resamples).decision_.rejected[2:].any()
    assert 0 < n_wrong <= 12


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_decides_its_studies_as_a_fit_would(kind):
    rng = np.random.default_rng(2)
    z = rng.standard_normal((259, 5)) + rng.standard_normal((259, 1))
    studies, draws = z[:60] + 2.8, z[60:]
    test = Gatekeeping(**random_protocol(kind, 5, 3), alternative="greater")
    decisions = [test.fit(studentized(study, draws)).decision_ for study in studies]
    expected = np.array([decision.rejected for decision in decisions])
    gates = decisions[0]._solution.gates
    found = reject_in_studies(-stats.norm.logsf(studies), -stats.norm.logsf(draws), gates, 0.05)
    assert 0.1 < expected.mean() < 0.9
    # Steps after the first round the scores by 1%.
    assert (found != expected).sum() <= (0 if kind == "graph" else 2)
