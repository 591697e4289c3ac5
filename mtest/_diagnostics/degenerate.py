"""Hypotheses on which the data say nothing."""

import numpy as np

from mtest._common.messages import listing
from mtest._diagnostics.checked_fit import CheckedFit, Finding

#: A base is clear of zero if it lies more than this many standard errors from it.
_FIRM_BASE = 4


def left_out(fit: CheckedFit) -> Finding | None:
    """Find hypotheses that cannot be tested."""
    names, tested = fit.family.names, fit.family.tested | fit.family.tied
    reason = "constant, or have too few observed values or no variation for a standard error"
    if fit.design.subtracts_columns:
        reason = (
            "differences between columns that are a constant apart, or that share too few rows or "
            "vary too little for a standard error"
        )
    if not tested.any():
        subject = "hypotheses" if fit.design.subtracts_columns else "columns"
        raise ValueError(
            f"There is nothing to test: all {subject} are {reason} ({listing(names)})."
        )
    if tested.all() or fit.traits.explains_omissions:
        return None
    named = listing(names[~tested])
    if fit.family.levels and fit.design.pairs is None:
        reason += ", or cannot be estimated from the classes at hand"
    problem = f"Left out of the family and never rejected, since they are {reason}: {named}."
    return Finding(problem, "")


def centred(fit: CheckedFit) -> Finding | None:
    """Find means that are zero by construction."""
    observed, n_rows = fit.family.observed, fit.design.n_rows
    if not fit.traits.is_mean or n_rows < 2:
        return None
    assert observed.estimates is not None and observed.errors is not None
    spreads = observed.errors * n_rows**0.5
    # Two models may well have the same score, so there it takes both means to be zero.
    means = (
        abs(observed.estimates)
        if observed.compared is None
        else abs(observed.compared[:2]).max(axis=0)
    )
    if not (means < 1e-6 * spreads)[fit.family.tested].all():
        return None
    return Finding(
        "Every column's mean is zero by construction: X has been centred, as by a StandardScaler, "
        "so a test of the means says nothing.",
        "Pass the uncentred data; mtest.Studentizer rescales without centring.",
    )


def unstable_lifts(fit: CheckedFit) -> Finding | None:
    """Find lifts whose base could be zero, or whose null value is out of reach."""
    observed = fit.family.observed
    if observed.lifts is None or observed.compared is None:
        return None
    _, base, base_error = observed.compared
    null, _, never_negative = observed.lifts
    never_negative = never_negative > 0  # which is stored as 0 or 1
    if (beyond := never_negative & (null <= -1) & fit.family.tested).any():
        return Finding(
            f"The lifts of {listing(fit.family.names[beyond])} are tested against a fall of 100% "
            "or more, which an outcome that is never negative cannot pass.",
            "Give null as a share: -0.05 for a fall of 5%.",
        )
    base_is_zero = np.isinf(np.asarray(observed.estimates))
    near = np.where(never_negative, base_is_zero, abs(base) <= _FIRM_BASE * base_error)
    if not (near := near & fit.family.tested).any():
        return None
    return Finding(
        f"The base of the lifts of {listing(fit.family.names[near])} is near zero (within "
        f"{_FIRM_BASE} standard errors). A lift is a difference divided by its base, which is the "
        "mean of the class that is subtracted, so these lifts and their intervals are unreliable.",
        "Use relative=False to test the plain differences.",
    )
