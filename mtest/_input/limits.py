"""The largest designs that a fit accepts, as docs/limits.md states them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mtest._common.typing import Array
from mtest._input.covariates import Covariates, is_factor
from mtest._input.target import Target
from mtest._resources.machine import memory_left
from mtest._resources.storage import memory_for

MOST_PAIRWISE_CLASSES = 300
MOST_TERMS = 1000
#: A *part* is a subgroup, class, contrast or term that takes arrays with an entry for every row.
#: Beyond this many parts, their entries are limited.
MANY_PARTS, MOST_ENTRIES = 500, 50_000_000
#: The same for subgroups that are fractions, and so most likely a measurement.
_MANY_FRACTIONS, _MOST_FRACTION_ENTRIES = 100, 10_000_000
#: Measured at the peak of a fit. A hypothesis takes more if it is resampled, and if it is a pair of
#: columns whose name is still to be made.
_BYTES_AN_ENTRY, _BYTES_A_HYPOTHESIS = 40, 200
_BYTES_IF_RESAMPLED, _BYTES_A_PAIR = 550, 250
_FEWER = "Test fewer of them: take fewer columns, or compare each with one, by control=."

_CUT = "cut a measurement into a few ranges, as with pandas.qcut(by, 4)"


class _Cause(NamedTuple):
    """Something that makes a fit large, and how to have less of it."""

    number: int
    noun: str
    advice: str


def refuse_many_pairs(n_classes: int) -> None:
    if n_classes > MOST_PAIRWISE_CLASSES:
        raise ValueError(
            f"contrasts='pairwise' on the {n_classes:,} classes of y would make "
            f"{n_classes * (n_classes - 1) // 2:,} contrasts for each outcome, and the limit is "
            f"{MOST_PAIRWISE_CLASSES} classes. Compare each class with one, by control=, or with "
            "all others, by contrasts='rest'."
        )


def checked_terms(covariates: Covariates, uses: Array | None) -> int:
    """Count the covariates' terms in the largest model, less those of its absorbed factor."""
    # (covariates, distinct models): the coefficients that each covariate has in each model
    counts = np.array(covariates.n_coefficients)[:, None]
    if uses is not None:
        counts = counts * np.unique(uses, axis=1)
    factors = np.array([is_factor(column) for column in covariates.encoded])
    absorbed = np.where(factors[:, None], counts, 0).max(axis=0)
    terms = int((counts.sum(axis=0) - absorbed).max())
    if terms > MOST_TERMS:
        largest_first = np.argsort(covariates.n_coefficients)[::-1]
        largest = covariates.frame.columns[largest_first[:2]]
        raise ValueError(
            f"covariates need {terms:,} coefficients beside those of their largest factor, and the "
            f"limit is {MOST_TERMS:,}. The largest are the covariates "
            f"{covariates.located(largest)}. Keep one factor of many levels, and merge the levels "
            "of the others. Or fit the models with pyfixest, which is made for many fixed effects, "
            "and pass them to Estimates.from_models."
        )
    return terms


def refuse_large(
    n_rows: int,
    *,
    subgroups: Target | None = None,
    classes: int = 0,
    contrasts: int = 1,
    terms: int = 0,
    hypotheses: int = 0,
) -> None:
    """Refuse what is beyond the limits, or this process's memory.

    `contrasts` counts those that are computed apart, each with all subgroups and `terms`.
    """
    n_subgroups = 1 if subgroups is None else len(subgroups.labels)
    parts = contrasts * (n_subgroups + terms) + classes
    candidates = [
        _Cause(n_subgroups, "subgroups in by", f"Merge subgroups, or {_CUT}."),
        _Cause(
            contrasts, "contrasts", "Merge classes, or ask for fewer contrasts, as with control=."
        ),
        _Cause(
            classes, "classes in y", "Merge classes, or keep only the rows of those that matter."
        ),
        _Cause(
            terms,
            "terms in the regression",
            "Use fewer covariates, or merge the levels of factors.",
        ),
    ]
    causes = [cause for cause in candidates if cause.number > 1]
    causes.sort(key=lambda cause: cause.number, reverse=True)
    size = ", ".join(f"{cause.number:,} {cause.noun}" for cause in causes)
    if parts > MANY_PARTS and parts * n_rows > MOST_ENTRIES:
        raise ValueError(
            f"This fit has {size}, which is too many for {n_rows:,} rows: it would keep {parts:,} "
            f"values for each row, and the limit is {max(MANY_PARTS, MOST_ENTRIES // n_rows):,}. "
            f"{causes[0].advice}"
        )
    if subgroups is not None:
        _refuse_measurement(subgroups)
    bytes_for_rows = _BYTES_AN_ENTRY * parts * n_rows if causes else 0
    need = bytes_for_rows + _BYTES_A_HYPOTHESIS * hypotheses
    if 2 * bytes_for_rows <= need:
        refuse_beyond_memory(need, f"{hypotheses:,} hypotheses", _FEWER)
    else:
        refuse_beyond_memory(need, f"{size} and {n_rows:,} rows", causes[0].advice)


def refuse_many_hypotheses(
    count: int, n_resamples: int = 0, dtype: DTypeLike = float, *, new_pairs: bool = False
) -> None:
    """Refuse a family that would run out of memory, or whose resamples have no room anywhere."""
    need, size = count * (_BYTES_A_HYPOTHESIS + _BYTES_A_PAIR * new_pairs), f"{count:,} hypotheses"
    if n_resamples:
        need += count * _BYTES_IF_RESAMPLED + memory_for((n_resamples, count), dtype)
        size = f"{n_resamples:,} resamples of {size}"
    refuse_beyond_memory(need, size, _FEWER)


def refuse_beyond_memory(need: float, size: str, advice: str) -> None:
    """Refuse work of `need` bytes that would not fit. `size` completes "This fit has ..."."""
    # Reading the limit takes several files, which a small fit is spared.
    if need > 2**28 and need > (left := memory_left()):
        raise MemoryError(
            f"This fit has {size}. That needs about {need / 1e9:,.1f} GB of memory, and this "
            f"process may use {max(left, 0) / 1e9:,.1f} GB more. {advice}"
        )


def _refuse_measurement(subgroups: Target) -> None:
    count = len(subgroups.labels)
    large = count > _MANY_FRACTIONS and count * len(subgroups.codes) > _MOST_FRACTION_ENTRIES
    if large and subgroups.numeric and (subgroups.labels % 1).any():
        raise ValueError(
            f"by has {count:,} distinct values that are not whole numbers. It must name subgroups: "
            f"{_CUT}. If each value is a subgroup, pass them as categories."
        )
