"""Running all the checks on a fit."""

from dataclasses import replace

from mtest._diagnostics import draws, shape, size
from mtest._diagnostics.case import Case
from mtest.statistics._family import Family

_CHECKS = (
    *(size.left_out, size.centred, size.few_units, size.flat_classes, size.short_series),
    *(size.large_subsamples, shape.skewness, shape.unequal_spreads, size.fixed_scale),
)


def review(case: Case) -> Family:
    """Return the family with its warnings."""
    found = tuple(filter(None, (check(case) for check in _CHECKS)))
    return replace(case.family, cautions=found + draws.sampled(case))
