"""`power` and `sample_size`: against textbooks and real studies, and what they refuse."""

import gzip
import pickle
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import released_studies
from helpers import ignoring_cautions
from scipy import stats
from sklearn.exceptions import NotFittedError
from statsmodels.stats.power import TTestIndPower, TTestPower

from mtest import (
    Augmentation,
    EmpiricalBayes,
    Estimates,
    GeneralizedHolm,
    MTestWarning,
    Resamples,
    SingleStep,
    StepDown,
)
from mtest._planning import plan
from mtest.control._evidence import Evidence
from mtest.control._matrix import Matrix
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._solution import Question
from mtest.control._stepdown import StepDownSolution
from mtest.plotting import plot_power
from mtest.resampling import BlockBootstrap, Gaussian, Subsampling
from mtest.statistics import Mean, MeanDifference

N = 200
ARM = np.arange(N) % 2
GOALS = ["any", "all", "average"]


def outcomes(size, rho=0.0, seed=0):
    """Return columns whose means are 0, variances 1 and correlations rho, exactly, in each arm."""
    X, rng = np.empty((N, size)), np.random.default_rng(seed)
    root = np.linalg.cholesky(rho + (1 - rho) * np.eye(size))
    for arm in (0, 1):
        basis = np.linalg.qr(np.column_stack([np.ones(N // 2), rng.normal(size=(N // 2, size))]))[0]
        X[arm == ARM] = basis[:, 1:] @ root.T * np.sqrt(N // 2 - 1)
    return X


ONE, FOUR = outcomes(1), pd.DataFrame(outcomes(4, 0.6), columns=list("abcd"))


def fit(X=FOUR, y=ARM, procedure=StepDown, **given):
    design = {
        own: given.pop(own) for own in ("groups", "strata", "by", "covariates") if own in given
    }
    return procedure(**{"n_resamples": 499, "random_state": 0} | given).fit(X, y, **design)


def normal_n(effect, variance, alpha=0.05, power=0.8):
    return variance * ((stats.norm.isf(alpha / 2) + stats.norm.ppf(power)) / effect) ** 2


@pytest.fixture(autouse=True)
def _fewer_studies(monkeypatch):
    monkeypatch.setattr(plan, "_MOST", 2000)
    monkeypatch.setattr(plan, "_MOST_TO_STEP_DOWN", (400, 1000))


@pytest.fixture(scope="module")
def pilot():
    return fit()


# Against outside results


@pytest.mark.parametrize("effect", [0.1, 0.5, 1.0])
@pytest.mark.parametrize("side", ["two-sided", "greater"])
def test_one_outcome_agrees_with_statsmodels(effect, side):
    book, kind = TTestIndPower(), side.replace("greater", "larger")
    n = 2 * book.solve_power(effect, power=0.8, alpha=0.05, alternative=kind)
    expected = book.power(effect, np.ceil(n / 2), 0.05, alternative=kind)
    for test in (fit(ONE, alternative=side), GeneralizedHolm(alternative=side).fit(ONE, ARM)):
        assert test.sample_size(effect) == pytest.approx(np.ceil(n), rel=0.03)
        assert test.power(effect, 2 * np.ceil(n / 2))["any"][0] == pytest.approx(expected, abs=0.01)


@ignoring_cautions
def test_a_small_study_follows_the_t_distribution():
    found = fit(ONE, None, resampler="sign_flip").power(1.0, 8)["any"][0]
    assert found == pytest.approx(TTestPower().power(1.0, 8, 0.05), abs=0.02)
    assert found < stats.norm.cdf(np.sqrt(8) - 1.96) - 0.1


def test_paired_columns_agree_with_statsmodels():
    test = fit(FOUR[["a", "b"]] + 1, None, statistic=Mean(control="a"))
    expected = TTestPower().solve_power(0.2 / np.sqrt(2 - 2 * 0.6), power=0.8, alpha=0.05)
    assert test.sample_size({"b - a": 0.2}) == pytest.approx(expected, rel=0.03)


def test_unequal_classes_stay_unequal():
    x = np.r_[stats.zscore(ONE[:50, 0], ddof=1), stats.zscore(ONE[50:, 0], ddof=1)]
    expected = 4 * TTestIndPower().solve_power(0.3, power=0.8, alpha=0.05, ratio=3)
    found = fit(x[:, None], np.arange(N) < 50).sample_size(0.3)
    assert found == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("rate", [(3, 0.0), (1, 0.3)])
def test_a_plan_agrees_with_studies_that_are_decided_one_by_one(rate):
    rng, n, effects = np.random.default_rng(1), 1024, 0.15 * (np.arange(8) < 5)
    root, found = np.linalg.cholesky(0.5 + 0.5 * np.eye(8)).T, []
    for z in rng.normal(size=(400, 200, 8)) @ root:
        evidence = Evidence.of(z[0] + effects * np.sqrt(n / 4), Matrix(z[1:]), "two-sided", 1.0)
        question = Question(evidence, CountingRule(199, True), ErrorRate(*rate, 0.05))
        found.append(evidence.ranks[:5] < StepDownSolution(question, "operative", 50).n_rejected)
    real = [np.any(found, axis=1).mean(), np.all(found, axis=1).mean(), np.mean(found)]
    planned = fit(outcomes(8, 0.5), k=rate[0], gamma=rate[1]).power(effects, n)
    np.testing.assert_allclose(planned[GOALS].iloc[0], real, atol=0.07)


def test_holm_on_independent_outcomes_is_bonferroni_for_one_effect():
    expected = 2 * TTestIndPower().solve_power(0.3, power=0.8, alpha=0.05 / 10)
    found = GeneralizedHolm().fit(outcomes(10), ARM).sample_size({"x3": 0.3})
    assert found == pytest.approx(expected, rel=0.03)


def test_copies_of_one_outcome_cost_the_step_down_nothing(monkeypatch):
    monkeypatch.undo()  # to simulate as much as users do
    copies, alone = np.tile(ONE, 5), fit(ONE).sample_size(0.3)
    assert fit(copies).sample_size(0.3, goal="all") == pytest.approx(alone, rel=0.03)
    bonferroni = fit(ONE).sample_size(0.3, alpha=0.01)
    holm = GeneralizedHolm().fit(copies, ARM).sample_size(0.3)
    assert holm == pytest.approx(bonferroni, rel=0.03)


def test_chance_correlations_of_a_small_pilot_do_not_count_in_a_large_study():
    X = np.random.default_rng(0).normal(size=(40, 150))
    small = fit(X / X.std(axis=0, ddof=1), None, k=10)
    effects = 0.1 * (np.arange(150) < 5)
    known = StepDown(k=10, random_state=0).fit(Estimates(np.zeros(150), se=np.full(150, 40**-0.5)))
    expected = known.power(effects, 400, pilot_n=40)["average"][0]
    assert small.power(effects, 400)["average"][0] == pytest.approx(expected, abs=0.03)


# What n and the effects mean


def test_n_counts_clusters():
    groups = np.arange(N).repeat(3)
    clustered = fit(ONE[groups], ARM[groups], groups=groups)
    assert clustered.sample_size(0.3) == pytest.approx(fit(ONE).sample_size(0.3), rel=0.01)
    assert plot_power(clustered.power(0.3, [100, 200])).get_xlabel() == "n (clusters)"


def test_n_counts_rows_with_missing_values_and_all_arms():
    alone = fit(ONE).sample_size(0.3)
    gaps = fit(np.vstack([ONE, ONE * np.nan]), np.tile(ARM, 2), nan_policy="omit")
    assert gaps.sample_size(0.3) == pytest.approx(2 * alone, rel=0.01)
    arms = fit(
        np.vstack([ONE, ONE[1::2]]), np.r_[ARM, [2] * 100], statistic=MeanDifference(control=0)
    )
    only = StepDown().fit(arms.resamples_[[("x0", "1 - 0")]])
    assert only.sample_size(0.3) == pytest.approx(1.5 * alone, rel=0.01)


def test_the_pilots_estimates_and_units_play_no_part(pilot):
    expected = pilot.sample_size(0.3)
    assert fit(FOUR + 5 * ARM[:, None]).sample_size(0.3) == expected
    assert fit(FOUR * 1e-30).sample_size(0.3e-30) == expected


def test_a_margin_moves_the_effect():
    expected = fit(ONE, alternative="greater").sample_size(0.3)
    margin = fit(ONE, statistic=MeanDifference(null=-0.3), alternative="greater")
    assert margin.sample_size(0) == margin.sample_size({}) == expected
    reference = fit(FOUR + 3, None, statistic=Mean(null=3))
    assert reference.sample_size({"a": 3.2}) == fit(FOUR + 1, None).sample_size({"a": 0.2})


def test_a_lift_is_a_share_of_the_base_whatever_the_pilot_found():
    for lift in (0, 3):
        X = (ONE + 10) * (1 + lift * ARM[:, None])
        found = fit(X, statistic=MeanDifference(relative=True)).sample_size(0.03)
        # The unequal spreads of a pilot with a lift cost the plan a few degrees of freedom.
        assert found == pytest.approx(fit(ONE).sample_size(0.3) * (1 + 1.03**2) / 2, rel=0.01)


def test_a_correlation_follows_fishers_z_whatever_the_pilot_found():
    y, noise = np.random.default_rng(0).normal(size=(2, 5000))
    for rho in (0.0, 0.8):
        test = fit((rho * y + np.sqrt(1 - rho**2) * noise)[:, None], y, n_resamples=39)
        assert test.sample_size(0.3) == pytest.approx(normal_n(np.arctanh(0.3), 1) + 3, rel=0.1)


def test_ranks_follow_noethers_formula():
    found = fit(ONE, statistic="ranks").sample_size(0.6)
    assert found == pytest.approx(normal_n(0.1, 1 / 3), rel=0.03)


@ignoring_cautions
def test_fixed_effects_within_clusters_cost_a_resampling_test_nothing():
    pair = np.arange(N) // 2
    test = fit(ONE, statistic="regression", covariates=pd.Categorical(pair), groups=pair)
    expected = fit(ONE[1::2] - ONE[::2], None).sample_size(0.3)
    assert test.sample_size(0.3) == pytest.approx(expected, rel=0.02)
    holm = GeneralizedHolm().fit(test.resamples_)  # whose errors do count them
    assert holm.sample_size(0.3) > 1.5 * expected


def test_a_known_covariance_needs_only_one_row():
    found = fit([[0.0]], None, resampler=Gaussian([[4.0]])).sample_size(0.3)
    assert found == pytest.approx(normal_n(0.3, 4), rel=0.01)


def test_strata_count():
    strata = np.arange(N) // 100
    found = fit(ONE + 5 * strata[:, None], strata=strata).sample_size(0.3)
    assert found == pytest.approx(fit(ONE).sample_size(0.3), rel=0.03)


@ignoring_cautions
@pytest.mark.parametrize("resampler", ["block", Subsampling(30, center=True, contiguous=True)])
def test_a_series_needs_more_rows(resampler):
    series = np.convolve(np.random.default_rng(0).normal(size=3003), np.ones(4) / 2, "valid")
    found = fit(series[:, None], None, resampler=resampler).sample_size(0.1)
    assert found == pytest.approx(normal_n(0.1, 4), rel=0.25)


@ignoring_cautions
def test_blocks_of_an_automatic_length_shrink_with_the_series():
    series = np.convolve(np.random.default_rng(0).normal(size=3003), np.ones(4) / 2, "valid")
    automatic = fit(series[:, None], None, resampler="block", n_resamples=39)
    length = int(re.search(r"block length (\d+)", repr(automatic.resamples_))[1])
    fixed = fit(
        series[:, None], None, resampler=BlockBootstrap(block_length=length), n_resamples=39
    )
    assert automatic.power(0.4, 150)["any"][0] > fixed.power(0.4, 150)["any"][0] + 0.1


def test_effects_come_in_any_form():
    test = fit(FOUR[["a", "b"]], by=np.arange(N) // 100, procedure=SingleStep)
    names = list(test.resamples_.names)
    expected = test.power([0.5, 0.2, 0, 0], 300)
    for effects in (
        {("a", 1): 0.2, "a": 0.5},
        pd.Series([0.2, 0.5], pd.MultiIndex.from_tuples(names[1::-1])),
        pd.Series([0.5, 0.2, 0, 0]),
    ):
        pd.testing.assert_frame_equal(test.power(effects, 300), expected)


def test_a_rejection_on_the_wrong_side_finds_nothing():
    assert fit(ONE).power(1e-9, 100)["any"][0] == pytest.approx(0.025, abs=0.005)


# The procedure's own rule


def test_each_rule_needs_its_own_n(pilot):
    def size(procedure, **settings):
        test = procedure(**settings).fit(pilot.resamples_)
        return test.sample_size(0.3, goal="all")

    step_down = size(StepDown)
    assert size(StepDown, alternative="greater") < step_down < size(GeneralizedHolm)
    assert size(GeneralizedHolm) < size(SingleStep)
    assert size(Augmentation, k=2) < size(Augmentation) == step_down
    assert size(StepDown, prepivot=True) == pytest.approx(step_down, rel=0.02)


@ignoring_cautions
@pytest.mark.parametrize("procedure", [StepDown, GeneralizedHolm])
def test_reject_first_finds_something_in_any_study(pilot, procedure):
    test = procedure(k=2, alternative="greater").fit(pilot.resamples_)
    assert test.power(0.01, 50)["any"][0] < 0.2
    assert test.set_params(reject_first=True).power(0.01, 50)["any"][0] == 1


def test_empirical_bayes_runs_its_own_rule(pilot, monkeypatch):
    monkeypatch.setattr("mtest.procedures._empirical_bayes._MOST_EFFORT", plan.Effort(10, 100))
    test = EmpiricalBayes(alpha=0.3).fit(pilot.resamples_)
    assert test.power(0.2, 256)["average"][0] > pilot.power(0.2, 256, alpha=0.3)["average"][0]


@ignoring_cautions
def test_balance_shields_a_large_subgroup_from_a_small_one():
    test, effects = fit(by=np.arange(N) < 8), {(own, False): 0.45 for own in FOUR}
    plain = test.power(effects, N)["average"][0]
    assert test.set_params(balance=True).power(effects, N)["average"][0] > plain + 0.1


@ignoring_cautions
def test_unstudentized_outcomes_are_swamped_by_a_wide_one_until_balanced():
    test = fit(FOUR * [1, 1, 1, 5], studentize=False, resampler="permutation")
    assert test.power({"a": 0.5}, N)["any"][0] < 0.05
    expected = fit().power({"a": 0.5}, N)["any"][0]
    balanced = test.set_params(balance=True).power({"a": 0.5}, N)["any"][0]
    assert balanced == pytest.approx(expected, abs=0.03)


def test_dropping_inferior_hypotheses_leaves_the_n_of_the_others_alone():
    test = fit(alternative="greater", drop_inferior=True)
    found = test.sample_size([0.3, -1, -1, -1], goal="all")
    assert found == pytest.approx(fit(ONE, alternative="greater").sample_size(0.3), rel=0.04)


# Tables


def test_a_grid_has_a_row_for_each_and_agrees_with_power(pilot):
    table = pilot.sample_size(0.3, power=0.9, goal="average", k=[1, 2], gamma=[0, 0.4])
    assert list(table) == ["k", "gamma", "alpha", "n", *GOALS]
    assert table[["k", "gamma"]].to_numpy().tolist() == [[1, 0], [1, 0.4], [2, 0], [2, 0.4]]
    n = pilot.sample_size(0.3, power=0.9, goal="average", k=2)
    assert type(n) is int and n == table["n"][2] < table["n"][0]
    short, enough = pilot.power(0.3, [n - 1, n], k=2)["average"]
    assert short < 0.9 <= enough


def test_power_never_falls_and_a_seed_keeps_its_plan(pilot):
    table = pilot.power({"a": 0.4, "b": -0.2}, range(150, 300))
    assert (table[GOALS].diff().iloc[1:] >= 0).all(axis=None)
    again = fit().power({"a": 0.4, "b": -0.2}, 250)
    pd.testing.assert_frame_equal(again, table.iloc[[100]].reset_index(drop=True))


def test_the_figure(pilot):
    table = GeneralizedHolm().fit(pilot.resamples_).power(0.3, [400, 100, 200], k=[1, 2])
    first = table[table["k"] == 1]
    lines = plot_power(first, target=None).lines
    assert [own.get_ydata().tolist() for own in lines] == [
        first.sort_values("n")[own].tolist() for own in ("any", "average", "all")
    ]
    ax = plot_power({"$a_$": table, "_b": first}, goal="all")
    ax.figure.canvas.draw()
    labels = [own.get_text() for own in ax.get_legend().get_texts()]
    assert labels == [r"\$a_\$, k=1", r"\$a_\$, k=2", "_b, k=1"]
    assert ax.lines[1].get_ydata().tolist() == sorted(table["all"][3:])
    for wrong, message in (
        (pilot.summary(), "the table from power"),
        (pd.concat([table, table]), "a dict with a name for each"),
    ):
        with pytest.raises(ValueError, match=message):
            plot_power(wrong)


# Other sources of a fit


def test_files_and_pickles_give_the_same_plan(pilot, tmp_path):
    pilot.resamples_.save(tmp_path / "pilot.npz")
    expected = pilot.sample_size(0.3)
    assert StepDown().fit(Resamples.load(tmp_path / "pilot.npz")).sample_size(0.3) == expected
    assert pickle.loads(pickle.dumps(pilot)).sample_size(0.3) == expected


@ignoring_cautions
def test_what_an_earlier_release_stored_plans_or_asks_for_the_size():
    stored = pickle.loads(pickle.loads(gzip.decompress(released_studies.PICKLES.read_bytes()))[0])[
        0
    ]
    from_file = StepDown().fit(Resamples.load(released_studies.FILE))
    with pytest.raises(ValueError, match="pilot_n="):
        from_file.power(0.5, 100)
    size = stored["arms"]._state.scoring.n_rows
    pd.testing.assert_frame_equal(
        from_file.power(0.5, 100, pilot_n=size), stored["arms"].power(0.5, 100)
    )


def test_holm_takes_the_dependence_from_the_data_but_pickles_none_of_them(pilot):
    X = FOUR.to_numpy().copy()
    holm, changed = GeneralizedHolm().fit(X, ARM), GeneralizedHolm().fit(X, ARM)
    expected = GeneralizedHolm().fit(pilot.resamples_).sample_size(0.3)
    assert holm.sample_size(0.3) == pytest.approx(expected, rel=0.03)
    stored = pickle.dumps(holm)
    assert len(stored) < X.nbytes
    with pytest.raises(ValueError, match="Fit it again"):
        pickle.loads(stored).sample_size(0.3)
    X[0] += 1
    with pytest.raises(ValueError, match="X has changed"):
        changed.sample_size(0.3)


@pytest.mark.parametrize("procedure", [partial(StepDown, random_state=0), GeneralizedHolm])
def test_estimates_plan_as_their_data_do(procedure):
    X, values = FOUR.to_numpy(), np.zeros(4)
    expected = procedure().fit(X + 1).sample_size(0.1)
    with_rows = procedure().fit(Estimates(values, influence=X / N))
    assert with_rows.sample_size(0.1) == pytest.approx(expected, rel=0.03)
    bare = procedure().fit(Estimates(values, cov=np.cov(X.T) / N, exponentiate=True))
    with pytest.raises(ValueError, match="pilot_n="):
        bare.sample_size(np.exp(0.1))
    assert bare.sample_size(np.exp(0.1), pilot_n=N) == pytest.approx(expected, rel=0.04)
    with pytest.raises(ValueError, match="a ratio, which is positive, and 1 for no effect"):
        bare.power([1.2, 0, 0, 0], 100, pilot_n=N)
    with pytest.warns(MTestWarning, match="far from the pilot's"):
        bare.power({"x0": 0.5}, 100, pilot_n=N)


def test_precomputed_draws_plan_with_the_pilots_size():
    draws = np.random.default_rng(0).normal(1, 0.1, (199, 1))
    test = StepDown().fit(Resamples.from_estimates([1.0], draws, se=[0.1]))
    assert test.sample_size(0.1, pilot_n=100) == pytest.approx(normal_n(0.1, 1), rel=0.01)


# Bad input, and warnings


@ignoring_cautions
@pytest.mark.parametrize(
    ("settings", "call", "message"),
    [
        ({}, {"effects": {"e": 1}}, "effects names 'e', but the hypotheses are 'a'"),
        ({}, {"effects": 0}, "no effect at all"),
        ({}, {"effects": {}}, "no effect at all"),
        ({}, {"effects": [1, 2]}, "2 values for 4 hypotheses"),
        ({}, {"effects": {"a": np.nan}}, "The effect of 'a' must be finite"),
        ({}, {"effects": {"a": [1, 2]}}, "one number for 'a'"),
        ({}, {"effects": pd.Series([1, 2], ["a", "a"])}, "'a' more than once"),
        ({}, {"effects": 1e-9}, "No n up to 4,294,967,296"),
        ({}, {"power": 80}, "For 80%, write 0.8"),
        ({}, {"power": 0.9999}, "at most 0.99"),
        ({}, {"power": 1}, r"at most 0.99.*got 1\.$"),
        ({}, {"effects": "a"}, "the size of each effect"),
        ({}, {"effects": np.ones(4) > 0}, "the size of each effect"),
        ({}, {"goal": "most"}, "goal must be one of"),
        ({}, {"k": [1, 5]}, "k must be a whole number from 1 to 4"),
        ({}, {"gamma": []}, "at least one value"),
        ({}, {"alpha": 1e-8}, "Plan with GeneralizedHolm"),
        ({}, {"pilot_n": 50}, "this fit has 200 rows"),
        ({"alternative": "less"}, {}, "not beyond the null value on the side"),
        ({"alternative": "less"}, {"effects": [-1, 1, 0, 0], "goal": "all"}, "'b'.*out of reach"),
        ({"statistic": MeanDifference(null=0.3)}, {}, "no effect at all"),
        ({"statistic": "ranks"}, {"effects": [0.6, 0, 0, 0]}, "0.5 for no effect"),
        ({"statistic": "correlation"}, {"effects": 1}, "between -1 and 1"),
        ({"X": FOUR + 9, "statistic": MeanDifference(relative=True)}, {"effects": -10}, "a lift"),
        ({"X": FOUR.assign(d=1)}, {"effects": {"d": 1}}, "'d', which the pilot left out"),
        ({"y": np.arange(N) % 3, "statistic": "anova"}, {}, "control= or contrasts="),
        ({"X": Resamples([1.0], ONE), "y": None}, {}, "Resamples.from_estimates"),
    ],
)
def test_bad_input(settings, call, message):
    test = fit(n_resamples=39, **settings)
    with pytest.raises(ValueError, match=message):
        test.sample_size(**{"effects": 0.3} | call)


@pytest.mark.parametrize("n", [3, 50.5, "50", [], None, [100, np.inf]])
def test_bad_sizes(pilot, n):
    with pytest.raises(ValueError, match=r"^n must"):
        pilot.power(0.3, n)


def test_a_plan_needs_a_fit():
    with pytest.raises(NotFittedError):
        StepDown().sample_size(0.3)


def test_holm_plans_for_any_alpha(pilot):
    found = GeneralizedHolm().fit(pilot.resamples_).sample_size({"a": 0.1}, alpha=1e-8)
    assert found == pytest.approx(normal_n(0.1, 4, alpha=1e-8 / 4), rel=0.01)


EVENTS = (np.arange(4000) // 2 % 20 == 0)[:, None] * 1.0, np.arange(4000) % 2
STRONG = FOUR + 3 * ARM[:, None]


@pytest.mark.parametrize(
    ("settings", "effects", "n", "message"),
    [
        ({"X": FOUR[:20], "y": ARM[:20]}, 0.3, 200, r"pilot is too small.* 1\.\d times"),
        (
            {"X": ONE + 0.3, "statistic": MeanDifference(relative=True)},
            1,
            200,
            "pilot is too small",
        ),
        ({}, 1, 20, r"rough guide below n=2\d\. At n=20.*bootstrap is then cautious"),
        ({"resampler": "permutation"}, 1, 8, "shape of the data"),
        ({"X": 7 * EVENTS[0], "y": EVENTS[1]}, 0.2, 4000, "'x0'. These are rare events"),
        ({"X": FOUR.assign(d=1)}, 0.3, 200, "could not test 'd'"),
        ({"alternative": "greater"}, [1, -1, 0, 0], 200, "'b'.*counts only the other effects"),
        ({"X": STRONG, "resampler": "permutation"}, 0.3, 200, "more dependent than they are"),
        ({"resampler": "subsampling"}, 0.3, 200, "Subsampling is often far more conservative"),
        ({"n_resamples": 39}, 0.3, 200, "39 resamples are too few"),
    ],
)
def test_warnings(settings, effects, n, message):
    with warnings.catch_warnings(action="ignore"):
        test = fit(**{"n_resamples": 99, "procedure": SingleStep} | settings)
    with pytest.warns(MTestWarning, match=message) as caught:
        test.power(effects, n)
    assert [own.filename for own in caught] == [__file__]


def test_a_small_change_in_a_rare_rate_needs_no_warning():
    found = fit(*EVENTS, n_resamples=39).sample_size(0.005)
    assert found == pytest.approx(normal_n(0.005, 2 * (0.05 * 0.95 + 0.055 * 0.945)), rel=0.02)
