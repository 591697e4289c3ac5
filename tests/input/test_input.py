"""Data as people really have it: the right answer or a clear message."""

import copy
from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_results, ignoring_cautions, peak_memory, rejected
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.exceptions import NotFittedError

from mtest import (
    Augmentation,
    EmpiricalBayes,
    GeneralizedHolm,
    MTestWarning,
    Resamples,
    SingleStep,
    StepDown,
    decide_pvalues,
)
from mtest.statistics import FunctionStatistic, Mean

N = 60
TWO, THREE, DOSE = np.arange(N) % 2, np.arange(N) % 3, np.sin(np.arange(N))
DESIGNS = [
    ("mean", "bootstrap", None),
    ("mean", "sign_flip", None),
    ("mean", "block", None),
    ("mean", "subsampling", None),
    ("mean_difference", "bootstrap", TWO),
    ("mean_difference", "permutation", TWO),
    ("mean_difference", "wild", TWO),
    ("anova", "bootstrap", THREE),
    ("anova", "permutation", THREE),
    ("correlation", "bootstrap", DOSE),
    ("correlation", "permutation", DOSE),
    ("regression", "bootstrap", DOSE),
    ("regression", "gaussian", TWO),
]


def fit(X, y=None, procedure=StepDown, design=None, **options):
    if procedure is not GeneralizedHolm:
        options = {"n_resamples": 199, "random_state": 0} | options
    return procedure(**options).fit(X, y, **(design or {}))


@pytest.fixture
def X(rng):
    return rng.normal(size=(N, 8)) + np.outer(TWO, np.linspace(0, 1.5, 8))


@pytest.mark.filterwarnings("ignore:Holm's procedure would reject")
@pytest.mark.parametrize(("statistic", "resampler", "y"), DESIGNS)
def test_constant_columns_are_left_out(statistic, resampler, y, X):
    odd = np.column_stack([np.zeros(N), X, np.full(N, 0.1), np.full(N, np.nan)])
    odd[::2, 9] = 0.3 - 0.2
    options = {"statistic": statistic, "resampler": resampler, "nan_policy": "omit"}
    with pytest.warns(MTestWarning) as caught:
        test, without = fit(odd, y, **options), fit(X, y, **options)
    assert sum("'x0', 'x9', 'x10'" in str(own.message) for own in caught) == 1
    assert np.isnan(test.statistics_[[0, 9, 10]]).all()
    assert not np.isnan(test.null_statistics_).any()
    for settings in ({"k": 1}, {"k": 8}, {"gamma": 0.3}):
        decision = test.decide(**settings)
        assert not decision.rejected[[0, 9, 10]].any()
        expected = without.decide(**settings).adjusted_pvalues
        np.testing.assert_array_equal(decision.adjusted_pvalues[1:9], expected)


@pytest.mark.parametrize("procedure", [SingleStep, Augmentation, EmpiricalBayes, GeneralizedHolm])
def test_every_procedure_leaves_constant_columns_out(procedure, X):
    with pytest.warns(MTestWarning, match="'x8'"):
        test = fit(np.column_stack([X, np.ones(N)]), procedure=procedure, k=8)
    expected = fit(X, procedure=procedure, k=8).decision_.adjusted_pvalues
    np.testing.assert_array_equal(test.decision_.adjusted_pvalues, [*expected, np.nan])


def test_a_function_on_a_constant_column_is_not_judged_by_its_rounding_noise(X):
    statistic = FunctionStatistic(
        lambda X, y: X[y].mean(axis=0) - X[~y].mean(axis=0), se=lambda X, y: X.std(axis=0) / 4
    )
    with pytest.warns(MTestWarning, match="Left out.*'x8'"):
        fit(np.column_stack([X, np.full(N, 0.1)]), THREE == 0, statistic=statistic)


def test_nothing_but_constant_columns():
    with pytest.raises(ValueError, match="nothing to test"):
        fit(np.ones((N, 2)))


@ignoring_cautions
@pytest.mark.parametrize(("statistic", "resampler", "y"), DESIGNS[4:])
def test_perfect_separation_is_the_strongest_evidence(statistic, resampler, y, X):
    test = fit(np.column_stack([0.1 + 0.7 * y, X]), y, statistic=statistic, resampler=resampler)
    assert test.statistics_[0] == test.statistics_.max()
    assert np.isinf(test.statistics_[0]) == (resampler == "permutation")
    assert test.decision_.adjusted_pvalues[0] == 1 / 200
    assert not np.isnan(test.null_statistics_).any()
    assert EmpiricalBayes().fit(test.resamples_).decision_.rejected[0]
    assert GeneralizedHolm().fit(test.resamples_).decision_.rejected[0]


