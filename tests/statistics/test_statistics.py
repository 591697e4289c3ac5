"""Estimates, standard errors and cached rows against SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ignoring_cautions, planned_draws
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from mtest import GeneralizedHolm, StepDown
from mtest._arithmetic.regression import regressors
from mtest.resampling import BlockBootstrap, ParametricBootstrap, Subsampling, WildBootstrap
from mtest.statistics import (
    Correlation,
    FunctionStatistic,
    Mean,
    MeanDifference,
    Regression,
)

pytestmark = ignoring_cautions
N = 90


@pytest.fixture
def study(rng):
    groups = rng.permutation(np.append(np.arange(24), rng.integers(0, 24, N - 24)))
    return {
        "X": rng.exponential(size=(N, 3)) * [1, 5, 0.1] + rng.normal(size=(24, 3))[groups],
        "groups": groups,
        "weights": rng.uniform(0.3, 3, N),
        "covariates": pd.DataFrame({"age": rng.normal(40, 9, N), "site": list("abc") * 30}),
        "two": (groups % 3 == 0).astype(int),
        "mixed": rng.integers(0, 2, N),
        "three": groups % 3,
        "dose": rng.normal(size=24)[groups],
    }


def fit_ols(x, y=None, covariates=None, weights=None, groups=None):
    """Return the coefficient of y (or the mean) and its sandwich standard error."""
    seen = ~np.isnan(x)
    columns = [np.ones(len(x))]
    if covariates is not None:
        columns.append(pd.get_dummies(covariates, drop_first=True).to_numpy(float))
    exog = np.column_stack(columns + [y] * (y is not None))
    model = sm.WLS(x[seen], exog[seen], 1.0 if weights is None else weights[seen])
    if groups is None:
        fit = model.fit(cov_type="HC1")
    else:
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(groups[seen])[0]})
    return fit.params[-1], fit.bse[-1]


def unit_totals(scores, groups):
    return scores if groups is None else pd.Series(scores).groupby(groups).sum().to_numpy()


def welch(x, y, weights=None, groups=None):
    """Each class's scores, with its own small-sample factor, added up within clusters."""
    seen, scores, means = ~np.isnan(x), np.zeros(len(x)), []
    for label, sign in ((0, -1), (1, 1)):
        own = seen & (y == label)
        w = np.ones(own.sum()) if weights is None else weights[own]
        count = own.sum() if groups is None else len(set(groups[own]))
        means.append(np.average(x[own], weights=w))
        scores[own] = sign * w * (x[own] - means[-1]) / w.sum() * np.sqrt(count / (count - 1))
    return means[1] - means[0], np.linalg.norm(unit_totals(scores, groups))


def pearson(x, y, weights=None, groups=None):
    seen = ~np.isnan(x)
    w = np.ones(seen.sum()) if weights is None else weights[seen]
    a, b = (v[seen] - np.average(v[seen], weights=w) for v in (x, y))
    a, b = (v / np.sqrt(np.average(v**2, weights=w)) for v in (a, b))
    r = np.average(a * b, weights=w)
    scores = w * (a * b - r * (a**2 + b**2) / 2) / w.sum()
    totals = unit_totals(scores, None if groups is None else groups[seen])
    return r, np.sqrt(len(totals) / (len(totals) - 1)) * np.linalg.norm(totals)


def by_hand(reference):
    def part(which):
        def function(X, *y, **design):
            return [reference(x, *y, **design)[which] for x in X.T]

        return function

    return FunctionStatistic(part(0), se=part(1))


