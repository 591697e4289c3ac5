"""Under permutations and sign flips, each cached entry is the statistic of that arrangement."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import ignoring_cautions, planned_draws
from hypothesis import given, settings
from hypothesis import strategies as st

from mtest import GeneralizedHolm, StepDown
from mtest.statistics import Correlation, FunctionStatistic, MeanDifference

pytestmark = ignoring_cautions
N = 18
TWO, THREE, DOSE = (np.arange(N) % 3 == 0) * 1, np.arange(N) % 3, np.sin(np.arange(N)) ** 3
FIRST_CLASS = FunctionStatistic(
    lambda X, y, **_: X[y == 1].mean(axis=0), se=lambda X, y, **_: X[y == 1].std(axis=0)
)
CASES = {
    "mean": ("mean", None),
    "welch": ("mean_difference", TWO),
    "pooled": (MeanDifference(equal_var=True), TWO),
    "anova": ("anova", THREE),
    "pearson": ("correlation", DOSE),
    "spearman": (Correlation("spearman"), DOSE),
    "regression": ("regression", DOSE),
    "function": (FIRST_CLASS, TWO),
}


@st.composite
def wild_columns(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    X = rng.normal(size=(N, 4))
    X[:, 1] *= 10.0 ** rng.integers(0, draw(st.integers(1, 9)), N)
    X[rng.integers(N), 2] = 10.0 ** draw(st.integers(2, 12))
    X[:, 3] = X[:, 3] * 10.0 ** -draw(st.integers(0, 7)) + (np.arange(N) % 3 == 1)
    return X * 10.0 ** draw(st.integers(-20, 20)), rng


@pytest.mark.parametrize("extra", ["", "weights", "groups"])
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=settings().max_examples // 2)  # each example takes seven fits
@given(data=wild_columns())
def test_cached_entries_equal_a_fresh_fit(case, extra, data):
    (statistic, y), (X, rng), design = CASES[case], data, {}
    units = np.arange(N)
    if extra == "weights" and case not in ("pooled", "spearman"):
        design["weights"] = 10 ** rng.uniform(-1, 1, N)
    if extra == "groups" and case not in ("pooled", "spearman"):
        units = design["groups"] = np.arange(N) % 9
        y = None if y is None else y[units]
    resampler = "sign_flip" if y is None else "permutation"
    test = StepDown(statistic=statistic, resampler=resampler, n_resamples=6, random_state=rng)
    draws = planned_draws(test, X, y, **design)
    for b, cached in enumerate(test.null_statistics_):
        arranged = (
            (X * draws.multipliers[b, units, None],) if y is None else (X, y[draws.order[b, units]])
        )
        fresh = GeneralizedHolm(statistic=statistic).fit(*arranged, **design).statistics_
        np.testing.assert_allclose(cached, fresh, rtol=1e-7, atol=1e-7)


def exact_welch_f(x, y):
    classes = [[Fraction(value) for value in x[y == label]] for label in range(3)]
    means = [sum(own) / len(own) for own in classes]
    precisions = [
        len(own) * (len(own) - 1) / sum((value - mean) ** 2 for value in own)
        for own, mean in zip(classes, means, strict=True)
    ]
    shares = [own / sum(precisions) for own in precisions]
    centre = sum(share * mean for share, mean in zip(shares, means, strict=True))
    between = sum(own * (mean - centre) ** 2 for own, mean in zip(precisions, means, strict=True))
    imbalance = sum(
        (1 - share) ** 2 / (len(own) - 1) for share, own in zip(shares, classes, strict=True)
    )
    return float(between / (2 + imbalance / 2))


@given(wild_columns())
def test_welch_f_equals_exact_arithmetic(data):
    X, rng = data
    test = StepDown(resampler="permutation", n_resamples=4, random_state=rng)
    draws = planned_draws(test, X, THREE)
    for found, y in zip(
        [test.statistics_, *test.null_statistics_], [THREE, *THREE[draws.order]], strict=True
    ):
        np.testing.assert_allclose(found, [exact_welch_f(x, y) for x in X.T], rtol=1e-7)


def test_classes_on_very_different_scales():
    test = StepDown(resampler="permutation").fit(
        [[100], [101], [105], [112], [700], [1100]], [0, 0, 1, 1, 2, 2]
    )
    assert test.decision_.pvalues[0] == 6 / 90


def test_an_outlier_in_one_column_leaves_the_others_alone(rng):
    y = np.arange(30) % 3
    X = rng.normal(size=(30, 2)) + np.outer(y, [3, 0])
    X[4, 1] = 9999
    test = StepDown(resampler="permutation", random_state=0).fit(X, y)
    assert test.decision_.adjusted_pvalues[0] == 1 / 2000


@pytest.mark.parametrize("resampler", ["sign_flip", "permutation"])
def test_a_near_perfect_regression_ties_with_itself(resampler, rng):
    y, age = np.arange(6.0) ** 2, rng.normal(size=6)
    X = (y + 1e-7 * rng.normal(size=6))[:, None]
    test = StepDown(resampler=resampler, alternative="greater").fit(X, y, covariates=age)
    assert test.decision_.pvalues[0] == 1 / len(test.null_statistics_)
