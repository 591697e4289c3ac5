"""What each resampler draws, and which statistics it takes."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT, ignoring_cautions
from scipy import stats

import mtest
from mtest import StepDown
from mtest.resampling import (
    BlockBootstrap,
    Gaussian,
    ParametricBootstrap,
    Subsampling,
)
from mtest.resampling._wild import _MULTIPLIERS
from mtest.statistics import FunctionStatistic

pytestmark = ignoring_cautions


def datasets(resampler, n_rows, y=None, n_resamples=50, **design):
    """Return each resample's values and y, for data whose value is the row number plus one."""
    seen = []

    def record(X, y=None):
        seen.append((X[:, 0].astype(int), y))
        return [len(seen) % 7]

    test = StepDown(statistic=FunctionStatistic(record), resampler=resampler, random_state=0)
    test.set_params(n_resamples=n_resamples).fit(np.arange(1, n_rows + 1)[:, None], y, **design)
    return seen[1:]


def test_complete_permutation_equals_multtest():
    X = np.random.RandomState(7).standard_normal((11, 25))
    X[5:, :6] += 2.5
    test = StepDown(resampler="permutation").fit(X, [0] * 5 + [1] * 6)
    columns = ["statistic", "pvalue", "adjusted_pvalue"]
    expected = pd.read_csv(DATA / "maxt_exact_answers.csv")[columns]
    assert len(test.null_statistics_) == 462
    np.testing.assert_allclose(test.decision_.to_frame()[columns], expected, rtol=0, atol=1e-12)


