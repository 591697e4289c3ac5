"""A sum of scores with a heavy tail, as that of a rare event in a small class.

On its long side, z is shrunk so that a normal tail is as heavy as a Poisson one of that skewness.
"""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.draws import Guard
from mtest._primitives.record import PARAMETRIC, RESAMPLED
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.limits import too_skewed
from mtest._safeguards.measures.no_effect import poisson_tail
from mtest._safeguards.subjects import Scores


def _amend(scores: Scores) -> Array:
    z, skewness = scores.z, scores.skewness
    # A pivot is read against a normal distribution, so it answers for all of a heavy tail.
    skewed = too_skewed(skewness) & ~np.isnan(z)
    for_pivots = z / np.sqrt(poisson_tail(np.where(skewed, skewness * z, 0.0)))
    # A statistic answers only for the part of a heavy tail that its draws lack.
    lacking = (skewness * z).clip(0) - (scores.drawn_skewness * z).clip(0)
    symmetric_draws = scores.rule.guard is Guard.SKEWED
    for_statistics = for_pivots if symmetric_draws else z / np.sqrt(poisson_tail(lacking))
    scores.observed = replace(
        scores.observed,
        statistics=scores.tests_of(for_statistics)[RESAMPLED],
        pivots=scores.tests_of(for_pivots)[PARAMETRIC],
    )
    thin_pivots = np.asarray(skewed.any(axis=0))
    scores.note(thin=thin_pivots & symmetric_draws, thin_pivots=thin_pivots)
    return np.array([thin_pivots & symmetric_draws, thin_pivots])


SAFEGUARD = Safeguard(
    "skewed scores",
    "Few rows or events decide the statistic, which gives it a longer tail than the test assumes. "
    "Evidence on the side of that tail was lowered to allow for it.",
    {Scores: _amend},
)
