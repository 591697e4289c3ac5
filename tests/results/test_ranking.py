"""Joint rank intervals and the model confidence set."""

import enum
import gzip
import pickle
import warnings

import dask.array as da
import literal_ranking as literal
import numpy as np
import pandas as pd
import pytest
import released_studies
import statsmodels.api as sm
from helpers import ignoring_cautions, peak_memory
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.exceptions import NotFittedError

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
from mtest.statistics import Mean, MeanDifference, Ranks, Regression

COLUMNS, CLASSES = Mean(contrasts="pairwise"), MeanDifference(contrasts="pairwise")
ENDS = ["best_rank", "worst_rank"]
ARMS = np.array(list("abcd"))


def scores(seed=0, n_rows=60, n_items=6, spacing=0.25):
    rng = np.random.default_rng(seed)
    values = rng.normal(spacing * np.arange(n_items), 1, (n_rows, n_items))
    return pd.DataFrame(values, columns=[f"m{own}" for own in range(n_items)])


def trial(seed=0):
    """Return two outcomes, which order the arms in opposite ways, and the arms and sexes."""
    rng = np.random.default_rng(seed)
    arm, sex = rng.integers(0, 4, 240), rng.choice(["m", "f"], 240)
    X = pd.DataFrame({"up": rng.normal(9 + 0.5 * arm), "down": rng.normal(9 - 0.4 * arm)})
    return X, ARMS[arm], sex


def fit(X, y=None, *, by=None, procedure=StepDown, **options):
    options = {"statistic": COLUMNS if y is None else CLASSES, "n_resamples": 199} | options
    return procedure(random_state=0, **options).fit(X, y, by=by)


def hypotheses_of(test):
    """Read (league, added, subtracted) from the names, and not from the positions recorded."""
    found = []
    for name in test.resamples_.names:
        parts = name if isinstance(name, tuple) else (name,)
        (pair,) = (own for own in parts if " - " in own)
        found.append((tuple(own for own in parts if own != pair), *pair.split(" - ")))
    return found


def assert_as_published(table, hypotheses, claims, pvalues):
    items = {item for _, *pair in hypotheses for item in pair}
    assert len(table) == len(items) * len({league for league, *_ in hypotheses})
    for name, row in zip(table.index, table.itertuples(), strict=True):
        league, item = (name[:-1], name[-1]) if isinstance(name, tuple) else ((), name)
        assert (row.best_rank, row.worst_rank) == literal.intervals(claims, league, item, items)
        assert row.best_pvalue == pytest.approx(pvalues.get((league, item), 1.0), rel=1e-9)
        assert row.could_be_best == (row.best_pvalue > table.attrs["alpha"])
        assert not (row.rank < row.best_rank or row.rank > row.worst_rank)


def assert_literal(test, alpha=0.05, ascending=False, rescale=None, **options):
    t, null = test.statistics_, np.asarray(test.null_statistics_, dtype=float)
    t, null = rescale(t, null) if rescale else (t, null)
    t, null = (-t, -null) if ascending else (t, null)
    hypotheses = hypotheses_of(test)
    claims = literal.beats(hypotheses, t, null, alpha, **options)
    counting = literal.counting(t, null, options.get("plus_one", True))
    pvalues = literal.best_pvalues(hypotheses, t, counting)
    assert_as_published(test.ranking(ascending, alpha), hypotheses, claims, pvalues)


@ignoring_cautions
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.05, 0.2, 0.6]))
def test_columns_are_ranked_as_published(seed, ascending, alpha):
    rng = np.random.default_rng(seed)
    X = scores(seed, 40, rng.integers(2, 8), rng.choice([0, 0.2, 0.5, 3]))
    if seed % 3 == 0:  # right or wrong, with tied statistics and a copy of a column
        X = X.gt(X.median(axis=None)).assign(copy=lambda X: X["m1"])
    by = np.tile(["p", "q"], 20) if seed % 2 else None
    assert_literal(fit(X, by=by, n_resamples=99), alpha, ascending)


@ignoring_cautions
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "float32"},
        {"studentize": False},
        {"resampler": "permutation"},
        {"resampler": "subsampling"},
        {"statistic": Ranks(contrasts="pairwise")},
        {"statistic": Regression(contrasts="pairwise")},
        {"statistic": MeanDifference(contrasts="pairwise", relative=True)},
    ],
    ids=str,
)
def test_classes_are_ranked_within_outcomes_and_subgroups_under_one_guarantee(options):
    X, arm, sex = trial()
    assert_literal(fit(X, arm, by=sex, **options))


