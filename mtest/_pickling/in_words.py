"""The migration of what releases up to 0.2.0 stored only in words, or as bare flags.

That is the kind of the draws, and the safeguards that acted. Their words can never change,
so this is the one place that may read a description. Every state here is a plain dict.
"""

from typing import Any

import numpy as np

State = dict[str, Any]

#: The first phrase that a description of the draws holds gives the name of their `Approach`.
_APPROACHES = {
    "permutation ": "PERMUTATION",
    "sign flips ": "SIGN_FLIP",
    "consecutive rows": "SERIES",
    "block bootstrap": "SERIES",
    "subsampling": "SUBSAMPLING",
    "wild bootstrap": "WILD",
    "parametric bootstrap": "SAMPLER",
    "bootstrap": "BOOTSTRAP",
    "estimated covariance": "GAUSSIAN",
    "known covariance": "KNOWN",
}
#: The safeguards that acted on all hypotheses, by their traces in the words. Those in the notes
#: changed the parametric test too.
_IN_NOTES = {
    "The classes differ in the size of their clusters": "unequal clusters",
    "The length of follow-up depends on some columns": "unequal follow-up",
}
_IN_DRAWS = {
    "the size or the weight of the units goes with y": "unequal sizes or weights",
    "the rows that have values": "uneven dropout",
    " that each column has": "uneven dropout",
    "leaving one out of each": "small strata",
    "across strata that are too small": "uneven strata",
}
#: The rule that found a hypothesis thin, by the words for what was tested.
_THIN_RULES = {
    "the AUC of ": "area on few rows",
    "(Mann-Whitney)": "skewed scores",
    "(Kruskal-Wallis)": "skewed scores",
    "(Cox score, ": "skewed scores",
}


def _thin_rule(tested: str) -> str:
    return next((name for words, name in _THIN_RULES.items() if words in tested), "few events")


def _traces(phrases: dict[str, str], *texts: str) -> list[str]:
    return [name for words, name in phrases.items() if any(words in text for text in texts)]


def _family(family: State, draws: State | None) -> State:
    observed, notes = dict(family["observed"]), family.get("notes", ())
    tested = ~np.isnan(observed["statistics"])
    none = np.zeros_like(tested)
    short_tail = observed.pop("short_tail", none)
    thin = observed.get("thin", none), observed.get("thin_pivots", none)
    marks = {_thin_rule(family["estimand"]["description"]): thin}
    marks["missing tail"] = short_tail, short_tail
    marks |= dict.fromkeys(_traces(_IN_NOTES, *notes), (tested, tested))
    if draws is not None:
        words = draws["description"], draws["assumption"]
        marks |= dict.fromkeys(_traces(_IN_DRAWS, *words), (tested, none))
    for name, mark in marks.items():
        if np.any(mark):
            observed["safeguard_" + name.replace(" ", "_")] = np.array(mark)
    is_subfamily = any(note.startswith("This is a subfamily.") for note in notes)
    return family | {"observed": observed, "is_subfamily": is_subfamily}


def resamples(state: State) -> State:
    draws = state["properties"]
    approach = next(iter(_traces(_APPROACHES, draws["description"])), None)
    kind = {"approach": approach, "subsets": "subsampling" in draws["description"]}
    return state | {"family": _family(state["family"], draws), "properties": draws | kind}


def _procedure(state: State) -> State:
    if "n_resamples" in state:  # the oldest have no such setting, and must not take the default
        state = {"balance": False} | state
    if (fit := state.get("_state")) is None:
        return state
    # Its `Resamples` have been opened already.
    draws = fit["resamples"] and vars(fit["resamples"]._cache.properties)
    family = _family(fit["family"], draws)
    had_no_clusters = draws and draws["assumption"].startswith("the rows are")
    if family.get("n_units") is None and fit["scoring"] and had_no_clusters:
        family["n_units"] = fit["scoring"]["n_rows"]
    return state | {"_state": fit | {"family": family}}


def _decision(state: State) -> State:
    report, tested = state["report"], ~np.isnan(state["solution"]["scores"])
    acted = _traces(_IN_NOTES, *report.get("notes", ()))
    acted += _traces(_IN_DRAWS, report["tested"], report["condition"] or "")
    marks = dict.fromkeys(acted, tested)
    if np.any(report.get("thin")):
        marks[_thin_rule(report["tested"])] = report["thin"]
    return state | {"report": report | {"safeguards": marks}}


#: From a state of version 1 or 2 to that of version 3.
UPGRADES = {"Decision": _decision, "Procedure": _procedure, "Resamples": resamples}
