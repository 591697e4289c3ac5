"""No large loss against Holm in silence, and comparison columns that do not flatter mtest."""

import re

import numpy as np
import pytest
from scipy import stats

from mtest import GeneralizedHolm, MTestWarning, SingleStep, StepDown, decide_pvalues
from mtest.statistics import FunctionStatistic, Ranks


def seeded(procedure=StepDown, **options):
    return procedure(**{"n_resamples": 499, "random_state": 0} | options)


def shortfall(test, *data, **design):
    """Fit, and return the one warning with Holm's count."""
    with pytest.warns(MTestWarning, match="procedure would reject") as caught:
        test.fit(*data, **design)
    (words,) = (str(own.message) for own in caught)
    assert words in " ".join(repr(test.decision_).split())
    return words, int(re.search(r"would reject (\d+)", words)[1])


def few_rows(rng, n=6, shift=3.5):
    y = np.arange(2 * n) % 2
    return rng.normal(size=(2 * n, 100)) + shift * np.outer(y, np.arange(100) < 20), y


def test_few_rows_are_sent_to_permutation(rng):
    X, y = few_rows(rng)
    words, n_holm = shortfall(seeded(), X, y)
    assert n_holm == GeneralizedHolm().fit(X, y).decision_.n_rejected
    assert re.search("Use resampler='permutation'.*need not have been assigned at random", words)
    assert seeded(resampler="permutation").fit(X, y).decision_.n_rejected >= 0.9 * n_holm


def test_one_small_sample_is_sent_to_sign_flips(rng):
    X = rng.normal(2.0 * (np.arange(100) < 20), size=(9, 100))
    words, n_holm = shortfall(seeded(), X)
    assert re.search("symmetric.*resampler='sign_flip'", words)
    assert seeded(resampler="sign_flip").fit(X).decision_.n_rejected >= 0.9 * n_holm


def test_a_small_subgroup_is_sent_to_balance(rng):
    y, by = np.arange(210) % 2, np.arange(210) < 10
    X = rng.normal(size=(210, 20)) + np.outer(y * ~by, np.arange(20) < 5) * 0.7
    words, _ = shortfall(test := seeded(balance=False), X, y, by=by)
    count = test.set_params(balance=True).decision_.n_rejected
    assert f"With balance=True it rejects {count}," in words


def test_wild_poor_models_are_sent_to_drop_inferior(rng):
    X = rng.normal(0.6, size=(40, 16))
    X[:, 8:] = rng.normal(-3, 0.3, (40, 8)) - 3 * (np.arange(40) % 20 == np.arange(8)[:, None]).T
    words, n_holm = shortfall(test := seeded(alternative="greater"), X)
    assert "drop_inferior=True" in words
    assert test.set_params(drop_inferior=True).decision_.n_rejected >= 0.9 * n_holm


def test_a_column_that_dominates_is_named(rng):
    X = rng.normal(np.arange(40) >= 30, size=(30, 40))
    X[:, 7] = np.append(rng.normal(0, 0.01, 28), [3, -5])
    assert "come from 'x7'" in shortfall(test := seeded(balance=False), X)[0]
    assert "would reject" not in repr(test.decide(k=3))


def test_unequal_scales_are_sent_to_studentizing(rng):
    X = rng.normal(np.arange(20) > 9, size=(200, 20)) * np.where(np.arange(20), 1, 100)
    assert "studentize=True" in shortfall(seeded(studentize=False), X)[0]


def test_the_single_step_is_compared_with_bonferroni(rng):
    assert shortfall(seeded(SingleStep), *few_rows(rng))[0].startswith("Bonferroni's")


def test_each_error_rate_is_warned_of_once(rng):
    X, y = few_rows(rng, shift=3)
    shortfall(test := seeded(), X, y)
    test.decide(), test.decision_
    with pytest.warns(MTestWarning, match="Holm's procedure"):
        test.decide(alpha=0.02)


def test_where_holm_cannot_be_trusted_the_warning_leads_to_ranks(rng):
    y = np.arange(38) % 4 == 0
    X = rng.exponential(size=(38, 100)) + 2 * np.outer(y, np.arange(100) < 30)
    words, _ = shortfall(seeded(), X, y)
    assert re.search("extra rejections cannot be trusted.*skewed.*Ranks statistic", words)
    assert seeded(statistic=Ranks()).fit(X, y).decision_.n_rejected > 3


def test_ranks_are_not_advised_where_they_cannot_reject(rng):
    with pytest.warns(MTestWarning, match="Fewer than 5"):
        test = seeded().fit(*few_rows(rng, n=3, shift=30))
    assert "Ranks" not in repr(test.decision_)


def test_ordinary_data_get_no_word_of_holm(rng):
    for _ in range(10):
        test = seeded().fit(rng.normal(0.35 * (np.arange(50) < 15), size=(100, 50)))
        assert "Holm" not in repr(test.decide(k=2)) + repr(test.decision_)


def test_the_comparison_columns_go_below_the_floor(rng):
    y = np.arange(150) % 2
    X = rng.normal(size=(150, 300)) + np.outer(y, np.linspace(0, 2, 300))
    table = seeded(n_resamples=1999).fit(X, y).summary()
    on_t = GeneralizedHolm().fit(X, y).decision_
    below_floor = np.where(
        table["pvalue"] == 1 / 2000, np.minimum(on_t.pvalues, 1 / 2000), table["pvalue"]
    )
    # Here even those would show a gain over Holm's correction of the t tests that is not there.
    assert decide_pvalues(below_floor).n_rejected < on_t.n_rejected
    np.testing.assert_allclose(table["holm_pvalue"], on_t.adjusted_pvalues)
    assert (table["holm_pvalue"] <= 0.05).sum() > 0.95 * table["rejected"].sum()
    # The floor hides none of Benjamini and Hochberg's rejections here, so that column keeps it.
    np.testing.assert_allclose(table["bh_pvalue"], stats.false_discovery_control(table["pvalue"]))


def test_a_few_discoveries_among_many_reach_the_bh_column(rng):
    table = seeded().fit(rng.normal(np.arange(500) < 3, size=(100, 500))).summary()
    assert (table["bh_pvalue"][:3] < 1e-6).all()


@pytest.mark.parametrize("skewed", [False, True])
def test_without_a_trusted_distribution_the_floor_is_warned_of(skewed, rng):
    X = (rng.exponential if skewed else rng.standard_normal)(size=(60, 40)) - skewed
    X[:, :3] += 3
    statistic = "auto" if skewed else FunctionStatistic(lambda X: X.mean(axis=0))
    with pytest.warns(MTestWarning) as caught:
        seeded(statistic=statistic, n_resamples=99).fit(X).summary()
    assert re.search("holm_pvalue and bh_pvalue.*at least 800", str(caught[-1].message))
    if skewed:
        table = seeded(n_resamples=800).fit(X).summary()
        assert (table["holm_pvalue"][:3] <= 0.05).all()
