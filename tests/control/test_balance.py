"""balance=True: wild resamples no longer set the critical value for all."""

import pickle
from itertools import combinations

import dask.array as da
import literal
import numpy as np
import pytest
from helpers import ignoring_cautions, rejected
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.model_selection import GridSearchCV, StratifiedKFold

from mtest import Augmentation, EmpiricalBayes, Resamples, SingleStep, StepDown
from mtest.plotting import plot_intervals, plot_volcano
from mtest.statistics import Ranks

pytestmark = ignoring_cautions


def subgroups(seed=0, s=20):
    """Return a subgroup of 200 rows with five effects, and one of 10 with none."""
    by, y = np.repeat(["large", "small"], [200, 10]), np.arange(210) % 2
    X = np.random.default_rng(seed).normal(size=(210, s))
    X[:200, :5] += 0.75 * y[:200, None]
    return {"X": X, "y": y, "by": by}


def markers():
    y, rng = np.repeat(np.arange(4), [100, 100, 100, 3]), np.random.default_rng(0)
    return rng.poisson(np.geomspace(0.3, 0.01, 60) + 0.5 * np.outer(y == 0, np.arange(60) < 20)), y


def balanced(procedure=StepDown, **options):
    return procedure(**{"balance": True, "n_resamples": 499, "random_state": 0} | options)


def scores_and_draws(decision):
    evidence = decision._solution.evidence
    return evidence.by_column(evidence.scores), np.asarray(evidence.matrix.values)


def root_deviance(z, g):
    u = z * g
    return z if u <= 0 else np.sign(z) * np.sqrt(2 * ((1 + u) * np.log1p(u) - u)) / abs(g)


@pytest.mark.parametrize("resampler", ["bootstrap", "permutation"])
def test_a_small_subgroup_no_longer_hides_the_effects_in_a_large_one(resampler):
    test = balanced(resampler=resampler, balance=False).fit(**subgroups())
    plain = test.decision_
    assert plain.n_rejected < 5
    decision = test.set_params(balance=True).decision_
    assert decision.rejected_names == [(f"x{own}", "large") for own in range(5)]
    assert "balanced between" in repr(decision)


def test_a_tiny_cluster_no_longer_hides_the_markers():
    test = balanced(statistic=Ranks(contrasts="rest"), alternative="greater").fit(*markers())
    assert test.decision_.n_rejected >= 19
    assert "finite samples" in repr(test.decision_)
    assert test.set_params(balance=False).decision_.n_rejected < 10


@pytest.mark.parametrize("side", ["greater", "less", "two-sided"])
@pytest.mark.parametrize("algorithm", ["operative", "generic", "streamlined"])
def test_columns_follow_the_literal_formula(side, algorithm, rng):
    y = np.arange(60) < 6
    X = rng.poisson(0.4, (60, 9)) + rng.random((60, 9)) / 100 + np.outer(y, np.arange(9) - 4) / 2
    test = balanced(resampler="permutation", alternative=side, n_resamples=99).fit(X, y)
    values = np.vstack([test.statistics_, test.null_statistics_])
    values = np.vectorize(root_deviance)(values, stats.skew(values))
    values = {"greater": values, "less": -values, "two-sided": abs(values)}[side]
    for k, gamma in [(1, 0), (2, 0), (1, 0.4)]:
        expected, critical = literal.fdp(values[0], values[1:], k, gamma, 0.1, algorithm)
        decision = test.decide(k=k, gamma=gamma, alpha=0.1, algorithm=algorithm)
        assert rejected(decision) == expected
        assert gamma or decision.critical_value == pytest.approx(critical[-1], rel=1e-4)


def test_an_f_statistic_is_evened_as_its_normal_score(rng):
    X, y = rng.poisson(0.2, (60, 5)), np.repeat(np.arange(3), [4, 28, 28])
    test = balanced(statistic="ranks").fit(X, y)
    values = (np.cbrt(np.vstack([test.statistics_, test.null_statistics_])) - 8 / 9) * 3
    expected = np.vectorize(root_deviance)(values, stats.skew(values))
    np.testing.assert_allclose(np.vstack(scores_and_draws(test.decision_)), expected, rtol=1e-4)


