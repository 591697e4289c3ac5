"""When a plan should not be taken at its word."""

import numpy as np
from scipy import stats

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._engine.cache import Cache
from mtest._planning.effects import Effects
from mtest._planning.pilot import Pilot
from mtest._planning.rates import Rates
from mtest._planning.spreads import are_single_events, planned_spreads
from mtest._safeguards.measures.limits import FEW_EVENTS
from mtest._safeguards.missing_tail import lacks_tail
from mtest.resampling._plan import DrawProperties

#: With fewer degrees of freedom, one pilot in ten understates a variance by a third or more.
_FEW_DF, _UNLUCKY = 30, 0.1
_FEW_DRAWS = 99
#: With fewer units, the t distribution is no guide to any test.
_FEW_UNITS = 12
#: A bootstrap's tails are heavier than the t's, unless it has this many units for each unit of z^2.
_UNITS_PER_SQUARE = 4
#: A rate that changes by this share changes the variance of a difference by a tenth.
_NOTABLE_CHANGE = 0.2
_NOTABLE_RATIO = 1.5
#: A study that expects this many events has under `FEW_EVENTS` one time in 200.
_ENOUGH_EVENTS = 2 * FEW_EVENTS
#: Two outcomes that y explains this much of have about as much added to their correlation.
_NOTABLY_EXPLAINED = 0.2


def about_the_pilot(pilot: Pilot, effects: Effects, draws: Cache | None) -> list[str]:
    """Return the warnings that hold at any n. `draws` is None if the dependence needs none."""
    found = [_left_out(pilot), _uncertain_errors(pilot, effects.wanted), _rare(pilot, effects)]
    found.append(_far_ratios(pilot, effects))
    if draws is not None:
        found.append(None if draws.properties.complete else _few_draws(draws.null.shape[0]))
        found.append(_mixed_dependence(pilot) if draws.properties.randomized else None)
    return list(filter(None, found))


def _left_out(pilot: Pilot) -> str | None:
    if (tested := pilot.family.tested).all():
        return None
    return (
        f"The pilot could not test {listing(pilot.family.names[~tested])}, so the plan leaves "
        "these out, with any effect that they have. A study that tests them too needs a larger n."
    )


def _uncertain_errors(pilot: Pilot, wanted: Array) -> str | None:
    observed, df = pilot.observed, (pilot.worth - 2).clip(1)
    if observed.lifts is not None and observed.compared is not None:
        # n goes with the variance over the squared base, and a variance has the variance 2 / df.
        with np.errstate(all="ignore"):
            of_base = np.nan_to_num(4 * (observed.compared[2] / observed.compared[1]) ** 2)
        df = (2 / (2 / df + of_base)).clip(1)
    if not (few := wanted & (df < _FEW_DF)).any():
        return None
    factor = df[few].min() / stats.chi2.ppf(_UNLUCKY, df[few].min())
    return (
        f"The pilot is too small to fix the standard errors of {listing(pilot.names[few])}. With "
        f"one such pilot in ten, the n that is really needed is {factor:.1f} times the planned one "
        "or more. Use a larger pilot, or allow for that."
    )


def _thin_areas(pilot: Pilot, effects: Effects) -> str | None:
    if not (thin := pilot.flagged("thin") & effects.wanted).any():
        return None
    return (
        f"The plan is only a rough guide for {listing(pilot.names[thin])}. In the pilot these "
        "areas are thin: few rows are ranked wrongly, or a class is small, so their standard "
        "errors are uncertain. Use a pilot with more rows of its smaller class."
    )


def _are_rates(effects: Effects) -> Array:
    """Return the hypotheses whose variances follow their planned rates."""
    marked = np.zeros(len(effects.values), dtype=bool)
    if isinstance(effects.model, Rates):
        marked[effects.model.columns] = True
    return marked


def _rare(pilot: Pilot, effects: Effects) -> str | None:
    observed = pilot.observed
    if observed.areas is not None:
        return _thin_areas(pilot, effects)
    if observed.lifts is not None:
        notable = abs(effects.values) > _NOTABLE_CHANGE
    elif pilot.compares_columns:
        # The events are disagreements. E of them, all one way, make a mean of sqrt(E) errors.
        change = abs(effects.values) - abs(np.asarray(observed.estimates))
        notable = abs(change) > _NOTABLE_CHANGE * np.sqrt(FEW_EVENTS) * pilot.errors
    else:
        level, change = np.asarray(observed.estimates), effects.values - observed.estimates
        if observed.compared is not None:
            level, change = observed.compared[1], effects.values
        # An event that nearly all have is as rare as its absence.
        room = np.where((level > 0) & (level < 1), np.minimum(level, 1 - level), abs(level))
        notable = abs(change) > _NOTABLE_CHANGE * room
    notable &= ~are_single_events(pilot)
    rare = (
        pilot.flagged("thin", "thin_pivots")
        | lacks_tail(observed)
        | (pilot.flagged("rare") & notable)
    )
    if not (rare := rare & effects.wanted & ~_are_rates(effects)).any():
        return None
    doubt = (
        "but the plan keeps the pilot's. A rise in the rate needs a larger n than planned, and a "
        "fall a smaller one."
    )
    if not np.isnan(planned_spreads(pilot, effects.values).factors[rare]).any():
        doubt = (
            "and the pilot cannot show whether the effect changes the number of the events or "
            "their size. Check n by fitting studies that you simulate."
        )
    return (
        f"The plan is only a rough guide for {listing(pilot.names[rare])}. These are rare events "
        f"or very skewed amounts, whose variance changes with the effect, {doubt}"
    )


