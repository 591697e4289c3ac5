"""`Estimates` from influences, a covariance or standard errors, and their comparisons."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_results, ignoring_cautions, peak_memory, planned_draws
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import config_context

import mtest
from mtest import Estimates, GeneralizedHolm, MTestWarning, Resamples, SingleStep, StepDown
from mtest.resampling import Subsampling

VALUES = pd.Series({"a": 0.5, "b": 0.02, "c": -0.3})
COV = 0.01 * np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])


@pytest.fixture
def influence(rng):
    X = rng.normal(size=(120, 3)) + rng.normal(size=(120, 1))
    return pd.DataFrame((X - X.mean(axis=0)) / 120, 7 * np.arange(120), VALUES.index)


def quick(**settings):
    return StepDown(**{"n_resamples": 99, "random_state": 0} | settings)


@pytest.mark.parametrize("design", [(), ("groups",), ("strata",), ("groups", "strata")], ids=str)
def test_each_draw_is_the_literal_bootstrap_t(influence, design):
    labels = {"groups": np.arange(120) // 4, "strata": np.arange(120) // 40}
    test = quick()
    estimates = Estimates(VALUES, influence=influence)
    counts = planned_draws(test, estimates, **{own: labels[own] for own in design}).counts
    totals = (influence.groupby(labels["groups"]).sum() if "groups" in design else influence).values
    count = len(totals)
    inflation = np.sqrt((count - 1) / (count - 3)) if "strata" in design else 1
    assert_allclose(test.statistics_, VALUES / np.sqrt((totals**2).sum(axis=0)))
    for number, drawn in enumerate(counts.astype(int)):
        literal = stats.ttest_1samp(totals.repeat(drawn, axis=0), 0).statistic * inflation
        assert_allclose(test.null_statistics_[number], literal * (-1) ** number, atol=1e-9)


def test_strata_enter_the_error_that_is_shown(influence):
    strata = (influence["a"] > 0).to_numpy()
    table = quick().fit(Estimates(VALUES, influence=influence), strata=strata).summary()
    by_stratum = influence.groupby(strata)
    assert_allclose(table["se"] ** 2, by_stratum.var().mul(by_stratum.size(), axis=0).sum())


def test_normal_draws_have_the_covariance():
    test = quick(n_resamples=20_000).fit(Estimates(VALUES, cov=COV))
    assert_allclose(np.cov(test.null_statistics_.T), COV / 0.01, atol=0.03)
    assert_allclose(test.statistics_, VALUES / 0.1)


def test_independent_errors_give_sidaks_critical_value():
    test = SingleStep(n_resamples=40_000, random_state=0).fit(Estimates(VALUES, se=0.1))
    sidak = stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2)
    assert test.decision_.critical_value == pytest.approx(sidak, abs=0.02)
    assert_same_results(
        *(quick().fit(Estimates(VALUES, **own)) for own in ({"se": 2}, {"cov": 4 * np.eye(3)}))
    )


def test_a_singular_covariance_counts_a_repeated_estimate_once():
    test = quick().fit(Estimates([0.2, 0.2], cov=np.full((2, 2), 0.01)))
    assert_allclose(test.decision_.adjusted_pvalues, test.decision_.pvalues)


@pytest.mark.parametrize("way", ["se", "cov", "influence"])
def test_an_estimate_without_an_error_is_left_out(way, influence):
    spreads = {"se": [0, 1, 1], "cov": np.diag([0, 1, 1]), "influence": influence.assign(a=0.0)}
    with pytest.warns(MTestWarning, match="standard errors are zero: 'a'") as caught:
        test = quick().fit(Estimates(VALUES, **{way: spreads[way]}))
    assert len(caught) == 1
    assert np.isnan(test.statistics_[0])
    assert "a" not in test.decision_.rejected_names


@pytest.mark.parametrize("way", ["cov", "influence"])
@pytest.mark.parametrize("name", ["StepDown", "SingleStep", "Augmentation", "EmpiricalBayes"])
def test_every_procedure_and_its_saved_file(name, way, influence, tmp_path):
    spread = {"cov": COV, "influence": influence}[way]
    estimates = Estimates(VALUES * 2, **{way: spread}, exponentiate="a")
    procedure = getattr(mtest, name)
    test = procedure(n_resamples=499, random_state=0).fit(estimates)
    assert test.decision_.rejected_names == ["a", "c"]
    assert GeneralizedHolm().fit(estimates).decision_.rejected_names == ["a", "c"]
    assert test.max_false_positives(["a", "b", "c"]) == 1
    test.resamples_.save(tmp_path / "file")
    again = procedure(random_state=0).fit(Resamples.load(tmp_path / "file"))
    pd.testing.assert_frame_equal(again.summary(), test.summary())
    refit = procedure(n_resamples=499, random_state=0).fit(pickle.loads(pickle.dumps(estimates)))
    pd.testing.assert_frame_equal(refit.summary(), test.summary())


@ignoring_cautions
@pytest.mark.parametrize(
    "settings",
    [
        *({"resampler": own} for own in ("wild", "gaussian", "block", Subsampling(center=True))),
        *({"studentize": False}, {"dtype": "float32"}, {"balance": True}, {"prepivot": True}),
        {"alternative": {"a": "greater", "b": "less", "c": "less"}, "drop_inferior": True},
    ],
    ids=str,
)
def test_older_settings(settings, influence):
    test = quick(**settings).fit(Estimates(VALUES * 3, influence=influence))
    assert test.decision_.rejected_names == ["a", "c"]


def test_memory_tells_estimates_apart(influence, tmp_path):
    def fit(values, memory):
        return quick(memory=memory).fit(Estimates(values, influence=influence))

    for values in (VALUES, VALUES, VALUES / 3):
        assert_same_results(fit(values, tmp_path), fit(values, None))


def test_ratios_are_tested_as_logarithms(influence):
    plain = quick().fit(Estimates(VALUES, influence=influence))
    ratios = quick().fit(Estimates(VALUES, influence=influence, exponentiate=["a", "b"]))
    assert_same_results(plain, ratios)
    table, expected = ratios.summary(), plain.summary()
    ends = ["estimate", "lower", "upper"]
    expected.loc[["a", "b"], ends] = np.exp(expected.loc[["a", "b"], ends])
    pd.testing.assert_frame_equal(table.drop(columns="ratio"), expected)
    assert table["ratio"].tolist() == [True, True, False]
    assert_allclose(ratios.decision_.to_frame()["estimate"], table["estimate"])
    assert ratios.set_params(alternative="less").confidence_intervals()["lower"]["a"] == 0


def test_ratios_are_never_plotted_against_zero():
    table = quick().fit(Estimates(VALUES, se=0.1, exponentiate=True)).summary()
    assert mtest.plotting.plot_intervals(table).get_xscale() == "log"
    with pytest.raises(ValueError, match="lost the column 'ratio'"):
        mtest.plotting.plot_intervals(table[["estimate", "lower", "upper"]])


def test_the_users_arrays_are_copied(influence):
    values, given = VALUES.to_numpy(copy=True), influence.to_numpy(copy=True)
    estimates = Estimates(values, influence=given)
    before = quick().fit(estimates)
    assert_allclose(given, influence)
    values[:], given[:] = 0, 1
    assert_same_results(before, quick().fit(estimates))


@ignoring_cautions
@given(st.integers(0, 1000), st.floats(1e-6, 1e6))
def test_units_do_not_matter(seed, unit):
    rng = np.random.default_rng(seed)
    influence = rng.exponential(size=(30, 2))
    influence, values = influence - influence.mean(axis=0), rng.normal(0, 9, 2)
    fits = (quick().fit(Estimates(values * own, influence=influence * own)) for own in (1, unit))
    assert_same_results(*fits)


TABLE = pd.DataFrame([[2, -1, -1]], ["a against both"], ["a", "c", "b"])


@pytest.mark.parametrize(
    ("keywords", "weights"),
    [
        ({"control": "b"}, {"a - b": [1, -1, 0], "c - b": [0, -1, 1]}),
        (
            {"contrasts": "pairwise"},
            {"b - a": [-1, 1, 0], "c - a": [-1, 0, 1], "c - b": [0, -1, 1]},
        ),
        ({"contrasts": TABLE}, {"a against both": [2, -1, -1]}),
        (
            {"contrasts": "rest"},
            dict(zip(["a - rest", "b - rest", "c - rest"], 1.5 * np.eye(3) - 0.5, strict=True)),
        ),
    ],
)
def test_comparisons_are_linear_combinations(keywords, weights, influence):
    weights = pd.DataFrame(weights, VALUES.index)
    test = quick().fit(Estimates(VALUES, influence=influence).compare(**keywords))
    literal = quick().fit(Estimates(VALUES @ weights, influence=influence @ weights))
    assert test.decision_.names.tolist() == list(weights)
    assert_same_results(test, literal)
    table = quick().fit(Estimates(VALUES, cov=COV).compare(**keywords)).summary()
    assert_allclose(table["se"] ** 2, (weights * (COV @ weights.to_numpy())).sum())


def test_terms_are_compared_within_models_and_models_within_terms():
    names = pd.MultiIndex.from_product([["pain", "sleep"], ["low", "high"]])
    estimates = Estimates(pd.Series([1.0, 2, 4, 8], names), se=1, exponentiate=True)

    def logs(**keywords):
        return np.log(quick().fit(estimates.compare(**keywords)).summary()["estimate"]).round(9)

    assert logs(control="low").to_dict() == {("pain", "high - low"): 1, ("sleep", "high - low"): 4}
    by_term = {("sleep - pain", "low"): 3, ("sleep - pain", "high"): 6}
    assert logs(control="pain").to_dict() == by_term
    assert logs(control=("pain", "low")).tolist() == [1, 3, 7]


def test_a_difference_of_differences():
    changes = Estimates(VALUES, cov=COV).compare(control="a")
    table = quick().fit(changes.compare()).summary()
    assert_allclose(table[["estimate", "se"]], [[-0.32, np.sqrt(0.02)]])


def test_all_pairs_are_never_written_out_for_all_rows(rng):
    influence = rng.normal(size=(2000, 100))
    estimates = Estimates(np.zeros(100), influence=influence - influence.mean(axis=0))
    pairs, test = estimates.compare(contrasts="pairwise"), quick(n_resamples=19, n_jobs=1)
    with config_context(working_memory=8):
        assert peak_memory(lambda: test.fit(pairs)) < 2000 * 4950 * 8 / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of influence=, cov= and se=; got none"),
        ({"se": 1, "cov": COV}, "got cov and se"),
        ({"se": [1, -1, 1]}, "negative, but is for 'b'"),
        ({"se": [1, 1]}, "2 values for 3"),
        ({"se": VALUES.abs()[::-1]}, "another order"),
        ({"cov": COV[:2, :2]}, r"shape \(3, 3\)"),
        ({"cov": np.triu(COV)}, "symmetric.*'a' and 'b'"),
        ({"cov": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "semidefinite.*eigenvalue"),
        ({"cov": -COV}, "negative variance"),
        ({"cov": pd.DataFrame(COV, list("abd"), list("abd"))}, "names in values and in the col"),
        ({"influence": np.ones((3, 50))}, r"got shape \(3, 50\)"),
        ({"influence": np.ones((50, 3))}, "must sum to about zero"),
        ({"influence": np.full((50, 3), np.nan)}, "fillna"),
        ({"se": 1, "exponentiate": "d"}, "some of the names 'a', 'b', 'c'; got 'd'"),
        ({"se": 1, "exponentiate": [True, False, True]}, "got True, False"),
    ],
)
def test_bad_estimates(arguments, message):
    with pytest.raises(ValueError, match=message):
        Estimates(VALUES, **arguments)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "Say which to compare"),
        ({"control": "d"}, "no estimate 'd' to compare. The estimates are 'a', 'b', 'c'"),
        ({"control": "a", "contrasts": "rest"}, "not both"),
        ({"contrasts": "all"}, "'pairwise', 'rest' or a pandas"),
        ({"contrasts": TABLE[["a", "b"]]}, "one column for each of the estimates"),
        ({"contrasts": TABLE * 0}, "zero by construction"),
        ({"control": "a"}, "a ratio with an estimate that is none"),
    ],
)
def test_bad_comparisons(keywords, message):
    with pytest.raises(ValueError, match=message):
        Estimates(VALUES, se=1, exponentiate="a").compare(**keywords)


@pytest.mark.parametrize(
    ("way", "settings", "design", "message"),
    [
        ("se", {}, {"groups": [0, 1, 2]}, "no rows, and cannot honour 'groups'"),
        ("se", {"resampler": "bootstrap"}, {}, "no rows to resample"),
        ("se", {"statistic": "mean"}, {}, "tested as they are"),
        ("se", {"k": 0}, {}, "k must be"),
        ("influence", {}, {"y": np.arange(120)}, "cannot honour 'y'"),
        ("influence", {"resampler": "permutation"}, {}, "fitted again"),
        ("influence", {"resampler": "sign_flip"}, {}, "fitted again"),
        ("influence", {}, {"groups": np.arange(100)}, "no index, so its 100 entries"),
        ("influence", {}, {"groups": pd.Series(range(120))}, "lacks the rows 126"),
        ("influence", {}, {"groups": "site"}, "the single value 'site'"),
    ],
)
def test_what_fit_cannot_honour(way, settings, design, message, influence):
    estimates = Estimates(VALUES, **{way: {"se": 1, "influence": influence}[way]})
    with pytest.raises(ValueError, match=message):
        StepDown(**settings).fit(estimates, **design)
