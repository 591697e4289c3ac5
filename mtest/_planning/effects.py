"""The `effects` of a plan: the true values of the estimates, as the user gives them.

A hypothesis with the true value theta and the null value theta0 has the shift

    d = (g(theta) - g(theta0)) / error,

where g is `Pilot.steadied`, and the error is that of g(estimate) in a study of the pilot's size.
`studies` builds its statistics on d. All arrays have an entry for each tested hypothesis.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.selection import positions_by_name
from mtest._input.vectors import NullValues, numbers, one_each
from mtest._planning.areas import Areas
from mtest._planning.pilot import Pilot
from mtest._planning.rates import Rates, planned_rates
from mtest._planning.spreads import planned_spreads

#: A value this close to the null value, as a share of the numbers involved, is that value.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Effects:
    """The truth about each tested hypothesis."""

    #: The true values, on the scale of the stored estimates.
    values: Array
    #: How far they lie from the null values, in the errors of a study of the pilot's size.
    shifts: Array
    #: The false null hypotheses, which a study is to find.
    wanted: Array
    #: Effects that a one-sided test does not look for.
    wrong_side: Array
    #: What is known of how the variances follow the true values.
    model: Areas | Rates | None
    #: How the standard errors move with the estimates, at the pilot's size: see `spreads`.
    leans: Array


def read_effects(effects: NullValues, pilot: Pilot, signs: Array) -> Effects:
    """Check the effects, and place them against the null hypotheses with their `signs`."""
    return _placed(_given(effects, pilot), pilot, signs)


def effects_at(values: Array, pilot: Pilot, signs: Array) -> Effects:
    """Do the same for values on the scale of the stored estimates."""
    return _placed(
        np.where(values == no_effect(pilot), np.nan, pilot.observed.shown(values)), pilot, signs
    )


def _placed(given: Array, pilot: Pilot, signs: Array) -> Effects:
    nothing = no_effect(pilot)
    values = np.where(np.isnan(given), nothing, _on_stored_scale(given, pilot))
    estimates = np.nan_to_num(np.asarray(pilot.observed.estimates), posinf=0, neginf=0)
    size = np.maximum(abs(pilot.nulls), abs(estimates))
    differs = abs(values - pilot.nulls) > _ROUNDING * size
    distances = np.where(differs, pilot.steadied(values) - pilot.steadied(pilot.nulls), 0.0)
    wanted = differs & (distances * signs >= 0)
    wrong_side = differs & ~wanted & (abs(values - nothing) > _ROUNDING * size)
    if not wanted.any():
        raise ValueError(_nothing_to_find(pilot.names[wrong_side]))
    model, errors = _model_and_errors(pilot, values)
    _refuse_sides_out_of_range(pilot, values, model, ~np.isnan(given))
    usable = np.isfinite(errors) & (errors > 0)
    if (unknown := differs & ~usable).any():
        raise ValueError(_no_errors(pilot, unknown, usable & wanted, values))
    leans = planned_spreads(pilot, values).leans
    if isinstance(model, Rates):
        leans[model.columns] = 0.0
    # A lean towards the effect is left out: the higher critical value of skewed data undoes it.
    leans = np.where(leans * distances < 0, leans, 0.0)
    shifts = distances / np.where(usable, errors, 1.0)
    return Effects(values, shifts, wanted, wrong_side, model, leans)


def _model_and_errors(pilot: Pilot, values: Array) -> tuple[Areas | Rates | None, Array]:
    """Return also the errors of a study of the pilot's size, if these were the true values."""
    if pilot.observed.areas is not None:
        areas = Areas.planned(pilot, values)
        return areas, areas.errors * pilot.true_to_stated
    errors = pilot.errors * np.nan_to_num(planned_spreads(pilot, values).factors, nan=1.0)
    if rates := planned_rates(pilot, values):
        columns = rates.columns
        errors[columns] = np.sqrt(rates.variances(pilot.size)) * pilot.true_to_stated[columns]
    return rates, errors


def _refuse_sides_out_of_range(
    pilot: Pilot, values: Array, model: Areas | Rates | None, given: Array
) -> None:
    """Refuse a difference that would take an area or a rate out of its range."""
    if model is None or pilot.observed.compared is None:
        return
    reference = pilot.observed.compared[1]
    if isinstance(model, Areas):
        kind, faulty = "an area", abs(model.sides[0] - 0.5) > 0.5 + _ROUNDING
    else:
        kind, faulty = "a rate", np.zeros(len(values), dtype=bool)
        faulty[model.columns] = abs(reference + values - 0.5)[model.columns] > 0.5 + _ROUNDING
    if (faulty := faulty & given).any():
        raise ValueError(
            f"The effect of {listing(pilot.names[faulty])} is a difference from {kind} of "
            f"{listing(reference[faulty].round(3))} in the pilot, so {listing(values[faulty])} "
            f"would make {kind} outside 0 to 1. Give the true difference, and not {kind} itself."
        )


