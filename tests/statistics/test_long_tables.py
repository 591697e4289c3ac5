"""Long tables: the sums give what the full tiles give, and pass no column that needs a rule."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest._arithmetic.totals import class_sums, long_table, summed_tile
from mtest.resampling import Bootstrap
from mtest.statistics import Mean, MeanDifference, Ratio

N = 6000
RATIOS = {"basket": ("amount", "count"), "rate": ("flag", None), "share": ("rare", "count")}


def metrics(rng, n=N):
    """Return ordinary columns, and then each kind that the rules or the arithmetic must see."""
    count = 1 + rng.poisson(1, n)
    return pd.DataFrame(
        {
            "normal": rng.normal(3, 1, n),
            "amount": rng.gamma(2, size=n) * count * (rng.random(n) < 0.6),
            "flag": rng.random(n) < 0.2,
            "mostly one": rng.random(n) < 0.8,
            "count": count,
            "rare": rng.random(n) < 10 / n,
            "whales": rng.lognormal(0, 2.5, n),
            "constant": 2.0,
            "residue": np.where(rng.random(n) < 0.5, 0.1 + 0.2 - 0.3, rng.random(n)),
            "clock": 1e9 + rng.random(n),
            "huge": 1e200 * rng.normal(size=n),
        }
    ).astype(float)


def fitted(test, *data, fewest_rows, **design):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", MTestWarning)
        patch.setattr(long_table, "_FEWEST_ROWS", fewest_rows)
        patch.setattr(long_table, "_FEWEST_IN_A_CELL", 1)
        patch.setattr(class_sums, "_CHUNK_ENTRIES", 2**11)
        passed, init = [], summed_tile.SummedTile.__init__

        def spy(tile, *arguments):
            init(tile, *arguments)
            passed.extend(tile.ordinary)

        patch.setattr(summed_tile.SummedTile, "__init__", spy)
        return test.fit(*data, **design)._state, np.array(passed)


def assert_paths_agree(test, *data, **design):
    """Return which columns of each subgroup the sums served."""
    summed, passed = fitted(test, *data, fewest_rows=0, **design)
    full, none = fitted(test, *data, fewest_rows=np.inf, **design)
    assert len(passed) and not len(none)
    found, expected = summed.family.observed.arrays(), full.family.observed.arrays()
    assert found.keys() == expected.keys()
    for name in expected:
        assert found[name].dtype.kind == expected[name].dtype.kind, name
        np.testing.assert_allclose(found[name], expected[name], 1e-8, 1e-10, err_msg=name)
    assert summed.family.cautions == full.family.cautions
    if full.resamples is not None:
        draws = summed.resamples.null_statistics, full.resamples.null_statistics
        np.testing.assert_allclose(*draws, rtol=1e-7, atol=1e-8)
    return passed


STATISTICS = {
    "difference": MeanDifference(control=0),
    "pairs with a margin": MeanDifference(contrasts="pairwise", null=0.1),
    "weights": MeanDifference(contrasts=pd.DataFrame({0: [-1], 1: [0.5], 2: [0.5]}, ["both"])),
    "lift": MeanDifference(control=0, relative=True, null=0.05),
    "ratio": Ratio(RATIOS, control=0),
    "lift of a ratio": Ratio(RATIOS, control=1, relative=True),
    "one mean": Mean(null=0.5),
    "one ratio": Ratio(RATIOS, null=0.3),
}


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("features", ["", "groups", "by missing", "groups by missing"])
def test_sums_equal_the_full_tiles(name, features):
    rng = np.random.default_rng(0)
    X, users = metrics(rng), rng.integers(0, N // 2, N)
    X["normal"] += rng.normal(size=N)[users]
    design = {"groups": users} if "groups" in features else {}
    if "by" in features:
        # The last subgroup is tiny, and lacks a class.
        design["by"] = np.where((np.arange(N) < 30) & (users % 3 < 2), 2, rng.integers(0, 2, N))
    if "missing" in features:
        X = X.mask(rng.random(X.shape) < 0.1)
    y = None if name.startswith("one") else users % 3
    settings = {"statistic": STATISTICS[name], "nan_policy": "omit"}
    resampled = StepDown(resampler=Bootstrap(buckets=100), n_resamples=39, random_state=0)
    for test in (GeneralizedHolm(**settings), resampled.set_params(**settings)):
        passed = assert_paths_agree(test, X, y, **design)
        assert passed.any() and not passed.all()


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("features", ["", "groups by missing"])
def test_sums_equal_the_full_tiles_with_covariates(relative, features):
    rng = np.random.default_rng(0)
    X, users = metrics(rng), rng.integers(0, N // 2, N)
    before = X[["amount", "flag"]] + rng.normal(size=(N, 2))
    # The arms differ in both parts of a ratio, so that every term of the variance counts.
    X[["amount", "count"]] += np.outer(users % 3, [2, 1])
    design = {"groups": users, "by": rng.integers(0, 2, N)} if features else {}
    if features:
        X = X.mask(rng.random(X.shape) < 0.1)
    statistic = Ratio(RATIOS, control=0, relative=relative)
    settings = {"statistic": statistic, "nan_policy": "omit"}
    resampled = StepDown(resampler=Bootstrap(buckets=100), n_resamples=39, random_state=0)
    for test in (GeneralizedHolm(**settings), resampled.set_params(**settings)):
        passed = assert_paths_agree(test, X, users % 3, covariates=before, **design)
        assert passed.any() and not passed.all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.floats(0.02, 0.5), st.booleans(), st.floats(0, 1))
def test_the_screen_passes_no_column_that_a_rule_would_change(seed, share, clustered, effect):
    """The columns straddle both limits: in their events, and in their skewness."""
    rng, n = np.random.default_rng(seed), 3000
    users = rng.integers(0, n // 3, n) if clustered else np.arange(n)
    y = (rng.random(n) < share)[users]
    chance = np.geomspace(0.002, 0.95, 30) * (1 + effect * y[:, None])
    happens = (rng.random((n, 30))[users] + 0.3 * rng.random((n, 30))) % 1 < chance
    X = happens * rng.lognormal(0, rng.choice([0, 0.5, 1.5], 30), (n, 30))
    assert_paths_agree(GeneralizedHolm(), X, y, **({"groups": users} if clustered else {}))


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, np.float32, np.int16, pd.DataFrame])
def test_holm_on_a_long_table_is_welchs_test(form):
    rng = np.random.default_rng(1)
    X, y = form(rng.poisson(2.0, (30_000, 40)) * 1.0), rng.random(30_000) < 0.4
    before = np.array(X, dtype=float)
    expected = stats.ttest_ind(before[y], before[~y], equal_var=False)
    test = GeneralizedHolm().fit(X, y)
    np.testing.assert_allclose(test.statistics_, expected.statistic, rtol=1e-9)
    np.testing.assert_allclose(test.decision_.pvalues, expected.pvalue, rtol=1e-8)
    np.testing.assert_array_equal(X, before)


@pytest.mark.parametrize(("n_rows", "suspect"), [(60_000, False), (3000, True)])
def test_many_rows_outweigh_the_skewness_that_a_one_sided_test_fears(n_rows, suspect):
    X, y = np.random.default_rng(2).lognormal(size=(n_rows, 2)), np.arange(n_rows) % 2
    test = StepDown(resampler=Bootstrap(buckets=200), n_resamples=39, random_state=0).fit(X, y)
    assert ("one-sided" in test._state.family.later_cautions) == suspect
