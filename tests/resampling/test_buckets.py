"""Buckets change only what is redrawn: the draws are those of a bootstrap with them as clusters."""

import logging
import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions
from scipy import sparse
from sklearn.base import clone

from mtest import Estimates, Resamples, StepDown
from mtest._engine import fill
from mtest._primitives.draws import Draws
from mtest.resampling import Bootstrap, _bootstrap
from mtest.statistics import (
    Anova,
    Auc,
    Correlation,
    FunctionStatistic,
    Mean,
    MeanDifference,
    Ranks,
    Ratio,
    Regression,
    Sharpe,
)

N = 3000
RNG = np.random.default_rng(0)
USERS = RNG.integers(0, N // 3, N)
ARMS = USERS % 3
X = pd.DataFrame(RNG.gamma(9, size=(N, 3)) + RNG.random((N, 1))[USERS], columns=["a", "b", "c"])
DOSE = RNG.normal(size=N)
COVARIATES = pd.DataFrame({"before": RNG.normal(X["a"]), "site": RNG.choice(list("pqr"), N)})


def bucketed(statistic="auto", count=100, **settings):
    settings = {"n_resamples": 39, "random_state": 0, "nan_policy": "omit"} | settings
    return StepDown(statistic=statistic, resampler=Bootstrap(buckets=count), **settings)


def plain(test):
    return clone(test).set_params(resampler=Bootstrap())


def fitted_plan(test, *data, **design):
    with mock.patch.object(fill, "_run", wraps=fill._run) as run:
        test.fit(*data, **design)
    return run.call_args.args[1]


def draws_with_buckets_as_clusters(test, plan, *data, **design):
    """Give the counts that the buckets got to a plain fit in which they are the clusters."""
    # Clusters are numbered as they first appear.
    counts = plan.draw(slice(0, plan.n_resamples)).counts[:, pd.unique(plan.design.buckets.of_row)]
    make_plan = Bootstrap._plan

    def with_those_counts(*arguments):
        return replace(make_plan(*arguments), draw=lambda rows: Draws(counts=counts[rows]))

    with mock.patch.object(Bootstrap, "_plan", with_those_counts):
        other = plain(test).fit(*data, **design | {"groups": plan.design.buckets.of_row})
    return other.null_statistics_


CASES = {
    "mean": (Mean(null=9), None, {}),
    "between columns": (Mean(contrasts="pairwise"), None, {}),
    "sharpe": (Sharpe(), None, {}),
    "sharpe between columns": (Sharpe(control="a"), None, {}),
    "arms": (MeanDifference(control=0), ARMS, {}),
    "rest": (MeanDifference(contrasts="rest"), ARMS, {}),
    "lift": (MeanDifference(control=0, relative=True), ARMS, {}),
    "ratio": (Ratio({"a per b": ("a", "b"), "c": ("c", None)}, contrasts="pairwise"), ARMS, {}),
    "anova": (Anova(), ARMS, {}),
    "correlation": (Correlation(), DOSE, {}),
    "correlation matrix": (Correlation(), None, {}),
    "regression": (Regression(control=0), ARMS, {"covariates": COVARIATES}),
    "slope": (Regression(), DOSE, {"covariates": COVARIATES}),
}
FEATURES = {
    "rows": {},
    "clusters": {"groups": USERS},
    "strata": {"strata": USERS % 2},
    "weights and subgroups": {"weights": 1 + np.arange(N) % 4, "by": np.arange(N) % 2},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("features", FEATURES)
def test_the_rows_give_the_estimates_and_the_buckets_the_draws(case, features):
    statistic, y, design = CASES[case]
    design = design | FEATURES[features]
    values = X.mask(np.random.default_rng(1).random(X.shape) < 0.05)
    test = bucketed(statistic)
    plan = fitted_plan(test, values, y, **design)
    columns = ["estimate", "se", "statistic"] if case != "anova" else ["statistic"]
    expected = plain(test).fit(values, y, **design).summary()[columns]
    pd.testing.assert_frame_equal(test.summary()[columns], expected, rtol=1e-10)
    literal = draws_with_buckets_as_clusters(test, plan, values, y, **design)
    np.testing.assert_allclose(test.null_statistics_, literal, rtol=1e-7, atol=1e-9)


def test_effects_that_are_nested_in_the_clusters_work_with_buckets():
    design = {"groups": USERS, "covariates": pd.Series(USERS, dtype="category")}
    test = bucketed(Regression())
    plan = fitted_plan(test, X, DOSE, **design)
    literal = draws_with_buckets_as_clusters(test, plan, X, DOSE, **design)
    np.testing.assert_allclose(test.null_statistics_, literal, rtol=1e-7, atol=1e-9)


def test_buckets_are_even_random_and_keep_clusters_classes_and_strata_apart():
    plan = fitted_plan(bucketed(MeanDifference(control=0)), X, ARMS, groups=USERS, strata=USERS % 2)
    rows = pd.DataFrame({"bucket": plan.design.buckets.of_row, "user": USERS, "cell": USERS % 6})
    assert (rows.groupby("user")["bucket"].nunique() == 1).all()
    assert (rows.groupby("bucket")["cell"].nunique() == 1).all()
    assert (rows.groupby("cell")["bucket"].nunique() == 100).all()
    sizes = rows.groupby(["cell", "bucket"])["user"].nunique().groupby("cell")
    assert (sizes.max() - sizes.min() <= 1).all()


def test_the_order_of_the_rows_does_not_pile_up_in_the_buckets():
    """Dealt in runs or in turn, sorted or periodic rows would make buckets unlike the sample."""
    buckets = fitted_plan(bucketed(Mean()), X).design.buckets.of_row
    for pattern in (np.arange(N), np.arange(N) % 100):
        means = pd.Series(pattern).groupby(buckets).mean()
        assert means.var() * (N / 100) / pattern.var() == pytest.approx(1, abs=0.45)  # 3 errors


def test_a_small_class_keeps_its_rows():
    small = np.arange(N) < 60
    buckets = fitted_plan(bucketed(), X, small).design.buckets
    assert buckets.n_buckets == 160 and len(set(buckets.of_row[small])) == 60
    assert not set(buckets.of_row[small]) & set(buckets.of_row[~small])


def test_with_no_more_rows_than_buckets_it_is_the_plain_bootstrap():
    test = bucketed(count=N).fit(X, ARMS > 0)
    expected = plain(test).fit(X, ARMS > 0)
    np.testing.assert_array_equal(test.null_statistics_, expected.null_statistics_)
    assert "bucket" not in str(test.decision_)


def test_sparse_and_dask_tables_give_what_arrays_give():
    values = X.to_numpy() * (np.random.default_rng(2).random(X.shape) < 0.4)
    expected = bucketed().fit(values, ARMS > 0).null_statistics_
    found = bucketed().fit(sparse.csc_array(values), ARMS > 0).null_statistics_
    np.testing.assert_allclose(found, expected, atol=1e-8)
    lazy = pytest.importorskip("dask.array").from_array(values, chunks=(N, 2))
    np.testing.assert_allclose(bucketed().fit(lazy, ARMS > 0).null_statistics_, expected, atol=1e-8)


def test_influences_go_into_buckets_too():
    influence = (X - X.mean()) / N
    estimates = Estimates(pd.Series([0.1, 0.0, 0.2], X.columns), influence=influence)
    test = bucketed(n_resamples=999).fit(estimates)
    assert "100 buckets" in " ".join(str(test.decision_).split())
    np.testing.assert_allclose(test.statistics_, plain(test).fit(estimates).statistics_)
    np.testing.assert_allclose(test.null_statistics_.std(axis=0), 1, atol=0.1)


@ignoring_cautions
def test_thin_columns_keep_their_rule_and_their_dependence():
    rare = np.arange(N) % 250 == 0
    values = np.column_stack([rare, rare * 2, rare * 9 + RNG.normal(size=N) / 4, X["a"]])
    y = np.random.default_rng(3).random(N) < 0.5
    test = bucketed(n_resamples=1999).fit(values, y)
    expected = plain(test).fit(values, y)
    assert test.decision_.thin.tolist() == expected.decision_.thin.tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose(test.statistics_, expected.statistics_)
    correlations = np.corrcoef(test.null_statistics_.T)[0]
    np.testing.assert_allclose(correlations, np.corrcoef(values.T)[0], atol=0.2)
    np.testing.assert_allclose(test.null_statistics_[:, 0].std(), 1, atol=0.06)


def test_a_fit_with_buckets_says_so_and_can_be_stored(tmp_path):
    test = bucketed().fit(X, ARMS > 0)
    assert "in 100 buckets each" in " ".join(str(test.decision_).split())
    test.resamples_.save(tmp_path / "draws.npz")
    again = StepDown().fit(Resamples.load(tmp_path / "draws.npz"))
    for other in (again, pickle.loads(pickle.dumps(test))):
        pd.testing.assert_frame_equal(other.summary(), test.summary())


@pytest.mark.parametrize("rows", [N, 90])
@pytest.mark.parametrize(
    ("count", "message"),
    [(99, "too few"), (0, "too few"), (1000.0, "whole number"), (True, "whole number")],
)
def test_bad_counts_are_refused(count, message, rows):
    with pytest.raises(ValueError, match=message):
        bucketed(count=count).fit(X[:rows], ARMS[:rows] > 0)


@pytest.mark.parametrize(
    ("statistic", "design"),
    [
        (Ranks(), {}),
        (Auc(), {}),
        (FunctionStatistic(lambda X, y: X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0)), {}),
        (Regression(), {"covariates": pd.Series(np.arange(N) % 50, dtype="category")}),
    ],
)
def test_statistics_that_buckets_cannot_speed_up_are_refused(statistic, design):
    with pytest.raises(ValueError, match=r"does not work with Bootstrap\(buckets=100\)"):
        bucketed(statistic).fit(X, ARMS > 0, **design)


def test_a_slow_bootstrap_points_to_buckets_where_they_help(caplog, monkeypatch):
    rng = np.random.default_rng(4)
    values, y = rng.normal(size=(12_000, 2)), np.arange(12_000) % 2

    def suggests(test, rows=slice(None)):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "mtest"):
            test.fit(values[rows], y[rows])
        return "Bootstrap(buckets=1000)" in caplog.text

    assert not suggests(plain(bucketed()))
    monkeypatch.setattr(_bootstrap, "_LONG_SECONDS", 0)
    assert suggests(plain(bucketed())) and suggests(StepDown(n_resamples=39, random_state=0))
    assert not suggests(bucketed(count=1000))
    assert not suggests(plain(bucketed()), rows=slice(3000))
    assert not suggests(plain(bucketed(MeanDifference(equal_var=True))))