def test_exact_permutation_counts_perfectly_separated_arrangements():
    y = np.arange(8) // 4
    for noise in (0, 1e-6):
        X = (0.3 * y + noise * np.arange(8))[:, None]
        assert fit(X, y, resampler="permutation").decision_.pvalues[0] == 2 / 70


def test_a_rare_binary_column_leaves_the_others_their_power(rng):
    X = np.column_stack([np.arange(100) < 2, rng.normal([0.6] * 5 + [0] * 15, 1, (100, 20))])
    test = fit(X, n_resamples=1999)
    assert rejected(test.decision_) == {1, 2, 3, 4, 5}
    assert test.null_statistics_[:, 0].std() == pytest.approx(1, abs=0.05)


@ignoring_cautions
def test_a_resample_without_variance_takes_the_full_samples():
    X = np.array([[0, 1, 2, 3]]).T
    null = fit(X, [0, 0, 1, 1]).null_statistics_
    # Both classes constant: a difference of 1 over the full sample's error, sqrt(1/2).
    assert abs(null).max() == pytest.approx(np.sqrt(2))


@ignoring_cautions
@pytest.mark.parametrize(("statistic", "resampler", "y"), DESIGNS)
def test_offsets_units_and_dtypes(statistic, resampler, y, X):
    whole = np.clip(np.round(X * 40), -127, 127)
    options = {"statistic": statistic, "resampler": resampler}
    variants = [whole * 1e-200, whole * 10.0 ** np.arange(100, 180, 10)]
    variants += [whole.astype(np.int8), whole.astype(np.float32)]
    for variant in variants + [whole + 1e9] * (y is not None):
        assert_same_results(fit(variant, y, **options), fit(whole, y, **options), k=2)


@ignoring_cautions
@pytest.mark.parametrize(
    "procedure", [StepDown, SingleStep, Augmentation, EmpiricalBayes, GeneralizedHolm]
)
def test_equal_columns_get_equal_results(procedure, X):
    test = fit(np.column_stack([X, X * 0.1, X]), TWO, procedure)
    for settings in ({"k": 1}, {"k": 2}, {"k": 5}, {"gamma": 0.2}):
        first, second, third = test.decide(**settings).adjusted_pvalues.reshape(3, -1)
        np.testing.assert_allclose([second, third], [first, first], rtol=1e-12)


def test_ties_count_against_rejection_through_rounding_noise(rng):
    counts, y = rng.integers(0, 3, (12, 6)), np.arange(12) % 2
    test = fit(counts * 0.1 + 0.7, y, resampler="permutation", n_resamples=924)
    # With equal classes, t rises with the difference of the whole-number totals.
    gaps = np.array([2 * counts[list(own)].sum(0) for own in combinations(range(12), 6)])
    gaps, observed = gaps - counts.sum(0), 2 * counts[y == 1].sum(0) - counts.sum(0)
    np.testing.assert_array_equal(test.decision_.pvalues, (abs(gaps) >= abs(observed)).mean(0))


def test_one_column_needs_no_adjustment(X):
    decision = fit(X[:, [2]]).decision_
    assert decision.adjusted_pvalues == decision.pvalues


@pytest.mark.parametrize(
    ("data", "y", "message"),
    [
        (np.empty((5, 0)), None, "no columns"),
        (pd.DataFrame(index=range(5)), None, "no columns"),
        (np.empty((0, 2)), None, "no rows"),
        ([[1.0, 2.0]], None, "at least 2 rows"),
        ([1.0, 2.0, 3.0], None, "2-D"),
        ([[1.0], [2.0, 3.0]], None, "rectangular"),
        ([[1.0], [2.0], [4.0]], ["a", "a", "b"], "only one row: 'b'"),
        ([[1.0], [2.0], [4.0]], [1, 1, 1], "only one class"),
        ([[1, np.nan], [2, 3]], None, r"NaN.*'x1'.*omit"),
        ([[1, np.inf], [2, 3]], None, r"infinite.*'x1'"),
        (sparse.csr_array([[1, np.nan], [2, 3]]), None, r"NaN.*'x1'"),
        (np.ma.masked_equal([[1, 9], [2, 3]], 9), None, r"missing.*'x1'"),
        ([[1, "2"], [2, 3]], None, r"'x1' holds '2'"),
        ([[1j], [2j]], None, "Complex"),
    ],
)
def test_unusable_data(data, y, message):
    with pytest.raises(ValueError, match=message):
        fit(data, y)