def test_a_pool_gets_the_normal_scores_of_its_own_draws():
    test = balanced(n_resamples=1999).fit(**subgroups())
    draws = scores_and_draws(test.decision_)[1]
    for subgroup in (0, 1):
        raw = abs(test.null_statistics_[:, subgroup::2]).ravel()
        expected = -special.ndtri((1 - (stats.rankdata(raw) - 0.5) / raw.size) / 2)
        within = expected < 3.3
        np.testing.assert_allclose(
            draws[:, subgroup::2].ravel()[within], expected[within], atol=0.05
        )
        order = np.argsort(raw)
        assert (np.diff(draws[:, subgroup::2].ravel()[order]) >= 0).all()


def test_values_beyond_all_draws_keep_their_order():
    data = subgroups()
    data["X"][:200, :5] += np.outer(data["y"][:200], [3, 30, 1e3, 1e5, 1e7])
    scores = scores_and_draws(balanced().fit(**data).decision_)[0]
    assert (np.diff(scores[:10:2]) > 0).all()


@pytest.mark.parametrize("statistic", ["auto", "ranks"])
def test_it_is_exact_over_every_arrangement(statistic, rng):
    X = rng.poisson(0.5, (10, 12)) * rng.lognormal(size=(10, 12))
    X[[0, 5]] += 1
    by, pvalues = np.arange(10) < 5, []
    pairs = list(combinations(range(5), 2))
    for first in pairs:
        for second in pairs:
            y = np.isin(np.arange(10), [*first, *np.add(second, 5)])
            decision = (
                balanced(statistic=statistic, resampler="permutation").fit(X, y, by=by).decision_
            )
            pvalues.append(np.nanmin(decision.adjusted_pvalues))
    assert decision.n_resamples == 100
    # Each arrangement's p-value is the share of arrangements whose p-value is as small.
    np.testing.assert_allclose(stats.rankdata(pvalues, method="max") / 100, pvalues)


@pytest.mark.parametrize("side", ["greater", "less", "two-sided"])
@pytest.mark.parametrize("k", [1, 3])
def test_intervals_agree_with_the_single_step(side, k):
    test = balanced(SingleStep, alternative=side, k=k, alpha=0.4).fit(**subgroups())
    table = test.summary()
    assert table["rejected"].equals((table["lower"] > 0) | (table["upper"] < 0))
    plain = test.set_params(balance=False).confidence_intervals()
    end = "upper" if side == "less" else "lower"
    narrower = abs(table[end] - table["estimate"]) < abs(plain[end] - plain["estimate"])
    assert narrower.tolist() == [True, False] * 20


def test_the_bootstrap_of_plain_columns_is_left_alone(rng):
    X = rng.exponential(size=(40, 12)) - 0.6
    test = balanced().fit(X)
    assert "changed nothing" in repr(test.decision_)
    expected = balanced(balance=False).fit(X).decision_.adjusted_pvalues
    np.testing.assert_array_equal(test.decision_.adjusted_pvalues, expected)


def test_with_few_outcomes_subgroups_of_like_size_share_a_pool(rng):
    X, by = rng.exponential(size=(200, 1)), np.arange(200) // 40
    assert "of like size" in " ".join(repr(balanced().fit(X, by=by).decision_).split())


@pytest.mark.parametrize("skewed", [False, True])
def test_small_subgroups_of_few_skewed_outcomes_share_a_pool(skewed, rng):
    X = (rng.exponential if skewed else rng.standard_normal)(size=(470, 1))
    table = balanced().fit(X, by=np.repeat([0, 1, 2], [20, 50, 400])).summary()
    critical = ((table["upper"] - table["estimate"]) / table["se"]).to_numpy()
    assert np.isclose(critical[0], critical[1]) == skewed
    assert not np.isclose(critical[1], critical[2])