def _no_errors(pilot: Pilot, unknown: Array, others: Array, values: Array) -> str:
    advice = "Use a larger pilot."
    if others.any():
        first = np.flatnonzero(others)[:1]
        value = pilot.observed.shown(values)[first[0]]
        advice = (
            "Name only the others in effects, as in "
            f"{{{listing(pilot.names[first])}: {value:g}}}, or fit the pilot without these."
        )
    cause = ", as happens with a perfect marker" if pilot.observed.areas is not None else ""
    return (
        f"The pilot gives no usable standard error for {listing(pilot.names[unknown])}{cause}, so "
        f"no plan can be made for an effect there. {advice}"
    )


def _nothing_to_find(wrong_side: Array) -> str:
    if not len(wrong_side):
        return (
            "effects holds no effect at all: every null hypothesis would be true, and no n can "
            "find anything. Give the true value that you expect for at least one estimate."
        )
    return (
        f"No n can find these effects: those of {listing(wrong_side)} are not beyond the null "
        "value on the side that alternative tests. Check their signs, and any margin."
    )


def no_effect(pilot: Pilot) -> Array:
    """Return the values if nothing is going on: no difference, whatever the margin."""
    observed = pilot.observed
    compares = np.full(len(pilot.names), observed.compared is not None)
    if observed.pairs is not None and observed.divisors is not None:
        compares |= observed.pairs[0] >= 0
    return np.where(compares | pilot.flagged("ratios"), 0.0, pilot.nulls)


def _given(effects: NullValues, pilot: Pilot) -> Array:
    """Return a value for each tested hypothesis, or NaN where none is given."""
    names, tested = pilot.family.names, pilot.family.tested
    if isinstance(effects, pd.Series) and not _by_position(effects, names):
        if effects.index.has_duplicates:
            repeated = effects.index[effects.index.duplicated()].unique()
            raise ValueError(f"effects names {listing(repeated)} more than once.")
        effects = effects.to_dict()
    if not isinstance(effects, Mapping):
        _refuse_no_numbers(effects)
        return one_each(effects, "effects", names)[tested]
    given, reach = np.full(len(names), np.nan), positions_by_name(names, bool(pilot.family.levels))
    if unknown := [key for key in effects if key not in reach]:
        outcomes = ", or the first part of such a name" if pilot.family.levels else ""
        raise ValueError(
            f"effects names {listing(unknown)}, but the hypotheses are {listing(names)}. Use "
            f"their names{outcomes}."
        )
    # The widest first, so that a hypothesis' own entry prevails over its outcome's.
    for key in sorted(effects, key=lambda name: -len(reach[name])):
        given[reach[key]] = _one_number(effects[key], key)
    if absent := [
        key for key, effect in effects.items() if effect and not tested[reach[key]].any()
    ]:
        raise ValueError(
            f"effects names {listing(absent)}, which the pilot left out and has no standard error "
            "for. Take these out of effects, or use a pilot that can test them."
        )
    return given[tested]


def _refuse_no_numbers(effects: Any) -> None:
    values = effects if np.iterable(effects) and not isinstance(effects, str) else [effects]
    if any(value is None or isinstance(value, str | bool | np.bool_) for value in values):
        raise ValueError(
            "effects must give the size of each effect: one number, one for each hypothesis, or a "
            f"dict from names to numbers; got {listing(values)}."
        )


def _by_position(series: pd.Series, names: Array) -> bool:
    return series.index.equals(pd.RangeIndex(len(names))) and 0 not in set(names.tolist())


def _one_number(value: Any, key: object) -> float:
    if np.ndim(value):
        raise ValueError(f"effects must give one number for {listing([key])}; got {value!r}.")
    _refuse_no_numbers(value)
    return float(numbers([value], f"The effect of {listing([key])}", ndim=1)[0])


def _on_stored_scale(given: Array, pilot: Pilot) -> Array:
    """Refuse values that an estimate cannot take, and take the logarithms of ratios."""
    observed, ratios = pilot.observed, pilot.flagged("ratios")
    chances = pilot.are_areas | (np.isclose(pilot.nulls, 0.5) & (observed.divisors is None))
    never_negative = observed.lifts is not None and observed.lifts[2] > 0
    impossible = {
        "a ratio, which is positive, and 1 for no effect": ratios & (given <= 0),
        "a probability strictly between 0 and 1, which is 0.5 for no effect": chances
        & (abs(given - 0.5) >= 0.5),
        "a correlation strictly between -1 and 1": pilot.are_correlations & (abs(given) >= 1),
        "a lift of at least -1, with -0.1 for a fall of 10%": never_negative & (given < -1),
    }
    for kind, faulty in impossible.items():
        if faulty.any():
            raise ValueError(
                f"The effect of {listing(pilot.names[faulty])} must be {kind}; got "
                f"{listing(given[faulty])}."
            )
    return np.log(given, out=given.copy(), where=ratios)
