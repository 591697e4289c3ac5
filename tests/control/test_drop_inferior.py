"""drop_inferior=True: hypotheses far on the wrong side no longer raise the critical value."""

import literal
import numpy as np
import pytest
from helpers import ignoring_cautions, normal_resamples, rejected
from hypothesis import given
from hypothesis import strategies as st

from mtest import Resamples, StepDown

pytestmark = ignoring_cautions


def dropping(**options):
    settings = {"alternative": "greater", "drop_inferior": True, "n_resamples": 199}
    return StepDown(random_state=0, **settings | options)


def gains(seed=0):
    means = np.repeat([0.3, 0.22, 0, -0.5], [3, 4, 3, 40])
    return np.random.default_rng(seed).normal(means, size=(100, 50))


@pytest.mark.parametrize("algorithm", ["operative", "generic", "streamlined"])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_hansens_recentring(algorithm, seed):
    test = dropping().fit(gains(seed))
    t = test.statistics_
    null = test.null_statistics_ + t * (t < -np.sqrt(2 * np.log(np.log(100))))
    for k, gamma in [(1, 0), (2, 0), (1, 0.3)]:
        expected = literal.fdp(t, null, k, gamma, 0.05, algorithm)[0]
        assert rejected(test.decide(k=k, gamma=gamma, algorithm=algorithm)) == expected


def test_it_finds_more_and_says_what_it_did():
    counts = np.zeros(2)
    for seed in range(5):
        test = dropping().fit(gains(seed))
        words = repr(test.decision_)
        counts += (
            test.decision_.n_rejected,
            test.set_params(drop_inferior=False).decision_.n_rejected,
        )
    assert counts[0] > 1.3 * counts[1]
    assert "dropping inferior" in words
    assert "Far on the wrong side" in words


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([0, 0.3]), st.booleans())
def test_it_only_adds_rejections_and_none_on_the_wrong_side(seed, k, gamma, studentize):
    rng = np.random.default_rng(seed)
    X = rng.normal(rng.choice([0.5, 0, -0.4, -2], 6), size=(30, 6))
    test = dropping(k=k, gamma=gamma, studentize=studentize, n_resamples=99).fit(X)
    decision, plain = test.decision_, test.set_params(drop_inferior=False).decision_
    assert (decision.adjusted_pvalues <= plain.adjusted_pvalues).all()
    assert (test.statistics_[decision.rejected & ~plain.rejected] > 0).all()
    np.testing.assert_array_equal(decision.pvalues, plain.pvalues)


def test_each_outcome_has_its_own_wrong_side():
    X, signs = gains(), np.resize([1, -1], 50)
    sides = {f"x{own}": "greater" if sign > 0 else "less" for own, sign in enumerate(signs)}
    mixed = dropping(alternative=sides).fit(X * signs).decision_
    np.testing.assert_array_equal(
        mixed.adjusted_pvalues, dropping().fit(X).decision_.adjusted_pvalues
    )
    sides |= {"x48": "two-sided"}
    assert "x48" in dropping(alternative=sides).fit(X * signs).decision_.rejected_names


def test_chance_alone_does_not_lower_the_critical_value_of_a_large_family(rng):
    test = dropping(k=200).fit(rng.normal(size=(100, 2000)))
    lowered = test.decision_.critical_value
    # Recentring all 4% that pass the limit by chance would lower it by 0.023.
    assert test.set_params(drop_inferior=False).decision_.critical_value - lowered < 0.012


def test_precomputed_draws():
    given = normal_resamples(30, 29, -6.0)
    statistics = np.append(given.statistics[:-1], 2.2)
    resamples = Resamples(statistics, given.null_statistics)
    assert dropping().fit(resamples).decision_.rejected_names == ["x29"]
    assert not dropping(drop_inferior=False).fit(resamples).decision_.n_rejected


def test_a_permutation_test_is_no_longer_exact():
    test = dropping(resampler="sign_flip").fit(gains())
    assert "large samples" in repr(test.decision_)


def test_what_cannot_hold_is_refused_with_the_reason():
    X = gains()
    with pytest.raises(ValueError, match="one-sided"):
        dropping(alternative="two-sided").fit(X)
    with pytest.raises(ValueError, match="one-sided"):
        dropping(alternative={"x0": "two-sided"}).fit(X[:, :1])
    with pytest.raises(ValueError, match="F statistic"):
        dropping().fit(X, np.arange(100) % 3)
    test = dropping().fit(X)
    with pytest.raises(ValueError, match=r"no confidence intervals.*drop_inferior=False"):
        test.confidence_intervals()
    assert "lower" not in test.summary()
    assert "lower" in test.set_params(drop_inferior=False).confidence_intervals()