@ignoring_cautions
@pytest.mark.parametrize(
    ("alternative", "p"), [("greater", 1 / 32), ("less", 1), ("two-sided", 2 / 32)]
)
def test_exact_sign_flips(alternative, p):
    test = fit([[1], [2], [3], [4], [5]], resampler="sign_flip", alternative=alternative)
    assert test.decision_.pvalues[0] == test.decision_.adjusted_pvalues[0] == p


def test_results_follow_names_and_labels(X):
    frame = pd.DataFrame(X, columns=list("hgfedcba"))
    first = fit(frame, np.array(["a", "b"])[TWO]).decision_
    second = fit(frame[sorted(frame)], np.array(["z", "y"])[TWO]).decision_
    assert first.rejected_names == second.rejected_names[::-1] != []
    np.testing.assert_array_equal(first.direction, -second.direction[::-1])
    assert "class 'z' minus that of class 'y'" in repr(second)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "arrow": lambda X: pd.DataFrame(X).astype("double[pyarrow]"),
    "objects": lambda X: pd.DataFrame(X).astype(object).where(~np.isnan(X), None),
    "polars": lambda X: pl.DataFrame(X).fill_nan(None).cast(pl.Int16),
    "table": lambda X: pa.Table.from_pandas(pd.DataFrame(X).add_prefix("c")),
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "masked": lambda X: np.ma.array(np.nan_to_num(X, nan=99).astype(int), mask=np.isnan(X)),
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(container, X):
    X = np.round(3 * X)
    X[[3, 8], [0, 5]] = np.nan
    given = CONTAINERS[container](X)
    before = copy.deepcopy(given)
    assert_same_results(fit(given, TWO, nan_policy="omit"), fit(X, TWO, nan_policy="omit"))
    if isinstance(given, np.ndarray | pd.DataFrame):
        assert pd.DataFrame(given).equals(pd.DataFrame(before))


@pytest.mark.parametrize(
    "wrap", [np.asarray, pl.DataFrame, lambda X: pd.DataFrame(X, dtype="boolean")]
)
def test_bools(wrap, X):
    assert_same_results(fit(wrap(X > 0), TWO), fit((X > 0) * 1.0, TWO))


@ignoring_cautions
def test_sparse_is_never_dense_whole(rng):
    X = sparse.random(1000, 20_000, density=0.01, random_state=rng, format="csr")
    assert peak_memory(lambda: fit(X, n_resamples=19, n_jobs=2)) < 1000 * 20_000 * 8 / 2


def test_many_rows_never_build_all_the_weights(rng):
    X = rng.normal(size=(50_000, 2))
    assert peak_memory(lambda: fit(X, n_resamples=999, n_jobs=2)) < 50_000 * 999 * 8 / 4


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"P{i}" for i in range(N)], r"'extra' holds 'P0' \(drop an ID"),
        (pd.date_range("2020-01-01", periods=N), r"'extra' holds .*2020-01-01.*dates"),
        (["2"] * 5 + ["1,5"] * (N - 5), r"'extra' holds '1,5' .*decimal=','"),
        (["12%"] * N, r"'extra' holds '12%' .*percent sign"),
        (["1.5"] * N, r"'extra' holds '1.5' .*to_numeric"),
        (pd.Categorical(TWO), r"'extra' holds 0 .*categories"),
    ],
)
def test_columns_that_are_not_numbers(column, message, X):
    frame = pd.DataFrame(X).add_prefix("c").assign(extra=column)
    with pytest.raises(ValueError, match=message):
        fit(frame)
    if not isinstance(column, pd.Categorical):
        with pytest.raises(ValueError, match=message):
            fit(pl.from_pandas(frame))


