"""Covariates that would explain too much of a ratio: by their number, or by being a copy of it."""

from mtest._safeguards.interface import Safeguard
from mtest._safeguards.subjects import CovariateFit

UNITS_A_COEFFICIENT = 5
#: The share of an outcome's squares that a perfect fit leaves.
_PERFECT = 1e-12


def are_too_many(fit: CovariateFit) -> bool:
    return fit.share_taken > (1 + _PERFECT) / UNITS_A_COEFFICIENT


def _amend(fit: CovariateFit) -> bool:
    return are_too_many(fit) or fit.left @ fit.left <= _PERFECT * (fit.totals @ fit.totals)


SAFEGUARD = Safeguard(
    "overfitted covariates",
    "The outcome was not adjusted for the covariates, since they are too many for the data or "
    "give its values exactly.",
    {CovariateFit: _amend},
)
