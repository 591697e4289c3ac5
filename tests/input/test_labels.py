"""Labels, columns and selections in the containers that people have them in."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_results, ignoring_cautions
from scipy import stats

from mtest import (
    GeneralizedHolm,
    MTestWarning,
    StepDown,
    Studentizer,
    decide_pvalues,
    make_pipeline,
)
from mtest.statistics import LogRank, MeanDifference, Ranks, Regression

N = 240
TWO, SITE = np.arange(N) % 2, np.arange(N) // 20


def step_down(statistic="auto", **options):
    return StepDown(statistic=statistic, n_resamples=99, random_state=0, **options)


@pytest.fixture
def X(rng):
    return pd.DataFrame(rng.normal(size=(N, 3)) + np.outer(TWO, [2, 0, 0]), columns=list("abc"))


def arrow_backed(categories):
    ordered = pa.array(categories.as_ordered())
    return pd.arrays.ArrowExtensionArray(ordered)


CATEGORIES = [pd.CategoricalIndex, pd.Series, arrow_backed, lambda own: pd.Index(arrow_backed(own))]


@pytest.mark.parametrize("wrap", CATEGORIES)
def test_categories_keep_their_order(wrap, X):
    y = pd.Categorical.from_codes(TWO, ["placebo", "drug"])
    welch = stats.ttest_ind(X[TWO == 1], X[TWO == 0], equal_var=False)
    np.testing.assert_allclose(step_down().fit(X, wrap(y)).statistics_, welch.statistic)
    assert step_down().fit(X, by=wrap(y)).decision_.names[0] == ("a", "placebo")


@pytest.mark.parametrize("wrap", CATEGORIES)
def test_site_codes_stay_a_factor(wrap, X):
    found = step_down().fit(X, TWO, covariates=wrap(pd.Categorical(SITE * 10)))
    assert_same_results(found, step_down().fit(X, TWO, covariates=[f"s{own:02}" for own in SITE]))


def test_an_index_is_values_and_has_no_row_labels(X):
    backwards = X[::-1]
    assert_same_results(
        step_down().fit(backwards, pd.Index(TWO), groups=pd.array(np.arange(N) // 2)),
        step_down().fit(backwards, TWO, groups=np.arange(N) // 2),
    )


@ignoring_cautions
@pytest.mark.parametrize("wrap", [list, pd.Series, pd.MultiIndex.from_tuples])
@pytest.mark.parametrize("argument", ["y", "by", "groups", "strata"])
def test_tuples_are_labels(argument, wrap, X):
    pairs = wrap(list(zip(np.array(["f", "m"])[SITE // 6], SITE % 3, strict=True)))
    found = step_down().fit(X, **{argument: pairs})
    assert_same_results(found, step_down().fit(X, **{argument: SITE // 6 * 3 + SITE % 3}))
    assert len(found.summary()) == (18 if argument == "by" else 3)
    assert "hypotheses rejected" in found.decision_._repr_html_()


def test_tuples_as_classes(X):
    arm = pd.Categorical.from_codes(TWO, ["placebo", "drug"])
    y = pd.MultiIndex.from_arrays([arm, SITE // 6])
    test = step_down(MeanDifference(control=("placebo", 0))).fit(X, y)
    assert test.decision_.rejected_names[:2] == [
        ("a", f"('drug', {own}) - ('placebo', 0)") for own in (0, 1)
    ]
    assert test.score(X, y) > 0
    assert step_down().fit(X, pd.MultiIndex.from_arrays([arm, 0 * TWO])).statistics_[0] > 10


@pytest.mark.parametrize("wrap", [list, pd.Series, pd.MultiIndex.from_tuples])
def test_a_tuple_with_a_gap_is_missing(wrap, X):
    pairs = [("a", np.nan if row == 7 else own) for row, own in enumerate(TWO)]
    with pytest.raises(ValueError, match=r"by has missing .* rows 7\."):
        step_down().fit(X, by=wrap(pairs))


@pytest.mark.parametrize(
    ("kind", "control"), [("float32", 0.1), ("float32", np.float32(0.1)), (float, np.float32(0.1))]
)
def test_a_class_is_named_as_it_is_written(kind, control, X):
    dose = np.array([0.0, 0.1, 0.3], dtype=kind)[SITE % 3]
    expected = step_down(MeanDifference(control=1)).fit(X, SITE % 3)
    assert_same_results(step_down(MeanDifference(control=control)).fit(X, dose), expected)
    table = pd.DataFrame([[1, -1, 0], [0, -1, 1]], columns=[0.0, 0.1, 0.3])
    assert_same_results(step_down(MeanDifference(contrasts=table)).fit(X, dose), expected)
    with pytest.raises(ValueError, match="not a class"):
        step_down(MeanDifference(control=0.1001)).fit(X, dose)


@pytest.mark.parametrize("wrap", [pd.Series, pl.Series])
@pytest.mark.parametrize("name", ["score", None])
def test_a_series_is_one_column(name, wrap, X):
    column = wrap(X["a"].tolist()) if name is None else wrap(X["a"].tolist()).rename(name)
    test = step_down().fit(column, TWO)
    assert_same_results(test, step_down().fit(X[["a"]], TWO))
    assert test.decision_.rejected_names == [name or "x0"]
    assert test.transform(column).shape == (N, 1)
    pipe = make_pipeline(Studentizer(), step_down()).fit(column, TWO)
    assert pipe.decide().rejected_names == [name or "x0"]
    assert pipe.score(column, TWO) > 0


def test_a_series_is_matched_by_its_index(X):
    with pytest.raises(ValueError, match="another order"):
        step_down().fit(X["a"], pd.Series(TWO)[::-1])


def test_spans_of_time_are_not_numbers(X):
    spans = pd.Series([np.timedelta64(own, "ns") for own in range(N)], dtype=object)
    with pytest.raises(ValueError, match=r"'wait' holds .*dates and times"):
        step_down().fit(X.assign(wait=spans))


@pytest.fixture
def survival(X, rng):
    time = rng.exponential(np.exp(-X["b"]))
    return pd.DataFrame({"days": time.clip(max=2), "dead": time < 2})


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.from_pandas, lambda own: own.astype(float)])
def test_a_frame_of_events_and_times(wrap, survival, X):
    expected = step_down().fit(X, survival.to_records(index=False))
    for statistic in ("logrank", LogRank()):
        assert_same_results(step_down(statistic).fit(X, wrap(survival)), expected)
    named = wrap(survival.set_axis(["Time", "Event"], axis=1))
    assert_same_results(step_down().fit(X, named), expected)
    pipe = make_pipeline(Studentizer(), step_down("logrank")).fit(X, wrap(survival))
    assert pipe.score(X, wrap(survival)) > 0


def test_two_columns_are_not_taken_for_survival_unasked(survival, X):
    pairs = list(zip(survival.dead, survival.days.round(1), strict=True))
    for y in (survival, survival.to_numpy(), pairs):
        with pytest.raises(ValueError, match="statistic='logrank'"):
            step_down().fit(X, y)


@pytest.mark.parametrize("procedure", [step_down, lambda own: GeneralizedHolm(statistic=own)])
@pytest.mark.parametrize("by", [None, SITE // 6])
@pytest.mark.parametrize("settings", [{"contrasts": "rest"}, {"contrasts": "pairwise"}])
def test_a_class_of_one_row_leaves_only_its_own_contrasts_out(settings, by, procedure, X):
    y = np.where(np.arange(N) == 5, 2, TWO)
    with pytest.warns(MTestWarning) as caught:
        table = procedure(Ranks(**settings)).fit(X, y, by=by).summary()
    assert any("Left out" in str(own.message) and "'2 - " in str(own.message) for own in caught)
    lone = table.index.get_level_values("contrast").str.startswith("2")
    np.testing.assert_array_equal(table["pvalue"].isna(), lone)
    assert not table["rejected"][lone].any()
    if by is None:
        other = y != 1 if settings["contrasts"] == "rest" else y == 0
        pairs = stats.mannwhitneyu(X["a"][y == 1], X["a"][other]).statistic
        row = table.loc["a"].filter(regex="^1 - ", axis=0).iloc[0]
        assert row["estimate"] == pytest.approx(pairs / (y == 1).sum() / other.sum())
        assert row["rejected"]


@ignoring_cautions
def test_a_class_of_one_row_among_many_numbered_ones(X):
    y = np.where(np.arange(N) == 5, 60, np.arange(N) % 60)
    tested = ~np.isnan(step_down(Ranks(contrasts="rest")).fit(X[["a"]], y).statistics_)
    assert tested.tolist() == [True] * 60 + [False]


def test_a_control_of_one_row_is_refused(X):
    with pytest.raises(ValueError, match="only one row: 2"):
        step_down(Ranks(control=2)).fit(X, np.where(np.arange(N) == 5, 2, TWO))


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr_bh", "fdr_by"])
def test_a_missing_pvalue_is_left_out(method):
    with pytest.warns(MTestWarning, match=r"Left out.*'x1'"):
        decision = decide_pvalues([0.01, np.nan, 0.02], method=method)
    first, second = decide_pvalues([0.01, 0.02], method=method).adjusted_pvalues
    np.testing.assert_array_equal(decision.adjusted_pvalues, [first, np.nan, second])
    assert decision.rejected.tolist() == [True, False, True]
    assert "Left out" in repr(decision)
    with pytest.raises(ValueError, match="nothing to test"):
        decide_pvalues([np.nan], method=method)
    with pytest.raises(ValueError, match=r"\[0, 1\]; got inf"):
        decide_pvalues([np.inf, np.nan], method=method)


@ignoring_cautions
def test_a_summarys_own_pvalues_can_be_decided(X):
    table = step_down(Regression(control=0)).fit(X.assign(flat=1.0), SITE % 3).summary()
    found = decide_pvalues(table["pvalue"]).adjusted_pvalues
    np.testing.assert_array_equal(found, table["holm_pvalue"])


def test_a_selection_with_rows_and_columns_is_refused(X):
    test = step_down(MeanDifference(control=0)).fit(X, SITE % 3)
    mask = test.decision_.rejected.reshape(3, 2)
    for selection in (mask, mask.tolist(), test.summary()["rejected"].unstack(), [["a", "1 - 0"]]):
        with pytest.raises(ValueError, match="selection must be a flat list"):
            test.max_false_positives(selection)