@pytest.mark.parametrize("name", ["id", "patient_id", "SubjectID", "Unnamed: 0"])
def test_a_numeric_id_column(name, X):
    with pytest.raises(ValueError, match=f"'{name}' of X looks like an ID"):
        fit(pd.DataFrame({name: np.arange(N) + 100, "lipid": X[:, 0]}))


@pytest.mark.parametrize(
    "columns",
    [pd.Index([7, 3]), pd.Index(["a", 3]), pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])],
)
def test_odd_column_names(columns, X):
    frame = pd.DataFrame(X[:, [0, 7]], columns=columns)
    test = fit(frame, TWO)
    assert test.decision_.rejected_names == [columns[1]]
    assert test.decision_.to_frame().index.equals(columns)
    assert test.max_false_positives([columns[1]]) == 0


def test_duplicate_column_names(X):
    with pytest.raises(ValueError, match="duplicates: 'a'"):
        fit(pd.DataFrame(X[:, :3], columns=["a", "b", "a"]))


@pytest.mark.parametrize(
    "spell",
    [
        lambda codes: np.array([f"v{code:02}" for code in codes]),
        lambda codes: pd.Categorical(codes, categories=range(-2, 99)),
        lambda codes: pd.Series(codes).map("v{:02}".format).astype("string[pyarrow]"),
        lambda codes: pl.Series([f"v{code:02}" for code in codes]),
        lambda codes: codes.astype(bool) if codes.max() == 1 else codes[:, None],
    ],
)
def test_labels_of_any_type(spell, X):
    design = {"groups": np.arange(N) % 30, "strata": np.arange(N) % 30 // 16}
    spelt = {name: spell(codes) for name, codes in design.items()}
    assert_same_results(fit(X, spell(TWO), design=spelt), fit(X, TWO, design=design))


@pytest.mark.parametrize("argument", ["y", "groups", "strata", "weights", "covariates"])
def test_faulty_arguments_are_named(argument, X):
    good = pd.Series(1.0 + np.arange(N) // 2 % 2)
    for fault, message in (
        (good.where(good.index != 4), "missing.* rows 4"),
        (good[:-1], "one entry for each"),
        (good[::-1], "another order"),
    ):
        with pytest.raises(ValueError, match=f"^{argument} .*{message}"):
            StepDown().fit(pd.DataFrame(X), **({"y": TWO} | {argument: fault}))


def test_weights(X):
    with pytest.raises(ValueError, match="weights must not be negative"):
        StepDown().fit(X, weights=DOSE)
    zeroed = GeneralizedHolm().fit(X, weights=np.arange(N) >= 10)
    dropped = GeneralizedHolm().fit(X[10:])
    np.testing.assert_allclose(zeroed.decision_.pvalues, dropped.decision_.pvalues)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (pd.DataFrame({"a": DOSE, "b": 2 * DOSE + 1}), "'b' are constant, or follow"),
        (pd.DataFrame({"a": np.full(N, 0.1)}), "'a' are constant"),
        (pd.DataFrame({"a": [f"{x % 12},5" for x in range(N)]}), "'a' is not numeric"),
        (pd.DataFrame({"a": TWO}), "y follows from the covariates"),
        (pd.DataFrame({"a": [f"{x:.3f}" for x in DOSE]}), "'a' is not numeric"),
    ],
)
def test_faulty_covariates(covariates, message, X):
    with pytest.raises(ValueError, match=message):
        StepDown().fit(X, TWO, covariates=covariates)


def test_what_auto_makes_of_y(X):
    assert "correlation" in repr(fit(*load_diabetes(return_X_y=True)).decision_)
    assert "3 classes" in repr(fit(X, THREE * 1.0).decision_)
    assert "regression" in repr(fit(X, TWO, design={"covariates": DOSE}).decision_)
    for ambiguous in (np.arange(N) % 12, THREE / 2):
        with pytest.raises(ValueError, match="statistic="):
            fit(X, ambiguous)


