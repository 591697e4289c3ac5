"""Warnings about columns that cannot be tested, and about too little data."""

import numpy as np
from scipy import special

from mtest._diagnostics.case import Case
from mtest._messages import listing
from mtest.resampling._block import FEWEST_BLOCKS

_FEW_CLUSTERS = 15
_FEW_UNITS = 5
_TOO_OFTEN = 1.5
#: Centred subsamples lose this share of the variance, which is too much from here on.
_LARGE_FRACTION = 0.3


def left_out(case: Case) -> str | None:
    """Warn of columns that cannot be tested."""
    names, tested = case.family.names, case.family.tested
    reason = "constant, or have too few observed values or no variation for a standard error"
    if not tested.any():
        raise ValueError(f"There is nothing to test: all columns are {reason} ({listing(names)}).")
    if tested.all():
        return None
    named = listing(names[~tested])
    return f"Left out of the family and never rejected, since they are {reason}: {named}."


def centred(case: Case) -> str | None:
    """Warn of means that are zero by construction."""
    observed, n_rows = case.family.observed, case.design.n_rows
    if not case.statistic._is_mean or n_rows < 2:
        return None
    assert observed.estimates is not None and observed.errors is not None
    if not (abs(observed.estimates) < 1e-6 * observed.errors * n_rows**0.5)[
        case.family.tested
    ].all():
        return None
    return (
        "Every column's mean is zero by construction: X has been centred, as by a "
        "StandardScaler, so a test of the means says nothing. Pass the uncentred data; "
        "mtest.Studentizer rescales without centring."
    )


def few_units(case: Case) -> str | None:
    """Warn of very few clusters, or of very few observations under an approximate method."""
    design, family, fewest = case.design, case.family, case.design.units_per_class().min()
    if design.groups is not None and (design.n_units < _FEW_CLUSTERS or fewest < _FEW_UNITS):
        smallest = f" ({fewest} in the smallest class)" if design.classes is not None else ""
        effect = (
            "The test is valid under its assumption, but has little power."
            if case.exact
            else "Cluster-robust inference is unreliable there. If y was assigned to clusters at "
            "random, resampler='permutation' is exact."
        )
        return f"There are very few clusters: {design.n_units}{smallest}. {effect}"
    support = fewest if family.observed.support is None else family.observed.support
    if case.plan is None or case.exact or not (few := (support < _FEW_UNITS) & family.tested).any():
        return None
    where = " in some class" if design.classes is not None else ""
    return (
        f"Fewer than {_FEW_UNITS} independent observations{where} stand behind "
        f"{listing(family.names[few])}: too few for the {case.plan.properties.description} to be "
        "relied on. Permutation and sign-flip tests are exact at any size."
    )


def fixed_scale(case: Case) -> str | None:
    """Warn where draws on one fixed scale miss the noise in it, as far out as the test looks."""
    plan, observed, tested = case.row_plan, case.family.observed, case.family.tested
    if plan is None or not plan.properties.centred:
        return None
    if plan.rule.restudentize and plan.rule.studentize and observed.pivots is not None:
        return None
    df = plan.design.n_units - 1 if observed.support is None else np.asarray(observed.df)[tested]
    level = 0.025 / tested.sum()
    if not (excess := np.mean(special.stdtr(df, special.ndtri(level))) / level) > _TOO_OFTEN:
        return None
    return (
        "The resamples share one scale, as if the standard errors were known. With so few "
        f"independent observations, a t statistic passes such a critical value about {excess:.1f} "
        "times too often. Use a bootstrap that studentizes each resample: studentize=True, and an "
        "se for a FunctionStatistic."
    )


def flat_classes(case: Case) -> str | None:
    """Warn where Welch's F gives a constant class infinite weight."""
    flat = case.family.observed.flat_class
    if case.exact or flat is None or not flat.any():
        return None
    return (
        f"Some class is constant in {listing(case.family.names[flat])}. Welch's F takes its "
        "mean as known exactly, and then rejects far too often. Use resampler='permutation'."
    )


def short_series(case: Case) -> str | None:
    """Warn of a series that holds few blocks."""
    length, n_rows = case.row_plan and case.row_plan.block_length, case.design.n_rows
    if not length or length * FEWEST_BLOCKS <= n_rows:
        return None
    return (
        f"{n_rows} rows hold fewer than {FEWEST_BLOCKS} blocks of {length}. The series is too "
        "short for the error rate to be relied on."
    )


def large_subsamples(case: Case) -> str | None:
    """Warn of centred subsamples that hold much of the data."""
    rule = case.row_plan and case.row_plan.rule
    if not rule or not rule.centred or not _LARGE_FRACTION < rule.fraction < 1:
        return None
    return (
        f"Centred subsamples of {rule.fraction:.0%} of the data vary too little, so error rates "
        "can exceed alpha. Use a smaller size, center=False, or the bootstrap."
    )
