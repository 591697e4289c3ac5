"""Simulated studies under a resampling procedure's flags.

The statistics are (studies, hypotheses), and the draws, which all studies share, are
(resamples, hypotheses).
"""

import numpy as np
from scipy.special import ndtri

from mtest._common.typing import Array
from mtest._planning.plan import Simulated
from mtest.control._inferior import inferior
from mtest.control._matrix import Matrix
from mtest.control._rescaled import Rescaling
from mtest.control._simulated_studies import ManyStudies
from mtest.procedures._method import Method
from mtest.procedures._rescaling import pools_of

#: The normal score that stands for a p-value of 0 or 1.
_FARTHEST = 40.0


def scored(simulated: Simulated, method: Method, randomized: bool) -> ManyStudies:
    """Turn the statistics and their draws into scores, as a fit with these flags would."""
    pilot, signs, wanted = simulated.pilot, simulated.signs, simulated.effects.wanted
    if method.prepivot:
        pvalues = map(simulated.pvalues, (simulated.t, simulated.t_draws))
        scores, draws = (-ndtri(values).clip(-_FARTHEST, _FARTHEST) for values in pvalues)
        return ManyStudies(scores, draws, wanted)
    statistics, draws = simulated.statistics, simulated.draws
    dropped = _dropped(simulated) if method.drop_inferior else np.zeros((1, len(signs)), bool)
    # The studies share their draws, so a hypothesis is recentred by its mean where it is dropped.
    typical = (statistics * dropped).sum(axis=0) / dropped.sum(axis=0).clip(1)
    rescaling, unit = Rescaling.plain(typical, Matrix(draws), signs, 1.0, None), pilot.spreads.min()
    if method.always_balances and randomized:
        rescaling, unit = rescaling.with_even_columns(True, pilot.family.estimand.studentized), 1.0
    if (
        method.always_balances
        and (pools := pools_of(pilot.family, randomized)[pilot.family.tested]).any()
    ):
        rescaling = rescaling.with_even_pools(pools, exact=False, holds_observed=True)
    scores, plain = rescaling.scores(statistics), rescaling.scores(draws)
    if rescaling.maps is not None:
        unit = plain.std(axis=0).min()
    if not dropped.any():
        return ManyStudies(scores, plain, wanted, unit)
    recentred = rescaling.without(typical != 0).scores(draws)
    return ManyStudies(scores, plain, wanted, unit, dropped, recentred)


def _dropped(simulated: Simulated) -> Array:
    pilot, signs = simulated.pilot, simulated.signs
    rows = pilot.size if pilot.observed.n_rows is None else pilot.observed.n_rows
    n_rows = np.atleast_1d(rows * simulated.n / pilot.size)
    t = simulated.statistics if pilot.family.estimand.studentized else simulated.t
    return np.array([inferior(study, n_rows) for study in np.where(signs, t * signs, np.nan)])