REFERENCES = {
    "mean": (fit_ols, None),
    "mean_difference": (welch, "two"),
    "correlation": (pearson, "dose"),
    "regression": (fit_ols, "dose"),
}
RESAMPLERS = {
    "bootstrap": "bootstrap",
    "uncentred": Subsampling(),
    "centred": Subsampling(center=True),
    "randomization": "permutation",
    "circular": BlockBootstrap(block_length=7),
    "stationary": BlockBootstrap("stationary", 7),
}


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize("scheme", RESAMPLERS)
@pytest.mark.parametrize("extras", ["", "weights", "groups", "missing", "weights groups missing"])
def test_cached_rows_equal_the_statistic_on_each_resample(name, scheme, extras, study, rng):
    """A function statistic sees the same draws, each written out as a data set."""
    (reference, target), resampler = REFERENCES[name], RESAMPLERS[scheme]
    design = {key: study[key] for key in ("weights", "groups") if key in extras}
    X, y = study["X"].copy(), study.get(target)
    if isinstance(resampler, BlockBootstrap):
        design.pop("groups", None)
    if isinstance(resampler, Subsampling):
        resampler = Subsampling(16 if "groups" in design else 40, resampler.center)
    if name == "mean" and scheme == "randomization":
        resampler = "sign_flip"
    if name == "regression" and (scheme != "randomization" or "groups" in design):
        design["covariates"] = study["covariates"]
    if "missing" in extras:
        X[:, 1:][rng.random((N, 2)) < 0.15] = np.nan
    options = {"resampler": resampler, "n_resamples": 5, "random_state": 0, "nan_policy": "omit"}
    fast = StepDown(statistic=name, **options).fit(X, y, **design)
    slow = StepDown(statistic=by_hand(reference), **options).fit(X, y, **design)
    np.testing.assert_allclose(fast.statistics_, slow.statistics_, rtol=1e-8)
    np.testing.assert_allclose(fast.null_statistics_, slow.null_statistics_, atol=1e-8)
    estimates = [test.decision_.to_frame()["estimate"] for test in (fast, slow)]
    np.testing.assert_allclose(*estimates, rtol=1e-8)


def test_classes_that_share_clusters(study):
    arguments = {"X": study["X"], "y": study["mixed"], "groups": study["groups"]}
    fast = StepDown(n_resamples=9, random_state=0).fit(**arguments)
    slow = StepDown(statistic=by_hand(welch), n_resamples=9, random_state=0).fit(**arguments)
    np.testing.assert_allclose(fast.null_statistics_, slow.null_statistics_, atol=1e-9)


def test_pairs_as_clusters_equal_the_paired_t(rng):
    before, after = rng.normal(size=(2, 30, 4))
    test = GeneralizedHolm().fit(
        np.vstack([before, after]), np.repeat([0, 1], 30), groups=np.tile(np.arange(30), 2)
    )
    np.testing.assert_allclose(test.decision_.pvalues, stats.ttest_rel(after, before).pvalue)


def test_one_mean_equals_scipy(study):
    null = np.array([1.0, 4.0, 0.0])
    test = StepDown(statistic=Mean(null)).fit(study["X"])
    np.testing.assert_allclose(
        test.statistics_, stats.ttest_1samp(study["X"], null[None]).statistic
    )


@pytest.mark.parametrize("equal_var", [False, True])
def test_two_means_equal_scipy(equal_var, study):
    def reference(x, y):
        difference = x[y == 1].mean() - x[y == 0].mean()
        t = stats.ttest_ind(x[y == 1], x[y == 0], equal_var=equal_var).statistic
        return difference, difference / t

    X, y = study["X"], study["two"]
    fast, slow = (
        StepDown(statistic=statistic, n_resamples=9, random_state=0).fit(X, y)
        for statistic in (MeanDifference(equal_var), by_hand(reference))
    )
    np.testing.assert_allclose(fast.null_statistics_, slow.null_statistics_, atol=1e-9)
    expected = stats.ttest_ind(X[y == 1], X[y == 0], equal_var=equal_var)
    np.testing.assert_allclose(fast.statistics_, expected.statistic)
    holm = GeneralizedHolm().fit(fast.resamples_)
    np.testing.assert_allclose(holm.decision_.pvalues, expected.pvalue)


@pytest.mark.parametrize("resampler", ["bootstrap", "permutation", "subsampling"])
def test_anova_equals_statsmodels(resampler, study):
    X, y, seen = study["X"], study["three"], []
    options = {"resampler": resampler, "n_resamples": 5, "random_state": 0}
    test = StepDown(**options).fit(X, y)
    expected = [anova_oneway(x, y) for x in X.T]
    np.testing.assert_allclose(test.statistics_, [own.statistic for own in expected])
    holm = GeneralizedHolm().fit(X, y).decision_
    np.testing.assert_allclose(holm.pvalues, [own.pvalue for own in expected])

    def record(X, y):
        seen.append([anova_oneway(x, y).statistic for x in X.T])
        return seen[-1]

    class_means = np.array([X[y == label].mean(axis=0) for label in range(3)])
    under_null = X - class_means[y] if resampler == "bootstrap" else X
    StepDown(statistic=FunctionStatistic(record), **options).fit(under_null, y)
    np.testing.assert_allclose(test.null_statistics_, seen[1:])


