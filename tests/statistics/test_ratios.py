"""Ratios of totals and Sharpe ratios against the delta method, written out."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.resampling import BlockBootstrap
from mtest.statistics import FunctionStatistic, MeanDifference, Ratio

N = 400
RATIOS = {"basket": ("revenue", "orders"), "spend": ("revenue", None)}


@pytest.fixture
def shop(rng):
    orders, user = rng.poisson(2, N), np.arange(N) % 100
    X = pd.DataFrame({"orders": orders, "revenue": orders * rng.gamma(5, 1 + user % 2), "views": 9})
    return X, user


def step_down(statistic, **options):
    return StepDown(statistic=statistic, **{"n_resamples": 19, "random_state": 0} | options)


def spread(scores, groups):
    totals = pd.Series(scores).groupby(np.arange(len(scores)) if groups is None else groups).sum()
    return np.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1))


def by_hand(reference):
    return FunctionStatistic(
        lambda *data, groups=None: [reference(*data, groups=groups)[0]],
        se=lambda *data, groups=None: [reference(*data, groups=groups)[1]],
    )


def assert_same_first_column(fast, slow):
    np.testing.assert_allclose(fast.null_statistics_[:, :1], slow.null_statistics_, atol=1e-9)
    np.testing.assert_allclose(*(own.summary()[["estimate", "se"]].iloc[0] for own in (fast, slow)))


@ignoring_cautions
@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("resampler", ["bootstrap", "permutation", "subsampling"])
def test_ratios_equal_the_delta_method(resampler, clustered, relative, shop):
    def reference(X, y, groups, relative=False):
        found = []
        for rows in (y == 0, y == 1):
            top, bottom = X.revenue[rows].to_numpy(), X.orders[rows].to_numpy()
            scores = (top - bottom * top.sum() / bottom.sum()) / bottom.sum()
            found += [
                top.sum() / bottom.sum(),
                spread(scores, None if groups is None else groups[rows]),
            ]
        a, error_a, b, error_b = found
        return (
            (b / a - 1, np.hypot(error_b, b / a * error_a) / a)
            if relative
            else (b - a, np.hypot(error_a, error_b))
        )

    X, user = shop
    y, groups = user % 2, user if clustered else None
    fast, slow = (
        step_down(own, resampler=resampler).fit(X, y, groups=groups)
        for own in (Ratio(RATIOS, relative=relative), by_hand(reference))
    )
    # A lift has its own estimate and error, and the test of the difference.
    np.testing.assert_allclose(fast.null_statistics_[:, :1], slow.null_statistics_, atol=1e-9)
    np.testing.assert_allclose(fast.statistics_[:1], slow.statistics_)
    found = fast.summary()[["estimate", "se"]].iloc[0]
    np.testing.assert_allclose(found, reference(X, y, groups, relative))


def test_a_plain_mean_beside_a_ratio_is_the_mean_difference(shop):
    X, user = shop
    design = {"y": np.arange(N) % 3, "groups": user, "by": user < 50, "weights": 1 + user % 3}
    ratios = step_down(Ratio(RATIOS, control=0)).fit(X, **design)
    means = step_down(MeanDifference(control=0)).fit(X[["revenue"]], **design)
    np.testing.assert_allclose(ratios.null_statistics_[:, 4:], means.null_statistics_, atol=1e-9)
    assert ratios.decision_.names[4] == ("spend", "1 - 0", False)


def test_a_ratio_selects_its_columns_and_scores(shop):
    X, user = shop
    test = step_down(Ratio({"basket": RATIOS["basket"]}), n_resamples=99).fit(X, user % 2)
    assert test.get_feature_names_out().tolist() == ["orders", "revenue"]
    assert np.isnan(test.pvalues_[2])
    assert test.score(X, user % 2) > 0
    by_position = step_down(Ratio({"basket": (1, 0)}), n_resamples=99).fit(X.to_numpy(), user % 2)
    assert by_position.statistics_ == pytest.approx(test.statistics_)


def test_a_row_that_lacks_one_part_leaves_the_ratio(shop):
    X, user = shop
    test = GeneralizedHolm(statistic=Ratio(RATIOS), nan_policy="omit")
    table = test.fit(X.assign(orders=X.orders.where(user > 9)), user % 2).summary()
    assert table.n.tolist() == [360, 400]
    assert table.statistic.iloc[0] == pytest.approx(
        test.fit(X[user > 9], user[user > 9] % 2).statistics_[0]
    )


def test_a_class_without_clicks_is_not_known_exactly(rng):
    X = pd.DataFrame({"clicks": np.arange(500) < 14, "views": rng.integers(1, 4, 500)}).sample(
        frac=1, random_state=0
    )
    decision = (
        step_down(Ratio({"rate": ("clicks", "views")}), n_resamples=999)
        .fit(X, X.index >= 450)
        .decision_
    )
    assert decision.thin[0]
    assert decision.pvalues[0] > 0.15


@pytest.mark.parametrize(
    ("ratios", "change", "message"),
    [
        ({"a": ("revenue", "order")}, {}, "'a' names 'order'.*'orders'"),
        ({"a": "revenue"}, {}, r"\(numerator, denominator\)"),
        (RATIOS, {"orders": np.arange(N) % 2}, "'basket' must have a total above 0.* 0 in class 0"),
        (RATIOS, {"orders": -1}, "'basket' must have a total above 0.* -200"),
    ],
)
def test_bad_ratios(ratios, change, message, shop):
    with pytest.raises(ValueError, match=message):
        step_down(Ratio(ratios)).fit(shop[0].assign(**change), np.arange(N) % 2)


@pytest.mark.parametrize("benchmark", [False, True])
@pytest.mark.parametrize("resampler", ["bootstrap", BlockBootstrap("stationary", 6)])
def test_sharpe_ratios_equal_the_delta_method(resampler, benchmark, rng):
    def reference(X, y=None, groups=None):
        ratio, scores = 0, 0
        for sign, x in [(1, X[:, 0])] + [(-1, y)] * benchmark:
            z, own = (x - x.mean()) / x.std(), x.mean() / x.std()
            ratio, scores = ratio + sign * own, scores + sign * (z - own * (z**2 - 1) / 2) / N
        return np.array([ratio, spread(scores, groups)]) * np.sqrt(1 - 1 / N)

    market = 0.01 + 0.04 * rng.standard_t(8, N)
    X, y = market[:, None] + rng.normal(0.005, 0.02, (N, 2)), market if benchmark else None
    fast, slow = (
        step_down(own, resampler=resampler).fit(X, y) for own in ("sharpe", by_hand(reference))
    )
    assert_same_first_column(fast, slow)
    expected = X.mean(axis=0) / X.std(axis=0, ddof=1) - benchmark * market.mean() / market.std(
        ddof=1
    )
    np.testing.assert_allclose(fast.summary().estimate, expected)


@pytest.mark.parametrize(
    ("resampler", "y", "message"),
    [
        ("permutation", np.arange(N), "benchmark"),
        ("wild", None, "no residuals"),
        ("auto", np.ones(N), "vary"),
    ],
)
def test_what_a_sharpe_ratio_refuses(resampler, y, message, rng):
    with pytest.raises(ValueError, match=message):
        step_down("sharpe", resampler=resampler).fit(rng.normal(size=(N, 2)), y)


def test_a_class_with_nothing_to_divide_is_left_out_and_the_others_are_compared(rng):
    slices = np.arange(900) % 3
    actual = (rng.random(900) < 0.3) & (slices > 0)
    X = pd.DataFrame({"hit": actual & (rng.random(900) < 0.7), "actual": actual}, dtype=float)
    given, test = X.copy(), step_down(Ratio({"recall": ("hit", "actual")}, control=2))
    with pytest.warns(MTestWarning, match=r"Left out of the family.*'0 - 2'"):
        with_empty = test.fit(X, slices).statistics_
    without = test.fit(X[slices > 0], slices[slices > 0]).statistics_
    np.testing.assert_allclose(with_empty, [np.nan, *without])
    assert X.equals(given)