def test_the_contrary_direction_of_a_rejected_pair_stays_in_play():
    """A two-sided step-down forgets it, and would put c above b."""
    estimates = Estimates(pd.Series({"a": 0, "b": 50, "c": 53.0}), se=[1, 1, 1])
    test = StepDown(n_resamples=9999, random_state=0).fit(estimates.compare(contrasts="pairwise"))
    assert test.decision_.n_rejected == 3
    assert test.ranking()[ENDS].to_numpy().tolist() == [[1, 2], [1, 2], [3, 3]]
    # Only two are left in the model confidence set, so that is their own two-sided test.
    assert test.ranking().loc["b", "best_pvalue"] == pytest.approx(0.0339, abs=0.006)


def test_the_counting_rule_and_a_single_step_are_followed():
    X = scores(n_items=9)
    assert_literal(fit(X, plus_one=False), plus_one=False)
    assert_literal(fit(X, procedure=SingleStep), steps_down=False)


@ignoring_cautions
@pytest.mark.parametrize("flag", ["balance", "prepivot"])
def test_balance_and_prepivot_rescale_both_directions_alike(flag):
    X, arm, _ = trial()
    by = np.where(np.arange(240) < 30, "few", "many")
    test = fit(X, arm, by=by, n_resamples=999, **{flag: True})
    evidence = test._rescaled(test._method()).evidence

    def rescale(t, null):
        sizes = evidence.orient(evidence.matrix.values)
        return np.sign(t) * evidence.by_column(evidence.scores), np.sign(null) * sizes

    assert_literal(test, rescale=rescale)
    assert not test.ranking().equals(StepDown().fit(test.resamples_).ranking())


def test_holm_ranks_by_bonferronis_bound():
    X = scores(n_items=8)
    hypotheses = hypotheses_of(fit(X))
    tests = [stats.ttest_rel(X[first], X[second]) for _, first, second in hypotheses]
    t, p = np.array([(own.statistic, own.pvalue) for own in tests]).T
    claims = set()
    for done, own in enumerate(np.argsort(p)):
        if p[own] / 2 * (2 * len(p) - done) > 0.05:
            break
        league, *pair = hypotheses[own]
        claims.add((league, *pair[:: int(np.sign(t[own]))]))
    pvalues = literal.best_pvalues(hypotheses, t, lambda own, left: min(1, p[own] * len(left)))
    assert claims
    table = GeneralizedHolm(statistic=COLUMNS).fit(X).ranking()
    assert_as_published(table, hypotheses, claims, pvalues)


@pytest.mark.parametrize(
    ("procedure", "words"),
    [
        (StepDown(k=3, gamma=0.2), "does not use k=3, gamma=0.2"),
        (StepDown(alternative="less", drop_inferior=True), "'less', drop_inferior=True"),
        (Augmentation(k=4), "does not use k=4"),
        (EmpiricalBayes(random_state=0), "Method: step-down"),
    ],
)
def test_other_error_rates_and_sides_change_nothing_and_it_says_so(procedure, words):
    plain = fit(scores())
    table = procedure.fit(plain.resamples_).ranking()
    pd.testing.assert_frame_equal(table, plain.ranking())
    assert words in " ".join(repr(table).split())