def about_few_events(pilot: Pilot, effects: Effects, n: int) -> str | None:
    """Say so if a study of size n may have few events, unless the plan has simulated those."""
    enough = np.where(pilot.flagged("rare"), pilot.size * _ENOUGH_EVENTS / _events(pilot), 0.0)
    if pilot.stretches is not None:
        enough /= pilot.stretches.min(axis=0)
    if isinstance(rates := effects.model, Rates):
        enough[rates.columns] = 0.0 if pilot.has_thin_rule else _ENOUGH_EVENTS / rates.events(1)
    if not (few := effects.wanted & (n < enough.round())).any():
        return None
    return (
        f"At n={n:,}, {listing(pilot.names[few])} may have so few events, or rows off the "
        "commonest value, that the test has far less power than planned. The plan holds from "
        f"n={enough[few].max():,.0f}. Take that many, or check a smaller n by fitting studies "
        "that you simulate."
    )


def _events(pilot: Pilot) -> Array:
    """Return a low count of the pilot's events, in its smaller class if it has classes."""
    observed, fewest = pilot.observed, np.full(len(pilot.names), float(FEW_EVENTS))
    if pilot.compares_columns:
        return fewest
    level, error, share = np.asarray(observed.estimates), pilot.errors, np.ones(1)
    with np.errstate(all="ignore"):
        if observed.compared is not None:
            level, error = observed.compared[1:]
            if observed.support is not None:
                units = pilot.size if pilot.family.clustered else np.asarray(observed.n_rows)
                # The class that is subtracted may be the larger one.
                share = observed.support / (units - observed.support)
        # The mean of E events of one size is sqrt(E) of its errors from 0.
        events = share * (np.minimum(level, 1 - level) / error) ** 2
    return np.where((level > 0) & (level < 1), np.fmax(events, fewest), fewest)


def _far_ratios(pilot: Pilot, effects: Effects) -> str | None:
    far = abs(effects.values - pilot.observed.estimates) > np.log(_NOTABLE_RATIO)
    if not (far := far & pilot.flagged("ratios") & effects.wanted).any():
        return None
    return (
        f"The planned ratios of {listing(pilot.names[far])} are far from the pilot's. The error of "
        "a ratio of odds, rates or hazards depends on the number of events, but the plan keeps the "
        "pilot's. If your effects mean fewer events than the pilot had, the n is too small."
    )


def _few_draws(count: int) -> str | None:
    if count >= _FEW_DRAWS:
        return None
    return (
        f"The pilot's {count} resamples are too few to show how the hypotheses depend on each "
        f"other. Fit it with at least {_FEW_DRAWS}."
    )


def _mixed_dependence(pilot: Pilot) -> str | None:
    """Say so if shuffling has turned the pilot's own effects into correlations."""
    if (pivots := pilot.observed.pivots) is None:
        return None
    rows = pilot.size if pilot.family.clustered else pilot.observed.n_rows
    count, squares = pilot.size if rows is None else rows, np.square(pivots.clip(-1e6, 1e6))
    # The square of a t is unbounded, but that of a score's z is already n times the share.
    explained = squares / (count if pilot.observed.divisors is None else squares + count)
    if np.count_nonzero(strong := explained > _NOTABLY_EXPLAINED) < 2:
        return None
    return (
        f"The pilot has strong effects on {listing(pilot.names[strong])}. Under permutation or "
        "sign flips, those make the hypotheses look more dependent than they are. Fit the pilot "
        "with resampler='bootstrap', or take each class's mean out of X first."
    )


def about_subsampling(draws: DrawProperties) -> str | None:
    if not draws.subsets:
        return None
    return (
        "The plan is that of a test which knows the distribution of its statistics, as the "
        "bootstrap nearly does. Subsampling is often far more conservative, and needs a larger n."
    )


def about_the_size(pilot: Pilot, n: int, bootstrapped: bool) -> str | None:
    """Say so if n leaves some hypothesis so few units that the plan is poor."""
    needed, how = _FEW_UNITS, "The power then depends on the shape of the data"
    if bootstrapped:
        needed = _UNITS_PER_SQUARE * stats.norm.isf(0.025 / len(pilot.names)) ** 2
        how = "The bootstrap is then cautious, and its power is lower than planned"
    enough = np.ceil(
        np.round(pilot.size * (needed / pilot.planned_worth) ** (1 / pilot.df_growth), 6)
    )
    if not (few := n < enough).any():
        return None
    return (
        f"The plan is only a rough guide below n={enough.max():,.0f}. At n={n:,}, very few "
        f"{pilot.unit_name} stand behind {listing(pilot.names[few])}. {how}."
    )


def about_the_sides(pilot: Pilot, effects: Effects) -> str | None:
    if not effects.wrong_side.any():
        return None
    return (
        f"No n can find the effects of {listing(pilot.names[effects.wrong_side])}: they are not "
        "beyond the null value on the side that alternative tests."
    )
