"""Some hypotheses of a cache, as a family of their own."""

from dataclasses import replace
from typing import Any

from mtest._common.messages import listing
from mtest._engine.cache import Cache
from mtest._input.selection import read_subfamily
from mtest._primitives.family import Family, ObservedStatistics
from mtest._resources.storage import taken_columns

_INHERITED = "Of the whole family that these hypotheses were taken from: "
_CHOSEN = (
    "This is a subfamily. The guarantee covers these hypotheses alone, and needs them to have "
    "been chosen without looking at their results."
)


def subfamily(cache: Cache, selection: Any) -> Cache:
    """Return the selected hypotheses with their own columns of the same draws."""
    whole = cache.family
    positions = read_subfamily(selection, whole.names, whole.outcomes, whole.outcome_codes)
    observed = ObservedStatistics.join([whole.observed], positions)
    family = replace(whole, names=whole.names[positions], observed=observed)
    if not family.tested.any():
        raise ValueError(
            f"There is nothing to test: the fit left out {listing(family.names)}. "
            + " ".join(whole.cautions)
        )
    if len(positions) < len(whole.names) and not whole.is_subfamily:
        family = _with_inherited_words(family)
    return Cache(family, taken_columns(cache.null, positions), cache.properties)


def _with_inherited_words(family: Family) -> Family:
    """Keep every warning, and say what it was about: the data are gone, so none can be redone."""
    later = {
        when: words if when == "more power" else _INHERITED + words  # that one is only advice
        for when, words in family.later_cautions.items()
    }
    notes = (_CHOSEN, *(_INHERITED + note for note in family.notes))
    cautions = tuple(_INHERITED + caution for caution in family.cautions)
    return replace(family, cautions=cautions, later_cautions=later, notes=notes, is_subfamily=True)
