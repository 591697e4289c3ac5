"""Running all the checks on a fit."""

from dataclasses import replace

import numpy as np

from mtest._diagnostics import degenerate, given_draws, misreading, serial, shape, size, tails
from mtest._diagnostics.advice import METHOD_CHECKS, in_words
from mtest._diagnostics.case import Case
from mtest._estimation.family import Family
from mtest.resampling._plan import Approach

_CHECKS = (
    *(degenerate.left_out, degenerate.centred, degenerate.unstable_lifts),
    *(misreading.coded_classes, misreading.lookalike_labels, misreading.confounded_strata),
    *(misreading.moved_dropouts, serial.serial_dependence),
    *METHOD_CHECKS,
    *(size.unseen_amounts, size.short_series, size.large_subsamples, given_draws.sampled),
)


def review(case: Case) -> Family:
    """Return the family with its warnings, and those that a later choice would call for."""
    with np.errstate(all="ignore"):
        found = filter(None, (check(case) for check in _CHECKS))
        family = replace(case.family, cautions=tuple(in_words(own, case) for own in found))
        family = replace(family, notes=(*family.notes, *tails.short_tail_notes(family)))
        if case.plan is None:
            return family
        # Neither prepivoting nor Holm's procedure needs a new fit, and by then the data are gone.
        later = {}
        ranked = replace(case, prepivoted=True)
        if case.plan.properties.centred and not case.exact and (own := shape.skewness(ranked)):
            later["prepivot"] = in_words(own, ranked)
        holm = case.under(Approach.PARAMETRIC)
        if family.observed.pivots is not None and case.approach is not Approach.KNOWN:
            own = size.uncertain_errors(holm) or shape.skewness(holm)
            later |= {"parametric": in_words(own, holm)} if own else {}
        return replace(family, later_cautions=later)