def test_the_table_has_the_items_own_estimates_best_first():
    X = scores()
    table = fit(X).ranking()
    assert list(table) == ["estimate", "rank", *ENDS, "best_pvalue", "could_be_best"]
    pd.testing.assert_series_equal(
        table["estimate"], X.mean().sort_values(ascending=False), check_names=False
    )
    assert table["rank"].tolist() == [1, 2, 3, 4, 5, 6]
    losses = fit(-X).ranking(ascending=True)
    pd.testing.assert_frame_equal(losses.drop(columns="estimate"), table.drop(columns="estimate"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("relative", [False, True])
def test_classes_have_their_means_under_outcome_and_subgroup(relative):
    X, arm, sex = trial()
    statistic = MeanDifference(contrasts="pairwise", relative=relative)
    table = fit(X, arm, by=sex, statistic=statistic).ranking()
    assert table.index.names == ["outcome", "subgroup", "item"]
    means = X["down"][sex == "m"].groupby(arm[sex == "m"]).mean()
    assert table.loc["down", "m"]["estimate"].to_dict() == pytest.approx(means.to_dict())
    assert table.loc["down", "m"]["rank"].to_dict() == means.rank(ascending=False).to_dict()


def test_a_regression_ranks_by_the_adjusted_means(rng):
    arm = rng.integers(0, 3, 300)
    age = rng.normal(2 * arm)
    X = pd.DataFrame({"y": rng.normal(age - arm)})  # the plain means have the opposite order
    test = StepDown(statistic=Regression(contrasts="pairwise"), n_resamples=99, random_state=0)
    table = test.fit(X, arm, covariates=age).ranking()
    effects = sm.OLS(X["y"], np.column_stack([np.eye(3)[arm], age])).fit().params.to_numpy()[:3]
    centre = X["y"].groupby(arm).mean().mean()
    assert table.loc["y"].index.tolist() == [0, 1, 2]
    np.testing.assert_allclose(table["estimate"], effects - effects.mean() + centre)
    assert "adjusted for covariates" in table.attrs["notes"][0]


def test_a_rank_test_shows_the_average_chance_to_win():
    X, arm, _ = trial()
    table = fit(X[["up"]], arm, statistic=Ranks(contrasts="pairwise")).ranking().loc["up"]
    own, others = X["up"][arm == "d"], [X["up"][arm == label] for label in "abc"]
    chances = [stats.mannwhitneyu(own, other)[0] / len(own) / len(other) for other in others]
    assert table.loc["d", "estimate"] == pytest.approx(np.mean(chances))


def test_missing_scores_do_not_reward_the_model_that_skipped_hard_rows(rng):
    ease = rng.normal(0, 3, 200)
    X = pd.DataFrame(ease[:, None] + rng.normal([1, 0, -1], 0.5, (200, 3)), columns=list("abc"))
    X.loc[ease < 0, "c"] = np.nan
    table = fit(X, nan_policy="omit").ranking()
    assert X.mean().idxmax() == "c"
    assert table.index.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(np.diff(table["estimate"]), -1, atol=0.15)


@ignoring_cautions
@given(st.integers(0, 99), st.integers(1, 15), st.booleans())
def test_a_model_with_few_scores_moves_no_other_estimate(seed, n_scores, gaps):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal([0.8, 0.7, 0.6], 0.1, (40, 3)).clip(0, 1), columns=list("abc"))
    X = X.mask(gaps & (rng.random(X.shape) < 0.1))
    hardest = X.mean(axis=1).rank() <= n_scores
    before = fit(X, nan_policy="omit").ranking()["estimate"]
    after = fit(X.assign(new=np.where(hardest, 0.99, np.nan)), nan_policy="omit").ranking()
    np.testing.assert_allclose(after["estimate"][before.index], before, rtol=1e-12)
    assert 0.99 - 1e-12 <= after.loc["new", "estimate"] <= 1
    if not gaps:
        np.testing.assert_allclose(before, X.mean()[before.index])


def test_an_item_with_fewer_rows_is_placed_by_its_differences():
    X = scores(n_items=4) + 10
    X.iloc[:20, 2], X.iloc[25:, 3] = np.nan, np.nan
    expected = X.mean()
    for item, placed in (("m2", ["m0", "m1"]), ("m3", ["m0", "m1", "m2"])):
        leads = X[placed].rsub(X[item], axis=0)
        expected[item] = np.average(expected[placed] + leads.mean(), weights=leads.count())
    with warnings.catch_warnings(action="ignore", category=MTestWarning):
        table = fit(X, nan_policy="omit").ranking()
    np.testing.assert_allclose(table["estimate"], expected[table.index])


@pytest.mark.parametrize("exponentiate", [False, True])
def test_tied_rates_are_no_margin_and_no_effect_to_plan_for(exponentiate, rng):
    order = rng.permutation(400)
    hospital = pd.get_dummies(ARMS.repeat(100)[order], dtype=float)
    died = np.concatenate([np.arange(100) < count for count in (30, 30, 45, 20)])[order]
    model = sm.Logit(died, hospital).fit(disp=0)
    rates = Estimates.from_models({"m": model}, list("abcd"), exponentiate=exponentiate)
    test = StepDown(n_resamples=199, random_state=0).fit(rates.compare(contrasts="pairwise"))
    assert test.ranking().loc["m", "rank"].to_dict() == {"c": 1, "a": 2, "b": 2, "d": 4}
    effect = {("m", "c - a"): np.exp(0.6) if exponentiate else 0.6}
    assert test.sample_size(effect, goal="all") == test.sample_size(effect, goal="any")


def test_identical_columns_share_everything_whatever_their_order():
    X = (scores(n_rows=200) > 0.5).assign(top=lambda X: X["m5"], bottom=lambda X: X["m0"])
    table = fit(X).ranking()
    assert table.loc["top"].tolist() == table.loc["m5"].tolist()
    assert table.loc["bottom"].tolist() == table.loc["m0"].tolist()
    assert table.loc["top", "best_pvalue"] == 1
    assert (
        table["rank"].tolist() == X.mean().rank(method="min", ascending=False)[table.index].tolist()
    )
    pd.testing.assert_frame_equal(fit(X.iloc[:, ::-1]).ranking().loc[table.index], table.copy())


def test_a_class_that_a_subgroup_lacks_could_have_any_rank_there():
    X, arm, sex = trial()
    sex[arm == "b"] = "m"
    with pytest.warns(MTestWarning, match="Left out"):
        test = fit(X, arm, by=sex)
    assert_literal(test)
    row = test.ranking().loc["up", "f", "b"]
    assert row[["estimate", "rank"]].isna().all()
    assert row[[*ENDS, "could_be_best"]].tolist() == [1, 4, True]
    assert "puts neither item above the other" in test.ranking().attrs["notes"][1]


@ignoring_cautions
def test_a_constant_outcome_ties_all_classes():
    X, arm, _ = trial()
    table = fit(X.assign(flat=0.1), arm).ranking().loc["flat"]
    assert table[["rank", *ENDS]].to_numpy().tolist() == [[1, 1, 4]] * 4
    np.testing.assert_allclose(table["estimate"], 0.1)


@ignoring_cautions
def test_a_pair_that_is_left_out_still_has_its_order_in_the_sample():
    X = scores(n_items=2).assign(raised=lambda X: X["m0"] + 5)
    assert fit(X).ranking()["rank"].to_dict() == X.mean().rank(ascending=False).to_dict()


def test_names_of_several_parts_are_one_item():
    X = scores(n_items=4).set_axis(pd.MultiIndex.from_product([["tree", "net"], [1, 2]]), axis=1)
    assert fit(X).ranking()["estimate"].to_dict() == pytest.approx(X.mean().to_dict())
    assert fit(X, by=np.arange(60) % 2).ranking().index.nlevels == 2


def test_estimates_show_ratios_and_each_model_ranks_its_own_terms():
    names = pd.MultiIndex.from_tuples(["Ax", "Ay", "Bx", "By", "Bz"])
    values = pd.Series([0.0, 1, 3, 2, 1], names)
    estimates = Estimates(values, se=np.full(5, 0.1), exponentiate=True)
    table = StepDown(random_state=0).fit(estimates.compare(contrasts="pairwise")).ranking()
    assert ["".join(own) for own in table.index] == ["Ay", "Ax", "Bx", "By", "Bz"]
    assert table["best_rank"].tolist() == table["worst_rank"].tolist() == [1, 2, 1, 2, 3]
    np.testing.assert_allclose(table["estimate"], np.exp(values[table.index]))


def test_a_table_of_contrasts_may_repeat_pairs_and_hold_others():
    X, arm, _ = trial()
    rows = [[-1, 1, 0], [1, -1, 0], [1, 0, -1], [0, -1, 1], [-1, 0.5, 0.5]]
    statistic = MeanDifference(contrasts=pd.DataFrame(rows, list("vwxyz"), list("abc")))
    three, X = arm != "d", X[["up"]].add(5.0 * (arm == "b") + 9 * (arm == "c"), axis=0)
    table = fit(X[three], arm[three], statistic=statistic).ranking().loc["up"]
    assert table.index.tolist() == ["c", "b", "a"]
    assert table[["rank", *ENDS]].to_numpy().tolist() == [[1] * 3, [2] * 3, [3] * 3]


def test_files_pickles_and_dask_give_the_same_ranking(tmp_path):
    X, arm, sex = trial()
    test = fit(X.to_numpy(), arm, by=sex)
    test.resamples_.save(tmp_path / "fit.npz")
    blocks = da.from_array(X.to_numpy(), chunks=(-1, 1))
    loaded = StepDown().fit(Resamples.load(tmp_path / "fit.npz"))
    for other in (loaded, pickle.loads(pickle.dumps(test)), fit(blocks, arm, by=sex)):
        pd.testing.assert_frame_equal(other.ranking(), test.ranking())


def test_classes_of_a_type_that_files_lack_are_saved_as_text(tmp_path):
    X, arm, _ = trial()
    Dose = enum.Enum("Dose", list(ARMS))
    fit(X, pd.Categorical([Dose[own] for own in arm], list(Dose))).resamples_.save(tmp_path / "f")
    assert StepDown().fit(Resamples.load(tmp_path / "f")).ranking().index[0] == ("up", "Dose.d")


@ignoring_cautions
def test_a_fit_of_an_earlier_release_is_to_be_made_again():
    fits = pickle.loads(pickle.loads(gzip.decompress(released_studies.PICKLES.read_bytes()))[0])[0]
    for old in (fits["arms"], StepDown().fit(Resamples.load(released_studies.FILE))):
        with pytest.raises(ValueError, match=r"earlier release.*Fit the data again"):
            old.ranking()


@pytest.mark.parametrize(
    ("statistic", "has_y", "message"),
    [
        (Mean(), False, r"Mean\(contrasts='pairwise'\) to rank the columns"),
        (Mean(control="up"), False, "2 of the 3 pairs.*'down' with 'more'.*contrasts='pairwise'"),
        (Mean(contrasts="pairwise", null=0.5), False, "without null="),
        ("anova", True, r"MeanDifference\(contrasts='pairwise'\) to rank the classes"),
        (MeanDifference(control="a"), True, "3 of the 6 pairs.*'b' with 'c'"),
        (MeanDifference(contrasts="rest"), True, "0 of the 6 pairs"),
        (MeanDifference(contrasts="pairwise", null=[0, 1, 0]), True, r"margin in \('down'"),
        (MeanDifference(contrasts="pairwise", null=0.1, relative=True), True, "without null="),
        (Regression(contrasts="pairwise", null=0.1), True, "without null="),
    ],
)
def test_a_family_that_cannot_be_ranked_says_what_to_fit(statistic, has_y, message):
    X, arm, _ = trial()
    X["more"] = X["up"] + X["down"]
    with pytest.raises(ValueError, match=message):
        fit(X, arm if has_y else None, statistic=statistic, n_resamples=39).ranking()


def test_bad_arguments():
    with pytest.raises(NotFittedError):
        StepDown().ranking()
    test = fit(scores())
    with pytest.raises(ValueError, match="alpha"):
        test.ranking(alpha=95)
    with pytest.raises((TypeError, ValueError), match="ascending"):
        test.ranking(0.05)
    with pytest.warns(MTestWarning, match="n_resamples to at least 999"):
        table = test.ranking(alpha=0.001)
    assert (table[ENDS] == [1, 6]).all(axis=None)
    assert table["could_be_best"].all()


def test_the_guarantees_are_printed_and_names_stay_text():
    X, arm, sex = trial()
    table = fit(X.rename(columns={"up": "<b>"}), arm, by=sex).ranking(ascending=True, alpha=0.1)
    words = " ".join(repr(table).split())
    assert words.count("at least 90%") == words.count("all outcomes and subgroups at once") == 2
    assert "Rank 1 is the smallest" in words
    assert "in large samples if the rows are independent" in words
    assert "at least 90%" in table._repr_html_()
    assert "<b>" not in table._repr_html_()
    stored = pickle.dumps(table)
    assert b"mtest" not in stored
    pd.testing.assert_frame_equal(pickle.loads(stored), table.copy())
    assert pickle.loads(stored).attrs == table.attrs


def test_the_cache_is_not_copied():
    estimates = Estimates(np.linspace(0, 12, 100), se=np.ones(100)).compare(contrasts="pairwise")
    test = StepDown(n_resamples=999, random_state=0).fit(estimates)
    assert peak_memory(test.ranking) < test.null_statistics_.nbytes / 4


def test_a_subfamily_ranks_its_own_items(rng):
    X, pairwise = rng.normal([0, 1, 1, 3], 1, (60, 4)), Mean(contrasts="pairwise")
    whole, three = (StepDown(statistic=pairwise, random_state=0).fit(own) for own in (X, X[:, :3]))
    part = StepDown().fit(whole.resamples_[three.decision_.names.tolist()])
    assert part.ranking()["worst_rank"].to_dict() == three.ranking()["worst_rank"].to_dict()
    with pytest.raises(ValueError, match="take every pair of its items"):
        StepDown().fit(whole.resamples_[["x1 - x0", "x2 - x0"]]).ranking()