@pytest.mark.parametrize(
    ("method", "scipy"), [("pearson", stats.pearsonr), ("spearman", stats.spearmanr)]
)
def test_correlations_equal_scipy(method, scipy, study):
    X, y = study["X"].round(1), study["dose"]
    X[:7, 1] = np.nan
    test = StepDown(statistic=Correlation(method), nan_policy="omit").fit(X, y)
    expected = [scipy(x[x == x], y[x == x]).statistic for x in X.T]
    np.testing.assert_allclose(test.decision_.to_frame()["estimate"], expected)


def test_perfect_correlation_is_the_strongest_evidence(study):
    y = study["dose"]
    test = StepDown(random_state=0).fit(np.column_stack([3 * y + 1, -y, study["X"]]), y)
    assert test.statistics_[0] == pytest.approx(-test.statistics_[1])
    assert test.decision_.adjusted_pvalues[:2].tolist() == [1 / 2000] * 2
    assert test.decision_.rejected[:2].all()


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    ("name", "resampler"),
    [
        ("regression", "wild"),
        ("regression", "sign_flip"),
        ("mean", "wild"),
        ("mean_difference", "wild"),
    ],
)
def test_multiplied_residuals_equal_a_refit(name, resampler, clustered, study):
    reference, target = REFERENCES[name]
    X, y, weights = study["X"], study.get(target), study["weights"]
    design = {"weights": weights} | ({"groups": study["groups"]} if clustered else {})
    exog = [np.ones(N)]
    if name == "regression":
        design["covariates"] = study["covariates"]
        exog.append(pd.get_dummies(study["covariates"], drop_first=True).to_numpy(float))
    if y is not None and resampler == "wild":
        exog.append(y)
    residuals = np.column_stack(
        [sm.WLS(x, np.column_stack(exog), weights).fit().resid for x in X.T]
    )
    scheme = WildBootstrap("mammen") if resampler == "wild" else resampler
    test = StepDown(statistic=name, resampler=scheme, n_resamples=4)
    draws = planned_draws(test, X, y, **design)
    units = pd.factorize(study["groups"])[0] if clustered else np.arange(N)
    for row, multipliers in zip(test.null_statistics_, draws.multipliers, strict=True):
        refits = [reference(x * multipliers[units], y, **design) for x in residuals.T]
        np.testing.assert_allclose(row, np.divide(*np.transpose(refits)), atol=1e-9)


def test_freedman_lane_equals_a_refit(study):
    X, y, covariates = study["X"], study["dose"], study["covariates"]
    exog = sm.add_constant(pd.get_dummies(covariates, drop_first=True).to_numpy(float))
    test = StepDown(resampler="permutation", n_resamples=4)
    draws = planned_draws(test, X, y, covariates=covariates)
    for row, order in zip(test.null_statistics_, draws.order, strict=True):
        for found, x in zip(row, X.T, strict=True):
            reduced = sm.OLS(x, exog).fit()
            permuted = reduced.fittedvalues + reduced.resid[np.argsort(order)]
            assert found == pytest.approx(np.divide(*fit_ols(permuted, y, covariates)))


def test_regression_survives_a_level_that_a_resample_lacks(study):
    covariates = pd.DataFrame({"site": ["rare"] * 2 + ["a", "b"] * 44})
    test = StepDown(statistic=Regression(), n_resamples=199, random_state=0)
    null = test.fit(study["X"], study["dose"], covariates=covariates).null_statistics_
    assert (null != 0).all()
    np.testing.assert_allclose(null.std(axis=0), 1, atol=0.3)


@pytest.mark.parametrize("resampler", ["bootstrap", "subsampling"])
def test_unstudentized_is_root_n_times_the_estimate(resampler, study):
    X = study["X"]
    options = {"studentize": False, "resampler": resampler, "n_resamples": 19, "random_state": 0}
    test = StepDown(**options).fit(X)
    np.testing.assert_allclose(test.statistics_, np.sqrt(N) * X.mean(axis=0))
    slow = StepDown(statistic=FunctionStatistic(lambda X: X.mean(axis=0)), **options).fit(X)
    np.testing.assert_allclose(test.null_statistics_, slow.null_statistics_, atol=1e-10)


def test_function_without_se_is_scaled_by_its_draws(study):
    frame = pd.DataFrame(study["X"], columns=list("abc"))

    def gaps(data):
        return pd.Series({"b-a": (data.b - data.a).median(), "c-a": (data.c - data.a).median()})

    test = StepDown(statistic=FunctionStatistic(gaps, null=[1, 0]), n_resamples=99).fit(frame)
    np.testing.assert_allclose(test.null_statistics_.std(axis=0, ddof=1), 1)
    assert test.decision_.names.tolist() == ["b-a", "c-a"]
    np.testing.assert_allclose(test.confidence_intervals()["estimate"], gaps(frame))
    with pytest.raises(ValueError, match="cannot select features"):
        test.transform(frame)


