"""Ratios adjusted for covariates, against a literal version and against tea-tasting."""

import pickle
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_results, ignoring_cautions, planned_draws, safeguards_of
from scipy import sparse
from sklearn import config_context
from sklearn.model_selection import GridSearchCV

from mtest import GeneralizedHolm, MTestWarning, Resamples, StepDown
from mtest.resampling import BlockBootstrap, Bootstrap, Permutation, _bootstrap
from mtest.statistics import Ratio

N = 600
RATIOS = {"basket": ("revenue", "orders"), "spend": ("revenue", None)}
OWN = {"basket": ("old revenue", "old orders"), "spend": "old revenue"}
MEAN = {"m": ("x", None)}


@pytest.fixture
def shop(rng):
    """X, the covariates, the user of each row, and two arms of users."""
    user = rng.permutation(np.append(np.arange(150), rng.integers(0, 150, N - 150)))
    orders = 1 + rng.poisson(rng.uniform(1, 3, 150)[user], (2, N))
    revenue = orders * (rng.normal(20, 3, 150)[user] + rng.normal(0, 2, (2, N)))
    X = pd.DataFrame({"revenue": revenue[0], "orders": orders[0]})
    before = pd.DataFrame({"old revenue": revenue[1], "old orders": orders[1]})
    return X, before, user, user % 2


def step_down(statistic, **options):
    return StepDown(statistic=statistic, **{"n_resamples": 19, "random_state": 0} | options)


def holm(X, y, ratios=MEAN, *, covariates, nan_policy="raise", design=(), **settings):
    test = GeneralizedHolm(statistic=Ratio(ratios, **settings), nan_policy=nan_policy)
    return test.fit(X, y, covariates=covariates, **dict(design))


def assert_same_statistics(one, other):
    np.testing.assert_allclose(one.statistics_, other.statistics_, rtol=1e-9)


def adjust(top, bottom, pairs, units, weights):
    """Return the adjusted numerator, for covariates that are each (numerator, denominator)."""

    def linear(p, q):
        return np.asarray(p - q * (weights * p).sum() / (weights * q).sum(), float)

    def totals(values):
        return pd.DataFrame(values).mul(weights, axis=0).groupby(units).sum().to_numpy()

    own, Z = linear(top, bottom), np.column_stack([linear(p, q) for p, q in pairs])
    inverse, sizes = np.linalg.pinv(totals(Z)), totals(np.asarray(bottom))[:, 0]
    taken = np.diag(totals(Z) @ inverse) @ sizes / sizes.sum() * len(sizes) / (len(sizes) - 1)
    return top - own + (own - Z @ inverse @ totals(own)[:, 0]) / (1 - taken)


def adjusted_shop(X, before, units, weights, shared=()):
    ones = np.ones(len(X))
    shared = [(own, ones) for own in shared]
    basket = [(before["old revenue"], before["old orders"]), *shared]
    spend = [(before["old revenue"], ones), *shared]
    return X.assign(
        basket=adjust(X.revenue, X.orders, basket, units, weights),
        spend=adjust(X.revenue, ones, spend, units, weights),
    )


BY_HAND = {"basket": ("basket", "orders"), "spend": ("spend", None)}


@ignoring_cautions
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("resampler", ["bootstrap", "permutation", "subsampling"])
def test_the_draws_are_those_of_columns_adjusted_by_hand(resampler, weighted, clustered, shop, rng):
    X, before, user, y = shop
    age, site = rng.normal(40, 9, N), np.array(list("abc"))[user % 3]
    weights = rng.uniform(0.5, 2, N) if weighted else np.ones(N)
    design = {"groups": user if clustered else None, "weights": weights if weighted else None}
    units, shared = user if clustered else np.arange(N), [age, site == "b", site == "c"]
    fast = step_down(Ratio(RATIOS, own_covariates=OWN), resampler=resampler)
    fast.fit(X, y, covariates=before.assign(age=age, site=site), **design)
    slow = step_down(Ratio(BY_HAND), resampler=resampler)
    slow.fit(adjusted_shop(X, before, units, weights, shared), y, **design)
    np.testing.assert_allclose(fast.null_statistics_, slow.null_statistics_, atol=1e-8)
    columns = ["estimate", "mean", "reference_mean"]
    np.testing.assert_allclose(fast.summary()[columns], slow.summary()[columns])
    t, estimate, error = slow.summary().loc["spend", ["statistic", "estimate", "se"]]
    count = len(np.unique(units))
    leak = 0 if resampler == "permutation" else estimate**2 * 4 / (count * (count - 5))
    assert fast.statistics_[1] == pytest.approx(t * error / np.sqrt(error**2 + leak))


