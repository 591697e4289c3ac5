"""A fit as a pilot: its size, and the draws that show its dependence."""

from math import ceil

import numpy as np
from scipy.special import ndtri

from mtest._common.checks import check_count
from mtest._common.typing import Array
from mtest._engine.cache import Cache, working_memory
from mtest._engine.fill import fill_cache
from mtest._engine.workers import Workers
from mtest._planning.pilot import Pilot, refuse_no_estimates
from mtest._planning.studies import Dependence
from mtest._primitives.draws import Guard
from mtest._primitives.traits import automatic_resampler
from mtest.procedures._fitted import FittedState
from mtest.resampling._choice import RESAMPLERS
from mtest.resampling._plan import Approach, DrawRequest

#: More draws than this would tell the dependence no better than any pilot does.
MOST_DRAWS = 1999
#: Estimates that differ by this share of their errors are the same.
_ROUNDING = 1e-6


def pilot_of(state: FittedState, pilot_n: int | None, parametric: bool) -> Pilot:
    refuse_no_estimates(state.family)
    known = state.family.n_units
    if pilot_n is None and known is None:
        raise ValueError(
            "This fit does not say how large its pilot was: bare estimates do not, nor do fits "
            "that an earlier release stored. Pass the pilot's rows, or its clusters if it had any, "
            "as pilot_n=. Or fit again on the data."
        )
    size = check_count(known if pilot_n is None else pilot_n, "pilot_n")
    # Only a known covariance is both exact and centred.
    draws = state.resamples and state.cache.properties
    known_errors = bool(draws and draws.exact and draws.centred)
    pilot = Pilot(state.family, size, _widening(state), known_errors, _guard(state, parametric))
    if known not in (None, size):
        raise ValueError(
            f"pilot_n={size:,}, but this fit has {known:,} {pilot.unit_name}. Leave pilot_n out."
        )
    return pilot


def _guard(state: FittedState, parametric: bool) -> Guard:
    """Return which columns the analysis of a new study would take for thin."""
    if parametric:
        return Guard.SKEWED
    draws = state.cache.properties
    if draws.randomized:
        return Guard.PVALUES
    return Guard.SKEWED if draws.approach in (Approach.WILD, Approach.GAUSSIAN) else Guard.THIN


def _widening(state: FittedState) -> Array | float:
    """Return by how much runs of a series vary more than errors for independent rows say."""
    if state.resamples is None or not state.cache.properties.in_runs:
        return 1.0
    family = state.family
    if family.observed.pivots is None:  # the errors are then the spread of the draws already
        return 1.0
    lower, upper = np.quantile(_tested_draws(state.cache, family.tested), [0.25, 0.75], axis=0)
    # The standard deviation of a normal distribution with these quartiles.
    spreads = (upper - lower) / (2 * ndtri(0.75))
    if not family.estimand.studentized:
        spreads *= (np.asarray(family.observed.divisors) / family.observed.errors)[family.tested]
    return np.fmax(spreads, 1.0)


def draws_of(state: FittedState) -> Cache | None:
    """Return the draws that show the dependence, or None if there is only one hypothesis."""
    if np.count_nonzero(state.family.tested) == 1:
        return None
    if state.resamples is not None:
        return state.cache
    return state.memo.once("drawn for a plan", lambda: _draw_now(state))


def draw_for_a_plan(request: DrawRequest) -> Cache:
    resampler = RESAMPLERS[automatic_resampler(request.statistic._traits, request.design)]()
    return fill_cache(request, resampler, Workers(None, working_memory(), False))


def _draw_now(state: FittedState) -> Cache:
    if state.draw_later is None:
        raise ValueError(
            "A plan needs the dependence between the hypotheses. GeneralizedHolm takes that from "
            "the data, which a pickle or a copy does not hold. Fit it again, on the data or on "
            "saved Resamples."
        )
    cache = state.draw_later()
    then, now = state.family.observed, cache.family.observed
    noise = _ROUNDING * np.nan_to_num(np.asarray(then.errors))
    alike = np.isclose(np.asarray(then.estimates), np.asarray(now.estimates), atol=noise)
    if not alike[state.family.tested].all():
        raise ValueError("X has changed since it was fitted. Fit it again before planning.")
    return cache


def dependence_of(state: FittedState) -> Dependence:
    if (cache := draws_of(state)) is None:
        return Dependence(np.ones((1, 1), dtype=np.float32))
    tested = state.family.tested
    return cache.memo.once("dependence", lambda: Dependence.of(_tested_draws(cache, tested)))


def _tested_draws(cache: Cache, tested: Array) -> Array:
    # Evenly spaced, since a complete list of arrangements is in order.
    step = ceil(cache.null.shape[0] / MOST_DRAWS)
    return np.asarray(cache.null[::step])[:, tested]
