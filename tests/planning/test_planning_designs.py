"""`allocation`, `detectable_effect` and the power for each effect."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.power import TTestIndPower

from mtest import Estimates, Gatekeeping, GeneralizedHolm, StepDown
from mtest._planning.allocation import allocated
from mtest.procedures._pilot import pilot_of
from mtest.statistics import MeanDifference, Ranks, Regression

pytestmark = pytest.mark.filterwarnings("ignore::mtest.MTestWarning")


def standardized(arms, width=1):
    """Return outcomes with the mean 0 and the standard deviation 1 in each arm."""
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(len(arms), width)))
    X = X.add_prefix("x").add(X[0], axis=0)
    return X.groupby(arms).transform(lambda x: (x - x.mean()) / x.std())


ARM = np.arange(400) % 2
ONE = GeneralizedHolm().fit(standardized(ARM), ARM)


def test_one_outcome_agrees_with_statsmodels():
    allocation, textbook = {0: 1, 1: 3}, TTestIndPower()
    expected = 4 * textbook.solve_power(0.25, None, 0.05, 0.8, ratio=3)
    assert ONE.sample_size(0.25, allocation=allocation) == pytest.approx(expected, rel=0.01)
    expected = textbook.solve_power(None, 150, 0.05, 0.8, ratio=3)
    found = ONE.detectable_effect(600, allocation=allocation)
    assert found.to_dict() == {"x0": pytest.approx(expected, rel=0.01)}
    assert ONE.sample_size(0.25, allocation={1: 5, 0: 5}) == ONE.sample_size(0.25)


@pytest.mark.parametrize(
    ("statistic", "kind", "effect"),
    [
        (MeanDifference(), "spread", 0.5),
        (MeanDifference(), "rate", -0.1),
        (MeanDifference(), "count", 0.5),
        (MeanDifference(relative=True), "amount", 0.1),
        (Regression(), "amount", 0.3),
        (Ranks(), "amount", 0.58),
    ],
)
def test_an_allocation_is_a_pilot_with_those_shares(statistic, kind, effect):
    rng = np.random.default_rng(0)
    values = {
        "spread": rng.normal(size=(2, 300)) * [[1], [3]],
        "rate": np.tile(np.arange(300) % 10 < 3, (2, 1)) * 1.0,
        "count": np.tile(rng.poisson(2, 300), (2, 1)),
        "amount": np.tile(rng.gamma(9, 0.4, 300), (2, 1)),
    }[kind]

    def pilot(copies):
        outcome = np.r_[values[0], np.tile(values[1], copies)]
        return GeneralizedHolm(statistic=statistic).fit(
            outcome[:, None], np.arange(len(outcome)) >= 300
        )

    found = pilot(1).sample_size(effect, allocation={False: 1, True: 4})
    assert found == pytest.approx(pilot(4).sample_size(effect), rel=0.015)


def test_a_larger_control_makes_the_contrasts_less_correlated():
    arms = np.arange(1200) % 3
    X = standardized(arms, 2)
    test = StepDown(statistic=MeanDifference(control=0), random_state=0).fit(X, arms)
    pilot = allocated(pilot_of(test._state, None, False), {0: 4, 1: 1, 2: 1})
    root = test._dependence(pilot).root
    expected = np.kron(X.corr(), [[1, 0.2], [0.2, 1]])
    assert root.T @ root == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("goal", ["any", "all"])
def test_detectable_effect_is_the_inverse_of_sample_size(goal):
    test = GeneralizedHolm().fit(standardized(ARM, 3), ARM)
    found = test.detectable_effect(500, goal=goal, power=0.9, effects={"x0": -2, "x2": 1})
    assert found.index.tolist() == ["x0", "x2"] and found["x0"] == pytest.approx(-2 * found["x2"])
    assert test.sample_size(found, goal=goal, power=0.9) == pytest.approx(500, abs=3)


def test_a_detectable_ratio_is_a_ratio():
    test = GeneralizedHolm(alternative="less").fit(Estimates([0.3], se=0.2, exponentiate=True))
    found = test.detectable_effect(400, pilot_n=100)["x0"]
    assert found == pytest.approx(np.exp(-0.1 * (1.645 + 0.8416)), rel=2e-3)


def test_the_power_of_each_effect():
    test = Gatekeeping(stages=["x0", "x1", "x2"], n_resamples=199, random_state=0)
    test.fit(standardized(ARM, 3), ARM)
    effects = {"x0": 0.25, "x1": 0.4}
    each, together = test.power(effects, 400, each=True), test.power(effects, 400).iloc[0]
    assert each["hypothesis"].tolist() == ["x0", "x1"] and each["effect"].tolist() == [0.25, 0.4]
    assert each["power"].tolist() == pytest.approx([together["any"], together["all"]])
    textbook = [TTestIndPower().power(effect, 200, 0.05) for effect in effects.values()]
    assert each["unadjusted_power"].tolist() == pytest.approx(textbook, abs=0.01)


def test_refusals():
    for allocation, words in (
        ({0: 1}, "each arm, 0, 1"),
        ([1, 2], "a dict"),
        ({0: 1, 1: 0}, "positive"),
    ):
        with pytest.raises(ValueError, match=words):
            ONE.sample_size(0.3, allocation=allocation)
    crossed = GeneralizedHolm().fit(standardized(ARM), ARM, groups=np.arange(400) // 4)
    with pytest.raises(ValueError, match="each cluster is in one class"):
        crossed.sample_size(0.3, allocation={0: 1, 1: 2})
    rates = GeneralizedHolm().fit(1.0 * (np.arange(400) % 10 < 2)[:, None], ARM)
    with pytest.raises(ValueError, match="No possible effects"):
        rates.detectable_effect(20, effects=-0.01)
