"""Seeded property tests: what must not change a decision."""

import numpy as np
import pandas as pd
from helpers import assert_same_results, ignoring_cautions
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from mtest import StepDown

pytestmark = ignoring_cautions


@st.composite
def studies(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, s = draw(st.integers(8, 30)), draw(st.integers(3, 14))
    y, resamplers = draw(
        st.sampled_from(
            [
                (None, ["bootstrap", "sign_flip", "wild", "subsampling"]),
                (np.arange(n) % 2, ["bootstrap", "permutation"]),
                (rng.normal(size=n), ["bootstrap", "permutation"]),
            ]
        )
    )
    X = rng.normal(size=(n, s)) + np.outer(np.ones(n) if y is None else y, rng.normal(size=s))
    if draw(st.booleans()):
        X = np.round(X)
        X[:2] = [[-1], [2]]
    options = {
        "resampler": draw(st.sampled_from(resamplers)),
        "algorithm": draw(st.sampled_from(["operative", "streamlined", "generic"])),
        "k": draw(st.integers(1, 3)),
        "gamma": draw(st.sampled_from([0, 0.25])),
    }
    return X, y, options, rng


def fit(X, y, options, **more):
    return StepDown(n_resamples=59, random_state=0, n_max=3, **options, **more).fit(X, y)


@given(studies())
def test_column_order(study):
    X, y, options, rng = study
    order = rng.permutation(X.shape[1])
    np.testing.assert_array_equal(
        fit(X[:, order], y, options).decision_.adjusted_pvalues,
        fit(X, y, options).decision_.adjusted_pvalues[order],
    )


@given(studies())
def test_units(study):
    X, y, options, rng = study
    assert_same_results(
        fit(X * 10 ** rng.uniform(-9, 9, X.shape[1]), y, options), fit(X, y, options)
    )


@given(studies())
def test_sign_reversal_with_the_alternative(study):
    X, y, options, _ = study
    greater = fit(X, y, options, alternative="greater").decision_
    less = fit(-X, y, options, alternative="less").decision_
    np.testing.assert_array_equal(greater.adjusted_pvalues, less.adjusted_pvalues)
    np.testing.assert_array_equal(greater.direction, -less.direction)


@given(studies(), st.sampled_from([pd.DataFrame, sparse.csc_array, np.ndarray.tolist, np.ma.array]))
def test_container(study, container):
    X, y, options, _ = study
    assert_same_results(fit(container(X), y, options), fit(X, y, options))
