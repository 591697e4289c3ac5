"""Plans for rates and areas, whose variances follow the effects and whose studies may be thin."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from helpers import ignoring_cautions
from scipy import stats
from scipy.special import ndtri

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest._planning import plan
from mtest._planning.areas import placement_variance
from mtest._planning.rates import ClassRates, PairedRates
from mtest.statistics import Auc, Mean, MeanDifference


@pytest.fixture(autouse=True)
def _fewer_studies(monkeypatch):
    monkeypatch.setattr(plan, "_MOST", 4000)


def fit(statistic, *data, groups=None, **settings):
    test = StepDown(statistic=statistic, n_resamples=99, random_state=0, **settings)
    with warnings.catch_warnings(action="ignore"):
        return test.fit(*data, groups=groups)


def pairs(*counts):
    """Return rows in which only the second column has the event, only the first, both, neither."""
    rows = np.repeat([[0.0, 1], [1, 0], [1, 1], [0, 0]], counts, axis=0)
    return np.random.default_rng(0).permutation(rows)


def arms(events, sizes):
    """Return an outcome and its classes. The class that is subtracted comes last."""
    x = np.concatenate([np.arange(size) < own for own, size in zip(events, sizes, strict=True)])
    return x[:, None] * 1.0, np.repeat([1, 0], sizes)


def markers(areas, n, rng):
    y = np.arange(n) < 0.4 * n
    noise = (rng.normal(size=(n, 1)) + rng.normal(size=(n, len(areas)))) / np.sqrt(2)
    return noise + np.outer(y, np.sqrt(2) * ndtri(areas)), y


def pilot_of_markers(areas, n=4000):
    return markers(areas, n, np.random.default_rng(0))


# Rates


@ignoring_cautions
@pytest.mark.parametrize("null", [0.0, -0.03, 0.05])
@pytest.mark.parametrize("procedure", [partial(StepDown, n_resamples=39), GeneralizedHolm])
def test_a_simulated_study_has_the_statistic_of_a_real_one(null, procedure):
    def check(kind, counts, sizes, real):
        rates = kind(None, None, None, None, guards_skewness=procedure is GeneralizedHolm)
        with np.errstate(divide="ignore"):
            t, thin = rates.judge(np.array(counts)[:, None], np.array(sizes, dtype=float), null)
        assert (t[0], thin[0]) == (pytest.approx(real.statistics_[0]), real.decision_.thin[0])

    for counts in ((1, 0), (2, 5), (7, 2), (9, 4), (12, 2), (10, 9)):
        real = procedure(statistic=Mean(control=0, null=null)).fit(pairs(*counts, 60, 40))
        check(PairedRates, counts, [100 + sum(counts)] * 2, real)
    for counts in ((3, 0), (1, 9), (9, 4), (58, 190), (12, 35), (25, 60)):
        real = procedure(statistic=MeanDifference(null=null)).fit(*arms(counts, (60, 200)))
        check(ClassRates, counts, (60, 200), real)


@ignoring_cautions
def test_methods_that_cannot_reproduce_skewness_need_more_rows():
    margin, data = MeanDifference(null=0.015), arms((200, 800), (10000, 40000))
    plain = fit(margin, *data, alternative="less").sample_size(0)
    holm = GeneralizedHolm(statistic=margin, alternative="less").fit(*data).sample_size(0)
    assert holm > 1.2 * plain
    for resampler in ("wild", "gaussian"):
        found = fit(margin, *data, alternative="less", resampler=resampler).sample_size(0)
        assert found == pytest.approx(holm, rel=0.02)


def test_a_margin_for_rare_disagreements_allows_for_the_thin_rule():
    margin = Mean(control=0, null=-0.03)
    test = fit(margin, pairs(5, 5, 590, 400), alternative="greater")
    assert test.power(0, 71)["any"][0] < 0.25  # the pilot's variance alone gives 0.8
    assert 190 < test.sample_size(0) < 240


def test_a_margin_for_a_rare_outcome_allows_for_the_thin_rule():
    test = fit(MeanDifference(null=0.03), *arms((25, 25), (2500, 2500)), alternative="less")
    assert 420 < test.sample_size(0) < 520  # the pilot's variance alone gives 272


def test_a_paired_variance_rises_with_the_effect():
    expected = (0.08 - 0.04**2) * (stats.norm.ppf([0.975, 0.8]).sum() / 0.04) ** 2
    for counts in ((20, 20, 560, 400), (60, 20, 520, 400)):
        found = fit(Mean(control=0), pairs(*counts)).sample_size(0.04)
        assert found == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("effect", [0.03, -0.02])
def test_a_rate_has_the_variance_of_its_planned_value(effect):
    variance = 2 * (0.05 * 0.95 + (0.05 + effect) * (0.95 - effect))
    expected = variance * (stats.norm.ppf([0.975, 0.8]).sum() / effect) ** 2
    test = fit("auto", *arms((100, 100), (2000, 2000)))
    assert test.sample_size(effect) == pytest.approx(expected, rel=0.02)


def test_a_change_in_tiny_units_is_not_taken_for_a_rate(rng):
    X = np.column_stack([np.zeros(200), rng.normal(1, 1, 200)])
    expected = fit(Mean(control=0), X).sample_size(0.3)
    assert fit(Mean(control=0), 1e-12 * X).sample_size(0.3e-12) == expected


def test_many_pairs_are_marked_and_planned_as_one_is():
    rng = np.random.default_rng(0)
    X = (rng.random((5000, 1)) < 0.6) ^ (rng.random((5000, 8)) < [0.03] * 7 + [0.4])
    many, one = fit(Mean(contrasts="pairwise"), X * 1.0), fit(Mean(control=0), X[:, :2] * 1.0)
    rare = many._state.family.observed.record.rare
    assert rare.tolist() == ["x7" not in name for name in many.resamples_.names]
    alone = StepDown().fit(many.resamples_[["x1 - x0"]])
    assert alone.sample_size(0.05) == one.sample_size(0.05)


@pytest.mark.parametrize(
    ("scale", "settings"),
    [(3, {}), (1, {"groups": np.arange(1000) // 2}), (1, {"studentize": False})],
)
def test_few_events_that_are_not_simulated_warn_up_to_the_advised_size(scale, settings):
    margin, X = Mean(control=0, null=-0.03 * scale), scale * pairs(10, 10, 580, 400)
    test = fit(margin, X, alternative="greater", **settings)
    with pytest.warns(MTestWarning, match="so few events") as caught:
        test.sample_size(0)
    advised = re.search(r"holds from n=([\d,]+)", str(caught[-1].message))[1]
    assert test.power(0, int(advised.replace(",", "")))["any"][0] > 0.8


def test_other_rare_differences_warn_that_the_variance_rises():
    with pytest.warns(MTestWarning, match="variance changes with the effect"):
        fit(Mean(control=0), 3 * pairs(20, 20, 560, 400)).power(0.12, 2000)


def test_a_rate_cannot_leave_its_range():
    with pytest.raises(ValueError, match=r"from a rate of 0\.05 .* outside 0 to 1"):
        fit("auto", *arms((100, 100), (2000, 2000))).sample_size(-0.06)


# Areas


def test_the_variance_of_placements_is_that_of_normal_scores():
    scores = ndtri((np.arange(10**5) + 0.5) / 10**5)
    for area in (0.5, 0.2, 0.9, 0.99):
        expected = stats.norm.cdf(scores + np.sqrt(2) * ndtri(area)).var()
        assert placement_variance(np.array([area])) == pytest.approx(expected, rel=0.005)


def test_a_difference_of_areas_needs_the_same_n_whatever_the_pilot_found():
    alike, apart = (
        fit(Auc(control=0), *pilot_of_markers([0.95, own])).sample_size(-0.08)
        for own in (0.95, 0.87)
    )
    assert alike == pytest.approx(apart, rel=0.12)


@pytest.mark.parametrize(
    ("statistic", "found", "true", "effect"),
    [
        (Auc(null=0.9), [0.97], [0.97], 0.97),
        (Auc(control=0), [0.87, 0.87], [0.87, 0.95], 0.08),
    ],
)
def test_a_plan_for_thin_areas_agrees_with_real_studies(statistic, found, true, effect):
    test, rng = (
        GeneralizedHolm(statistic=statistic, alternative="greater"),
        np.random.default_rng(1),
    )
    with warnings.catch_warnings(action="ignore"):
        n = test.fit(*pilot_of_markers(found)).sample_size(effect)
        real = [test.fit(*markers(true, n, rng)).decision_.rejected[0] for _ in range(200)]
    assert np.mean(real) == pytest.approx(0.8, abs=0.09)


@ignoring_cautions
def test_a_perfect_marker_leaves_the_others_to_plan_for():
    X, y = pilot_of_markers([0.7, 0.7], 300)
    test = fit("auc", X + np.outer(y, [50, 0]), y)
    with pytest.raises(ValueError, match=r"'x0', as happens with a perfect.*\{'x1': 0\.7\}"):
        test.sample_size(0.7)
    assert 50 < test.sample_size({"x1": 0.7}) < 120


def test_unstudentized_areas_can_be_thin_too():
    data = pilot_of_markers([0.97])
    plain, studentized = (
        fit(Auc(null=0.9), *data, studentize=own).sample_size(0.97) for own in (False, True)
    )
    assert plain == studentized


def test_impossible_areas_are_refused():
    data = pilot_of_markers([0.5, 0.5], 300)
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        fit("auc", *data).sample_size(1.0)
    with pytest.raises(ValueError, match=r"from an area of 0\.\d+ .* outside 0 to 1"):
        fit(Auc(control=0), *data).sample_size(0.7)


def test_a_thin_pilot_warns_of_areas_and_not_of_rates():
    with pytest.warns(MTestWarning, match="these areas are thin"):
        fit("auc", *pilot_of_markers([0.99], 300)).power(0.7, 100)
