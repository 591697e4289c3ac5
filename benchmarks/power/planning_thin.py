"""The part `thin` of planning.py: the real power of plans for rare events and for areas."""

import warnings
from functools import partial

import numpy as np
from scipy.special import ndtri

from benchmarks.common import markdown, progress
from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.statistics import Auc, Mean, MeanDifference

PILOT_ROWS, N_RESAMPLES = 20000, 199


def pairs(only_second, only_first, n, rng):
    shares = [only_second, only_first, 0.6 - only_second - only_first, 0.4]
    return (rng.choice([[0.0, 1], [1, 0], [1, 1], [0, 0]], n, p=shares),)


def arms(control, treated, share, n, rng):
    y = np.arange(n) < share * n
    return (rng.random(n) < np.where(y, treated, control))[:, None] * 1.0, y


def markers(areas, n, rng):
    y = np.arange(n) < 0.4 * n
    noise = (rng.normal(size=(n, 1)) + rng.normal(size=(n, len(areas)))) / np.sqrt(2)
    return noise + np.outer(y, np.sqrt(2) * ndtri(areas)), y


def step_down(statistic, alternative="two-sided"):
    return StepDown(statistic=statistic, alternative=alternative, n_resamples=N_RESAMPLES)


#: The procedure, the effect, the pilot's data, and the study's if they differ.
CASES = {
    "pairs that disagree in 1%, margin 3 points": (
        step_down(Mean(control=0, null=-0.03), "greater"),
        0,
        partial(pairs, 0.005, 0.005),
        None,
    ),
    "pairs that disagree in 4%, a gain of 4 points": (
        step_down(Mean(control=0)),
        0.04,
        partial(pairs, 0.02, 0.02),
        partial(pairs, 0.06, 0.02),
    ),
    "two arms at 1%, margin 3 points": (
        step_down(MeanDifference(null=0.03), "less"),
        0,
        partial(arms, 0.01, 0.01, 0.5),
        None,
    ),
    "arms of 4 to 1 at 2%, margin 1.5 points, `GeneralizedHolm`": (
        GeneralizedHolm(statistic=MeanDifference(null=0.015), alternative="less"),
        0,
        partial(arms, 0.02, 0.02, 0.2),
        None,
    ),
    "an area of 0.97 against 0.9": (
        step_down(Auc(null=0.9), "greater"),
        0.97,
        partial(markers, [0.97]),
        None,
    ),
    "areas of 0.95 and 0.87, both 0.95 in the pilot": (
        step_down(Auc(control=0)),
        -0.08,
        partial(markers, [0.95, 0.95]),
        partial(markers, [0.95, 0.87]),
    ),
}


def thin_studies(runs):
    rows = []
    for title, (test, effect, pilot, study) in progress(CASES.items(), "Studies"):
        rng = np.random.default_rng(0)
        if isinstance(test, StepDown):
            test.set_params(random_state=rng)
        test.fit(*pilot(PILOT_ROWS, rng))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MTestWarning)
            n = test.sample_size(effect)
        real = np.mean([_rejects(test, (study or pilot)(n, rng)) for _ in range(runs)])
        rows.append([title, f"{n:,}", f"{real:.0%}", "yes" if caught else "no"])
    return markdown(["Study", "n", "Real power", "Warns"], rows) + (
        f"\n\nEach row is {runs:,} studies with {N_RESAMPLES} resamples, so a real power has a "
        f"standard error of about\n{40 / runs**0.5:.1f} points."
    )


def _rejects(test, data):
    # A study with no event, or no disagreement, has nothing to test.
    X = data[0]
    varies = np.ptp(X) > 0 if X.shape[1] == 1 else (X[:, 0] != X[:, 1]).any()
    return varies and test.fit(*data).decision_.rejected[0]
