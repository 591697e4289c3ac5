"""Warnings about columns that cannot be tested, and about too little data."""

import numpy as np
from scipy import special

from mtest._input.design import Design
from mtest._messages import listing
from mtest._typing import Array
from mtest.resampling._plan import Outcome, Plan, Study
from mtest.statistics._base import Observed, Statistic, units_per_class
from mtest.statistics._means import Mean

_FEW_CLUSTERS = 15
_FEW_UNITS = 5
_TOO_OFTEN = 1.5


def about_columns(
    statistic: Statistic, design: Design, observed: Observed, names: Array
) -> tuple[str, ...]:
    """Warn of columns that cannot be tested, and of means that are zero by construction."""
    left_out = np.isnan(observed.statistics)
    reason = "constant, or have too few observed values or no variation for a standard error"
    if left_out.all():
        raise ValueError(f"There is nothing to test: all columns are {reason} ({listing(names)}).")
    found = []
    if left_out.any():
        found.append(
            f"Left out of the family and never rejected, since they are {reason}: "
            f"{listing(names[left_out])}."
        )
    if isinstance(statistic, Mean) and design.n_rows > 1:
        assert observed.estimates is not None and observed.errors is not None
        spreads = observed.errors * np.sqrt(design.n_rows)
        if (abs(observed.estimates) < 1e-6 * spreads)[~left_out].all():
            found.append(
                "Every column's mean is zero by construction: X has been centred, as by a "
                "StandardScaler, so a test of the means says nothing. Pass the uncentred data; "
                "mtest.Studentizer rescales without centring."
            )
    return tuple(found)


def few_clusters(design: Design, *, exact: bool) -> tuple[str, ...]:
    """Warn of very few clusters, in all or in one class."""
    fewest = int(units_per_class(design).min())
    if design.groups is None or (design.n_units >= _FEW_CLUSTERS and fewest >= _FEW_UNITS):
        return ()
    smallest = f" ({fewest} in the smallest class)" if design.classes is not None else ""
    effect = (
        "The test is valid under its assumption, but has little power."
        if exact
        else "Cluster-robust inference is unreliable there. If y was assigned to clusters at "
        "random, resampler='permutation' is exact."
    )
    return (f"There are very few clusters: {design.n_units}{smallest}. {effect}",)


def few_observations(design: Design, outcome: Outcome) -> tuple[str, ...]:
    """Warn of very few observations under an approximate method."""
    observed, fewest = outcome.observed, units_per_class(design).min()
    support = np.full(len(outcome.names), fewest) if observed.support is None else observed.support
    thin = (support < _FEW_UNITS) & ~np.isnan(observed.statistics)
    if outcome.scheme.exact or not thin.any():
        return ()
    where = " in some class" if design.classes is not None else ""
    return (
        f"Fewer than {_FEW_UNITS} independent observations{where} stand behind "
        f"{listing(outcome.names[thin])}: too few for the {outcome.scheme.description} to be "
        "relied on. Permutation and sign-flip tests are exact at any size.",
    )


def fixed_scale(study: Study, plan: Plan, observed: Observed) -> tuple[str, ...]:
    """Warn where draws on one fixed scale miss the noise in it, as far out as the test looks."""
    has_own_error = plan.rule.restudentize and study.studentize and observed.pivots is not None
    tested = ~np.isnan(observed.statistics)
    if has_own_error or not plan.scheme.centred or not tested.any():
        return ()
    df = plan.design.n_units - 1 if observed.support is None else np.asarray(observed.df)[tested]
    level = 0.025 / tested.sum()
    excess = np.mean(special.stdtr(df, special.ndtri(level))) / level
    if not excess > _TOO_OFTEN:
        return ()
    return (
        "The resamples share one scale, as if the standard errors were known. With so few "
        f"independent observations, a t statistic passes such a critical value about {excess:.1f} "
        "times too often. Use a bootstrap that studentizes each resample: studentize=True, and an "
        "se for a FunctionStatistic.",
    )


def flat_classes(observed: Observed, names: Array, *, exact: bool) -> tuple[str, ...]:
    """Warn where Welch's F gives a constant class infinite weight."""
    if exact or observed.flat_class is None or not observed.flat_class.any():
        return ()
    return (
        f"Some class is constant in {listing(names[observed.flat_class])}. Welch's F takes its "
        "mean as known exactly, and then rejects far too often. Use resampler='permutation'.",
    )