def test_function_rate_scales_subsamples():
    X = np.arange(1.0, 7)[:, None]
    statistic = FunctionStatistic(lambda X: X.max(axis=0), rate=lambda n: n, null=6)
    test = StepDown(statistic=statistic, resampler=Subsampling(5), studentize=False).fit(X)
    assert sorted(test.null_statistics_.ravel()) == [-5, 0, 0, 0, 0, 0]


def test_function_gives_the_same_through_joblib(study):
    statistic = FunctionStatistic(lambda X: np.median(X, axis=0))
    serial, parallel = (
        StepDown(statistic=statistic, n_resamples=99, random_state=0, n_jobs=n_jobs).fit(study["X"])
        for n_jobs in (None, 2)
    )
    np.testing.assert_array_equal(serial.null_statistics_, parallel.null_statistics_)


@pytest.mark.parametrize(
    ("statistic", "arguments", "message"),
    [
        (FunctionStatistic(lambda X: X.mean(0)), {"weights": np.ones(N)}, "given weights"),
        (FunctionStatistic(np.mean, se=lambda X: 1), {"groups": np.arange(N)}, "given groups"),
        (FunctionStatistic(lambda X: np.unique(X[:, 0])), {}, "one number for each"),
        (FunctionStatistic(lambda X: X.mean(0), names=["a"]), {}, "names"),
        (FunctionStatistic(lambda X: [1 if len(np.unique(X)) == X.size else np.nan]), {}, "NaN"),
    ],
)
def test_function_errors(statistic, arguments, message, study):
    with pytest.raises(ValueError, match=message):
        StepDown(statistic=statistic).fit(study["X"], **arguments)


def test_sampler_rows_equal_the_statistic_on_its_draws(study):
    X, drawn = study["X"], []

    def sampler(X, rng):
        drawn.append(rng.normal(X.mean(axis=0), X.std(axis=0), X.shape))
        return drawn[-1]

    test = StepDown(resampler=ParametricBootstrap(sampler), n_resamples=19).fit(X)
    expected = [stats.ttest_1samp(own - X.mean(axis=0), 0).statistic for own in drawn]
    np.testing.assert_allclose(test.null_statistics_, expected)
    assert len({own[0, 0] for own in drawn}) == 19


@pytest.mark.parametrize("n_subjects", [10, 45])
@pytest.mark.parametrize("clustered", [False, True])
def test_nested_factors_equal_statsmodels(n_subjects, clustered, study):
    subject = np.arange(N) % n_subjects
    factors = pd.DataFrame({"site": subject % 5, "subject": subject}).astype("category")
    design = {"groups": subject} if clustered else {}
    X, y = study["X"], study["dose"]
    for covariates in (factors, factors.iloc[:, ::-1].assign(age=subject**2)):
        table = GeneralizedHolm().fit(X, y, covariates=covariates, **design).decision_.to_frame()
        estimate, se = np.transpose([fit_ols(x, y, factors[["subject"]], **design) for x in X.T])
        np.testing.assert_allclose(table[["estimate", "statistic"]].T, [estimate, estimate / se])


@pytest.mark.parametrize("resampler", [*RESAMPLERS.values(), "wild", "sign_flip", "gaussian"])
@pytest.mark.parametrize("extras", ["", "weights missing", "groups", "weights groups missing"])
def test_absorbed_levels_equal_their_indicators(resampler, extras, study, rng, monkeypatch):
    design = {key: study[key] for key in ("weights", "groups") if key in extras}
    if isinstance(resampler, BlockBootstrap):
        design.pop("groups", None)
    X = np.where(("missing" in extras) & (rng.random((N, 3)) < 0.1), np.nan, study["X"])
    design["covariates"] = study["covariates"].assign(site=pd.Categorical(np.arange(N) % 7))
    test = StepDown(resampler=resampler, n_resamples=20, random_state=0, nan_policy="omit")
    expanded = test.fit(X, study["dose"], **design).resamples_
    monkeypatch.setattr(regressors, "MOST_EXPANDED", 2)
    test.fit(X, study["dose"], **design)
    np.testing.assert_allclose(test.statistics_, expanded.statistics)
    np.testing.assert_allclose(
        test.null_statistics_, expanded.null_statistics, rtol=1e-7, atol=1e-8
    )