@ignoring_cautions
def test_blocks_redraw_the_adjusted_columns(shop):
    X, before, _, y = shop
    fast = step_down(Ratio(RATIOS, own_covariates=OWN), resampler=BlockBootstrap(block_length=5))
    slow = step_down(Ratio(BY_HAND), resampler=BlockBootstrap(block_length=5))
    fast.fit(X, y, covariates=before)
    slow.fit(adjusted_shop(X, before, np.arange(N), np.ones(N)), y)
    np.testing.assert_allclose(fast.null_statistics_, slow.null_statistics_, atol=1e-8)


@ignoring_cautions
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("relative", [False, True])
def test_buckets_redraw_the_adjusted_columns_as_clusters(
    relative, weighted, shop, rng, monkeypatch
):
    X, before, _, y = shop
    deal, dealt = _bootstrap.deal, []
    monkeypatch.setattr(_bootstrap, "deal", lambda *given: dealt.append(deal(*given)) or dealt[-1])
    weights = rng.uniform(0.5, 2, N) if weighted else np.ones(N)
    statistic = Ratio(RATIOS, own_covariates=OWN, relative=relative)
    fast = step_down(statistic, resampler=Bootstrap(buckets=100))
    fast.fit(X, y, covariates=before, weights=weights if weighted else None)
    # The slopes are those of the rows, which they would not be with the buckets as groups.
    by_hand = adjusted_shop(X, before, np.arange(N), weights)
    slow = step_down(Ratio(BY_HAND, relative=relative))
    buckets = dealt[0][0].of_row
    order = np.argsort(buckets)  # clusters are numbered as they first appear
    slow.fit(by_hand.iloc[order], y[order], groups=buckets[order], weights=weights[order])
    np.testing.assert_allclose(fast.null_statistics_, slow.null_statistics_, atol=1e-8)


