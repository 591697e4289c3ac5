"""Checks of comparisons between columns, and on a fit that was probably meant to be one."""

import numpy as np

from mtest._common.messages import listing
from mtest._diagnostics.checked_fit import CheckedFit, Finding
from mtest._primitives.family import Family
from mtest._safeguards.measures.limits import OFTEN_TIED

#: The correlation that is strong: between measurements, and between scores of 0 and 1.
_STRONG, _STRONG_IF_BINARY = 0.5, 0.25
_NEARLY_ALL = 0.8


def tie_notes(family: Family) -> tuple[str, ...]:
    """Name the differences between columns that are the same."""
    if not family.tied.any():
        return ()
    return (
        "Tied, since their columns agree in every row: "
        f"{listing(family.names[family.tied])}. They are never rejected, and have no interval.",
    )


def ties_against_margin(fit: CheckedFit) -> Finding | None:
    """Find signed ranks about a margin, where many rows have one value and all fall on one side."""
    design, sample = fit.design, fit.sample
    if not fit.traits.tests_distributions or design.pairs is None or design.nulls is None:
        return None
    tied = (sample.tied_share >= OFTEN_TIED) & (design.nulls[sample.positions] != 0)
    if not tied.any():
        return None
    return Finding(
        f"The differences {listing(sample.names[tied])} are the same in many rows. Signed ranks "
        "count all those rows on the same side of the margin, where they can outvote the rest. So "
        "even a column that is far worse on average can pass the test.",
        "To test the mean difference against a margin, use Mean with the same keywords.",
    )


def benchmark_as_y(fit: CheckedFit) -> str | None:
    """Find a y that goes with nearly every column, as one model's scores go with the others'."""
    design, sample = fit.design, fit.sample
    if not fit.automatic or sample.y is None or design.covariates is not None:
        return None
    assert design.target is not None
    if design.target.censored or sample.values.shape[1] < 2:
        return None
    strong, test = _STRONG, "whether each column correlates with y"
    if design.classes is not None:
        if design.target.labels.tolist() != [0, 1] or not sample.is_binary.all():
            return None
        strong, test = _STRONG_IF_BINARY, "whether each column differs between y=1 and y=0"
    values = np.nan_to_num(sample.values - np.nanmean(sample.values, axis=0))
    y = (sample.y - sample.y.mean()) / np.ptp(sample.y)
    lengths = np.linalg.norm(values, axis=0) * np.sqrt(y**2 @ ~np.isnan(sample.values))
    correlations = y @ values / lengths
    if (correlations > strong).mean() < _NEARLY_ALL:
        return None
    return (
        f"This tests {test}, and not whether it is better than y. If y is a benchmark, such as a "
        "baseline's scores, make it a column of X and use statistic=Mean(control=its name)."
    )
