"""Welch's F with a class so small that its variance is hardly known.

Such a variance is now and then tiny, and its class then decides F. Let class k lie d_k from the
mean of all units, and have the variance v_k and df_k = n_k - 1. Its t_k = d_k / sqrt(v_k) is about
as rare as the normal score z_k, where

    z_k^2 = (df_k - 1/2) log(1 + t_k^2 / df_k).

With each v_k raised to d_k^2 / z_k^2, F can be taken as if the variances were known. That *steady*
F assumes nothing about how the classes' spreads compare, and a small class costs the others little.
A few rows of a skewed outcome can be both low and close together, so a class of under ten units
also gets at least the variance that the classes have on average.

It is the statistic wherever a class has two units, since their bootstrap cannot show a variance's
noise at all. Below five units it is the pivot. Below ten, `balance` may turn to it.
"""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.draws import Guard
from mtest._safeguards.interface import Safeguard
from mtest._safeguards.subjects import FStatistics

_FEWEST_TO_REDRAW, _FEWEST_FOR_WELCH, _FEWEST_FOR_TAME_DRAWS = 3, 5, 10
#: The least t^2, which keeps t^2 / z^2 from being 0 / 0.
_TINY = 1e-30


def _amend(f: FStatistics) -> Array | None:
    observed, rule = f.observed, f.rule
    smallest = np.where(np.isnan(observed.statistics), np.inf, np.asarray(observed.support))
    if rule.guard is Guard.OFF or smallest.min() >= _FEWEST_FOR_TAME_DRAWS:
        return None
    distances = f.means - (f.n_units * f.means).sum(axis=0) / f.n_units.sum(axis=0)
    t_squared, df = (distances**2 / f.raised).clip(_TINY), f.n_units - 1
    variances = f.raised * t_squared / ((df - 0.5) * np.log1p(t_squared / df))
    pooled = (df * f.n_units * f.variances).sum(axis=0) / df.sum(axis=0)
    is_small = f.n_units < _FEWEST_FOR_TAME_DRAWS
    steady = f.f_if_known(np.fmax(variances, is_small * pooled / f.n_units))

    as_pivot = smallest < _FEWEST_FOR_WELCH
    as_statistic = (smallest < _FEWEST_TO_REDRAW) & (rule.guard is not Guard.PVALUES)
    f.observed = replace(
        observed,
        statistics=np.where(as_statistic, steady, observed.statistics),
        pivots=np.where(as_pivot, steady, np.asarray(observed.pivots)),
        df=np.where(as_pivot, np.inf, np.asarray(observed.df)),
    )
    f.note(
        thin=observed.thin | as_statistic,
        thin_pivots=np.asarray(observed.record.thin_pivots) | as_pivot,
        steady=np.where(smallest < _FEWEST_FOR_TAME_DRAWS, steady, np.nan),
    )
    if as_statistic.any():
        f.draw_normally(f.observed.thin, f.raised)
    return np.array([as_statistic, as_pivot])


SAFEGUARD = Safeguard(
    "small class",
    "One class has so few rows that its spread is hardly known. Each class was therefore given "
    "only as much say as a t test on its own rows allows.",
    {FStatistics: _amend},
)
