"""When a plan should not be taken at its word."""

import numpy as np
from scipy import stats

from mtest._engine.cache import Cache
from mtest._messages import listing
from mtest._planning.effects import Effects
from mtest._planning.pilot import Pilot
from mtest._typing import Array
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


def _rare(pilot: Pilot, effects: Effects) -> str | None:
    observed = pilot.observed
    if observed.lifts is not None:
        notable = abs(effects.values) > _NOTABLE_CHANGE
    else:
        level, change = np.asarray(observed.estimates), effects.values - observed.estimates
        if observed.compared is not None:
            level, change = observed.compared[1], effects.values
        # An event that nearly all have is as rare as its absence.
        room = np.where((level > 0) & (level < 1), np.minimum(level, 1 - level), abs(level))
        notable = abs(change) > _NOTABLE_CHANGE * room
    rare = pilot.flagged("thin", "thin_pivots", "short_tail") | (pilot.flagged("rare") & notable)
    if not (rare := rare & effects.wanted).any():
        return None
    return (
        f"The plan is only a rough guide for {listing(pilot.names[rare])}. These are rare events "
        "or very skewed amounts, whose variance changes with the effect, but the plan keeps the "
        "pilot's. A rise in the rate needs a larger n than planned, and a fall a smaller one."
    )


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
    if "subsampling" not in draws.description:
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
    enough = np.ceil(np.round(pilot.size * (needed / pilot.worth) ** (1 / pilot.df_growth), 6))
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
