"""Running all the checks on a fit."""

from dataclasses import replace

import numpy as np

from mtest._diagnostics import (
    degenerate,
    given_draws,
    misreading,
    paired,
    serial,
    shape,
    size,
    tails,
    two_tables,
)
from mtest._diagnostics.advice import METHOD_CHECKS, for_more_power, in_words
from mtest._diagnostics.case import Case
from mtest._estimation.family import Family
from mtest.resampling._plan import Approach

_CHECKS = (
    degenerate.left_out,
    degenerate.centred,
    degenerate.unstable_lifts,
    misreading.coded_classes,
    misreading.lookalike_labels,
    misreading.confounded_strata,
    misreading.moved_dropouts,
    size.undefined_arrangements,
    serial.serial_dependence,
    *METHOD_CHECKS,
    size.unseen_amounts,
    size.short_series,
    size.large_subsamples,
    given_draws.sampled,
    size.few_cases,
    two_tables.extreme_together,
    paired.ties_against_margin,
)


def review(case: Case) -> Family:
    """Return the family with its warnings, and those that a later choice would call for."""
    family, case = case.family, _without_ties(case)
    anything_else = case.family.tested.any()
    checks = _CHECKS if anything_else else (degenerate.left_out,)
    with np.errstate(all="ignore"):
        findings = filter(None, (check(case) for check in checks))
        cautions = (*family.cautions, *(in_words(finding, case) for finding in findings))
        notes = (*family.notes, *tails.short_tail_notes(family), *paired.tie_notes(family))
        later = _for_later(case) if case.plan is not None and anything_else else {}
        if misread := paired.benchmark_as_y(case):
            later["benchmark"] = misread
    return replace(family, cautions=cautions, notes=notes, later_cautions=later)


def _without_ties(case: Case) -> Case:
    """Hide tied columns from the checks, since no method can go wrong on them."""
    family = case.family
    statistics = np.where(family.tied, np.nan, family.observed.statistics)
    observed = replace(family.observed, statistics=statistics)
    return replace(case, family=replace(family, observed=observed))


def _for_later(case: Case) -> dict[str, str]:
    """Judge the choices that need no new fit, since by the time they are made the data are gone."""
    assert case.plan is not None
    later = {}

    prepivoted = replace(case, prepivoted=True)
    if case.plan.properties.centred and not case.exact and (finding := shape.skewness(prepivoted)):
        later["prepivot"] = in_words(finding, prepivoted)

    only_skewed = False
    if case.family.observed.pivots is not None and case.approach is not Approach.KNOWN:
        holm = case.under(Approach.PARAMETRIC)
        findings = {check: check(holm) for check in METHOD_CHECKS}
        finding = findings[size.uncertain_errors] or findings[shape.skewness]
        if finding:
            later["parametric"] = in_words(finding, holm)
            only_skewed = finding is findings[shape.skewness]
        doubts = filter(None, [finding, serial.hidden_from_errors(case), *findings.values()])
        if first_doubt := next(doubts, None):
            later["doubt"] = first_doubt.problem

    if finding := tails.lopsided_draws(case):
        later["one-sided"] = in_words(finding, case)
    if advice := for_more_power(case, only_skewed):
        later["more power"] = advice
    return later
