"""Estimator checks, pipelines and grid searches."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import assert_same_results, ignoring_cautions, ignoring_shortfall
from sklearn import pipeline
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import VarianceThreshold
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.utils import estimator_checks

import mtest
from mtest import GeneralizedHolm, MTestWarning, StepDown, Studentizer, make_pipeline
from mtest.resampling import BlockBootstrap, Bootstrap
from mtest.statistics import FunctionStatistic, Mean

ESTIMATORS = [
    *(
        own(n_resamples=99)
        for own in (
            StepDown,
            mtest.SingleStep,
            mtest.Augmentation,
            mtest.EmpiricalBayes,
            mtest.Gatekeeping,
        )
    ),
    mtest.SelectStepDown(n_resamples=99),
    GeneralizedHolm(),
    Studentizer(),
]
noisy_checks = pytest.mark.filterwarnings("ignore::UserWarning")


@noisy_checks
@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)


@noisy_checks
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda own: type(own).__name__)
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_feature_names_and_set_output(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.fixture
def data(rng):
    y = np.arange(180) % 2
    X = rng.normal(size=(180, 30)) + np.outer(y, np.arange(30) < 12) * 0.6
    return pd.DataFrame(X * rng.uniform(1, 50, 30)).add_prefix("gene"), y


def step_down(**options):
    return StepDown(n_resamples=199, random_state=0, **options)


def test_studentizer_divides_by_the_standard_error(data):
    X, y = data
    np.testing.assert_allclose(Studentizer().fit_transform(X), X / X.sem())
    welch = np.sqrt((X.groupby(y).sem() ** 2).sum())
    np.testing.assert_allclose(Studentizer().fit(X, y).scale_, welch)
    np.testing.assert_allclose(Studentizer().fit(X, np.sin(np.arange(180))).scale_, X.sem())
    assert Studentizer().fit(np.full((5, 1), 0.1)).scale_ == 1


def test_pipelines_give_the_same_test(data):
    bare = step_down().fit(*data)
    ours = make_pipeline(Studentizer(), step_down()).fit(*data)
    plain = pipeline.make_pipeline(Studentizer(), step_down()).fit(*data)
    assert_same_results(plain[-1], bare, k=2)
    assert ours.decide(k=2).rejected_names == bare.decide(k=2).rejected_names
    assert ours.confidence_intervals().index.equals(data[0].columns)
    pd.testing.assert_frame_equal(ours.decide_grid(k=[1, 3]), bare.decide_grid(k=[1, 3]))
    assert ours.get_params(deep=False).keys() == plain.get_params(deep=False).keys()
    assert type(clone(ours)) is type(ours[1:]) is mtest.Pipeline


@pytest.mark.parametrize("integer_names", [False, True])
def test_names_survive_steps_that_drop_columns(integer_names, data):
    X, y = data[0].assign(gene1=0.0), data[1]
    if integer_names:
        X.columns = range(100, 130)
    pipe = make_pipeline(VarianceThreshold(), "passthrough", step_down(), LogisticRegression())
    assert pipe.fit(X, y).decide().names.tolist() == X.columns.delete(1).tolist()
    assert pipe.fit(X.to_numpy(), y).decide().names[:2].tolist() == ["x0", "x2"]
    assert not hasattr(pipe, "fit_transform")


def test_names_follow_a_column_transformer(data):
    picker = make_column_transformer((Studentizer(), ["gene5", "gene0"]))
    pipe = make_pipeline(picker, step_down())
    pipe.fit_transform(*data)
    assert pipe.decide().names.tolist() == ["studentizer__gene5", "studentizer__gene0"]


def test_a_pipeline_checks_row_labels_before_they_are_lost(data):
    weights = pd.Series(1.0 + data[1])[::-1]
    with pytest.raises(ValueError, match="stepdown__weights has the same index"):
        make_pipeline(Studentizer(), step_down()).fit(*data, stepdown__weights=weights)


def test_a_null_value_after_rescaling_is_flagged(data):
    with pytest.warns(MTestWarning, match="rescaled units"):
        make_pipeline(Studentizer(), step_down(statistic=Mean(5))).fit(data[0])


def test_transform_follows_set_params(data):
    test = step_down().set_output(transform="pandas").fit(*data)
    counts = []
    for settings in (
        {"k": 1},
        {"k": 8},
        {"alternative": "less", "k": 1, "reject_first": True},
        {"k": 3},
    ):
        test.set_params(**settings)
        assert test.transform(data[0]).columns.tolist() == test.decision_.rejected_names
        counts.append(test.decision_.n_rejected)
    assert len(set(counts)) == 4


def test_decide_changes_nothing(data):
    test = step_down(k=2, gamma=0.1).fit(*data)
    before, decision = pickle.dumps(test), test.decision_
    assert (test.decide().k, test.decide().gamma) == (2, 0.1)
    assert (test.decide(k=3).gamma, test.decide(gamma=0.2).k) == (0, 1)
    assert len(test.decide_grid(k=[1, 2], gamma=0.1, alpha=[0.05, 0.1, 0.2])) == 6
    assert pickle.dumps(test) == before
    assert test.decision_ is decision
    assert_same_results(pickle.loads(before), test)


@pytest.mark.parametrize("routing", [False, True])
def test_design_arguments_arrive(routing, data):
    rows = np.arange(180)
    design = {
        "groups": rows // 3,
        "strata": rows // 90,
        "weights": 1 + rows % 3,
        "covariates": np.sin(rows),
    }
    with sklearn.config_context(enable_metadata_routing=routing):
        given = design if routing else {f"stepdown__{key}": own for key, own in design.items()}
        pipe = make_pipeline(Studentizer(), step_down(), LogisticRegression()).fit(*data, **given)
    assert_same_results(pipe[1], step_down().fit(*data, **design))


@pytest.mark.filterwarnings("ignore:Holm's procedure would reject")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("piped", [False, True])
def test_groups_in_a_grid_search_reach_the_test_only_with_routing(routing, piped, data):
    estimator = make_pipeline(Studentizer(), step_down()) if piped else step_down()
    search = GridSearchCV(
        estimator, {"stepdown__" * piped + "k": [1, 2]}, cv=GroupKFold(2), error_score="raise"
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        search.fit(*data, groups=np.arange(180) // 3)
    assert ("clusters" in repr(search.best_estimator_.decide())) == routing


@ignoring_cautions
def test_a_search_keeps_subgroups_from_a_model_that_has_no_use_for_them(data):
    pipe = make_pipeline(step_down(alpha=0.5), LogisticRegression(max_iter=1000))
    search = GridSearchCV(pipe, {"stepdown__k": [1]}, cv=2, error_score="raise")
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(*data, by=np.arange(180) % 4 < 2)
    assert "subgroup" in search.best_estimator_.summary().index.names


def test_score_pays_for_true_rejections_and_charges_for_false_ones(rng):
    train, held_out = rng.normal(np.arange(400) < 5, 1, (2, 50, 400))
    test = step_down().fit(train)
    kept, fresh = train.mean(axis=0) * test.decision_.rejected, held_out.mean(axis=0)
    gain = ((fresh**2 - (fresh - kept) ** 2) / train.var(axis=0, ddof=1)).sum()
    assert test.score(held_out) == pytest.approx(gain)
    assert test.score(held_out) > test.set_params(k=100).score(held_out)
    search = GridSearchCV(step_down(), {"k": [1, 100], "gamma": [0, 0.1]}, cv=2).fit(train)
    assert search.best_params_["k"] == 1


def test_nested_parameters(data):
    test = step_down(resampler=BlockBootstrap(), statistic=Mean())
    search = GridSearchCV(test, {"resampler__block_length": [2], "statistic__null": [-30]}, cv=2)
    assert "block length 2" in repr(search.fit(data[0]).best_estimator_.resamples_)
    assert search.best_score_ > 0


class LoggedBootstrap(Bootstrap):
    def __init__(self, log=None):
        self.log = log

    def _plan(self, study):
        with open(self.log, "a") as file:
            file.write("x")
        return super()._plan(study)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_memory_draws_once_a_fold(n_jobs, data, tmp_path):
    log = tmp_path / "log"
    test = step_down(resampler=LoggedBootstrap(str(log)), memory=str(tmp_path / "cache"))
    pipe = make_pipeline(Studentizer(), test, LogisticRegression())
    GridSearchCV(pipe, {"stepdown__k": [1, 2, 3, 4]}, cv=3, n_jobs=n_jobs, error_score="raise").fit(
        *data
    )
    assert log.read_text() == "xxxx"


@ignoring_shortfall
def test_memory_never_gives_stale_draws(data, tmp_path):
    X, y = data
    with pytest.warns(MTestWarning, match="memory= does nothing without a seed"):
        unseeded = [StepDown(memory=tmp_path, n_resamples=19).fit(X) for _ in range(2)]
    assert not np.array_equal(*(test.null_statistics_ for test in unseeded))
    functions = [FunctionStatistic(lambda X: X.mean()), FunctionStatistic(lambda X: X.median())]
    cases = [({}, {}), ({}, {"y": y}), ({}, {"weights": 1 + y}), ({"statistic": Mean(1)}, {})]
    for options, arguments in cases + [({"statistic": own}, {}) for own in functions]:
        cached = step_down(memory=tmp_path, **options).fit(X, **arguments)
        assert_same_results(cached, step_down(**options).fit(X, **arguments))


def test_memory_repeats_warnings(data, tmp_path):
    for _ in range(2):
        with pytest.warns(MTestWarning, match="'flat'"):
            step_down(memory=tmp_path).fit(data[0].assign(flat=1))


@ignoring_cautions
@pytest.mark.parametrize("make", [int, np.random.default_rng, np.random.RandomState])
def test_random_state(make, data):
    first, again, other = (
        StepDown(n_resamples=19, random_state=make(seed)).fit(*data).null_statistics_
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
