"""Plans for lifts and counts, whose variances change with the effect."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ignoring_cautions
from scipy import sparse, stats

from mtest import GeneralizedHolm, Resamples, StepDown
from mtest.statistics import Mean, MeanDifference, Ratio

pytestmark = ignoring_cautions
N = 60_000
DATA = Path(__file__).parents[1] / "data"

#: From a mean to the distribution of a row.
SHAPES = {
    "gamma": lambda mean: stats.gamma(1.5, scale=mean / 1.5),
    "poisson": stats.poisson,
    "negative binomial": lambda mean: stats.nbinom(2, 2 / (2 + mean)),
    "binary": stats.bernoulli,
}


def textbook(variance, difference):
    """Return the n for a power of 80%, if the estimate has the variance `variance / n`."""
    return variance * (stats.norm.ppf([0.975, 0.8]).sum() / difference) ** 2


@pytest.mark.parametrize(("share", "factor", "in_pilot"), [(0.5, 1.3, 1), (0.75, 0.75, 1.4)])
@pytest.mark.parametrize(
    ("shape", "relative"),
    [*((shape, True) for shape in SHAPES), ("poisson", False), ("negative binomial", False)],
)
def test_the_treated_class_has_the_variance_of_its_planned_mean(
    shape, relative, share, factor, in_pilot
):
    law, mean, y = SHAPES[shape], 0.3, np.arange(8000) < share * 8000
    # Evenly spaced quantiles, so that the pilot has no noise.
    arms = (law(mean * in_pilot), y.sum()), (law(mean), (~y).sum())
    X = np.concatenate([own.ppf((np.arange(size) + 0.5) / size) for own, size in arms])[:, None]
    pilot = GeneralizedHolm(statistic=MeanDifference(relative=relative)).fit(X, y)
    n = pilot.sample_size((factor - 1) * (1 if relative else mean))
    of_both = law(mean * factor).var() / share + law(mean).var() / (1 - share)
    assert n == pytest.approx(textbook(of_both, (factor - 1) * mean), rel=0.025)


def test_one_sample_of_counts(rng):
    X = rng.poisson(2, (N, 1))
    for table in (X, X * 1.0, sparse.csr_array(X)):
        pilot = StepDown(statistic=Mean(null=2), n_resamples=39, random_state=0).fit(table)
        assert pilot.sample_size(2.3) == pytest.approx(textbook(2.3, 0.3), rel=0.05)


def test_a_fall_in_skewed_counts_has_the_power_of_simulated_t_tests(rng):
    """A sample with a high mean has a large error too, which the textbook's n leaves out."""
    pilot = GeneralizedHolm(statistic=Mean(null=2)).fit(rng.geometric(1 / 3, (N, 1)) - 1)
    studies = rng.geometric(1 / 2.5, (20_000, pilot.sample_size(1.5))) - 1
    power = (stats.ttest_1samp(studies, 2, axis=1).pvalue < 0.05).mean()
    assert power == pytest.approx(0.8, abs=0.025)


def test_a_ratio_of_counts(rng):
    visits = 1 + rng.poisson(3, N)
    X, y = np.column_stack([rng.poisson(0.2 * visits), visits]), np.arange(N) % 2
    pilot = GeneralizedHolm(statistic=Ratio({"rate": (0, 1)}, relative=True)).fit(X, y)
    expected = textbook(2 * (0.2 + 0.28) / 4, 0.08)
    assert pilot.sample_size(0.4) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.integers(1, 6, 400) // 2 + 3,  # a rating
        lambda rng: rng.normal(130, 15, 400).round(),  # a blood pressure
        lambda rng: rng.gamma(3, 6, 400).round(),  # a score of symptoms
        lambda rng: rng.normal(0.5, 3, 400).round(),  # a change
        lambda rng: rng.gamma(2, 1, 400),
    ],
)
def test_a_difference_in_what_is_no_count_keeps_the_pilots_variance(draw, rng):
    X, y = draw(rng)[:, None], np.arange(400) % 2
    pilot, shifted = (GeneralizedHolm().fit(table, y) for table in (X, X - 1000.5))
    assert pilot.sample_size(0.3 * X.std()) == shifted.sample_size(0.3 * X.std())


def test_a_saved_pilot_still_knows_its_counts():
    pilot = StepDown().fit(Resamples.load(DATA / "resamples_counts.npz"))
    assert pilot.sample_size({"count": 0.5}) > 1.15 * pilot.sample_size({"count": -0.5})
    assert pilot.sample_size({"amount": 0.5}) == pytest.approx(
        pilot.sample_size({"amount": -0.5}), rel=0.05
    )
