"""Columns that say nothing."""

from mtest._diagnostics.case import Case, Finding
from mtest._messages import listing


def left_out(case: Case) -> Finding | None:
    """Find hypotheses that cannot be tested."""
    names, tested = case.family.names, case.family.tested
    reason = "constant, or have too few observed values or no variation for a standard error"
    if not tested.any():
        raise ValueError(f"There is nothing to test: all columns are {reason} ({listing(names)}).")
    if tested.all():
        return None
    named = listing(names[~tested])
    return Finding(
        f"Left out of the family and never rejected, since they are {reason}: {named}.", ""
    )


def centred(case: Case) -> Finding | None:
    """Find means that are zero by construction."""
    observed, n_rows = case.family.observed, case.design.n_rows
    if not case.statistic._is_mean or n_rows < 2:
        return None
    assert observed.estimates is not None and observed.errors is not None
    spreads = observed.errors * n_rows**0.5
    if not (abs(observed.estimates) < 1e-6 * spreads)[case.family.tested].all():
        return None
    return Finding(
        "Every column's mean is zero by construction: X has been centred, as by a StandardScaler, "
        "so a test of the means says nothing.",
        "Pass the uncentred data; mtest.Studentizer rescales without centring.",
    )
