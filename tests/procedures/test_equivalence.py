"""Equivalence, against statsmodels, against fits at each margin, and by simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.weightstats import ttost_ind

from mtest import (
    Augmentation,
    Estimates,
    Gatekeeping,
    GeneralizedHolm,
    MTestWarning,
    Resamples,
    SingleStep,
    StepDown,
)
from mtest.statistics import Auc, Mean, MeanDifference, Regression

pytestmark = pytest.mark.filterwarnings("ignore::mtest.MTestWarning")

RNG = np.random.default_rng(0)
ARM = RNG.permutation(np.arange(240) % 3 > 0).astype(int)
X = pd.DataFrame(RNG.normal(10, 1, (240, 3)) + np.outer(ARM, [0.1, -0.2, 0.9]), columns=[*"abc"])
RARE = pd.DataFrame({"rare": 1.0 * np.isin(np.arange(240), [3, 50, 77, 120])})


def step_down(kind=StepDown, **settings):
    return kind(n_resamples=499, random_state=0, **settings)


def larger_one_sided(make, low, high, *data, **design):
    """Fit once at each margin, and take the larger p-value."""
    sides = (low, "greater"), (high, "less")
    fits = [make(null, side).fit(*data, **design) for null, side in sides]
    return np.maximum(*(fit.decision_.pvalues for fit in fits))


@pytest.mark.parametrize("equal_var", [False, True])
@pytest.mark.parametrize("name", X)
def test_one_outcome_agrees_with_statsmodels(name, equal_var):
    test = GeneralizedHolm(statistic=MeanDifference(equal_var=equal_var), equivalence=(-0.5, 0.4))
    kind = "pooled" if equal_var else "unequal"
    expected = ttost_ind(X[name][ARM == 1], X[name][ARM == 0], -0.5, 0.4, usevar=kind)[0]
    assert test.fit(X[[name]], ARM).decision_.adjusted_pvalues[0] == pytest.approx(expected)


@pytest.mark.parametrize("kind", [GeneralizedHolm, step_down])
@pytest.mark.parametrize(
    ("statistic", "data", "margins", "design"),
    [
        (MeanDifference, (X, ARM), (-0.4, 0.35), {}),
        (Regression, (X[["a", "b"]], ARM), (-0.4, 0.35), {"covariates": X[["c"]]}),
        (MeanDifference, (RARE, ARM), (-0.05, 0.06), {}),
        (Mean, (np.exp(X[["a"]][:40] - 10) - 1.9,), (-1.0, 0.9), {}),
    ],
    ids=["difference", "regression", "rare", "skewed"],
)
def test_a_pvalue_is_the_larger_of_two_fits_at_the_margins(kind, statistic, data, margins, design):
    def make(null, side):
        return kind(statistic=statistic(null=null), alternative=side)

    found = kind(statistic=statistic(), equivalence=margins).fit(*data, **design).decision_.pvalues
    assert found == pytest.approx(larger_one_sided(make, *margins, *data, **design), rel=1e-6)


def test_a_lift_is_close_to_its_tests_at_the_margins():
    def make(null, side):
        return GeneralizedHolm(statistic=MeanDifference(relative=True, null=null), alternative=side)

    test = GeneralizedHolm(statistic=MeanDifference(relative=True), equivalence=0.04).fit(X, ARM)
    expected = stats.norm.isf(larger_one_sided(make, -0.04, 0.04, X, ARM))
    assert stats.norm.isf(test.decision_.pvalues) == pytest.approx(expected, abs=0.05)


def test_a_thin_area_is_judged_at_each_margin():
    marker, ill = X[["a"]][:50], ARM[:50]
    test = GeneralizedHolm(statistic="auc", equivalence=0.25).fit(marker, ill)

    def make(null, side):
        return GeneralizedHolm(statistic=Auc(null=null), alternative=side)

    assert test.decision_.thin.all()
    assert test.decision_.pvalues == pytest.approx(larger_one_sided(make, 0.25, 0.75, marker, ill))


def test_ratios_take_their_margins_as_ratios():
    ratios = Estimates(np.log([1.02, 1.2]), se=0.08, exponentiate=True)
    expected = stats.norm.sf(np.log(1.25 / np.array([1.02, 1.2])) / 0.08)
    for margins in (0.8, 1.25), 1.25, 0.8, (0, 1.25):
        table = GeneralizedHolm(equivalence=margins).fit(ratios).summary()
        assert table["pvalue"].to_numpy() == pytest.approx(expected)
        assert table["upper_margin"].to_numpy() == pytest.approx(1.25)


def test_fitted_models_agree_with_their_tests_at_the_margins():
    fits = {name: smf.ols(f"{name} ~ arm", X.assign(arm=ARM)).fit() for name in X}
    found = step_down(equivalence=0.4).fit(Estimates.from_models(fits, "arm")).decision_.pvalues
    sides = [
        step_down(alternative=side).fit(Estimates.from_models(fits, "arm", null=null))
        for null, side in ((-0.4, "greater"), (0.4, "less"))
    ]
    assert found == pytest.approx(np.maximum(*(fit.decision_.pvalues for fit in sides)))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(-5, 5), min_size=1, max_size=6, unique=True), st.floats(-0.15, 0.9))
def test_the_step_down_is_the_literal_one_on_the_weaker_tails(values, correlation):
    values, size = np.array(values), len(values)
    cov = correlation + (1 - correlation) * np.eye(size)
    test = step_down(equivalence=(-4, 3)).fit(Estimates(values, cov=cov))
    draws, scores = test.null_statistics_, np.minimum(values + 4, 3 - values)
    tails = []
    for column, value, score in zip(draws.T, values, scores, strict=True):
        options = [(column, value + 4), (-column, 3 - value)]
        tail, own = max(options, key=lambda pair: ((pair[0] >= pair[1]).sum(), -pair[1]))
        tails.append(tail - (own - score))
    expected, order = np.empty(size), np.argsort(-scores)
    for rank, column in enumerate(order):
        maxima = np.array(tails)[order[rank:]].max(axis=0)
        expected[column] = (1 + (maxima >= scores[column]).sum()) / 500
    expected[order] = np.maximum.accumulate(expected[order])
    assert test.decision_.adjusted_pvalues == pytest.approx(expected)


@pytest.mark.parametrize(("truth", "correlation"), [([1, -1], 0.95), ([1, 1], -0.95)])
def test_two_margins_that_exclude_each_other_share_alpha(truth, correlation):
    cov = np.array([[1, correlation], [correlation, 1]])
    test = StepDown(equivalence=5, n_resamples=19999, random_state=0)
    for sign, expected in (1, 1.96), (-1, 1.78):  # one common tail would need far less
        values = 5 * np.array(truth) * [1, sign]
        critical = test.fit(Estimates(values, cov=cov)).decision_.critical_value
        assert critical == pytest.approx(expected, abs=0.04)


def test_gatekeeping_mixes_equivalence_with_superiority():
    margins = {"a": 0.6, "b": 0.7, "c": None}
    sides = {"a": "two-sided", "b": "two-sided", "c": "greater"}
    shared = {"equivalence": margins, "alternative": sides}
    plain = step_down(**shared).fit(X, ARM)
    assert plain.decision_.rejected.all() and plain.decision_.direction.tolist() == [0, 0, 1]
    assert "ordinary test for 'c'" in " ".join(repr(plain.decision_).split())
    staged = step_down(Gatekeeping, stages=["a", "b", "c"], **shared).fit(plain.resamples_)
    expected = np.maximum.accumulate(plain.decision_.pvalues)
    assert staged.decision_.adjusted_pvalues == pytest.approx(expected)


def test_shares_weigh_equivalence_by_one_tail():
    """With independent estimates, equal shares are equal chances, whatever is tested."""
    values = [5 - stats.norm.isf(0.02), stats.norm.isf(0.01)]
    test = Gatekeeping(
        shares=[0.5, 0.5], equivalence={"x0": 5, "x1": None}, n_resamples=49999, random_state=0
    )
    adjusted = test.fit(Estimates(values, se=1)).decision_.adjusted_pvalues
    assert adjusted == pytest.approx(1 - 0.98**2, abs=0.003)


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        (SingleStep, {}),
        (Augmentation, {}),
        (StepDown, {"prepivot": True}),
        (StepDown, {"balance": True}),
        (StepDown, {"studentize": False}),
        (StepDown, {"dtype": "float32"}),
    ],
)
def test_other_procedures_and_flags(kind, flags):
    test = step_down(kind, equivalence=0.7, **flags).fit(X, ARM)
    assert test.decision_.rejected_names == ["a", "b"]
    assert test.scores_.argmin() == 2 and test.max_false_positives(["a", "c"]) == 1
    for stored in (
        pickle.loads(pickle.dumps(test)).decision_,
        pickle.loads(pickle.dumps(test.decision_)),
    ):
        pd.testing.assert_frame_equal(stored.to_frame(), test.decision_.to_frame())


def test_margins_need_no_new_fit_and_leave_the_intervals():
    test = step_down().fit(X, ARM)
    before = test.confidence_intervals()
    assert test.set_params(equivalence=0.7).decision_.rejected_names == ["a", "b"]
    pd.testing.assert_frame_equal(test.confidence_intervals()[before.columns], before)
    assert test.set_params(equivalence=None).decision_.rejected_names == ["c"]


def test_a_wild_column_does_not_hide_the_others():
    rng = np.random.default_rng(1)
    data = rng.normal(size=(30, 12))
    data[0, 0] = 300
    test = step_down(equivalence=1.0).fit(data)
    assert "balance" in test.decision_.safeguards["safeguard"].tolist()
    found = test.decision_
    assert not found.rejected[0]
    assert found.n_rejected >= 9 > test.set_params(balance=False).decision_.n_rejected


@pytest.mark.parametrize("kind", [GeneralizedHolm, step_down])
@pytest.mark.parametrize("as_model", [False, True])
def test_a_small_class_that_may_lack_the_tail_is_judged_as_in_a_fit_at_the_margin(kind, as_model):
    rng = np.random.default_rng(0)
    quantiles = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    data = pd.DataFrame(
        {"cost": np.exp(rng.permutation(quantiles)), "arm": 1 * (np.arange(200) % 5 == 0)}
    )
    data.loc[data["arm"] == 1, "cost"] = data["cost"].clip(upper=2.5) + 0.5
    given = data[["cost"]], data["arm"]
    if as_model:
        given = (Estimates.from_models(smf.ols("cost ~ arm", data).fit(), "arm"),)
    arms = [data["cost"][data["arm"] == arm] for arm in (1, 0)]
    margin = arms[0].mean() - arms[1].mean() + 0.45
    at_margin = kind(statistic=MeanDifference(null=margin), alternative="less")
    expected = at_margin.fit(data[["cost"]], data["arm"]).decision_.pvalues[0]
    decision = kind(equivalence=(-2, margin)).fit(*given).decision_
    assert decision.pvalues[0] > 3 * ttost_ind(*arms, -2, margin, usevar="unequal")[0]
    assert stats.norm.isf(decision.pvalues[0]) == pytest.approx(stats.norm.isf(expected), abs=0.2)
    assert "missing tail" in decision.safeguards["safeguard"].tolist()


def test_a_few_events_of_varying_size_are_warned_of():
    amounts = RARE.assign(cost=RARE["rare"] * np.arange(240) / 100)
    with pytest.warns(MTestWarning, match="equivalence of 'cost' rests on a few events"):
        decision = step_down(equivalence=0.2).fit(amounts, ARM).decision_
    assert "rests on a few events" in " ".join(repr(decision).split())


def test_draws_without_errors_serve_holm_too():
    draws = np.random.default_rng(0).normal([0.0, 2.5], 1, (999, 2))
    resamples = Resamples.from_estimates([0.0, 2.5], draws)
    holm, ours = (kind(equivalence=3).fit(resamples) for kind in (GeneralizedHolm, StepDown))
    assert holm.decision_.pvalues == pytest.approx(ours.decision_.pvalues)
    assert holm.decision_.rejected.tolist() == [True, False]


def test_what_is_left_out_or_tied_is_never_shown_equivalent():
    assert not step_down(equivalence=9).fit(X.assign(a=1.0), ARM).decision_.rejected[0]
    twins = step_down(statistic=Mean(control="a"), equivalence=9).fit(X.assign(b=X["a"]))
    assert twins.decision_.rejected.tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"equivalence": -1}, "positive margin"),
        ({"equivalence": (1, -1)}, "low below high"),
        ({"equivalence": True}, "positive margin"),
        ({"equivalence": (0.8, 1.25)}, "either side of the null value, 0"),
        ({"equivalence": {"a": 1}}, "lacks 'b', 'c'. Give None"),
        ({"equivalence": {"z": 1}}, "names 'z'"),
        ({"alternative": "less"}, "one-sided alternative"),
        ({"drop_inferior": True, "alternative": "less"}, "drop_inferior"),
        ({"resampler": "permutation"}, "imitate only the null value"),
        ({"statistic": "ranks"}, "standard errors"),
        ({"statistic": MeanDifference(relative=True), "equivalence": (0.8, 1.25)}, "-0.2, 0.25"),
        ({"statistic": MeanDifference(relative=True), "equivalence": 1.25}, "-0.2, 0.25"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        step_down(**{"equivalence": 0.5} | arguments).fit(X, ARM)


def test_what_cannot_honour_margins_says_so():
    test = step_down(statistic=Mean(contrasts="pairwise"), equivalence=0.5).fit(X)
    calls = [
        test.ranking,
        test.explore,
        test.letters,
        lambda: test.score(X),
        lambda: test.power(0.1, 100),
    ]
    calls += [lambda: test.sample_size(0.1), lambda: test.detectable_effect(100)]
    for call in calls:
        with pytest.raises(ValueError, match="cannot honour equivalence"):
            call()
    with pytest.raises(ValueError, match="studentize=True"):
        step_down(equivalence=0.1, studentize=False).fit(RARE, ARM)
    shuffled = step_down(resampler="permutation").fit(RARE, ARM).resamples_
    with pytest.raises(ValueError, match="fit GeneralizedHolm on the data"):
        GeneralizedHolm(equivalence=0.1).fit(shuffled)
