"""A test that cannot reject says so, and a guarantee says no more than is true."""

import numpy as np
import pytest

from mtest import MTestWarning, StepDown
from mtest.statistics import FunctionStatistic, MeanDifference, Ratio, Regression


def fit(n_rows, statistic="auto", resampler="permutation", alternative="two-sided", **design):
    """Fit a plain effect in every row, or in every second one if there are classes."""
    y = None if resampler == "sign_flip" else np.arange(n_rows) % 2
    X = np.random.default_rng(0).normal(size=(n_rows, 2)) + 8 * (1 if y is None else y[:, None])
    test = StepDown(statistic=statistic, resampler=resampler, alternative=alternative)
    return test.set_params(random_state=0).fit(X, y, **design)


@pytest.mark.parametrize("statistic", ["auto", "ranks", "regression", "anova"])
@pytest.mark.parametrize(
    ("n_rows", "design", "lowest"),
    [
        (6, {}, 2 / 20),
        (8, {"strata": np.arange(8) // 4}, 2 / 36),
        (10, {"strata": np.arange(10) // 2}, 2 / 32),
        (60, {"groups": np.arange(60) % 6}, 2 / 20),
    ],
)
def test_too_few_permutations_warn(n_rows, design, lowest, statistic):
    with pytest.warns(MTestWarning, match=f"can get a p-value below {lowest:.2g}"):
        test = fit(n_rows, statistic, **design)
    np.testing.assert_allclose(test.pvalues_, lowest)


@pytest.mark.parametrize("statistic", ["mean", "ranks"])
def test_five_signs_are_enough_for_one_side_only(statistic):
    with pytest.warns(MTestWarning, match="can get a p-value below 0.062"):
        fit(5, statistic, "sign_flip")
    assert fit(5, statistic, "sign_flip", "greater").decision_.rejected.all()
    assert fit(6, statistic, "sign_flip").decision_.rejected.all()


@pytest.mark.parametrize(
    ("n_rows", "design", "enough"),
    [
        (6, {}, False),
        (8, {}, True),
        (8, {"strata": np.arange(8) // 4}, False),
        (60, {"groups": np.arange(60) % 6}, False),
        (80, {"groups": np.arange(80) % 8}, True),
    ],
)
def test_permutation_is_advised_only_if_it_can_reject(n_rows, design, enough):
    with pytest.warns(MTestWarning) as caught:
        fit(n_rows, resampler="bootstrap", **design)
    assert any("resampler='permutation'" in str(own.message) for own in caught) == enough
    if enough:
        assert fit(n_rows, **design).decision_.rejected.all()


def words(test):
    return " ".join(repr(test.decision_).split())


@pytest.mark.parametrize(
    "statistic",
    [
        MeanDifference(contrasts="rest"),
        Regression(contrasts="rest"),
        Ratio({"share": (0, 1)}, contrasts="rest"),
    ],
)
def test_the_rest_is_the_samples_mix(statistic, rng):
    X, test = rng.normal(10, 1, (150, 2)), StepDown(statistic=statistic, random_state=0)
    assert "not about the population's mix" in words(test.fit(X, np.arange(150) % 3))
    assert "population's mix" not in words(test.fit(X, np.arange(150) % 2))


def test_a_permuted_function_must_keep_to_its_own_column():
    gap = FunctionStatistic(lambda X, y: X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0))
    assert "depends on its own column alone" in words(fit(40, gap))
    assert "own column" not in words(fit(40))


@pytest.mark.filterwarnings("ignore::mtest.MTestWarning")
@pytest.mark.parametrize("statistic", ["auto", "regression", "anova", "correlation"])
def test_a_full_separation_counts_its_own_arrangement(statistic, rng):
    y = np.arange(6) % 2
    X = np.column_stack([y, 1000 * y + rng.normal(size=6)])
    test = StepDown(statistic=statistic, resampler="permutation").fit(X, y)
    np.testing.assert_allclose(test.pvalues_, 2 / 20)
