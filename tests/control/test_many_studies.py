"""The step-down on many studies at once, against the step-down of one fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtest._planning.curve import GOALS, LARGEST_N, PowerCurve
from mtest.control import _simulated_studies
from mtest.control._rates import ErrorRate
from mtest.control._simulated_studies import ManyStudies
from mtest.control._solution import Question
from mtest.control._stepdown import ALGORITHMS, SINGLE_STEP, StepDownSolution


def random_studies(seed, size, n_studies, dropping=False):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n_studies + 99, size)) + rng.uniform(0, 1) * rng.normal(
        size=(n_studies + 99, 1)
    )
    z *= rng.uniform(0.7, 1.3, size)
    scores, draws = z[:n_studies] + rng.uniform(0, 5, size), z[n_studies:]
    every = np.ones(size, dtype=bool)
    if not dropping:
        return ManyStudies(abs(scores), abs(draws), every)
    return ManyStudies(scores, draws, every, 1.0, scores < 1, draws - 2)


def one_by_one(many, rate, algorithm, n_max):
    questions = (Question(many.evidence_of(own), many.rule, rate) for own in range(len(many.ranks)))
    return np.array([StepDownSolution(own, algorithm, n_max).n_rejected for own in questions])


@given(
    seed=st.integers(0, 10**6),
    size=st.integers(4, 14),
    k=st.integers(1, 4),
    gamma=st.sampled_from([0.0, 0.1, 0.3]),
    algorithm=st.sampled_from([*ALGORITHMS, SINGLE_STEP]),
    n_max=st.sampled_from([3, 50]),
    dropping=st.booleans(),
)
def test_a_fine_ladder_rejects_what_each_fit_would(
    seed, size, k, gamma, algorithm, n_max, dropping
):
    many, rate = random_studies(seed, size, 5, dropping), ErrorRate(k, gamma, 0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_simulated_studies, "_RUNG", 1e-9)
        patch.setattr(_simulated_studies, "_STRIDES", (10**8, 1))
        found = many.step_down(rate, algorithm, n_max)
    np.testing.assert_array_equal(found, one_by_one(many, rate, algorithm, n_max))


@pytest.mark.parametrize("few_subsets", [0, 2000])
@pytest.mark.parametrize("rate", [ErrorRate(3, 0.0, 0.1), ErrorRate(1, 0.25, 0.1)])
def test_the_real_ladder_only_rounds_the_scores(rate, few_subsets, monkeypatch):
    monkeypatch.setattr(_simulated_studies, "FEW_SUBSETS", few_subsets)
    monkeypatch.setattr(_simulated_studies, "_PIECE", 200)
    many = random_studies(1, 14, 60)
    found, exact = many.step_down(rate, "operative", 50), one_by_one(many, rate, "operative", 50)
    assert (exact < many.step_down(rate, "streamlined")).sum() > 3  # so the subsets matter
    half_a_rung = np.array([-0.5, 0.5])[:, None, None] * _simulated_studies._RUNG
    low, high = (
        one_by_one(ManyStudies(own, many.draws, np.ones(14, bool)), rate, "operative", 50)
        for own in np.sinh(np.arcsinh(many.scores) + half_a_rung)
    )
    assert ((low <= found) & (found <= high)).all()


def test_it_may_stop_once_the_wanted_hypotheses_are_settled():
    whole, wanted, rate = random_studies(2, 12, 50), np.arange(12) < 2, ErrorRate(2, 0.0, 0.1)
    part = ManyStudies(whole.scores, whole.draws, wanted)
    found = [own.ranks < own.step_down(rate, "operative", 50)[:, None] for own in (whole, part)]
    np.testing.assert_array_equal(found[0][:, wanted], found[1][:, wanted])


@given(seed=st.integers(0, 10**6), power=st.floats(0.05, 0.7), goal=st.sampled_from(GOALS))
def test_a_curve_never_falls_however_noisy_its_simulations_are(seed, power, goal):
    def noisy(n):
        noise = np.random.default_rng([seed, int(1000 * n)]).uniform(-0.2, 0.2, 3)
        return np.clip(n / (n + 100) + noise, 0, 1)

    curve, sizes = PowerCurve(noisy), [*range(2, 300, 7), 10**5, LARGEST_N]
    values = np.array([curve.at(own) for own in sizes])
    assert (np.diff(values, axis=0) >= 0).all()
    np.testing.assert_array_equal(PowerCurve(noisy).at(sizes[9]), values[9])
    n, which = PowerCurve(noisy).smallest_n(goal, power), GOALS.index(goal)
    assert curve.at(n - 1)[which] < power <= curve.at(n)[which]
