"""Running all the checks on a fit."""

from dataclasses import replace

import numpy as np

from mtest._diagnostics import degenerate, given_draws, misreading, serial, shape, size, tails
from mtest._diagnostics.advice import METHOD_CHECKS, for_more_power, in_words
from mtest._diagnostics.case import Case
from mtest._estimation.family import Family
from mtest.resampling._plan import Approach

_CHECKS = (
    *(degenerate.left_out, degenerate.centred, degenerate.unstable_lifts),
    *(misreading.coded_classes, misreading.lookalike_labels, misreading.confounded_strata),
    *(misreading.moved_dropouts, size.undefined_arrangements, serial.serial_dependence),
    *METHOD_CHECKS,
    *(size.unseen_amounts, size.short_series, size.large_subsamples, given_draws.sampled),
)


def review(case: Case) -> Family:
    """Return the family with its warnings, and those that a later choice would call for."""
    with np.errstate(all="ignore"):
        found = filter(None, (check(case) for check in _CHECKS))
        cautions = (*case.family.cautions, *(in_words(own, case) for own in found))
        family = replace(case.family, cautions=cautions)
        family = replace(family, notes=(*family.notes, *tails.short_tail_notes(family)))
        return family if case.plan is None else replace(family, later_cautions=_for_later(case))


def _for_later(case: Case) -> dict[str, str]:
    """Judge the choices that need no new fit, since by the time they are made the data are gone."""
    assert case.plan is not None
    later, skewed = {}, False
    ranked, holm = replace(case, prepivoted=True), case.under(Approach.PARAMETRIC)
    if case.plan.properties.centred and not case.exact and (own := shape.skewness(ranked)):
        later["prepivot"] = in_words(own, ranked)
    if case.family.observed.pivots is not None and case.approach is not Approach.KNOWN:
        found = {check: check(holm) for check in METHOD_CHECKS}
        if own := found[size.uncertain_errors] or found[shape.skewness]:
            later["parametric"] = in_words(own, holm)
            skewed = own is found[shape.skewness]
        doubts = filter(None, [own, serial.hidden_from_errors(case), *found.values()])
        if own := next(doubts, None):
            later["doubt"] = own.problem
    if own := tails.lopsided_draws(case):
        later["one-sided"] = in_words(own, case)
    if advice := for_more_power(case, skewed):
        later["more power"] = advice
    return later
