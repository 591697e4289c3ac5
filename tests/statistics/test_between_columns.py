"""Contrasts between the columns of X: against differences built by hand, and literal formulas."""

import pickle
from itertools import combinations
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, peak_memory, planned_draws
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn import config_context
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from mtest import (
    Augmentation,
    GeneralizedHolm,
    MTestWarning,
    Resamples,
    StepDown,
    Studentizer,
    make_pipeline,
)
from mtest._arithmetic.paired import many_means
from mtest._engine import fill, many_pairs
from mtest._input import limits
from mtest.resampling import BlockBootstrap, Gaussian, ParametricBootstrap, Subsampling
from mtest.statistics import FunctionStatistic, Mean, MeanDifference, Ranks, Sharpe

N = 60
ROWS = np.arange(N)
PAIRWISE = Mean(contrasts="pairwise")
WEIGHTS = pd.DataFrame(
    [[-1, -1, 1, 1], [0, 2, 0, -2], [1, 0, -1, 0]], ["late", "twice", "plain"], list("abcd")
)
DESIGNS = {
    "rows": {},
    "clusters": {"groups": ROWS // 3},
    "strata": {"strata": ROWS % 3},
    "weights": {"weights": ROWS % 4},
    "subgroups": {"by": ROWS % 2, "groups": ROWS // 3},
}


@pytest.fixture
def scores(rng):
    values = rng.normal([0, 0, 0.3, 1.2], [1, 1, 2, 1], (N, 4)) + rng.normal(size=(N, 1))
    return pd.DataFrame(values, columns=list("abcd"))


def with_gaps(scores):
    return scores.mask(np.random.default_rng(1).random(scores.shape) < 0.1)


def step_down(statistic, **options):
    return StepDown(statistic=statistic, **{"n_resamples": 39, "random_state": 0} | options)


def by_hand(X):
    return pd.DataFrame({f"{b} - {a}": X[b] - X[a] for a, b in combinations(X, 2)})


def cache(test):
    return test.resamples_._cache


def assert_same_cache(one, other, tolerance=1e-9):
    for name in ("statistics_", "null_statistics_"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), tolerance, tolerance)


def test_the_statistics_and_holm_agree_with_scipy(scores):
    X = with_gaps(scores)
    table = GeneralizedHolm(statistic=PAIRWISE, nan_policy="omit").fit(X).summary()
    assert table.index.tolist() == ["b - a", "c - a", "d - a", "c - b", "d - b", "d - c"]
    for name, row in table.iterrows():
        added, subtracted = X[name.split(" - ")].dropna().to_numpy().T
        theirs = stats.ttest_rel(added, subtracted)
        expected = [theirs.statistic, theirs.pvalue, added.mean(), subtracted.mean(), len(added)]
        found = row[["statistic", "pvalue", "mean", "reference_mean", "n"]].astype(float)
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_each_draw_is_the_paired_t_of_its_resample(scores):
    test = step_down(Mean(control="b"))
    counts = planned_draws(test, scores).counts.astype(int)
    differences = scores[["a", "c", "d"]].sub(scores["b"], axis=0).to_numpy()
    for own, draws in zip(counts, test.null_statistics_, strict=True):
        literal = stats.ttest_1samp(differences.repeat(own, axis=0), differences.mean(axis=0))
        np.testing.assert_allclose(draws, literal.statistic.ravel(), atol=1e-10)


@ignoring_cautions
@pytest.mark.parametrize(
    ("resampler", "design"),
    [("bootstrap", own) for own in DESIGNS]
    + [(own, "subgroups") for own in ("sign_flip", "wild", "gaussian", "subsampling")]
    + [("block", "weights"), (BlockBootstrap("stationary", 4), "rows")],
)
def test_means_are_those_of_differences_built_by_hand(scores, resampler, design):
    X, options = with_gaps(scores), {"resampler": resampler, "nan_policy": "omit"}
    ours = step_down(Mean(0.1, contrasts="pairwise"), **options).fit(X, **DESIGNS[design])
    theirs = step_down(Mean(0.1), **options).fit(by_hand(X), **DESIGNS[design])
    assert_same_cache(ours, theirs)
    pd.testing.assert_frame_equal(ours.summary()[theirs.summary().columns], theirs.summary())


@pytest.mark.parametrize("flag", ["balance", "drop_inferior"])
def test_the_flags_act_as_on_differences(scores, flag):
    options = {"resampler": "sign_flip", "alternative": "less", flag: True}
    ours = step_down(PAIRWISE, **options).fit(scores).decision_
    theirs = step_down("mean", **options).fit(by_hand(scores)).decision_
    np.testing.assert_array_equal(ours.adjusted_pvalues, theirs.adjusted_pvalues)


@pytest.mark.parametrize("kind", [Mean, Ranks])
def test_weights_and_the_rest_use_the_rows_that_have_all_their_columns(scores, kind):
    X = with_gaps(scores)
    weighted = {"late": X.c + X.d - X.a - X.b, "twice": 2 * (X.b - X.d), "plain": X.a - X.c}
    rest = {f"{own} - rest": X[own] - X.drop(columns=own).mean(axis=1, skipna=False) for own in X}
    for contrasts, columns in (("rest", rest), (WEIGHTS.iloc[:, ::-1], weighted)):
        ours = step_down(kind(contrasts=contrasts), nan_policy="omit").fit(X)
        assert_same_cache(ours, step_down(kind(), nan_policy="omit").fit(pd.DataFrame(columns)))
        assert ours.decision_.names.tolist() == list(columns)
    assert cache(ours).family.observed.pairs.tolist() == [[-1, -1, 0], [-1, -1, 2]]


def test_signed_ranks_with_margins_agree_with_scipy(scores):
    X, margins = scores.round(1), {"b - a": 0.0, "c - a": 0.2, "d - a": -0.3}
    found = step_down(Ranks(control="a", null=margins)).fit(X).statistics_
    for z, (name, margin) in zip(found, margins.items(), strict=True):
        theirs = stats.wilcoxon((X[name[0]] - X.a - margin).round(1), method="approx")
        assert 2 * stats.norm.sf(abs(z)) == pytest.approx(theirs.pvalue, rel=1e-9)
    assert_same_cache(step_down(Ranks(null=0.25)).fit(X), step_down(Ranks()).fit(X - 0.25))


def literal_sharpe(values, weights):
    """Return a contrast of Sharpe ratios, whose variances divide by n, and its standard error."""
    values, weights = values[:, weights != 0], weights[weights != 0]
    values = values[~np.isnan(values).any(axis=1)]
    ratios, z = values.mean(axis=0) / values.std(axis=0), stats.zscore(values)
    return ratios @ weights, stats.sem((z - ratios * (z**2 - 1) / 2) @ weights)


@pytest.mark.parametrize("kind", ["apart", "nearly the same", "less a fee"])
def test_each_sharpe_draw_is_a_literal_recomputation(scores, kind):
    X = with_gaps(scores)
    X["c"] = {"apart": X.c, "nearly the same": 3 * X.a + 1e-7 * X.c, "less a fee": X.a - 0.25}[kind]
    test = step_down(Sharpe(contrasts=WEIGHTS), nan_policy="omit")
    counts, values = planned_draws(test, X).counts.astype(int), X.to_numpy()
    for number, weights in enumerate(WEIGHTS.to_numpy()):
        estimate, error = literal_sharpe(values, weights)
        drawn = np.array([literal_sharpe(values.repeat(own, axis=0), weights) for own in counts])
        assert test.statistics_[number] == pytest.approx(estimate / error, rel=1e-6)
        literal = (drawn[:, 0] - estimate) / drawn[:, 1]
        np.testing.assert_allclose(test.null_statistics_[:, number], literal, atol=1e-6)


@ignoring_cautions
@pytest.mark.parametrize(
    ("resampler", "design"),
    [("bootstrap", own) for own in DESIGNS] + [(BlockBootstrap(block_length=4), "rows")],
)
def test_a_sharpe_control_is_a_benchmark(scores, resampler, design):
    ours = step_down(Sharpe(control="a", null=0.1), resampler=resampler)
    theirs = step_down(Sharpe(null=0.1), resampler=resampler)
    ours.fit(scores, **DESIGNS[design])
    assert_same_cache(ours, theirs.fit(scores.iloc[:, 1:], scores.a, **DESIGNS[design]))
    alone = step_down("sharpe", resampler=resampler).fit(scores, **DESIGNS[design])
    own, compared = cache(alone).family.observed, cache(ours).family.observed.compared
    each = len(own.estimates) // 4
    base = np.tile([own.estimates[:each], own.errors[:each]], 3)
    np.testing.assert_allclose(compared, [own.estimates[each:], *base])


def test_a_sampler_draws_the_columns_and_not_their_differences(scores):
    def sampler(X, rng):
        assert list(X) == list("abcd")
        return X.to_numpy()[rng.integers(N, size=N)]

    def differences(X):
        return by_hand(X).mean().to_numpy()

    resampler = ParametricBootstrap(sampler)
    function = FunctionStatistic(differences, se=lambda X: by_hand(X).sem().to_numpy())
    fits = [step_down(own, resampler=resampler, n_resamples=19) for own in (PAIRWISE, function)]
    assert_same_cache(*(own.fit(scores) for own in fits))


def awkward_models(rng):
    """Return columns with every kind of pair: plain, heavy-tailed, tied, thin and incomplete."""
    X = rng.normal(size=(400, 14))
    X[:, 1], X[:, 2], X[:, 3] = X[:, 0], X[:, 0] + (np.arange(400) < 3), X[:, 0] + 1e-9 * X[:, 3]
    X[:, 4:7], X[:, 7], X[:5, 8] = X[:, 4:7] > [0, 0, 2], np.exp(2 * X[:, 7]), np.nan
    X[:, 9] = X[:, 0] + np.exp(3 * X[:, 9]) * (np.arange(400) % 3 > 0)
    return X + 100


@ignoring_cautions
@pytest.mark.parametrize(
    ("resampler", "design"),
    [
        ("bootstrap", {}),
        ("bootstrap", {"groups": np.arange(400) // 7, "weights": np.arange(400) % 3}),
        ("bootstrap", {"strata": np.arange(400) % 20}),
        (Subsampling(center=False), {}),
    ],
)
def test_the_engine_for_many_pairs_gives_what_the_tiles_do(rng, resampler, design):
    X, statistic = awkward_models(rng), Mean(0.01, contrasts="pairwise")
    options = {"resampler": resampler, "nan_policy": "omit"}
    slow = step_down(statistic, **options).fit(X, **design)
    with (
        mock.patch.object(many_means, "_FEWEST_ENTRIES", 0),
        mock.patch.object(many_pairs, "_by_tiles", wraps=many_pairs._by_tiles) as by_tiles,
        config_context(working_memory=0.25),
    ):
        fast = step_down(statistic, **options).fit(X, **design)
    assert 13 < len(by_tiles.call_args.args[2]) < 25
    assert_same_cache(fast, slow)
    ours, theirs = (cache(own).family.observed.arrays() for own in (fast, slow))
    assert ours.keys() == theirs.keys()
    for name, own in ours.items():
        np.testing.assert_allclose(own, theirs[name], rtol=1e-9, atol=1e-12, err_msg=name)


def test_the_table_of_all_differences_is_never_built(rng):
    X, test = rng.normal(size=(2000, 100)), step_down(PAIRWISE, n_resamples=19)
    with config_context(working_memory=32):
        assert peak_memory(lambda: test.fit(X)) < 2000 * 4950 * 8 / 2


@ignoring_cautions
@settings(settings.get_profile("brief"))
@given(
    st.integers(0, 10**6), st.sampled_from([Mean, Sharpe, Ranks]), st.sampled_from([1e-150, 1e150])
)
def test_the_order_and_the_units_of_the_columns_change_only_signs(seed, kind, unit):
    X = np.random.default_rng(seed).poisson([0.3, 0.3, 2], (30, 3)) * 1.0
    test = step_down(kind(contrasts="pairwise"))
    forward = test.fit(X).statistics_
    np.testing.assert_allclose(test.fit(X[:, ::-1] * unit).statistics_, -forward[::-1], atol=1e-9)


@pytest.mark.parametrize("kind", [Mean, Sharpe, Ranks])
@pytest.mark.parametrize("procedure", [StepDown, GeneralizedHolm])
@pytest.mark.parametrize("column", [np.sin(ROWS**2), np.ones(N)])
def test_identical_columns_are_tied_even_against_a_margin(kind, procedure, column):
    X = np.column_stack([column, (column + 0.1) - 0.1])
    test = procedure(statistic=kind(control=0, null=-0.5), alternative="greater").fit(X)
    row = test.summary().iloc[0]
    assert (row.statistic, row.pvalue, row.adjusted_pvalue, row.rejected) == (0, 1, 1, False)
    assert row.estimate == (0.5 if kind is Ranks else 0)
    assert "Tied" in repr(test.decision_)


def test_a_tie_is_not_among_the_free_rejections_of_a_large_k(scores):
    X = scores[["a", "d"]].assign(copy=scores.a)
    for test in (Augmentation(k=3), StepDown(k=3, reject_first=True, alternative="greater")):
        decision = test.set_params(statistic=PAIRWISE, random_state=0).fit(X).decision_
        for own in (decision, pickle.loads(pickle.dumps(decision))):
            assert "copy - a" not in own.rejected_names
            assert own.n_rejected == own.rejected.sum() == (own.adjusted_pvalues <= 0.05).sum()


def test_a_tie_is_told_from_a_pair_that_cannot_be_estimated(scores):
    X = pd.DataFrame({"a": scores.a.where(ROWS < 30), "b": scores.a, "c": scores.c.mask(ROWS < 30)})
    with pytest.warns(MTestWarning, match="share too few rows.*: 'c - a'"):
        test = step_down(PAIRWISE, nan_policy="omit").fit(X)
    assert cache(test).family.tied.tolist() == [True, False, False]
    assert test.statistics_[0] == 0 and np.isnan(test.statistics_[1])
    assert not test.null_statistics_[:, :2].any()


@pytest.mark.parametrize("kind", [Mean, Sharpe])
def test_a_few_differing_rows_are_thin(rng, kind):
    base = rng.random(300) < 0.5
    better = base.copy()
    better[np.flatnonzero(~base)[[3, 40, 77, 120]]] = True
    test = step_down(kind(control=0), n_resamples=999).fit(np.column_stack([base, better]))
    assert test.decision_.thin[0] and not test.decision_.rejected[0]


def test_a_few_gains_in_a_row_do_not_make_a_sharpe_ratio_look_steady(rng):
    X = np.column_stack([np.isin(np.arange(250), [9, 80, 141, 200]), rng.normal(size=250)])
    test = step_down(Sharpe(control=0)).fit(X)
    assert test.decision_.thin[0]
    assert test.summary()["se"].iloc[0] ** 2 == pytest.approx(2 / 250, rel=0.1)
    assert literal_sharpe(X, np.array([-1, 1]))[1] ** 2 < 1.4 / 250


def test_one_win_is_not_enough_for_sign_flips_about_a_margin():
    X = np.column_stack([ROWS != 7, ROWS >= 0])
    options = {"alternative": "greater", "resampler": "sign_flip", "n_resamples": 199}
    decision = step_down(Mean(-0.02, control=0), **options).fit(X).decision_
    assert decision.thin[0] and not decision.rejected[0]
    assert "large samples" in repr(decision)


def test_one_win_does_not_show_that_a_model_is_no_worse():
    X = np.ones((100, 2))
    X[0, 0] = 0
    test = step_down(Mean(-0.02, control=0), alternative="greater", n_resamples=999).fit(X)
    assert test.confidence_intervals()["lower"].iloc[0] < -0.02
    assert not test.decision_.rejected[0]


@pytest.mark.parametrize("options", [{"resampler": "sign_flip"}, {"prepivot": True}])
def test_paired_scores_of_0_and_1_give_no_warning(rng, options):
    X = rng.random((200, 4)) < [0.45, 0.9, 0.95, 0.97]
    test = step_down(PAIRWISE, n_resamples=999, **options).fit(X)
    assert test.decision_.rejected[:3].all()


def test_equal_scores_are_not_taken_for_centred_data(rng):
    solved = ROWS < 30
    X = np.column_stack([solved, rng.permutation(solved)])[rng.permutation(N)]
    assert step_down(PAIRWISE).fit(X).statistics_[0] == pytest.approx(0)
    with pytest.warns(MTestWarning, match="has been centred"):
        step_down(PAIRWISE).fit(X - 0.5)


@pytest.mark.parametrize("binary", [False, True])
def test_a_benchmark_as_y_gets_a_note_in_a_one_sided_test(rng, binary):
    values = rng.normal(size=(200, 6)) + 2 * rng.normal(size=(200, 1))
    X, y = np.hsplit((values > 0) * 1 if binary else values, [5])
    for procedure in (step_down("auto"), GeneralizedHolm()):
        assert "control=" not in repr(procedure.fit(X, y[:, 0]).decision_)
        assert "control=" in repr(procedure.set_params(alternative="greater").decide())
        assert "control=" not in repr(procedure.fit(X, rng.permutation(y[:, 0])).decision_)


def test_columns_are_selected_by_their_pairs_also_from_a_file(scores, tmp_path):
    test = step_down(Mean(control="b")).fit(scores, by=ROWS % 2)
    assert test.decision_.rejected_names == [("d - b", 0), ("d - b", 1)]
    test.resamples_.save(tmp_path / "saved")
    loaded = StepDown().fit(Resamples.load(tmp_path / "saved"))
    family = cache(loaded).family
    assert (family.items, family.estimand.pairing) == (tuple("abcd"), "difference")
    assert family.observed.pairs.tolist() == [[0, 0, 2, 2, 3, 3], [1] * 6]
    for own in (loaded, pickle.loads(pickle.dumps(test))):
        pd.testing.assert_frame_equal(own.summary(), test.summary())
        np.testing.assert_array_equal(own.transform(scores), scores[["b", "d"]])
        assert own.scores_[1] == own.scores_[3] == abs(test.statistics_).max()


def test_pipelines_keep_the_names_and_searches_score_the_differences(scores, tmp_path):
    test = step_down(Mean(control="a"), memory=tmp_path)
    pipeline = make_pipeline(SimpleImputer(), test).fit(scores)
    assert pipeline.decide().rejected_names == ["d - a"]
    theirs = step_down("mean").fit(differences := by_hand(scores).iloc[:, :3])
    assert pipeline.score(scores[:30]) == pytest.approx(theirs.score(differences[:30]))
    with mock.patch.object(fill, "_run", wraps=fill._run) as run:
        search = GridSearchCV(test, {"alpha": [0.05, 0.1]}, cv=2, refit=False).fit(scores)
    assert run.call_count == 2 and search.best_score_ > 0
    with pytest.warns(MTestWarning, match="a scale of its own"):
        make_pipeline(Studentizer(), step_down(PAIRWISE)).fit(scores)


@pytest.mark.parametrize("kind", [Mean, Sharpe, Ranks])
def test_sparse_input_gives_the_same_and_is_left_alone(scores, kind):
    X, statistic = scores.clip(0).to_numpy(), kind(control=2)
    matrix = sparse.csr_array(X)
    assert_same_cache(step_down(statistic).fit(matrix), step_down(statistic).fit(X))
    np.testing.assert_array_equal(matrix.toarray(), scores.clip(0))


@pytest.mark.parametrize(
    ("statistic", "arguments", "message"),
    [
        (Mean(control="e"), {}, "'e', which is not a column of X. The columns are 'a', 'b', 'c'"),
        (Mean(control=0), {}, "not a column of X"),
        (Mean(control="a", contrasts="pairwise"), {}, "not both"),
        (Mean(contrasts="all"), {}, "must be 'pairwise', 'rest' or"),
        (Mean(contrasts=WEIGHTS[["a", "c"]]), {}, "one column for each column of X"),
        (Mean(contrasts=abs(WEIGHTS)), {}, "must sum to 0"),
        (Mean({"b": 1}, control="a"), {}, "the outcomes are 'b - a'"),
        (PAIRWISE, {"y": ROWS % 2}, "use MeanDifference"),
        (PAIRWISE, {"weights": np.ones((N, 4))}, "one weight for each row"),
        (PAIRWISE, {"covariates": ROWS}, "as by="),
        (MeanDifference(control="a"), {}, r"use Mean\(control='a'\)"),
        (Sharpe(control="a"), {"y": np.sin(ROWS)}, "make it a column of X"),
        (Sharpe(contrasts="rest"), {}, "could mean"),
        (Ranks(null=1), {"y": ROWS % 2}, "only for signed ranks"),
    ],
)
def test_bad_input(scores, statistic, arguments, message):
    with pytest.raises(ValueError, match=message):
        step_down(statistic).fit(scores, **arguments)


def test_what_cannot_be_paired_is_refused(scores):
    with pytest.raises(ValueError, match="a column of its own"):
        step_down(PAIRWISE).fit(scores.a)
    with pytest.raises(ValueError, match="without cov"):
        step_down(PAIRWISE, resampler=Gaussian(np.eye(4))).fit(scores)
    small = mock.patch.object(limits, "memory_left", return_value=2**28)
    with small, pytest.raises(MemoryError, match="1,999,000 hypotheses"):
        step_down(PAIRWISE).fit(np.ones((10, 2000)))
    lazy = pytest.importorskip("dask.array").from_array(scores.to_numpy())
    with pytest.raises(ValueError, match=r"X\.compute\(\)"):
        step_down(PAIRWISE).fit(lazy)


@pytest.mark.parametrize("statistic", [Mean, Ranks, Sharpe])
def test_a_copy_in_single_precision_is_tied(statistic):
    values = np.arange(300) % 11 / 10
    X = pd.DataFrame({"a": values, "b": values.astype("float32")})
    test = StepDown(statistic=statistic(control="a"), n_resamples=99, random_state=0).fit(X)
    assert test.statistics_[0] == 0


def test_signed_ranks_of_agreeing_columns_against_a_margin_are_warned_of(rng):
    X = rng.permutation(np.repeat([[0, 1], [1, 0], [1, 1], [0, 0]], [5, 75, 220, 200], axis=0))
    test = StepDown(statistic=Ranks(control=0, null=-0.03), alternative="greater", random_state=0)
    with pytest.warns(MTestWarning, match="the same in many rows.*use Mean"):
        test.fit(X)
    assert not test.set_params(statistic=Mean(-0.03, control=0)).fit(X).decision_.n_rejected


@pytest.mark.parametrize("scaler", [MinMaxScaler(), StandardScaler()])
def test_a_shift_before_sharpe_ratios_is_warned_of(scaler, rng):
    pipeline = make_pipeline(scaler, StepDown(statistic=Sharpe(control=0), random_state=0))
    with pytest.warns(MTestWarning, match="shifts each column"):
        pipeline.fit(rng.normal(0.01, 0.04, (100, 2)))
