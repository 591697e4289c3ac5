"""AnnData in memory, in a file and on Dask."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_results, ignoring_cautions
from scipy import sparse
from sklearn import pipeline
from sklearn.linear_model import LogisticRegression

from mtest import StepDown, Studentizer, make_pipeline

anndata = pytest.importorskip("anndata")
pytestmark = ignoring_cautions
N = 200
TWO = np.arange(N) % 2


def step_down(**options):
    return StepDown(n_resamples=99, random_state=0, **options)


@pytest.fixture
def frame(rng):
    counts = rng.poisson(0.2 + np.outer(TWO, [2, 0, 2, 0])).astype("float32")
    return pd.DataFrame(counts, [f"cell{own}" for own in range(N)], ["CD3", "CD4", "CD8", "LYZ"])


def chunked(values):
    return da.from_array(values, chunks=(50, 3))


KINDS = {
    "dense": np.asarray,
    "sparse": sparse.csr_matrix,
    "dask": chunked,
    "sparse dask": lambda values: chunked(values).map_blocks(sparse.csr_matrix),
    "backed dense": np.asarray,
    "backed sparse": sparse.csr_matrix,
}


@pytest.fixture(params=KINDS)
def adata(request, frame, tmp_path):
    values = KINDS[request.param](frame.to_numpy())
    whole = anndata.AnnData(values, obs=frame[[]].assign(kind=TWO), var=frame.T[[]])
    whole.raw = whole.copy()
    if not request.param.startswith("backed"):
        yield whole
        return
    whole.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    yield backed
    backed.file.close()


def dense(values):
    values = values.compute() if isinstance(values, da.Array) else values
    return values.toarray() if sparse.issparse(values) else values


def test_fit_and_transform(adata, frame):
    expected = step_down().fit(frame, TWO)
    for given in (adata, adata.raw):
        test = step_down().fit(given, adata.obs["kind"])
        pd.testing.assert_frame_equal(test.summary(), expected.summary())
        assert test.score(given, TWO) == pytest.approx(expected.score(frame, TWO))
        kept = test.transform(given)
        assert kept.var_names.tolist() == ["CD3", "CD8"]
        np.testing.assert_array_equal(dense(kept.X), frame[["CD3", "CD8"]])
        kept = test.set_output(transform="pandas").transform(given)
        pd.testing.assert_frame_equal(kept, frame[["CD3", "CD8"]], check_dtype=False)
    with pytest.raises(ValueError, match="another order"):
        test.fit(adata, adata.obs["kind"][::-1])


@pytest.mark.parametrize("make", [make_pipeline, pipeline.make_pipeline])
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_names_outlast_the_studentizer(output, make, adata, frame):
    pipe = make(Studentizer(), step_down(), LogisticRegression())
    pipe.set_output(transform=output).fit(adata, TWO)
    # A dense Dask array is not gathered just to carry names.
    nameless = isinstance(pipe[0].transform(adata), da.Array) and make is not make_pipeline
    assert pipe[1].decision_.rejected_names == (["x0", "x2"] if nameless else ["CD3", "CD8"])
    assert_same_results(pipe[1], step_down().fit(frame, TWO))
    assert pipe.score(adata, TWO) > 0.8
