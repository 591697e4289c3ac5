"""A function that returns its errors too, and one that fails in some resamples."""

import copyreg
import errno
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions

from mtest import GeneralizedHolm, StepDown
from mtest._engine import datasets, failures
from mtest.statistics import FunctionStatistic

X = np.random.default_rng(0).normal([0.8, 0, 0], size=(60, 3))


def fit(func, se=None, **settings):
    settings = {"n_resamples": 99, "random_state": 0} | settings
    return StepDown(statistic=FunctionStatistic(func, se=se), **settings).fit(X)


def means(X):
    return X.mean(axis=0)


def errors(X, groups=None):
    residuals = X - means(X)
    if groups is not None:
        residuals = (np.unique(groups)[:, None] == groups) @ residuals
    return np.sqrt((residuals**2).sum(axis=0)) / len(X)


def both(X, groups=None):
    return means(X), errors(X, groups)


@ignoring_cautions
@pytest.mark.parametrize(
    ("test", "design"),
    [
        (StepDown(), {}),
        (StepDown(), {"groups": np.arange(60) // 2}),
        (StepDown(), {"by": np.arange(60) % 2}),
        (StepDown(resampler="block"), {}),
        (StepDown(resampler="sign_flip"), {}),
        (GeneralizedHolm(), {"groups": np.arange(60) // 2}),
    ],
)
def test_one_function_equals_two(test, design):
    if isinstance(test, StepDown):
        test.set_params(n_resamples=99, random_state=0)
    found = []
    for statistic in (FunctionStatistic(both, se=True), FunctionStatistic(means, se=errors)):
        test.set_params(statistic=statistic).fit(X, **design)
        found.append((test.summary(), test.score(X[::-1] + 0.1, by=design.get("by"))))
    pd.testing.assert_frame_equal(found[0][0], found[1][0], check_exact=True)
    assert found[0][1] == found[1][1] > 0


def test_one_call_a_resample_with_the_names_of_the_estimates():
    calls = []

    def named(X):
        calls.append(1)
        return pd.Series(means(X), list("abc")), errors(X)

    assert fit(named, se=True).decision_.rejected_names == ["a"]
    assert len(calls) == 1 + 99


def two_numbers(X):
    return X[:, 0].mean(), X[:, 0].std() / 8


@ignoring_cautions
def test_a_tuple_is_two_estimates_unless_se_says_otherwise(tmp_path):
    for _ in range(2):
        assert fit(two_numbers, memory=tmp_path).statistics_.shape == (2,)
        assert fit(two_numbers, se=True, memory=tmp_path).statistics_.shape == (1,)


def reordered(X):
    return pd.Series(means(X)), pd.Series(errors(X))[::-1]


@pytest.mark.parametrize(
    ("func", "se", "settings", "message"),
    [
        (lambda X: means(X)[:2], True, {}, r"tuple \(estimates, errors\); got ndarray"),
        (lambda X: (means(X), errors(X)[:2]), True, {}, "in its errors"),
        (reordered, True, {}, "another order"),
        (both, None, {}, "set se=True"),
        (both, "yes", {}, "callable, or True"),
        (two_numbers, True, {"resampler": "block"}, "func must allow for the dependence"),
    ],
)
def test_bad_pairs(func, se, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(func, se, **settings)


def test_errors_must_allow_for_clusters():
    with pytest.raises(ValueError, match="given groups, but func"):
        StepDown(statistic=FunctionStatistic(two_numbers, se=True)).fit(X, groups=np.arange(60))


def lacks(sample, *rows):
    return not np.isin(X[list(rows), 0], sample[:, 0]).any()


def fragile(sample):
    if lacks(sample, 0, 1):
        raise np.linalg.LinAlgError(f"Singular at {sample.sum():.3f}".replace("-", ""))
    estimates, spreads = both(sample)
    estimates[1] = np.inf if lacks(sample, 2, 3, 4) else estimates[1]
    return estimates, spreads


@pytest.fixture
def as_if_in_workers(monkeypatch):
    def travelled(*arguments):
        return pickle.loads(failures.dumps(evaluate(*pickle.loads(failures.dumps(arguments)))))

    evaluate = datasets._evaluate
    monkeypatch.setattr(datasets, "_evaluate", travelled)
    monkeypatch.setattr(datasets, "effective_n_jobs", lambda _: 2)


@pytest.mark.parametrize("route", ["plain", "memory", "workers"])
def test_failures_are_counted_by_reason(route, tmp_path, request):
    seen = []
    fit(lambda X: seen.append(X) or both(X), se=True)
    raised = sum(lacks(own, 0, 1) for own in seen)
    infinite = sum(lacks(own, 2, 3, 4) and not lacks(own, 0, 1) for own in seen)
    if route == "workers":
        request.getfixturevalue("as_if_in_workers")
    with pytest.raises(np.linalg.LinAlgError) as caught:
        fit(fragile, se=True, memory=tmp_path if route == "memory" else None)
    message, cause = str(caught.value), caught.value.__cause__
    assert f"failed in {raised + infinite} of 99 resamples" in message
    assert f"in {raised}: LinAlgError: {cause}" in message
    assert f"in {infinite}: The estimates are NaN or infinite for 'x1'" in message
    assert "Estimates.from_models" in message and "Estimates(values, influence=...)" in message
    assert "fragile" in cause.__notes__[0] if route == "workers" else cause.__traceback__
    assert str(pickle.loads(pickle.dumps(caught.value))) == message


def failing(error, calls=None):
    def func(sample):
        if np.array_equal(sample, X):
            return means(sample)
        if calls is not None:
            calls.append(1)
        raise error()

    return func


class SolverError(Exception):
    def __init__(self, code, step):
        super().__init__(f"code {code} at step {step}")
        self.code = code


def test_the_error_is_caught_as_the_functions_own(tmp_path):
    with pytest.raises(SolverError, match="failed in") as caught:
        fit(failing(lambda: SolverError(7, 2)))
    assert caught.value.code == 7
    with pytest.raises(KeyError) as caught:
        fit(failing(lambda: KeyError("treat")), memory=tmp_path)
    assert "out of 99:\n  in 26: KeyError: 'treat'" in str(caught.value)
    with pytest.raises(FileNotFoundError) as caught:
        fit(failing(lambda: OSError(errno.ENOENT, "gone")))
    assert caught.value.errno == errno.ENOENT
    assert "failed in" in caught.value.__notes__[0]


def test_an_error_that_cannot_be_pickled_is_still_reported(as_if_in_workers, monkeypatch):
    # Dask makes every exception picklable, and another test may have imported it.
    monkeypatch.delitem(copyreg.dispatch_table, SolverError, raising=False)
    with pytest.raises(RuntimeError, match="SolverError: code 7 at step 2"):
        fit(failing(lambda: SolverError(7, 2)))


@pytest.mark.parametrize(
    ("error", "n_calls"), [(ZeroDivisionError, 40), (KeyboardInterrupt, 1), (MemoryError, 1)]
)
def test_it_gives_up_soon(error, n_calls):
    with pytest.raises(error):
        fit(failing(error, calls := []), n_resamples=99_999)
    assert len(calls) == n_calls


@ignoring_cautions
def test_only_what_the_test_needs_can_fail():
    def no_errors(sample):
        return means(sample), errors(sample) * (np.nan if lacks(sample, 0, 1) else 1)

    with pytest.raises(ValueError, match=r"of 99 resamples:\n.*standard errors are NaN"):
        fit(no_errors, se=True)
    assert fit(no_errors, se=True, studentize=False).decision_.rejected[0]
    assert np.isnan(fit(lambda X: means(X) * [1, np.nan, 1]).statistics_[1])
