"""Sparse matrices and frames give what their dense values do, and stay sparse."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_results, ignoring_cautions, peak_memory
from scipy import sparse
from sklearn.base import clone

from mtest import StepDown, Studentizer, make_pipeline
from mtest._input import sparse_tables
from mtest.procedures import _studentizer
from mtest.statistics import FunctionStatistic, Mean, MeanDifference, Ranks

pytestmark = ignoring_cautions
N = 480
ROWS = np.arange(N)
TWO, THREE = (ROWS % 120 < 18) * 1, ROWS % 3
DESIGNS = {
    "plain": {},
    "clusters": {"groups": ROWS % 120},
    "strata": {"strata": ROWS // 200},
    "subgroups": {"by": ROWS % 120 % 4 == 0},
    "weights and shared clusters": {"groups": ROWS // 8, "weights": ROWS % 7 / 2},
}


@pytest.fixture
def X(rng):
    X = np.round(rng.normal(1, 2, (N, 14))) * (rng.random((N, 14)) < np.geomspace(0.006, 0.5, 14))
    X[:, 0], X[:, 1], X[5, 6], X[:, 7] = 0, TWO, np.nan, X[:, 7] * 1e-180
    return X


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("statistic", "resampler", "y"),
    [
        *((Mean(0.01), own, None) for own in ("bootstrap", "sign_flip", "gaussian")),
        *(("auto", own, TWO) for own in ("bootstrap", "permutation", "wild", "subsampling")),
        *(("anova", own, THREE) for own in ("bootstrap", "permutation")),
        (MeanDifference(contrasts="rest"), "bootstrap", THREE),
        (MeanDifference(control=1, null=0.01), "bootstrap", THREE),
        *(("ranks", "auto", own) for own in (None, TWO, THREE)),
        *((Ranks(contrasts=own), "auto", THREE) for own in ("rest", "pairwise")),
    ],
)
def test_sparse_equals_dense(statistic, resampler, y, design, X):
    def fit(X):
        test = StepDown(
            statistic=statistic,
            resampler=resampler,
            n_resamples=39,
            nan_policy="omit",
            random_state=0,
        )
        return test.fit(X, y, **DESIGNS[design])

    try:
        dense = fit(X)
    except ValueError:
        with pytest.raises(ValueError):
            fit(sparse.csr_array(X))
        return
    found = fit(sparse.csr_array(X))
    np.testing.assert_allclose(found.null_statistics_, dense.null_statistics_, rtol=1e-7, atol=1e-8)
    pd.testing.assert_frame_equal(found.summary(), dense.summary(), rtol=1e-7, atol=1e-10)


def test_stored_zeros_and_repeated_entries(X):
    coo = sparse.coo_array(np.nan_to_num(X))
    places = np.r_[coo.row, coo.row, 9], np.r_[coo.col, coo.col, 0]
    odd = sparse.coo_array((np.r_[coo.data, coo.data, 0] / 2, places), shape=X.shape)
    fits = (
        StepDown(statistic="ranks", random_state=0).fit(own, TWO) for own in (odd, coo.toarray())
    )
    assert_same_results(*fits)


@pytest.mark.parametrize("statistic", ["auto", "ranks"])
def test_memory_follows_the_stored_values(statistic, rng):
    X = sparse.random(40_000, 4000, density=0.0005, random_state=rng, format="csr")
    test = StepDown(statistic=statistic, n_resamples=19, n_jobs=2)
    assert peak_memory(lambda: test.fit(X, np.arange(40_000) % 2)) < 40_000 * 4000 * 8 / 8


@pytest.mark.parametrize("kind", [bool, np.int8, np.uint8, np.float32])
@pytest.mark.parametrize("wrap", [sparse.csr_matrix, sparse.csc_array])
def test_duplicate_entries_mean_what_toarray_gives(wrap, kind, rng):
    single = wrap(rng.random((N, 6)) < 0.2)
    data = np.full(2 * single.nnz, 100).astype(kind)
    X = wrap((data, single.indices.repeat(2), 2 * single.indptr), shape=single.shape)
    before, test = X.indices.copy(), partial(StepDown, n_resamples=99, random_state=0)
    for statistic in (Mean(0.2), FunctionStatistic(lambda X: np.ravel(X.mean(axis=0)))):
        assert_same_results(*(test(statistic=statistic).fit(own) for own in (X, X.toarray())))
    scaled = Studentizer().fit_transform(X)
    assert type(scaled) is type(X)
    np.testing.assert_allclose(scaled.toarray(), Studentizer().fit_transform(X.toarray()))
    np.testing.assert_array_equal(X.indices, before)


@pytest.mark.parametrize("width", [40, 60])
@pytest.mark.parametrize("y", [None, np.arange(60) % 2])
def test_thin_columns_of_a_square_matrix(y, width, rng):
    X = rng.choice([0, 1, -1], (60, width), p=[0.9, 0.05, 0.05])
    test = partial(StepDown, n_resamples=99, random_state=0)
    found = test().fit(sparse.csr_array(X), y)
    assert found.decision_.thin.any()
    np.testing.assert_allclose(found.null_statistics_, test().fit(X, y).null_statistics_, atol=1e-9)


@pytest.mark.parametrize("statistic", ["auto", "ranks", "regression"])
def test_a_frame_of_sparse_columns(statistic, X):
    dense = pd.DataFrame(X, index=ROWS[::-1]).add_prefix("c").assign(flag=X[:, 9] > 0)
    kinds = {name: pd.SparseDtype(own, own.type(0).item()) for name, own in dense.dtypes.items()}
    kinds |= {"c3": float, "c6": pd.SparseDtype(float), "c8": pd.SparseDtype(float, 1.0)}
    frame = dense.astype(kinds)
    test = partial(StepDown, statistic=statistic, nan_policy="omit", n_resamples=99, random_state=0)
    pd.testing.assert_frame_equal(
        test().fit(frame, TWO).summary(), test().fit(dense, TWO).summary()
    )
    np.testing.assert_allclose(
        Studentizer().fit_transform(frame), Studentizer().fit_transform(dense)
    )
    with pytest.raises(ValueError, match="looks like an ID"):
        test().fit(frame.assign(id=ROWS), TWO)


def test_a_frame_of_sparse_columns_stays_sparse(rng, monkeypatch):
    monkeypatch.setattr(_studentizer, "MOST_WRITTEN_OUT", 10**6)
    matrix = sparse.random(40_000, 1000, density=0.0005, random_state=rng, format="csc")
    frame = pd.DataFrame.sparse.from_spmatrix(matrix).fillna(0)
    pipe = make_pipeline(Studentizer(), StepDown(n_resamples=19, random_state=0))
    assert peak_memory(lambda: pipe.fit(frame)) < 40_000 * 1000 * 8 / 3
    assert_same_results(pipe[-1], StepDown(n_resamples=19, random_state=0).fit(matrix))


def test_sparse_columns_that_leave_out_nan(X, monkeypatch):
    dense = pd.DataFrame(np.where(X == 0, np.nan, X + 9))
    frame = dense.astype(pd.SparseDtype(float))
    test = StepDown(nan_policy="omit", random_state=0).fit(frame)
    np.testing.assert_array_equal(test.transform(frame), dense.loc[:, test.get_support()])
    monkeypatch.setattr(sparse_tables, "MOST_WRITTEN_OUT", 100)
    with pytest.raises(ValueError, match=r"leave out nan.*fillna\(0\).*to_dense"):
        test.fit(frame)
    assert_same_results(test.fit(frame.fillna(0)), clone(test).fit(dense.fillna(0)))
    assert_same_results(test.fit(frame.sparse.to_dense()), clone(test).fit(dense))


def test_what_is_no_table_is_refused_unread():
    class Endless:
        def __len__(self):
            return 10**9

        def __getitem__(self, position):
            raise AssertionError("read")

    for X in (Endless(), {"a": [1, 2]}, iter([[1], [2]]), "data.csv"):
        with pytest.raises(ValueError, match=r"X must be an? (table|array)"):
            StepDown().fit(X)
