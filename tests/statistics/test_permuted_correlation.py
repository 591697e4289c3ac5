"""The fast path for a correlation under permutation, against the general one and the formula."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from helpers import ignoring_cautions, planned_draws
from scipy import sparse
from scipy.stats import rankdata
from sklearn.base import clone

from mtest import StepDown
from mtest._arithmetic.moments import correlation_tile
from mtest._arithmetic.moments.contrast_tile import ContrastTile
from mtest._arithmetic.moments.correlation_tile import PermutedCorrelationTile
from mtest.statistics import Correlation

pytestmark = ignoring_cautions

TARGETS = {
    "normal": lambda n, rng: rng.normal(size=n),
    "binary": lambda n, rng: rng.permutation(n) % 2 * 1.0,
    "doses": lambda n, rng: rng.permutation(n) % 3 * 0.1 + 1e3,
    "outlier": lambda n, rng: np.append(1e7, rng.normal(size=n - 1)),
    "mostly at its mean": lambda n, rng: np.append([0.4, -0.2], np.full(n - 2, 0.1)),
}


def awkward_columns(y, rng):
    n = len(y)
    noise = rng.normal(size=n)
    columns = [
        rng.normal(size=n),
        (y - y.mean()) / y.std() + noise,
        rng.lognormal(0, 3, n),
        rng.integers(0, 3, n),
        rng.permutation(n) % 2,
        np.arange(n) == 1,
        np.append(noise[1:], 1e9),
        1e8 + noise,
        1e-150 * noise,
        3 * y + 1,
        -y + 1e-3 * y.std() * noise,
        -y + 1e-7 * y.std() * noise,
        np.append([0.9, 0.5], np.full(n - 2, 0.7)),
        np.full(n, 0.1),
    ]
    return np.column_stack(columns).astype(float)


def permutation_test(statistic="correlation", n_resamples=99, **settings):
    settings |= {"statistic": statistic, "n_resamples": n_resamples}
    return StepDown(resampler="permutation", random_state=0, **settings)


@contextmanager
def watching_fast_path():
    fill = PermutedCorrelationTile._fill
    with mock.patch.object(PermutedCorrelationTile, "_fill", autospec=True) as watched:
        watched.side_effect = fill
        yield watched


def assert_paths_agree(test, *data, tolerance=1e-9, **design):
    with watching_fast_path() as watched:
        fast = test.fit(*data, **design)
    assert watched.called
    with mock.patch.object(correlation_tile, "PermutedCorrelationTile", ContrastTile):
        general = clone(test).fit(*data, **design)
    np.testing.assert_array_equal(fast.statistics_, general.statistics_)
    np.testing.assert_allclose(
        fast.null_statistics_, general.null_statistics_, rtol=tolerance, atol=tolerance
    )
    for rate in ({}, {"k": 2}, {"gamma": 0.3}):
        ours, theirs = fast.decide(**rate), general.decide(**rate)
        for name in ("pvalues", "adjusted_pvalues", "rejected"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


@pytest.mark.parametrize("method", ["pearson", "spearman"])
@pytest.mark.parametrize("n_rows", [4, 8, 60])
@pytest.mark.parametrize("target", TARGETS)
def test_both_paths_give_the_same_draws_and_decisions(target, n_rows, method):
    rng = np.random.default_rng(n_rows)
    y = TARGETS[target](n_rows, rng)
    assert_paths_agree(permutation_test(Correlation(method)), awkward_columns(y, rng), y)


@pytest.mark.parametrize(
    "case", ["strata", "float32", "unstudentized", "greater", "balance", "sparse", "table"]
)
def test_both_paths_agree_with_other_settings(case):
    rng = np.random.default_rng(1)
    y = TARGETS["doses"](30, rng)
    X = awkward_columns(y, rng)
    settings = {
        "float32": {"dtype": "float32"},
        "unstudentized": {"studentize": False},
        "greater": {"alternative": "greater"},
        "balance": {"balance": True},
    }
    if case == "sparse":
        X = sparse.csr_array(X)
    if case == "table":
        y = np.column_stack([y, rng.normal(size=30), np.ones(30)])
    design = {"strata": np.arange(30) % 4} if case == "strata" else {}
    tolerance = 2e-7 if case == "float32" else 1e-9
    test = permutation_test(**settings.get(case, {}))
    assert_paths_agree(test, X, y, tolerance=tolerance, **design)


def literal_t(x, y):
    x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
    r = np.mean(x * y)
    influence = x * y - r * (x**2 + y**2) / 2
    return r / (influence.std(ddof=1) / np.sqrt(len(x)))


@pytest.mark.parametrize("method", ["pearson", "spearman"])
@pytest.mark.parametrize("target", ["normal", "binary", "doses"])
def test_each_draw_is_the_statistic_of_its_arrangement(target, method):
    rng = np.random.default_rng(2)
    y = TARGETS[target](25, rng)
    X = awkward_columns(y, rng)[:, :7]
    test = permutation_test(Correlation(method), n_resamples=30)
    orders = planned_draws(test, X, y).order
    if method == "spearman":
        X, y = rankdata(X, axis=0), rankdata(y)
    expected = [[literal_t(x, y[order]) for x in X.T] for order in orders]
    np.testing.assert_allclose(test.null_statistics_, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_observed_arrangement_ties_however_close_the_fit(dtype):
    rng = np.random.default_rng(3)
    y = np.array([0.1, 0.2, 0.5, 1.1, 2.3])
    # Too little noise for any other arrangement to fit as well.
    noise = rng.normal(size=(5, 1)) * np.append(np.logspace(-2, -10, 35), 0)
    test = permutation_test(n_resamples=120, alternative="greater", dtype=dtype)
    np.testing.assert_array_equal(test.fit(y[:, None] + noise, y).decision_.pvalues, 1 / 120)


@pytest.mark.parametrize("case", ["missing", "weights", "groups", "by", "bootstrap"])
def test_the_general_path_serves_where_the_sums_of_y_can_change(case):
    rng = np.random.default_rng(4)
    X, y, rows = rng.normal(size=(40, 2)), rng.normal(size=40), np.arange(40)
    designs = {"weights": 1.0 + rows % 3, "groups": rows % 15, "by": rows % 2}
    test = permutation_test(nan_policy="omit")
    if case == "missing":
        X[0] = np.nan
    if case == "groups":
        y = y[designs["groups"]]
    if case == "bootstrap":
        test.set_params(resampler="bootstrap")
    with watching_fast_path() as watched:
        test.fit(X, y, **({case: designs[case]} if case in designs else {}))
    assert not watched.called
