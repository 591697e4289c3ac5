"""Rounding is not taken for data, and small or crowded data are not taken for rounding."""

import numpy as np
import pytest
from helpers import ignoring_cautions
from scipy import sparse, stats

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.statistics import Correlation, FunctionStatistic, Mean, Ranks, Sharpe

PRICES = 100 * 1.0007 ** np.arange(251)
RETURNS = PRICES[1:] / PRICES[:-1] - 1
FIXED = {
    "simple": RETURNS,
    "log": np.diff(np.log(PRICES)),
    "percent": 100 * RETURNS,
    "excess": RETURNS - 0.0007,
}


def statistics(statistic, *data):
    return GeneralizedHolm(statistic=statistic).fit(*data).statistics_


@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize("statistic", [Sharpe(), Mean(), FunctionStatistic(lambda X: X.mean(0))])
def test_a_fixed_return_is_left_out(statistic, kind, rng):
    X = np.column_stack([FIXED[kind], rng.normal(0, 0.01, 250)])
    with pytest.warns(MTestWarning, match="Left out.*'x0'"):
        test = StepDown(statistic=statistic, n_resamples=99, random_state=0).fit(X)
    assert not test.decision_.rejected[0]


@ignoring_cautions
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("unit", [1, 1000, 100 / 3])
def test_residues_have_no_sign(unit, form):
    differences = unit * np.array([(0.1 + 0.2) - 0.3] * 20 + [1, -1, 2, -2, 3, -3])
    test = StepDown(statistic=Ranks(), random_state=0).fit(form(differences[:, None]))
    assert test.pvalues_[0] == 1


@ignoring_cautions
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("level", [0, 1000, 10**6])
def test_decimals_tie_as_whole_numbers_do(level, form, rng):
    before = 10 * level + rng.integers(0, 100, (40, 10))
    after, y = before + rng.integers(-5, 8, before.shape), np.arange(40) % 2
    for rest in [(), (y,)]:
        np.testing.assert_allclose(
            statistics(Ranks(), form(after / 10 - before / 10), *rest),
            statistics(Ranks(), after - before, *rest),
            atol=1e-12,
        )


@ignoring_cautions
@pytest.mark.parametrize("unit", [1e-9, 1e-12, 1.602e-19, 1e-30])
@pytest.mark.parametrize(
    ("statistic", "uses_y"),
    [("mean", 0), ("sharpe", 0), ("ranks", 0), ("auto", 1), ("ranks", 1), ("regression", 1)],
)
def test_tiny_units_change_nothing(statistic, uses_y, unit, rng):
    columns = rng.normal(size=60), rng.poisson(2, 60), rng.random(60) < 0.5, rng.lognormal(0, 4, 60)
    X, rest = np.column_stack(columns), [np.arange(60) % 2] * uses_y
    np.testing.assert_allclose(
        statistics(statistic, X * unit, *rest), statistics(statistic, X, *rest), atol=1e-9
    )


@ignoring_cautions
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_crowded_values_and_long_tails_keep_their_order(form, rng):
    y, steps = np.arange(400) % 2, rng.permutation(400)
    single = (1e-3 + 2e-10 * steps).astype(np.float32)
    X = np.column_stack([1 + 1e-11 * steps, 10.0 ** (-steps / 7), single])
    table = GeneralizedHolm(statistic=Ranks()).fit(form(X), y).summary()
    expected = stats.mannwhitneyu(X[y == 1], X[y == 0]).statistic / 200**2
    np.testing.assert_allclose(table.estimate, expected)
    other = rng.normal(size=400)
    table = GeneralizedHolm(statistic=Correlation("spearman")).fit(other[:, None], X[:, 0])
    assert table.summary().estimate.item() == pytest.approx(stats.spearmanr(other, steps)[0])
