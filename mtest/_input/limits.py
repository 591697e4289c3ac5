"""The largest designs that a fit accepts, as docs/limits.md states them."""

import numpy as np

from mtest._common.typing import Array
from mtest._input.covariates import Covariates, is_factor
from mtest._input.target import Target
from mtest._resources.machine import memory_limit

MOST_PAIRWISE_CLASSES = 300
MOST_TERMS = 1000
#: A *part* is a subgroup, class, contrast or term that takes arrays with an entry for every row.
#: Beyond this many parts, their entries are limited.
MANY_PARTS, MOST_ENTRIES = 500, 50_000_000
#: The same for subgroups that are fractions, and so most likely a measurement.
_MANY_FRACTIONS, _MOST_FRACTION_ENTRIES = 100, 10_000_000
_BYTES_AN_ENTRY, _BYTES_A_HYPOTHESIS = 40, 200

_CUT = "cut a measurement into a few ranges, as with pandas.qcut(by, 4)"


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
    used = np.array(covariates.n_coefficients)[:, None]
    if uses is not None:
        used = used * np.unique(uses, axis=1)
    factors = np.array([[is_factor(own)] for own in covariates.encoded])
    terms = int((used.sum(axis=0) - (used * factors).max(axis=0)).max())
    if terms > MOST_TERMS:
        largest = covariates.frame.columns[np.argsort(covariates.n_coefficients)[::-1][:2]]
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
    causes = [
        (n_subgroups, "subgroups in by", f"Merge subgroups, or {_CUT}."),
        (contrasts, "contrasts", "Merge classes, or ask for fewer contrasts, as with control=."),
        (classes, "classes in y", "Merge classes, or keep only the rows of those that matter."),
        (terms, "terms in the regression", "Use fewer covariates, or merge the levels of factors."),
    ]
    causes = sorted((own for own in causes if own[0] > 1), key=lambda own: -own[0])
    size = ", ".join(f"{count:,} {what}" for count, what, _ in causes)
    if parts > MANY_PARTS and parts * n_rows > MOST_ENTRIES:
        raise ValueError(
            f"This fit has {size}, which is too many for {n_rows:,} rows: it would keep {parts:,} "
            f"values for each row, and the limit is {max(MANY_PARTS, MOST_ENTRIES // n_rows):,}. "
            f"{causes[0][2]}"
        )
    if subgroups is not None:
        _refuse_measurement(subgroups)
    for_rows = _BYTES_AN_ENTRY * parts * n_rows * bool(causes)
    need = for_rows + _BYTES_A_HYPOTHESIS * hypotheses
    # Reading the limit takes several files, which a small fit is spared.
    if need > 2**28 and need > (limit := memory_limit()):
        if 2 * for_rows < need:
            size, causes = f"{hypotheses:,} hypotheses", [(0, "", "Test fewer of them.")]
        raise MemoryError(
            f"This fit has {size} and {n_rows:,} rows. That needs about {need / 1e9:,.1f} GB of "
            f"memory, and this process may use {limit / 1e9:,.1f} GB. {causes[0][2]}"
        )


def _refuse_measurement(subgroups: Target) -> None:
    count = len(subgroups.labels)
    large = count > _MANY_FRACTIONS and count * len(subgroups.codes) > _MOST_FRACTION_ENTRIES
    if large and subgroups.numeric and (subgroups.labels % 1).any():
        raise ValueError(
            f"by has {count:,} distinct values that are not whole numbers. It must name subgroups: "
            f"{_CUT}. If each value is a subgroup, pass them as categories."
        )
