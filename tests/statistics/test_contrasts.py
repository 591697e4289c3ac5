"""Arms, subgroups and margins as one family."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from helpers import assert_same_results, ignoring_cautions, planned_draws
from scipy import stats
from sklearn.model_selection import GridSearchCV, KFold
from statsmodels.stats.multitest import multipletests

import mtest
from mtest import GeneralizedHolm, MTestWarning, Resamples, SingleStep, StepDown
from mtest._resources import storage
from mtest.plotting import plot_intervals
from mtest.resampling import Gaussian, ParametricBootstrap
from mtest.statistics import Correlation, FunctionStatistic, MeanDifference, Regression

N = 360
ARMS = ["high", "low", "placebo"]
TABLE = pd.DataFrame(
    {"placebo": [-1, 0], "high": [0.5, 1], "low": [0.5, -1]}, index=["any", "dose"]
)
WEIGHTS = {
    "control": (
        {"control": "placebo"},
        {"high - placebo": [1, 0, -1], "low - placebo": [0, 1, -1]},
    ),
    "pairwise": (
        {"contrasts": "pairwise"},
        {"low - high": [-1, 1, 0], "placebo - high": [-1, 0, 1], "placebo - low": [0, -1, 1]},
    ),
    "table": ({"contrasts": TABLE}, {"any": [0.5, 0.5, -1], "dose": [1, -1, 0]}),
}


@pytest.fixture
def trial(rng):
    school = rng.permutation(N) % 40
    arm = np.array(ARMS)[rng.choice(3, N, p=[0.25, 0.3, 0.45])]
    before = rng.normal(size=(N, 2))
    X = 20 + before + rng.normal(size=(N, 2)) + rng.normal(size=(40, 2))[school] / 2
    X[:, 0] += 2 * (arm == "high")
    return pd.DataFrame(
        {"math": X[:, 0], "read": X[:, 1], "math0": before[:, 0], "read0": before[:, 1]}
        | {"arm": arm, "school": pd.Categorical(school), "sex": rng.choice(["f", "m"], N)}
        | {"w": rng.uniform(0.5, 2, N)}
    )


def step_down(statistic="auto", **options):
    return StepDown(statistic=statistic, **{"n_resamples": 199, "random_state": 0} | options)


def scores(trial):
    return trial[["math", "read"]]


def by_means(data, outcome, weights):
    classes = data.groupby("arm")[outcome]
    return classes.mean() @ weights, np.sqrt(classes.sem() ** 2 @ np.square(weights))


def by_regression(data, outcome, weights, clustered, rank=None):
    exog = pd.get_dummies(data[["arm", "school"]].astype(str), dtype=float).iloc[:, :-1]
    exog["before"] = data[outcome + "0"]
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.copy_of}}
        if clustered
        else {"cov_type": "HC1"}
    )
    fit = sm.WLS(data[outcome], exog, data.w).fit(**options)
    test = fit.t_test(np.append(weights, np.zeros(exog.shape[1] - 3)))
    correction = 1 if rank is None else np.sqrt(fit.df_resid / (len(data) - rank))
    return test.effect.item(), test.sd.item() * correction, exog.shape[1]


@pytest.mark.parametrize("kind", WEIGHTS)
def test_means_and_their_cache_equal_a_literal_refit(kind, trial):
    keywords, contrasts = WEIGHTS[kind]
    test = step_down(MeanDifference(**keywords))
    draws = planned_draws(test, scores(trial), trial.arm, by=trial.sex)
    table = test.summary()
    assert table.index.names == ["outcome", "contrast", "subgroup"]
    assert table.index.tolist() == [
        (x, c, g) for x in ("math", "read") for c in contrasts for g in "fm"
    ]
    redrawn = trial.loc[trial.index.repeat(draws.counts[5].astype(int))]
    for place, ((outcome, contrast, sex), row) in enumerate(table.iterrows()):
        estimate, se = by_means(trial[trial.sex == sex], outcome, contrasts[contrast])
        assert [row.estimate, row.se, row["mean"] - row.reference_mean] == pytest.approx(
            [estimate, se, estimate]
        )
        again, se = by_means(redrawn[redrawn.sex == sex], outcome, contrasts[contrast])
        assert test.null_statistics_[5, place] == pytest.approx((again - estimate) / se)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_regression_and_its_cache_equal_statsmodels(kind, clustered, trial):
    keywords, contrasts = WEIGHTS[kind]
    trial.loc[::9, "math0"] = trial.loc[::11, "read"] = np.nan
    own = {"math": ["math0"], "read": "read0"}
    test = step_down(Regression(**keywords, own_covariates=own), nan_policy="omit")
    design = {
        "covariates": trial[["school", "math0", "read0"]],
        "weights": trial.w,
        "by": trial.sex,
    }
    draws = planned_draws(
        test, scores(trial), trial.arm, **design, groups=trial.school if clustered else None
    )
    assert "40 rows have a missing covariate" in repr(test.decision_)
    trial["copy_of"] = units = (
        pd.factorize(trial.school)[0] if clustered else trial.index.to_numpy()
    )
    redrawn = trial.loc[trial.index.repeat(draws.counts[5].astype(int)[units])]
    redrawn["copy_of"] += N * redrawn.groupby(level=0).cumcount()
    for place, ((outcome, contrast, sex), row) in enumerate(test.summary().iterrows()):
        used, again = (
            data[data.sex == sex].dropna(subset=[outcome, outcome + "0"])
            for data in (trial, redrawn)
        )
        estimate, se, rank = by_regression(used, outcome, contrasts[contrast], clustered)
        assert [row.estimate, row.se, row.n] == pytest.approx([estimate, se, len(used)])
        refitted, se, _ = by_regression(again, outcome, contrasts[contrast], clustered, rank)
        assert test.null_statistics_[5, place] == pytest.approx((refitted - estimate) / se)


@pytest.mark.parametrize("statistic", [MeanDifference, Regression])
def test_rest_equals_two_classes(statistic, trial):
    table = step_down(statistic(contrasts="rest")).fit(scores(trial), trial.arm).summary()
    for arm in ARMS:
        two = step_down(statistic()).fit(scores(trial), trial.arm == arm).summary()
        found = table.xs(f"{arm} - rest", level="contrast")
        np.testing.assert_allclose(found.loc[:, :"reference_mean"], two.loc[:, :"reference_mean"])


def test_control_sets_the_sign_of_two_classes(trial):
    plain, turned = (
        step_down(own).fit(scores(trial), trial.sex)
        for own in (MeanDifference(), MeanDifference(control="m"))
    )
    np.testing.assert_allclose(turned.null_statistics_, -plain.null_statistics_)
    assert plain.decision_.names.tolist() == ["math", "read"]
    assert turned.decision_.names[0] == ("math", "f - m")


def test_pooled_single_step_equals_dunnett_and_tukey(rng):
    y = np.repeat(np.arange(4), [60, 40, 50, 45])
    x = rng.normal(0.2 * y)
    classes = [x[y == own] for own in range(4)]
    tukey = stats.tukey_hsd(*classes).pvalue[np.triu_indices(4, 1)]
    dunnett = stats.dunnett(*classes[1:], control=classes[0], random_state=0).pvalue
    for keywords, expected in (({"control": 0}, dunnett), ({"contrasts": "pairwise"}, tukey)):
        test = SingleStep(
            statistic=MeanDifference(True, **keywords), n_resamples=9999, random_state=0
        )
        found = test.fit(x[:, None], y).decision_.adjusted_pvalues
        np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("statistic", [MeanDifference, Regression])
@pytest.mark.parametrize("resampler", ["bootstrap", "wild"])
def test_a_margin_shifts_the_test_and_not_the_estimate(statistic, resampler, trial):
    margins, X = {"read": -1, "math": 2}, scores(trial)
    test = step_down(statistic(control="placebo", null=margins), resampler=resampler).fit(
        X, trial.arm
    )
    plain = step_down(statistic(control="placebo"), resampler=resampler).fit(X, trial.arm)
    pd.testing.assert_frame_equal(test.confidence_intervals(), plain.confidence_intervals())
    assert_same_results(test, plain.fit(X - np.outer(trial.arm != "placebo", [2, -1]), trial.arm))


def test_flipped_residuals_honour_a_margin(trial):
    X, y = scores(trial), trial.arm == "high"
    test = step_down(Regression(null=2), resampler="sign_flip").fit(X, y)
    shifted = step_down("regression", resampler="sign_flip").fit(X.sub(2 * y, axis=0), y)
    np.testing.assert_allclose(test.null_statistics_, shifted.null_statistics_, atol=1e-9)


def test_a_margin_on_rare_events_uses_the_variance_at_the_margin():
    """One event in 100 treated rows has probability 0.087 if their rate is 4%."""
    X, y = (np.arange(200) % 100 == 0)[:, None], np.arange(200) // 100
    test = step_down(MeanDifference(null=0.03), alternative="less", n_resamples=1999).fit(X, y)
    assert test.decision_.pvalues[0] > 0.07


@pytest.mark.parametrize("resampler", ["bootstrap", "permutation"])
def test_lifts_equal_the_delta_method(resampler, trial):
    def lift(X, y):
        return X[y].mean(axis=0) / X[~y].mean(axis=0) - 1

    def se(X, y):
        variance = stats.sem(X[y]) ** 2 + (1 + lift(X, y)) ** 2 * stats.sem(X[~y]) ** 2
        return np.sqrt(variance) / X[~y].mean(axis=0)

    def difference(X, y):
        return X[y].mean(axis=0) - X[~y].mean(axis=0)

    def welch(X, y):
        return np.hypot(stats.sem(X[y]), stats.sem(X[~y]))

    # The estimate and its error are the lift's, and the test is that of the difference.
    X, y = scores(trial).to_numpy(), (trial.arm == "high").to_numpy()
    fast, slow = (
        step_down(own, resampler=resampler).fit(X, y)
        for own in (MeanDifference(relative=True), FunctionStatistic(difference, se=welch))
    )
    np.testing.assert_allclose(fast.null_statistics_, slow.null_statistics_, atol=1e-9)
    np.testing.assert_allclose(fast.statistics_, slow.statistics_)
    np.testing.assert_allclose(fast.summary()[["estimate", "se"]].T, [lift(X, y), se(X, y)])


def test_a_lift_on_a_base_near_zero_warns(trial):
    with pytest.warns(MTestWarning, match="base of the lifts of 'read' is near zero"):
        step_down(MeanDifference(relative=True), k=2).fit(scores(trial) - [0, 20], trial.sex)


def test_the_intercept_is_a_funds_alpha(rng):
    factors = rng.normal(0.5, 1, size=(120, 2))
    X = factors @ rng.normal(size=(2, 3)) + rng.normal([0, 1, 0], 1, (120, 3))
    fits = [sm.OLS(x, sm.add_constant(factors)).fit(cov_type="HC1") for x in X.T]
    for resampler in ("bootstrap", "sign_flip", "block"):
        table = step_down(resampler=resampler).fit(X, covariates=factors).summary()
        np.testing.assert_allclose(table.estimate, [own.params[0] for own in fits])
        assert table.rejected.tolist() == [False, True, False]
    np.testing.assert_allclose(
        GeneralizedHolm().fit(X, covariates=factors).statistics_, [own.tvalues[0] for own in fits]
    )
    with pytest.raises(ValueError, match="categorical covariates"):
        step_down().fit(X, covariates=pd.Categorical(np.arange(120) % 3))


@ignoring_cautions
@pytest.mark.parametrize(
    ("statistic", "y", "resampler"),
    [
        ("mean", None, "sign_flip"),
        ("anova", "arm", "bootstrap"),
        ("correlation", "math0", "block"),
        (Correlation("spearman"), "math0", "bootstrap"),
        ("regression", "math0", "wild"),
        ("sharpe", None, "subsampling"),
        (FunctionStatistic(lambda X: X.mean(), se=lambda X: X.sem()), None, "bootstrap"),
    ],
)
def test_subgroups_equal_columns_that_are_missing_elsewhere(statistic, y, resampler, trial):
    X, y = scores(trial), trial.get(y)
    spread = pd.DataFrame({f"{x}{sex}": X[x].where(trial.sex == sex) for x in X for sex in "fm"})
    if resampler == "block":
        resampler = mtest.resampling.BlockBootstrap(block_length=4)
    test = step_down(statistic, resampler=resampler).fit(X, y, by=trial.sex)
    expected = step_down(statistic, resampler=resampler, nan_policy="omit").fit(spread, y)
    assert test.decision_.names[1] == ("math", "m")
    np.testing.assert_allclose(test.null_statistics_, expected.null_statistics_, atol=1e-9)
    np.testing.assert_allclose(test.statistics_, expected.statistics_)


@pytest.mark.parametrize("statistic", ["mean_difference", "anova", "correlation", "regression"])
def test_a_weight_for_each_outcome(statistic, trial, rng):
    X, weights = scores(trial).copy(), rng.uniform(0.5, 2, (N, 2))
    X.iloc[:5, 1] = weights[:5, 1] = np.nan
    test = step_down(statistic, nan_policy="omit").fit(X, trial.sex, weights=weights)
    for own in range(2):
        alone = step_down(statistic, nan_policy="omit").fit(
            X.iloc[:, [own]], trial.sex, weights=np.nan_to_num(weights[:, own])
        )
        np.testing.assert_allclose(
            test.null_statistics_[:, [own]], alone.null_statistics_, atol=1e-9
        )


@pytest.mark.parametrize("statistic", [MeanDifference, Regression])
def test_a_contrast_that_a_subgroup_lacks_is_left_out(statistic, trial):
    trial = trial[(trial.sex == "f") | (trial.arm != "low")]
    with pytest.warns(MTestWarning, match=r"Left out.*\('math', 'low - placebo', 'm'\)"):
        table = (
            step_down(statistic(control="placebo"))
            .fit(scores(trial), trial.arm, by=trial.sex)
            .summary()
        )
    assert table.pvalue.isna().sum() == 2
    men = trial[trial.sex == "m"]
    alone = step_down(statistic()).fit(scores(men), men.arm == "high").statistics_
    np.testing.assert_allclose(table.statistic[:, "high - placebo", "m"], alone)


def test_a_side_for_each_outcome(trial):
    X, sides = (
        scores(trial).assign(harm=-trial.math),
        {"harm": "less", "math": "greater", "read": "two-sided"},
    )
    test = step_down(MeanDifference(control="placebo"), alternative=sides).fit(X, trial.arm)
    values = np.vstack([test.statistics_, test.null_statistics_]) * [1, 1, 1, 1, -1, -1]
    values[:, 2:4] = abs(values[:, 2:4])
    with pytest.warns(MTestWarning, match="not centred"):
        expected = StepDown(alternative="greater").fit(Resamples(values[0], values[1:]))
    np.testing.assert_array_equal(
        test.decide(k=2).adjusted_pvalues, expected.decide(k=2).adjusted_pvalues
    )
    assert test.decision_.direction.tolist() == [1, 0, 0, 0, -1, 0]
    assert np.isinf(test.confidence_intervals()).sum(axis=1).tolist() == [1, 1, 0, 0, 1, 1]
    holm = GeneralizedHolm(alternative=sides).fit(test.resamples_).decision_.pvalues
    np.testing.assert_allclose(holm[:2], holm[4:])
    assert (
        mtest.EmpiricalBayes(alternative=sides)
        .fit(test.resamples_)
        .decision_.rejected[[0, 4]]
        .all()
    )
    assert repr(pickle.loads(pickle.dumps(test.decision_))) == repr(test.decision_)
    with pytest.raises(ValueError, match="a dict with the side of each outcome"):
        step_down(MeanDifference(control="placebo"), alternative=["less"] * 3).fit(X, trial.arm)


def test_permutation_stays_within_a_contrasts_classes_and_its_subgroup(trial):
    test = step_down(MeanDifference(control="placebo"), resampler="permutation")
    draws = planned_draws(test, scores(trial), trial.arm, by=trial.sex)
    assert "finite samples" not in repr(test.decision_)
    moved = trial.assign(arm=trial.arm.to_numpy()[draws.own_orders(1, None)[3]])
    assert ((moved.arm == "high") == (trial.arm == "high")).all()
    assert (moved.arm != trial.arm).mean() > 0.25
    assert pd.crosstab(moved.arm, moved.sex).equals(pd.crosstab(trial.arm, trial.sex))
    expected = np.divide(*by_means(moved[moved.sex == "f"], "math", [0, 1, -1]))
    assert test.null_statistics_[3, 2] == pytest.approx(expected)


def test_an_arm_that_differs_does_not_tie_the_other_draws_together(rng):
    y = rng.permutation(150) % 3
    X = rng.normal(size=(150, 2)) + 20 * (y == 2)[:, None]
    null = (
        step_down(MeanDifference(control=0), resampler="permutation", n_resamples=999)
        .fit(X, y)
        .null_statistics_
    )
    assert abs(np.corrcoef(null[:, 0], null[:, 2])[0, 1] - np.corrcoef(X[y < 2].T)[0, 1]) < 0.1


def test_the_summary(trial, tmp_path):
    test = step_down(Regression(control="placebo")).fit(scores(trial), trial.arm, by=trial.sex)
    table = test.summary(gamma=0.1)
    assert table.columns.tolist() == [
        *("estimate", "se", "n", "mean", "reference_mean", "lower", "upper", "statistic"),
        *("pvalue", "adjusted_pvalue", "holm_pvalue", "bh_pvalue", "rejected"),
    ]
    assert table.rejected.tolist() == test.decide(gamma=0.1).rejected.tolist()
    np.testing.assert_allclose(
        test.summary().holm_pvalue, multipletests(table.pvalue, method="holm")[1]
    )
    np.testing.assert_allclose(table.bh_pvalue, stats.false_discovery_control(table.pvalue))
    assert table["mean"].iloc[0] == pytest.approx(
        trial.query("arm == 'high' and sex == 'f'").math.mean()
    )
    assert "high - placebo" in table.to_latex()
    assert (
        "lower"
        not in test.set_params(resampler="permutation").fit(scores(trial), trial.arm).summary()
    )
    assert "estimate" not in GeneralizedHolm().fit(scores(trial), trial.arm).summary()


@pytest.mark.parametrize(
    "procedure", [StepDown, SingleStep, mtest.Augmentation, mtest.EmpiricalBayes, GeneralizedHolm]
)
def test_every_procedure_selects_and_saves(procedure, trial, tmp_path):
    X = scores(trial)
    seeded = {} if procedure is GeneralizedHolm else {"random_state": 0}
    test = procedure(statistic=MeanDifference(control="placebo"), **seeded).fit(
        X, trial.arm, by=trial.sex
    )
    assert test.get_feature_names_out().tolist() == ["math"]
    np.testing.assert_allclose(test.scores_, abs(test.statistics_).reshape(2, 4).max(axis=1))
    np.testing.assert_allclose(test.pvalues_, test.decision_.pvalues.reshape(2, 4).min(axis=1))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(test)).summary(), test.summary())
    if seeded:
        test.resamples_.save(tmp_path / "file")
        again = procedure(**seeded).fit(Resamples.load(tmp_path / "file"))
        pd.testing.assert_frame_equal(again.summary(), test.summary())
        assert again.transform(X).shape == (N, 1)
        assert test.max_false_positives(("math", "high - placebo", "f")) == 0
        plot_intervals(test.confidence_intervals())
    test.decision_.plot()


def test_tiles_dask_scratch_files_and_memory(trial, rng, tmp_path, monkeypatch):
    X, statistic = (
        rng.normal(size=(N, 30)),
        MeanDifference(contrasts="pairwise", null=np.arange(30) / 99),
    )
    design = {"y": trial.arm, "by": trial.sex, "weights": rng.uniform(0.5, 2, X.shape)}
    expected = step_down(statistic).fit(X, **design)
    assert_same_results(
        step_down(statistic).fit(da.from_array(X, chunks=(-1, 7)), **design), expected
    )
    step_down(statistic, memory=tmp_path).fit(X, **design | {"by": trial.math0 > 0})
    assert_same_results(step_down(statistic, memory=tmp_path).fit(X, **design), expected)
    monkeypatch.setattr(storage, "memory_allowance", lambda: 1000)
    with sklearn.config_context(working_memory=0.2):
        assert_same_results(step_down(statistic).fit(X, **design), expected)


def test_a_sampler_serves_all_hypotheses(trial):
    sampler = ParametricBootstrap(lambda X, y, rng: X + rng.normal(size=X.shape))
    test = step_down(MeanDifference(control="placebo"), resampler=sampler)
    assert (
        test.fit(scores(trial), trial.arm, by=trial.sex).decision_.rejected.tolist()
        == [True] * 2 + [False] * 6
    )


def test_pipelines_and_searches(trial):
    X, design = scores(trial), {"by": trial.sex, "covariates": trial[["math0"]]}
    statistic = Regression(control="placebo", own_covariates={"math": ["math0"]})
    test = step_down(statistic, alternative={"math": "greater", "read": "less"})
    pipe = mtest.make_pipeline(mtest.Studentizer(), sklearn.clone(test))
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipe, {"stepdown__k": [1, 2]}, cv=KFold(2), error_score="raise")
        search.fit(X, trial.arm, **design)
    assert search.best_score_ > 0
    found = search.best_estimator_.set_params(stepdown__k=1).summary()
    pd.testing.assert_series_equal(found.pvalue, test.fit(X, trial.arm, **design).summary().pvalue)
    with pytest.warns(MTestWarning, match="'covariates', 'by' and score was not"):
        assert test.score(X, trial.arm) > 0
    women = trial.sex == "f"
    with pytest.warns(MTestWarning, match="held-out data give no estimate"):
        of_women = test.score(
            X[women], trial.arm[women], by=trial.sex[women], covariates=trial[["math0"]][women]
        )
    assert 0 < of_women < test.score(X, trial.arm, **design)
    unnamed = mtest.make_pipeline(mtest.Studentizer(), step_down(MeanDifference(control="placebo")))
    assert unnamed.fit(X, trial.arm).decide().rejected_names == [("math", "high - placebo")]


@pytest.mark.parametrize(
    ("statistic", "options", "design", "message"),
    [
        (MeanDifference(control="Placebo"), {}, {}, "'Placebo'.*'high', 'low', 'placebo'"),
        (MeanDifference(), {}, {}, "control= or contrasts="),
        (Regression(contrasts="all"), {}, {}, "'pairwise', 'rest'.*'high', 'low', 'placebo'"),
        (Regression(control="low", contrasts="rest"), {}, {}, "not both"),
        (Regression(contrasts=TABLE.assign(mid=0)), {}, {}, "'mid'.*'high', 'low', 'placebo'"),
        (Regression(contrasts=TABLE[["low", "high"]]), {}, {}, "one column for each class"),
        (Regression(contrasts=TABLE.assign(low=1)), {}, {}, "sum to 0.*'any', 'dose'"),
        (MeanDifference(contrasts=TABLE), {"resampler": "permutation"}, {}, "'any' involve more"),
        (MeanDifference(control="low", null=1), {"resampler": "permutation"}, {}, "null value"),
        (MeanDifference(control="low", null={"math": 1}), {}, {}, "lacks 'read'"),
        (
            Regression(control="low", own_covariates={"maths": [0]}),
            {},
            {"covariates": np.arange(N)},
            "'maths'",
        ),
        (
            Regression(control="low", own_covariates={"math": ["x"]}),
            {},
            {"covariates": np.arange(N)},
            "'x'",
        ),
        ("anova", {"alternative": {"math": "greater"}}, {}, "lacks 'read'"),
        ("anova", {"alternative": {"math": "up", "read": "less"}}, {}, "'up'"),
        ("anova", {}, {"by": np.arange(N)}, "by has 360 distinct"),
        ("anova", {}, {"weights": np.ones((N, 3))}, "X's shape"),
        ("anova", {}, {"weights": np.full((N, 2), [1, np.nan])}, "missing.*'read'"),
        (
            "mean",
            {"resampler": Gaussian(np.eye(2))},
            {"y": None, "by": np.arange(N) % 2},
            "honour by",
        ),
    ],
)
def test_bad_input(statistic, options, design, message, trial):
    with pytest.raises(ValueError, match=message):
        step_down(statistic, **options).fit(scores(trial), **{"y": trial.arm} | design)