def test_faulty_precomputed_input(rng):
    t, null = np.array([3.0, -4, 5]), rng.normal(size=(99, 3))
    with pytest.raises(ValueError, match="transposed"):
        Resamples(t, null.T)
    with pytest.raises(ValueError, match=r"null_statistics must be finite.*columns 1"):
        Resamples(t, null + np.array([0, np.nan, 0]))
    with pytest.warns(MTestWarning, match="not centred"):
        Resamples(t, null + t)
    with pytest.warns(MTestWarning, match="not centred"):
        Resamples.from_estimates(t, null)
    with pytest.warns(MTestWarning, match="'x1' never vary"):
        Resamples(t, null * [1, 0, 1])
    with pytest.raises(ValueError, match="se must be positive"):
        Resamples.from_estimates(t, null + t, se=[1, 0, 1])
    with pytest.raises(ValueError, match="another order"):
        Resamples(pd.Series(t, list("abc")), pd.DataFrame(null, columns=list("cba")))
    with pytest.raises(ValueError, match="cannot honour 'groups'"):
        StepDown().fit(Resamples(t, null), groups=[1, 2])
    with pytest.raises(ValueError, match=r"\[0, 1\]; got 1.2 for 'x1'"):
        decide_pvalues([0.1, 1.2])


def test_drawn_resamples_cannot_take_another_statistic(X):
    test = fit(X, statistic=Mean(0.1), resampler="wild")
    assert_same_results(clone(test).fit(test.resamples_), test)
    for options in ({"statistic": Mean(5)}, {"resampler": "sign_flip"}, {"studentize": False}):
        with pytest.raises(ValueError, match="cannot be honoured"):
            StepDown(**options).fit(test.resamples_)


def test_a_class_with_one_observed_value_is_no_evidence(X):
    X[3::2, 0] = np.nan
    for statistic in ("mean_difference", "anova", "regression"):
        with pytest.warns(MTestWarning, match="Left out.*'x0'"):
            fit(X, TWO, statistic=statistic, nan_policy="omit")


def test_from_estimates_centres_and_studentizes(rng):
    estimates, se = np.array([1.0, -2]), np.array([0.5, 2])
    draws, draw_se = rng.normal(estimates, se, (99, 2)), se * rng.uniform(0.8, 1.2, (99, 2))
    spread = draws.std(axis=0, ddof=1)
    for given, outer, inner in (
        ((), spread, spread),
        ((se,), se, se),
        ((se, draw_se), se, draw_se),
    ):
        resamples = Resamples.from_estimates(estimates, draws, *given)
        np.testing.assert_allclose(resamples.statistics, estimates / outer)
        np.testing.assert_allclose(resamples.null_statistics, (draws - estimates) / inner)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"k": k}, "k must be a whole number") for k in (0, 1.5, True, "2")),
        *(({"gamma": gamma}, r"gamma .* \[0, 1\)") for gamma in (-0.1, 1, 10, np.nan)),
        *(({"alpha": alpha}, r"alpha .* \(0, 1\)") for alpha in (0, 1, 5)),
        ({"algorithm": "fast"}, "algorithm must be one of"),
    ],
)
def test_bad_error_rates(settings, message, X):
    with pytest.raises(ValueError, match=message):
        fit(X).decide(**settings)
    with pytest.raises(ValueError, match=message):
        fit(X, **settings)


@pytest.mark.parametrize(
    "name",
    [
        *("alternative", "statistic", "resampler", "n_resamples", "studentize", "prepivot"),
        *("n_max", "reject_first", "plus_one", "nan_policy", "dtype", "random_state", "n_jobs"),
    ],
)
def test_bad_parameters(name, X):
    with pytest.raises(ValueError, match=f"^{name} must"):
        fit(X, **{name: "wrong"})


def test_decide_before_fit():
    with pytest.raises(NotFittedError):
        StepDown().decide()


def test_an_impossible_size_is_refused_at_once(X):
    with pytest.raises(MemoryError, match=r"need 64,000,000.0 GB.*n_resamples"):
        fit(X, n_resamples=10**15)


def test_a_failed_fit_changes_nothing(X):
    calls = []

    def interrupted(X):
        calls.append(1)
        if len(calls) > 20:
            raise KeyboardInterrupt
        return X.mean(axis=0)

    test = fit(pd.DataFrame(X).add_prefix("c"))
    before, unfitted = test.decision_.to_frame(), clone(test)
    for estimator in (test, unfitted):
        with pytest.raises(KeyboardInterrupt):
            estimator.set_params(statistic=FunctionStatistic(interrupted)).fit(X[:, :2])
    pd.testing.assert_frame_equal(test.decide().to_frame(), before)
    assert test.n_features_in_ == len(test.feature_names_in_) == 8
    assert not hasattr(unfitted, "n_features_in_")