@ignoring_cautions
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("relative", [False, True])
def test_buckets_change_no_estimate_and_no_error(relative, clustered, rng):
    y, z = np.arange(3000) < 300, rng.normal(size=3000)
    rare = (z + rng.normal(size=3000) > 1) & ~y
    X = pd.DataFrame({"x": 100 + 7 * z + rng.normal(size=3000), "rare": rare})
    statistic = Ratio({"m": ("x", None), "thin": ("rare", None)}, relative=relative)
    design = {"covariates": z, "groups": np.arange(3000) // 2 if clustered else None}
    plain, bucketed = (
        step_down(statistic, resampler=Bootstrap(buckets=own)).fit(X, y, **design)
        for own in (None, 100)
    )
    columns = ["estimate", "se", "statistic", "mean", "reference_mean"]
    pd.testing.assert_frame_equal(bucketed.summary()[columns], plain.summary()[columns])
    assert (bucketed.null_statistics_ != plain.null_statistics_).all()


@ignoring_cautions
@pytest.mark.parametrize("contrasts", ["pairwise", "rest"])
def test_each_subgroup_has_its_own_slope_and_centre(contrasts, shop):
    X, before, user, _ = shop
    y, by = user % 3, (before["old orders"] > 2).to_numpy()
    settings = {"own_covariates": OWN, "contrasts": contrasts, "relative": True}
    whole = holm(X, y, RATIOS, covariates=before, design={"by": by}, **settings).summary()
    for level in (False, True):
        rows = by == level
        part = holm(X[rows], y[rows], RATIOS, covariates=before[rows], **settings).summary()
        columns = ["estimate", "se", "statistic"]
        np.testing.assert_allclose(whole.xs(level, level="subgroup")[columns], part[columns])


@ignoring_cautions
def test_missing_outcomes_and_weights_of_zero_leave_their_rows_out(shop):
    X, before, user, y = shop
    kept, options = user % 5 > 0, {"own_covariates": OWN, "relative": True}
    part = holm(X[kept], y[kept], RATIOS, covariates=before[kept], **options)
    gaps = X.assign(orders=X.orders.where(kept))
    omitted = holm(gaps, y, RATIOS, covariates=before, nan_policy="omit", **options)
    weights = {"weights": pd.DataFrame({"revenue": kept * 1.0, "orders": 1.0})}
    weighted = holm(X, y, RATIOS, covariates=before, design=weights, **options)
    whole = holm(X, y, RATIOS, covariates=before, **options)
    np.testing.assert_allclose(omitted.statistics_, [part.statistics_[0], whole.statistics_[1]])
    np.testing.assert_allclose(weighted.statistics_, part.statistics_)


def tea_data():
    rows = np.arange(2000)
    habit, y = 1 + rows * 7 % 5, rows * rows // 7 % 2
    before = pd.DataFrame({"old orders": habit + rows % 2})
    before["old revenue"] = before["old orders"] * (20 + 6 * np.sin(rows) + 2 * np.cos(rows**2))
    X = pd.DataFrame({"orders": habit + rows // 3 % 2})
    X["revenue"] = X["orders"] * (20 + 6 * np.sin(rows) + 3 * np.sin(rows**2) + y / 2)
    return X, before, y


#: For the basket and the spend: control, effect_size, rel_effect_size and statistic, as
#: tea-tasting 1.14.0 gives them in the test below.
TEA_TASTING = [
    [19.9903241481, 0.524484619785, 0.0262369242189, 4.33734230773],
    [72.5101215028, -3.22927267251, -0.0445354745736, -4.97433772653],
]


def test_the_stored_figures_are_those_of_tea_tasting():
    tea = pytest.importorskip("tea_tasting")
    X, before, y = tea_data()
    experiment = tea.Experiment(
        basket=tea.RatioOfMeans("revenue", "orders", "old revenue", "old orders"),
        spend=tea.Mean("revenue", "old revenue"),
    )
    results = experiment.analyze(X.join(before).assign(variant=y)).values()
    found = [[own.control, own.effect_size, own.rel_effect_size, own.statistic] for own in results]
    np.testing.assert_allclose(found, TEA_TASTING, rtol=1e-9)


@ignoring_cautions
def test_it_agrees_with_tea_tasting():
    X, before, y = tea_data()
    plain, lifts = (
        holm(X, y, RATIOS, covariates=before, own_covariates=OWN, relative=own).summary()
        for own in (False, True)
    )
    found = [plain["reference_mean"], plain["estimate"], lifts["estimate"], plain["statistic"]]
    np.testing.assert_allclose(np.transpose(found), TEA_TASTING, rtol=5e-3)
    # For a mean they differ only by the share of the effect that the covariate takes up.
    _, effect, _, statistic = TEA_TASTING[1]
    statistic /= np.sqrt(1 + statistic**2 / (2000 * 1998))
    np.testing.assert_allclose(plain.loc["spend", "statistic"], statistic, rtol=1e-9)
    np.testing.assert_allclose(plain.loc["spend", "estimate"], effect * 1999 / 1998, rtol=1e-9)


@ignoring_cautions
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("relative", [False, True])
def test_the_error_allows_for_the_random_centre(relative, clustered, rng):
    """The jackknife refits everything. With a fixed centre the error is a fifth too small."""
    units, count = np.arange(1000) // (1 + clustered), 1000 // (1 + clustered)
    z, y, ones = rng.normal(20, 5, count)[units], units % 2, np.ones(1000)
    X = pd.DataFrame({"x": z + 60 * y + rng.normal(0, 1, 1000), "d": 1.0 + 2 * y})

    def estimate(rows):
        x, d, centred = X.x.to_numpy()[rows], X.d.to_numpy()[rows], z[rows] - z[rows].mean()
        top = x - centred * (centred @ (x - d * x.sum() / d.sum())) / (centred @ centred)
        base, other = (top[y[rows] == own].sum() / d[y[rows] == own].sum() for own in (0, 1))
        return other / base - 1 if relative else other - base

    jackknife = np.std([estimate(units != own) for own in range(count)]) * np.sqrt(count - 1)
    design = {"groups": units} if clustered else {}
    found = holm(X, y, {"r": ("x", "d")}, covariates=z, relative=relative, design=design)
    by_hand = X.assign(x=adjust(X.x, X.d, [(z, ones)], units, ones))
    fixed = holm(by_hand, y, {"r": ("x", "d")}, covariates=None, relative=relative, design=design)
    assert found.summary()["se"].item() == pytest.approx(jackknife, rel=0.05)
    assert fixed.summary()["se"].item() < 0.8 * jackknife


@ignoring_cautions
def test_draws_that_are_not_studentized_have_the_whole_spread(rng):
    z, y = rng.normal(20, 5, N), np.arange(N) % 2
    X = pd.DataFrame({"x": z + 40 * y + rng.normal(0, 1, N), "d": 1.0 + 2 * y})
    test = step_down(Ratio({"r": ("x", "d")}), studentize=False, n_resamples=999)
    error = test.fit(X, y, covariates=z).summary()["se"].item()
    assert test.null_statistics_.std() / N**0.5 == pytest.approx(error, rel=0.1)


@ignoring_cautions
@pytest.mark.parametrize("relative", [False, True])
def test_a_permutation_scores_each_arrangement_as_a_new_fit_would(relative, rng):
    z, d = rng.normal(size=7), rng.uniform(1, 3, 7)
    X, statistic = (
        pd.DataFrame({"x": 9 + z + d, "d": d}),
        Ratio({"r": ("x", "d")}, relative=relative),
    )

    def fit(treated):
        test = step_down(statistic, resampler="permutation", n_resamples=39)
        return test.fit(X, np.isin(range(7), treated), covariates=z)

    refitted = [fit(own).statistics_[0] for own in combinations(range(7), 3)]
    np.testing.assert_allclose(np.sort(fit([0, 1, 2]).null_statistics_[:, 0]), np.sort(refitted))


@ignoring_cautions
@pytest.mark.parametrize("stratified", [False, True])
def test_over_all_assignments_the_estimate_is_unbiased(stratified, rng):
    z, strata = rng.normal(size=8), np.arange(8) // 4
    base, design = z + rng.normal(size=8), {"strata": strata} if stratified else {}
    arms = [np.isin(range(8), own) for own in combinations(range(8), 4)]
    estimates = [
        step_down(Ratio(MEAN))
        .fit(pd.DataFrame({"x": base + 5 * y}), y, covariates=z + strata, **design)
        .summary()["estimate"]
        .item()
        for y in arms
        if not stratified or y[:4].sum() == 2
    ]
    assert np.mean(estimates) == pytest.approx(5)


@ignoring_cautions
def test_the_slope_is_the_one_between_clusters_unless_y_changes_within_them(rng):
    groups = np.arange(2000) // 20
    level, within = rng.normal(size=100)[groups], rng.normal(size=2000)
    within -= pd.Series(within).groupby(groups).transform("mean").to_numpy()
    X, design = pd.DataFrame({"x": level - 2 * within + rng.normal(size=2000)}), {"groups": groups}
    for y, share in ((groups % 2, 0.3), (np.arange(2000) % 2, 0.9)):
        adjusted, raw = (
            holm(X, y, covariates=own, design=design).summary()["se"].item()
            for own in (level + within, None)
        )
        assert adjusted < share * raw


def test_a_margin_and_the_interval_of_a_lift_agree(shop):
    X, before, _, y = shop
    X = X.assign(revenue=X.revenue * (1 + y / 2))

    def fit(null):
        statistic = Ratio({"spend": ("revenue", None)}, relative=True, null=null)
        return step_down(statistic, n_resamples=199).fit(X, y, covariates=before)

    lower, upper = fit(0.0).confidence_intervals().iloc[0][["lower", "upper"]]
    assert lower < 0.5 < upper
    nulls = lower - 0.02, lower + 0.02, upper - 0.02, upper + 0.02
    assert [fit(own).decision_.n_rejected for own in nulls] == [1, 0, 0, 1]


@ignoring_cautions
def test_a_lift_of_amounts_stays_on_the_log_scale(rng):
    z = rng.poisson(1, N)
    X, y = pd.DataFrame({"x": rng.poisson(z)}), np.arange(N) % 2
    test = step_down(Ratio(MEAN, relative=True, null=-1.0))
    with pytest.warns(MTestWarning, match="never negative"):
        test.fit(X, y, covariates=z)


def test_a_profit_is_not_taken_for_an_amount_when_no_adjusted_row_is_negative(rng):
    z, y = rng.normal(size=N), np.arange(N) % 2
    X = pd.DataFrame({"x": 1 + z + y + rng.normal(0, 0.1, N)})
    step_down(Ratio(MEAN, relative=True, null=-1.0)).fit(X, y, covariates=z)  # with no warning


@ignoring_cautions
@pytest.mark.parametrize("kind", ["rare events", "rare changes"])
def test_a_small_arm_that_lacks_the_events_is_no_evidence(kind, rng):
    y, z = np.arange(2000) < 100, 1.0 * (rng.random(2000) < (0.02 if "events" in kind else 0.5))
    lapses = (rng.random(2000) < (0.5 if "events" in kind else 0.03)) & ~y
    z[y] *= "events" not in kind
    test = step_down(Ratio(MEAN), n_resamples=99).fit(
        pd.DataFrame({"x": z * ~lapses}), y, covariates=z
    )
    adjusted = adjust(
        z * ~lapses, np.ones(2000), [(z, np.ones(2000))], np.arange(2000), np.ones(2000)
    )
    assert test.summary()["estimate"].item() == pytest.approx(
        adjusted[y].mean() - adjusted[~y].mean()
    )
    assert test.decision_.pvalues[0] > 0.05


def skewed_amounts(rng, n=2000):
    """Return amounts that are 35% higher in a tenth of the rows, the arms, and earlier amounts."""
    before, news = rng.standard_normal((2, n))
    y = np.arange(n) % 10 == 0
    after = np.exp(1.5 * (0.95 * before + 0.31 * news)) * (1 + 0.35 * y)
    return pd.DataFrame({"x": after}), y, np.exp(1.5 * before)


@ignoring_cautions
def test_a_skewed_amount_is_adjusted_and_its_resamples_are_steadied(rng):
    X, y, z = skewed_amounts(rng)
    test, ones = step_down(Ratio(MEAN)), np.ones(len(y))
    counts = planned_draws(test, X, y, covariates=z).counts
    assert "few large changes" in safeguards_of(test.decision_)
    adjusted = np.asarray(adjust(X.x, ones, [(z, ones)], np.arange(len(y)), ones))

    def difference(counts):
        arms = [adjusted[arm].repeat(counts[arm].astype(int)) for arm in (y, ~y)]
        return arms[0].mean() - arms[1].mean(), sum(arm.var(ddof=1) / len(arm) for arm in arms)

    estimate, variance = difference(ones)
    assert test.summary()["estimate"].item() == pytest.approx(estimate)
    drawn, own = np.transpose([difference(row) for row in counts])
    expected = (drawn - estimate) / np.sqrt(0.75 * own + 0.25 * variance)
    np.testing.assert_allclose(test.null_statistics_[:, 0], expected, rtol=1e-3)


@ignoring_cautions
def test_the_steadying_fades_in_as_one_row_grows(rng):
    y, z = np.arange(200) % 2, rng.normal(size=200)
    x = (z + rng.normal(size=200))[:, None] + np.outer(np.arange(200) == 0, np.arange(1, 60, 0.25))
    ratios = {str(column): (column, None) for column in range(x.shape[1])}
    test = step_down(Ratio(ratios)).fit(x, y, covariates=z)
    assert 20 < len(test.decision_.safeguards) < x.shape[1] - 20
    assert abs(np.diff(test.statistics_)).max() < 0.05
    assert abs(np.diff(test.null_statistics_)).max() < 0.1


@ignoring_cautions
@pytest.mark.parametrize("n", [2000, 40_000])
def test_only_the_skewed_outcome_of_the_small_subgroup_is_steadied(n, rng):
    X, y, z = skewed_amounts(rng, n)
    X, by = X.assign(plain=rng.normal(size=n)), np.arange(n) < 1000
    X.loc[~by, "x"] = rng.normal(size=n - 1000)
    statistic = Ratio({"plain": ("plain", None)} | MEAN)
    test = step_down(statistic, resampler=Bootstrap(buckets=100)).fit(X, y, covariates=z, by=by)
    table = test.decision_.safeguards.set_index("safeguard")
    assert table.loc[["few large changes"], "hypothesis"].tolist() == [("m", True)]


@ignoring_cautions
def test_the_decision_says_which_outcomes_were_adjusted(rng):
    z, y = rng.normal(size=(40, 12)), np.arange(40) % 2
    X = pd.DataFrame({"x": rng.normal(size=40), "copy": z[:, 0]})

    def words(covariates):
        test = holm(X, y, MEAN | {"copy": ("copy", None)}, covariates=covariates)
        return " ".join(repr(test.decision_).split())

    assert "0, not adjusted for" in words(z)
    assert "(except 'copy')" in words(z[:, :1])
    assert "0, adjusted for" in words(z[:, 1:2]) and "except" not in words(z[:, 1:2])


@ignoring_cautions
def test_an_adjusted_outcome_keeps_the_rule_for_thin_columns(rng):
    y, z = np.arange(400) < 20, rng.normal(size=400)
    X = pd.DataFrame({"x": (z + rng.normal(size=400) > 1) & ~y})  # the small arm has no event
    adjusted, raw = (step_down(Ratio(MEAN)).fit(X, y, covariates=own) for own in (z, None))
    assert "few events" in safeguards_of(adjusted.decision_)
    assert adjusted.statistics_ != raw.statistics_
    by_hand = X.assign(
        x=adjust(X.x, np.ones(400), [(z, np.ones(400))], np.arange(400), np.ones(400))
    )
    unguarded = step_down(Ratio(MEAN)).fit(by_hand, y)
    assert abs(adjusted.statistics_) < 0.8 * abs(unguarded.statistics_)


@ignoring_cautions
def test_rows_without_a_covariate_are_kept_as_a_group_of_their_own(shop):
    X, before, user, y = shop
    new = pd.Series(user % 5 == 0)
    options = {"ratios": RATIOS, "own_covariates": OWN}
    with pytest.raises(ValueError, match=r"missing.*nan_policy='omit'.*Ratio"):
        holm(X, y, covariates=before.mask(new), **options)
    found = holm(X, y, covariates=before.mask(new), nan_policy="omit", **options)
    filled = before.mask(new, 0).assign(new=new)
    assert_same_statistics(found, holm(X, y, covariates=filled, **options))
    assert found.summary()["n"].tolist() == [N, N]
    assert f"{new.sum()} rows have a missing covariate" in " ".join(str(found.decision_).split())


def test_units_offsets_and_redundant_covariates_change_nothing(shop):
    X, before, _, y = shop
    z = before["old revenue"]
    plain = holm(X, y, RATIOS, covariates=z)
    for own in (z * 1e200, 1e7 - z, pd.DataFrame({"a": z, "b": 3 * z + 1})):
        assert_same_statistics(holm(X, y, RATIOS, covariates=own), plain)
    assert_same_statistics(holm(X * 1e-150, y, RATIOS, covariates=z), plain)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (lambda X, rng: np.full(N, 0.1), "adjust nothing"),
        (lambda X, rng: np.full(N, np.nan), "adjust nothing"),
        (lambda X, rng: 2 * X.revenue, "give their values exactly"),
        (lambda X, rng: rng.normal(size=(N, 121)), "5 rows for each coefficient"),
    ],
)
def test_useless_covariates_warn_and_leave_the_outcome_as_it_is(covariates, message, shop, rng):
    X, _, _, y = shop
    spend = {"spend": ("revenue", None)}
    with pytest.warns(MTestWarning, match=message):
        found = holm(X, y, spend, covariates=covariates(X, rng), nan_policy="omit")
    assert_same_results(found, holm(X, y, spend, covariates=None))


@pytest.mark.parametrize("design", ["rows", "clusters", "crossed"])
def test_a_covariate_that_the_treatment_moves_warns(design, shop):
    X, before, user, y = shop
    y = np.arange(N) % 2 if design == "crossed" else y
    moved, groups = before["old revenue"] + 40 * y, {} if design == "rows" else {"groups": user}
    holm(X, y, RATIOS, covariates=before["old revenue"], design=groups)
    with pytest.warns(MTestWarning, match="'spend' differ between the classes"):
        holm(X, y, RATIOS, covariates=moved, design=groups)


def test_clusters_that_the_treatment_enlarges_warn(rng):
    groups = np.repeat(np.arange(200), 2 + np.arange(200) % 2)
    z = rng.normal(size=200)[groups]
    X = pd.DataFrame({"x": z + rng.normal(size=len(z))})
    with pytest.warns(MTestWarning, match="one row for each cluster"):
        holm(X, groups % 2, covariates=z, design={"groups": groups})


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"basket": "nothing"}, "own_covariates names 'nothing', but the columns"),
        ({"nothing": "old orders"}, "own_covariates names 'nothing', but the outcomes"),
        ({"basket": ("old revenue", "old orders", "site")}, "several covariates in a list"),
        ({"basket": ("old revenue", "site")}, "both must be numbers"),
        ({"basket": "id"}, "of which 'id' has 299"),
        (["old orders"], "must map outcomes"),
    ],
)
def test_bad_own_covariates_are_refused(own, message, shop):
    X, before, user, y = shop
    before["site"] = pd.Categorical(user % 3)
    if own == {"basket": "id"}:
        before["id"] = pd.Categorical(np.arange(N) // 2)
    with pytest.raises(ValueError, match=message):
        holm(X, y, RATIOS, covariates=before, own_covariates=own)


def test_what_cannot_be_adjusted_is_refused(shop):
    X, before, _, y = shop
    with pytest.raises(ValueError, match="with no y"):
        holm(X, None, RATIOS, covariates=before)
    with pytest.raises(ValueError, match="and no covariates"):
        holm(X, y, RATIOS, covariates=None, own_covariates=OWN)
    with pytest.raises(ValueError, match="use the bootstrap"):
        step_down(Ratio(RATIOS), resampler="wild").fit(X, y, covariates=before)
    with pytest.raises(ValueError, match="cannot honour a null value"):
        step_down(Ratio(RATIOS, null=1), resampler=Permutation()).fit(X, y, covariates=before)


def test_sparse_columns_and_positions_give_the_same_and_nothing_is_modified(shop):
    X, before, _, y = shop
    values, earlier = X.to_numpy(), before.to_numpy()
    values.flags.writeable = earlier.flags.writeable = False
    named = step_down(Ratio(RATIOS, own_covariates=OWN)).fit(X, y, covariates=before)
    ratios = Ratio({"a": (0, 1), "b": (0, None)}, own_covariates={"a": [(0, 1)], "b": (0, None)})
    for own in (values, sparse.csr_array(values)):
        assert_same_results(step_down(ratios).fit(own, y, covariates=earlier), named)


def test_files_pickles_and_the_memory_keep_the_adjustment(shop, tmp_path):
    X, before, _, y = shop
    test = step_down(Ratio(RATIOS, own_covariates=OWN), memory=str(tmp_path), balance=True)
    test.fit(X, y, covariates=before).resamples_.save(tmp_path / "fit.npz")
    loaded = StepDown(balance=True).fit(Resamples.load(tmp_path / "fit.npz"))
    for own in (loaded, pickle.loads(pickle.dumps(test))):
        pd.testing.assert_frame_equal(own.summary(), test.summary())
        assert "adjusted for its own covariates" in " ".join(str(own.decision_).split())
    assert (test.fit(X, y, covariates=before**2).statistics_ != loaded.statistics_).all()


def test_a_ratio_pickled_before_it_had_own_covariates_still_fits(shop):
    X, _, _, y = shop
    old = Ratio(RATIOS)
    del old.own_covariates
    old = pickle.loads(pickle.dumps(old))
    assert_same_results(step_down(old).fit(X, y), step_down(Ratio(RATIOS)).fit(X, y))


@pytest.mark.parametrize("procedure", [partial(StepDown, random_state=0), GeneralizedHolm])
def test_a_plan_needs_fewer_rows_by_the_fall_in_variance(procedure, shop):
    X, before, _, y = shop
    adjusted = procedure(statistic=Ratio(RATIOS, own_covariates=OWN)).fit(X, y, covariates=before)
    raw = procedure(statistic=Ratio(RATIOS)).fit(X, y)
    sizes = [own.sample_size({"basket": 0.3}) for own in (adjusted, raw)]
    errors = [own.summary().loc["basket", "se"] for own in (adjusted, raw)]
    assert errors[0] < 0.9 * errors[1]
    assert sizes[0] / sizes[1] == pytest.approx((errors[0] / errors[1]) ** 2, rel=0.1)


def test_a_search_scores_adjusted_estimates(shop):
    X, before, _, y = shop
    X = X.assign(revenue=X.revenue * (1 + y / 4))
    test = step_down(Ratio(RATIOS, own_covariates=OWN), n_resamples=99)
    table = test.fit(X, y, covariates=before).summary()
    assert table["rejected"].all()
    gain = ((table["estimate"] / table["se"]) ** 2).sum() / N
    assert test.score(X, y, covariates=before) == pytest.approx(gain)
    with pytest.warns(MTestWarning, match="fit was given 'covariates' and score was not"):
        assert test.score(X, y) > 0
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(test, {"alpha": [0.05, 0.1]}, cv=2).fit(X, y, covariates=before)
    assert search.best_score_ > 0
