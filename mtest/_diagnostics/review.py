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
)
from mtest._diagnostics.advice import METHOD_CHECKS, for_more_power, in_words
from mtest._diagnostics.checked_fit import CheckedFit
from mtest._primitives.family import Family
from mtest.resampling._plan import Approach

_CHECKS = (
    degenerate.left_out,
    degenerate.centred,
    degenerate.unstable_lifts,
    misreading.coded_classes,
    misreading.count_as_classes,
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
    shape.extreme_together,
    paired.ties_against_margin,
)


def review(fit: CheckedFit) -> Family:
    """Return the family with its warnings, and those that a later choice would call for."""
    family, fit = fit.family, _without_ties(fit)
    anything_else = fit.family.tested.any()
    checks = _CHECKS if anything_else else (degenerate.left_out,)
    with np.errstate(all="ignore"):
        findings = filter(None, (check(fit) for check in checks))
        found = (in_words(finding, fit) for finding in findings)
        cautions = (*family.cautions, *fit.design.doubts, *found)
        notes = (*family.notes, *paired.tie_notes(family))
        later = _for_later(fit) if fit.plan is not None and anything_else else {}
        if misread := paired.benchmark_as_y(fit):
            later["benchmark"] = misread
    return replace(family, cautions=cautions, notes=notes, later_cautions=later)


def _without_ties(fit: CheckedFit) -> CheckedFit:
    """Hide tied columns from the checks, since no method can go wrong on them."""
    family = fit.family
    statistics = np.where(family.tied, np.nan, family.observed.statistics)
    observed = replace(family.observed, statistics=statistics)
    return replace(fit, family=replace(family, observed=observed))


def _for_later(fit: CheckedFit) -> dict[str, str]:
    """Judge the choices that need no new fit, since by the time they are made the data are gone."""
    assert fit.plan is not None
    later = {}

    prepivoted = replace(fit, prepivoted=True)
    if fit.plan.properties.centred and not fit.exact and (finding := shape.skewness(prepivoted)):
        later["prepivot"] = in_words(finding, prepivoted)

    only_skewed = False
    if fit.family.observed.pivots is not None and fit.approach is not Approach.KNOWN:
        holm = fit.under(Approach.PARAMETRIC)
        findings = {check: check(holm) for check in METHOD_CHECKS}
        finding = findings[size.uncertain_errors] or findings[shape.skewness]
        if finding:
            later["parametric"] = in_words(finding, holm)
            only_skewed = finding is findings[shape.skewness]
        others = (
            serial.hidden_from_errors(fit),
            *findings.values(),
            size.welch_of_small_classes(fit),
        )
        doubts = filter(None, [finding, *others])
        if first_doubt := next(doubts, None):
            later["doubt"] = first_doubt.problem

    if finding := tails.lopsided_draws(fit):
        later["one-sided"] = in_words(finding, fit)
    if advice := for_more_power(fit, only_skewed):
        later["more power"] = advice
    return later
