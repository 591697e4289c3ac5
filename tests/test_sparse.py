"""Sparse matrices and AnnData give what their dense values do, and stay sparse."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_results, ignoring_cautions, peak_memory
from scipy import sparse

from mtest import StepDown, Studentizer, make_pipeline
from mtest.statistics import Mean, MeanDifference, Ranks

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


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_matrix])
def test_anndata(wrap, X):
    frame = pd.DataFrame(np.nan_to_num(X), index=ROWS.astype(str)).add_prefix("gene")
    adata = anndata.AnnData(wrap(frame.to_numpy()), obs=frame[[]].assign(kind=TWO), var=frame.T[[]])
    adata.raw = adata
    test = StepDown(statistic="ranks", random_state=0)
    expected = test.fit(frame, TWO).summary()
    for given in (adata.raw, adata):
        pd.testing.assert_frame_equal(test.fit(given, adata.obs["kind"]).summary(), expected)
    assert test.transform(adata).var_names.tolist() == test.decision_.rejected_names != []
    assert test.score(adata, TWO) > 0
    with pytest.raises(ValueError, match="another order"):
        test.fit(adata, adata.obs["kind"][::-1])
    assert make_pipeline(Studentizer(), test).fit(adata, TWO).summary().index.equals(expected.index)


def test_what_is_no_table_is_refused_unread():
    class Endless:
        def __len__(self):
            return 10**9

        def __getitem__(self, position):
            raise AssertionError("read")

    for X in (Endless(), {"a": [1, 2]}, iter([[1], [2]]), "data.csv"):
        with pytest.raises(ValueError, match=r"X must be an? (table|array)"):
            StepDown().fit(X)
