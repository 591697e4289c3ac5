"""The candidates of a search share each fold's resamples."""

import gc
import pickle
import weakref
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, ParameterGrid, cross_val_score
from sklearn.pipeline import Pipeline

import mtest
from mtest import MTestWarning, SelectStepDown, StepDown
from mtest._engine import fill, sharing
from mtest.statistics import FunctionStatistic, Ratio

pytestmark = ignoring_cautions
GRID = {"test__k": [1, 3], "test__gamma": [0, 0.2], "test__alpha": [0.1]}
KINDS = [SelectStepDown, StepDown, mtest.SingleStep, mtest.Augmentation, mtest.EmpiricalBayes]


@pytest.fixture
def data(rng):
    y = np.arange(90) % 2
    return rng.normal(size=(90, 12)) + np.outer(y, np.linspace(0, 1.5, 12)), y


@pytest.fixture
def draws():
    """Count the sets of resamples that are drawn."""
    with mock.patch.object(fill, "_plan", wraps=fill._plan) as plan:
        yield plan


def before_a_model(test):
    return Pipeline([("test", test), ("model", LogisticRegression())])


def search(test, grid=GRID, **options):
    options = {"cv": 3, "scoring": "neg_log_loss", "error_score": "raise"} | options
    return GridSearchCV(before_a_model(test), grid, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_search_draws_once_a_fold_and_scores_as_separate_fits(kind, data, draws):
    test = kind(n_resamples=99, random_state=0)
    found = search(test).fit(*data)
    assert draws.call_count == 4
    for settings, score in zip(
        ParameterGrid(GRID), found.cv_results_["mean_test_score"], strict=True
    ):
        pipe = before_a_model(kind(n_resamples=99, random_state=0)).set_params(**settings)
        assert cross_val_score(pipe, *data, cv=3, scoring="neg_log_loss").mean() == score
    assert draws.call_count == 4 + 12
    best = found.best_estimator_[0]
    alone = kind(**best.get_params()).fit(*data)
    assert best.decision_.to_frame().equals(alone.decision_.to_frame())
    assert vars(test) == test.get_params()


def test_threads_and_nested_steps_share_too(data, draws):
    with joblib.parallel_config("threading"):
        search(SelectStepDown(random_state=0), n_jobs=2).fit(*data)
    assert draws.call_count == 4
    nested = make_column_transformer((SelectStepDown(random_state=0), list(range(12))))
    search(nested, {"test__selectstepdown__k": [1, 2]}).fit(*data)
    assert draws.call_count == 8


@pytest.mark.parametrize("seed", [None, np.random.RandomState(0)])
def test_only_an_integer_seed_shares(seed, data, draws):
    search(SelectStepDown(n_resamples=99, random_state=seed)).fit(*data)
    assert draws.call_count == 13


@pytest.mark.parametrize("kind", KINDS[:2])
def test_nothing_stale_is_shared(kind, data):
    X, y = data
    owner = clone(kind(n_resamples=99, random_state=0))

    def assert_fresh(X, y, groups=None, **settings):
        shared = clone(owner).set_params(**settings).fit(X, y, groups=groups)
        alone = kind(**shared.get_params(deep=False)).fit(X, y, groups=groups)
        assert shared.decision_.to_frame().equals(alone.decision_.to_frame())
        assert repr(shared.decision_) == repr(alone.decision_)

    assert_fresh(X, y)
    X[0, 0] += 3  # in place
    assert_fresh(X, y)
    assert_fresh(X, 1 - y)
    assert_fresh(X, np.where(y, "b", "a"))
    assert_fresh(X, y, groups=np.arange(90) % 30)
    assert_fresh(pd.DataFrame(X).add_prefix("c"), y)
    for settings in ({"random_state": 1}, {"n_resamples": 59}, {"statistic": "correlation"}):
        assert_fresh(X, y, **settings)
    for power in (1, 3):
        assert_fresh(X, y, statistic=FunctionStatistic(lambda X, y, p=power: (y - 0.5) @ X**p))


def test_columns_that_trade_names_are_other_data(data):
    X = pd.DataFrame(abs(data[0][:, :2]) + 1, columns=["a", "b"])
    owner = clone(StepDown(statistic=Ratio({"r": ("a", "b")}), n_resamples=99, random_state=0))
    one, other = (clone(owner).fit(own, data[1]) for own in (X, X.set_axis(["b", "a"], axis=1)))
    assert one.statistics_ != other.statistics_


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_store_ends_with_the_search_and_is_never_pickled(kind, data):
    stores, make = [], sharing.Store

    def recorded():
        stores.append(weakref.ref(store := make()))
        return store

    with mock.patch.object(sharing, "Store", recorded):
        found = search(kind(n_resamples=99, random_state=0)).fit(*data)
    gc.collect()
    assert [store() for store in stores] == [None]
    best = found.best_estimator_[0]
    alone = kind(**best.get_params()).fit(*data)
    assert len(pickle.dumps(best)) == pytest.approx(len(pickle.dumps(alone)), rel=0.02)


def test_the_store_is_bounded_and_still_serves_a_circle(monkeypatch):
    monkeypatch.setattr(sharing, "memory_allowance", lambda: 80)
    store, work = sharing.Store(), mock.Mock()
    for fold in list(range(5)) * 20:
        store.once(fold, work, lambda _: 10)
        assert len(store._held) <= 4
    assert work.call_count < 60
    store.once("too large", work, lambda _: 41)
    assert "too large" not in store._held


@pytest.mark.parametrize("kind", [*KINDS[1:], mtest.GeneralizedHolm])
def test_a_k_above_the_number_of_columns_fails_no_candidate(kind, data):
    with pytest.warns(MTestWarning, match="k=50 is more than .* so k=12 was used"):
        test = kind(k=50).fit(*data)
    assert test.decision_.k == 12
    assert test.summary()["rejected"].tolist() == test.get_support().tolist()
    assert len(test.decide_grid(alpha=[0.05, 0.1])) == 2
    with pytest.raises(ValueError, match="from 1 to 12"):
        test.decide(k=13)
