"""Many pairs of classes are evaluated side by side, and each column's are prepared once."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions
from scipy import sparse, stats

from mtest import StepDown
from mtest._arithmetic.moments import contrast_tile
from mtest._arithmetic.moments.class_pairs import ClassPairs
from mtest._arithmetic.moments.contrast_tile import ContrastTile
from mtest.statistics import MeanDifference, Ratio

pytestmark = ignoring_cautions
ROWS = np.arange(240)
Y = ROWS % 12
PAIRWISE = MeanDifference(contrasts="pairwise")


@pytest.fixture
def X(rng):
    X = pd.DataFrame(rng.lognormal(size=(len(ROWS), 5)), columns=list("abcde"))
    X["c"] = (X["c"] > 4) * 1.0  # thin
    X["d"] = X["d"].mask((Y == 3) | (rng.random(len(X)) < 0.6))  # some resamples lack a class
    return X.assign(e=1.0)


@pytest.mark.parametrize(
    ("statistic", "settings", "design"),
    [
        (PAIRWISE, {}, {}),
        (PAIRWISE, {"studentize": False}, {"weights": 1.0 + ROWS % 5}),
        (PAIRWISE, {"dtype": "float32"}, {"groups": ROWS % 60}),
        (PAIRWISE, {"resampler": "wild"}, {"by": ROWS // 120}),
        (PAIRWISE, {"resampler": "subsampling"}, {}),
        (MeanDifference(equal_var=True, control=5), {}, {}),
        (MeanDifference(control=0, relative=True, null=0.1), {}, {}),
        (Ratio({"r": ("a", "b"), "s": ("d", "b")}, contrasts="pairwise"), {}, {}),
    ],
)
def test_side_by_side_is_one_at_a_time(statistic, settings, design, X, monkeypatch):
    def draws():
        test = StepDown(statistic=statistic, n_resamples=39, random_state=0, nan_policy="omit")
        return test.set_params(**settings).fit(X, Y, **design).resamples_.null_statistics

    write, calls = ClassPairs.write, []
    monkeypatch.setattr(ClassPairs, "write", lambda *given: calls.append(write(*given)))
    together = draws()
    assert calls
    monkeypatch.setattr(ClassPairs, "pay_off", lambda weights, width: False)
    np.testing.assert_allclose(together, draws(), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_all_columns_share_one_tile(wrap, rng, monkeypatch):
    prepare, tiles = ContrastTile.__init__, []
    monkeypatch.setattr(
        ContrastTile, "__init__", lambda *given, **more: tiles.append(prepare(*given, **more))
    )
    X, y = rng.normal(size=(12_000, 4)), np.arange(12_000) % 40
    test = StepDown(statistic=PAIRWISE, n_resamples=39, n_jobs=1).fit(wrap(X), y)
    assert len(tiles) == 1
    expected = stats.ttest_ind(X[y == 39, 3], X[y == 38, 3], equal_var=False).statistic
    assert test.statistics_[-1] == pytest.approx(expected)


def test_a_permuted_pair_does_not_estimate_the_other_classes(X, monkeypatch):
    def draws():
        test = StepDown(statistic=PAIRWISE, resampler="permutation", n_resamples=39, random_state=0)
        return test.fit(X[["a", "c"]], ROWS % 6).resamples_.null_statistics

    merge, counts = contrast_tile._with_others_merged, set()

    def counting(design):
        counts.add(len((merged := merge(design)).indicators))
        return merged

    monkeypatch.setattr(contrast_tile, "_with_others_merged", counting)
    merged = draws()
    assert counts == {3}
    monkeypatch.setattr(contrast_tile, "_with_others_merged", lambda design: design)
    np.testing.assert_allclose(merged, draws(), rtol=1e-10, atol=1e-12)