def test_bootstrap_keeps_classes_strata_and_clusters():
    groups = np.repeat(np.arange(12), [1, 2, 3] * 4)
    y, strata = groups % 2, groups // 6
    for values, _ in datasets("bootstrap", 24, y, groups=groups, strata=strata):
        counts = pd.Series(np.bincount(values - 1, minlength=24)).groupby(groups)
        assert (counts.nunique() == 1).all()
        cells = np.arange(12) % 2 + 2 * (np.arange(12) // 6)
        assert counts.first().groupby(cells).sum().tolist() == [3, 3, 3, 3]


def test_bootstrap_picks_uniformly():
    picks = np.concatenate([values for values, _ in datasets("bootstrap", 10, n_resamples=500)])
    assert stats.chisquare(np.bincount(picks)[1:]).pvalue > 0.001


def test_small_strata_do_not_shrink_the_null(rng):
    test = StepDown(random_state=0).fit(rng.normal(size=(400, 20)), strata=np.arange(400) // 2)
    assert test.null_statistics_.std() == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="hold only one"):
        test.fit(rng.normal(size=(40, 2)), np.arange(40) % 2, strata=np.arange(40) // 2)


@pytest.mark.parametrize("n_resamples", [20, 36, 1000])
def test_permutation_moves_clusters_within_strata(n_resamples):
    groups = np.repeat(np.arange(8), [1, 2] * 4)
    y, strata = groups % 2, groups // 4
    drawn = datasets("permutation", 12, y, n_resamples, groups=groups, strata=strata)
    for _, labels in drawn:
        by_cluster = pd.Series(labels).groupby(groups)
        assert (by_cluster.nunique() == 1).all()
        assert by_cluster.first().to_numpy().reshape(2, 4).sum(axis=1).tolist() == [2, 2]
    assert len(drawn) == min(36, n_resamples)
    if n_resamples >= 36:
        assert len({tuple(labels) for _, labels in drawn}) == 36


def test_signs_are_flipped_by_cluster():
    drawn = datasets("sign_flip", 6, groups=[0, 0, 1, 1, 2, 2])
    signs = np.sign([values for values, _ in drawn])
    assert (signs[:, ::2] == signs[:, 1::2]).all()
    assert len(np.unique(signs, axis=0)) == len(signs) == 8


def test_few_subsets_are_all_used_as_in_equation_24(rng):
    X = rng.normal(size=(8, 1))
    expected = [
        stats.ttest_1samp(X[list(own), 0], 0).statistic for own in combinations(range(8), 4)
    ]
    null = StepDown(resampler=Subsampling(4)).fit(X).null_statistics_
    np.testing.assert_allclose(np.sort(null[:, 0]), np.sort(expected))


def test_subsamples():
    y = np.arange(125) < 5
    for values, labels in datasets("subsampling", 125, y):
        assert len(set(values)) == len(values) == 25
        assert labels.sum() == 2
    runs = [values.tolist() for values, _ in datasets(Subsampling(3, contiguous=True), 5)]
    assert runs == [[1, 2, 3], [2, 3, 4], [3, 4, 5]]


@pytest.mark.parametrize("kind", ["circular", "moving", "stationary"])
def test_blocks(kind):
    series = np.array([values for values, _ in datasets(BlockBootstrap(kind, 5), 103, None, 200)])
    steps = np.diff(series, axis=1)
    continues = steps % 103 == 1
    assert continues.mean() == pytest.approx(0.8, abs=0.02)
    inside = np.arange(1, 103) % 5 != 0
    assert continues[:, inside].all() == (kind != "stationary")
    assert (steps[:, inside] == -102).any() == (kind != "moving")
    assert set(series.ravel()) == set(range(1, 104))


def test_default_block_length_follows_the_dependence(rng):
    def length(X):
        text = repr(StepDown(resampler="block", n_resamples=19).fit(X).resamples_)
        return int(re.search(r"block length (\d+)", text)[1])

    noise = rng.normal(size=(2004, 10))
    assert 2 * length(noise) < length(noise[1:] + noise[:-1]) < length(noise[4:] + noise[:-4])


@pytest.mark.parametrize(
    ("name", "third"), [("rademacher", 0), ("mammen", 1), ("webb", 0), ("normal", 0)]
)
def test_multiplier_moments(name, third):
    values = _MULTIPLIERS[name]((np.arange(600_000) + 0.5) / 600_000)
    np.testing.assert_allclose([np.mean(values**p) for p in (1, 2, 3)], [0, 1, third], atol=1e-4)


def test_gaussian_draws_have_the_right_covariance(rng):
    mixing = rng.normal(size=(4, 4))
    X, cov = rng.normal(size=(12, 4)) @ mixing, mixing.T @ mixing
    options = {"n_resamples": 50_000, "random_state": 0, "studentize": False}
    for resampler, expected in ((Gaussian(cov), cov), (Gaussian(), None)):
        test = StepDown(resampler=resampler, **options).set_params(studentize=True).fit(X)
        expected = np.cov(X.T) if expected is None else expected
        deviations = np.sqrt(expected.diagonal())
        correlation = expected / np.outer(deviations, deviations)
        np.testing.assert_allclose(np.cov(test.null_statistics_.T), correlation, atol=0.025)
        np.testing.assert_allclose(test.statistics_, np.sqrt(12) * X.mean(axis=0) / deviations)


@pytest.mark.parametrize(
    ("cov", "message"),
    [(np.eye(3), "shape"), ([[1, 2], [2, 1]], "semidefinite"), ([[1, 0], [0, 0]], "'x1'")],
)
def test_bad_covariance(cov, message):
    with pytest.raises(ValueError, match=message):
        StepDown(resampler=Gaussian(cov)).fit([[1.0, 2.0]])


def documented_pairs():
    lines = (ROOT / "docs" / "statistics-and-resamplers.md").read_text("utf-8").splitlines()
    start = next(i for i, line in enumerate(lines) if line.startswith("| | `Mean`"))
    rows = [
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines[start : start + 10]
    ]
    return [
        (statistic, row[0], cell.startswith("yes"))
        for row in rows[2:]
        for statistic, cell in zip(rows[0][1:], row[1:], strict=True)
    ]


def test_the_documented_table_of_pairs(rng):
    pairs, X = documented_pairs(), rng.normal(size=(120, 4))
    assert {pair[0] for pair in pairs} == set(mtest.statistics.__all__)
    assert {pair[1] for pair in pairs} == set(mtest.resampling.__all__)
    two = rng.permutation(120) % 2
    targets = {"Mean": None, "Anova": rng.permutation(120) % 3, "Correlation": two + X[:, 3]}
    targets |= {"Sharpe": None, "LogRank": np.rec.fromarrays([two < 2, 9 - 4 * two + X[:, 3]])}
    arguments = {
        "Ratio": [{"first": (0, None), "second": (1, None)}],
        "FunctionStatistic": [lambda X, y: (y - y.mean()) @ X],
        "ParametricBootstrap": [lambda X, *rest: X + rest[-1].normal(size=X.shape)],
    }
    for statistic, resampler, works in pairs:
        y = targets.get(statistic, two)
        test = StepDown(
            statistic=getattr(mtest.statistics, statistic)(*arguments.get(statistic, [])),
            resampler=getattr(mtest.resampling, resampler)(*arguments.get(resampler, [])),
            n_resamples=199,
            random_state=0,
        )
        data = X[:, :3] + np.outer(3 if y is None else 3 * (two if y.dtype.names else y), [1, 0, 0])
        if works:
            assert test.fit(data, y).decision_.rejected[0], (statistic, resampler)
        else:
            with pytest.raises(ValueError, match=r"does not work with .*: \w+"):
                test.fit(data, y)


@pytest.mark.parametrize(
    ("options", "argument"),
    [
        ({"resampler": "block"}, "groups"),
        ({"resampler": "block"}, "strata"),
        ({"resampler": "wild"}, "strata"),
        ({"resampler": "sign_flip"}, "strata"),
        ({"resampler": "gaussian"}, "strata"),
        ({"resampler": Gaussian(np.eye(2))}, "weights"),
        ({"resampler": Subsampling(contiguous=True)}, "groups"),
        ({"resampler": ParametricBootstrap(print)}, "strata"),
        ({"statistic": "mean"}, "covariates"),
        ({"statistic": "mean"}, "y"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, argument, rng):
    with pytest.raises(ValueError, match=f"cannot .*{argument}"):
        StepDown(**options).fit(rng.normal(size=(40, 2)), **{argument: np.arange(40) // 2})