@pytest.mark.parametrize("n_outcomes", [9, 10])
@pytest.mark.parametrize(
    "options",
    [{}, {"resampler": "subsampling"}, {"resampler": "permutation"}, {"statistic": "ranks"}],
)
def test_a_constant_column_changes_no_other_pvalue(n_outcomes, options, rng):
    y, by = np.arange(240) % 2, np.repeat([0, 1, 2], [90, 80, 70])
    X = rng.lognormal(size=(240, n_outcomes)) + 0.4 * y[:, None]
    alone, beside = (
        balanced(n_resamples=199, **options).fit(table, y, by=by).decision_.adjusted_pvalues
        for table in (X, np.column_stack([X, np.ones(240)]))
    )
    np.testing.assert_array_equal(beside[:-3], alone)


def test_an_untestable_subgroup_changes_no_pool(rng):
    """Small subgroups of skewed data count as 30 rows, which would part those of 50 and 70."""
    by = np.repeat([0, 1, 2, 3], [50, 70, 400, 5])
    X = np.where(by == 3, 0.0, rng.exponential(size=525) - 0.8)[:, None]
    whole = balanced().fit(X, by=by)
    tested = balanced().fit(whole.resamples_[[("x0", 0), ("x0", 1), ("x0", 2)]])
    np.testing.assert_array_equal(
        whole.decision_.adjusted_pvalues[:3], tested.decision_.adjusted_pvalues
    )


@given(st.integers(0, 99), st.sampled_from(["bootstrap", "permutation"]), st.booleans())
def test_no_one_sided_pvalue_changes(seed, resampler, single):
    rng = np.random.default_rng(seed)
    X, y, by = rng.poisson(1, (60, 3)), np.arange(60) % 2, np.arange(60) < 14
    X[:, 2] *= seed % 2
    sides = dict(zip(["x0", "x1", "x2"], rng.choice(["greater", "less"], 3), strict=True))
    options = {"resampler": resampler, "dtype": "float32" if single else "float64"}
    test = balanced(alternative=sides, n_resamples=99, studentize=seed % 3 > 0, **options)
    decision = test.fit(X, y, by=by).decision_
    np.testing.assert_array_equal(
        decision.pvalues, test.set_params(balance=False).decision_.pvalues
    )


@pytest.mark.parametrize("procedure", [StepDown, SingleStep, Augmentation, EmpiricalBayes])
@pytest.mark.parametrize("resampler", ["bootstrap", "permutation"])
def test_files_pickles_and_dask_give_the_same(procedure, resampler, tmp_path):
    data, flags = subgroups(), {"alternative": "greater", "drop_inferior": True, "gamma": 0.2}
    test = balanced(procedure, resampler=resampler, **flags).fit(**data)
    test.resamples_.save(tmp_path / "file")
    on_dask = data | {"X": da.from_array(data["X"], chunks=(210, 7))}
    others = [
        balanced(procedure, **flags).fit(Resamples.load(tmp_path / "file")).decision_,
        balanced(procedure, resampler=resampler, **flags).fit(**on_dask).decision_,
        pickle.loads(pickle.dumps(test)).decision_,
        pickle.loads(pickle.dumps(test.decide())),
    ]
    assert test.decision_.n_rejected >= 5
    for other in others:
        np.testing.assert_array_equal(other.adjusted_pvalues, test.decision_.adjusted_pvalues)


def test_the_bound_the_plots_and_a_search_follow():
    test = balanced().fit(**subgroups())
    found = test.decision_.rejected
    assert test.max_false_positives(found) <= 1
    assert test.decision_.plot().get_ylabel() == "balanced |statistic|"
    assert plot_volcano(test.decision_).get_ylabel() == "balanced |statistic|"
    plot_intervals(test.confidence_intervals())
    assert test.set_params(balance=False).max_false_positives(found) > 1
    X, y = markers()
    search = GridSearchCV(
        balanced(statistic="ranks", n_resamples=99),
        {"balance": [False, True]},
        cv=StratifiedKFold(2),
    )
    assert np.isfinite(search.fit(X, y == 0).cv_results_["mean_test_score"]).all()


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="balance"):
        balanced(balance="yes").fit(**subgroups())
    with pytest.raises(ValueError, match="balance=True cannot be used with prepivot"):
        balanced(prepivot=True).fit(**subgroups())
