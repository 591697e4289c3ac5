"""Each trap gives a warning. Everywhere else in the tests, a warning is an error."""

import numpy as np
import pytest
from sklearn.preprocessing import StandardScaler

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.resampling import BlockBootstrap, ParametricBootstrap, Subsampling
from mtest.statistics import FunctionStatistic


def test_dominating_columns_are_named(rng):
    X = rng.normal(size=(30, 40))
    X[:, 7] = np.append(rng.normal(0, 0.01, 28), [3, -5])
    with pytest.warns(MTestWarning, match=r"dominate.*'x7'.*nothing is rejected.*larger k"):
        test = StepDown(random_state=0).fit(X)
    assert "dominate" in repr(test.decision_)
    assert "dominate" not in repr(test.decide(k=3))


def test_permutation_with_unequal_sizes_and_spreads(rng):
    y = np.arange(38) < 11
    X = rng.normal(size=(38, 200))
    test = StepDown(resampler="permutation", n_resamples=199, random_state=0).fit(X, y)
    with pytest.warns(MTestWarning, match=r"unequal sizes \(11 to 27\)"):
        test.fit(X * np.where(y, 3, 1)[:, None], y)
    balanced = np.arange(38) < 19
    test.fit(X * np.where(balanced, 3, 1)[:, None], balanced)


@pytest.mark.parametrize("resampler", ["sign_flip", "wild", "gaussian"])
def test_multipliers_on_skewed_data(resampler, rng):
    test = StepDown(resampler=resampler, n_resamples=199, random_state=0)
    test.fit(rng.standard_t(3, size=(200, 50))).fit(rng.choice([-1, 1], size=(200, 50)))
    with pytest.warns(MTestWarning, match="skewed"):
        test.fit(rng.exponential(size=(200, 50)) - 1)


@pytest.mark.parametrize(
    "test", [StepDown(k=2), StepDown(resampler="sign_flip"), GeneralizedHolm()]
)
def test_very_few_clusters(test, rng):
    with pytest.warns(MTestWarning, match="very few clusters: 8"):
        test.fit(rng.normal(size=(80, 3)), groups=np.arange(80) % 8)


def test_very_few_observed_values(rng):
    X = rng.normal(size=(40, 3))
    X[3:, 1] = np.nan
    with pytest.warns(MTestWarning, match=r"Fewer than 5 .* behind 'x1':"):
        StepDown(nan_policy="omit").fit(X)


@pytest.mark.parametrize("test", [StepDown(), GeneralizedHolm()])
def test_anova_with_a_constant_class(test, rng):
    y = np.arange(30) % 3
    X = rng.normal(size=(30, 2)) * np.column_stack([np.ones(30), y > 0])
    with pytest.warns(MTestWarning, match="class is constant in 'x1'"):
        test.fit(X, y)


def test_centred_data(rng):
    with pytest.warns(MTestWarning, match="zero by construction"):
        StepDown().fit(StandardScaler().fit_transform(rng.normal(5, size=(50, 3))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_resamples": 10}, "never be reached.*at least 19"),
        ({"resampler": "gaussian"}, "share one scale"),
        ({"studentize": False}, "share one scale"),
        ({"statistic": FunctionStatistic(lambda X: X.mean(axis=0))}, "share one scale"),
        ({"resampler": BlockBootstrap(block_length=3)}, "fewer than 8 blocks"),
        ({"resampler": Subsampling(15, center=True)}, "vary too little"),
        (
            {"resampler": ParametricBootstrap(lambda X, rng: rng.normal(size=X.shape))},
            "fitted model",
        ),
    ],
)
def test_settings_that_the_data_cannot_support(options, message, rng):
    with pytest.warns(MTestWarning, match=message) as caught:
        StepDown(random_state=0, **options).fit(rng.normal(1, size=(20, 4)))
    assert [own.filename for own in caught] == [__file__]
