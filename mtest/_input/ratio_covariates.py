"""The covariates of ratios: which serve which outcome, and what is recorded once they are used."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.covariates import Covariates, is_factor, refuse_unknown, unusable_own_covariates
from mtest._input.design import Design
from mtest._input.limits import refuse_beyond_memory
from mtest._input.vectors import by_outcome

#: Each coefficient takes a column as long as X.
_MOST_COEFFICIENTS = 200
#: For each coefficient and row: its regressor, and the orthonormal one that is made from it.
_BYTES_AN_ENTRY = 17


class Predictor(NamedTuple):
    """A covariate, or one over another, by their positions."""

    top: int
    bottom: int | None = None

    def name(self, covariates: Covariates) -> object:
        columns = covariates.frame.columns
        if self.bottom is None:
            return plain(columns[self.top])
        return f"{plain(columns[self.top])} / {plain(columns[self.bottom])}"


class Predictors(NamedTuple):
    """Those that serve all outcomes, and each outcome's own."""

    covariates: Covariates
    shared: list[Predictor]
    own: list[list[Predictor]]

    @property
    def every(self) -> list[Predictor]:
        """The distinct predictors, in order of appearance."""
        return list(dict.fromkeys(chain(self.shared, *self.own)))

    @property
    def description(self) -> str:
        """Complete "adjusted for ..."."""
        parts = []
        if self.shared:
            labels = self.covariates.frame.columns[[predictor.top for predictor in self.shared]]
            parts.append(self.covariates.described(labels))
        if any(self.own):
            parts.append("its own covariates")
        return " and ".join(parts)


@dataclass(frozen=True)
class SpentCovariates(Covariates):
    """Covariates that are already taken out of the outcomes.

    Its frame has no columns, so no later stage adjusts again, or drops a row that lacks one.
    """

    #: The most coefficients that any outcome was adjusted with.
    rank: int
    #: Such as "adjusted for 'age'".
    description: str
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    #: By the positions of an outcome and a subgroup, the safeguards that kept it unadjusted.
    unadjusted: dict[tuple[int, int], list[str]]


def read_predictors(
    own_covariates: Mapping | None, covariates: Covariates | None, outcomes: Array
) -> Predictors:
    """Sort the covariates. One that `own_covariates` never names serves all outcomes."""
    if covariates is None or not isinstance(own_covariates, Mapping | None):
        raise unusable_own_covariates(own_covariates, covariates)
    columns = covariates.frame.columns
    if columns.has_duplicates and own_covariates:
        raise ValueError(
            f"covariates has several columns named {listing(columns[columns.duplicated()])}, which "
            "own_covariates cannot tell apart. Rename them."
        )
    per_outcome = [
        [_predictor(entry, covariates) for entry in _entries(named)]
        for named in by_outcome(own_covariates or {}, "own_covariates", outcomes, [])
    ]
    assigned = {position for predictor in chain(*per_outcome) for position in predictor}
    shared = [Predictor(position) for position in range(len(columns)) if position not in assigned]
    return Predictors(covariates, shared, per_outcome)


def _entries(named: object) -> list[object]:
    several = pd.api.types.is_list_like(named) and not isinstance(named, tuple)
    return list(named) if several else [named]  # type: ignore[call-overload]


def _predictor(entry: object, covariates: Covariates) -> Predictor:
    columns = covariates.frame.columns.tolist()
    parts = [entry]
    if isinstance(entry, tuple) and entry not in columns:
        if len(entry) != 2:
            raise ValueError(
                f"In own_covariates a tuple is a (numerator, denominator); got {entry!r}. Put "
                "several covariates in a list."
            )
        top, bottom = entry
        parts = [top] if bottom is None else [top, bottom]
    refuse_unknown(parts, columns)
    positions = [columns.index(name) for name in parts]
    if len(parts) == 2 and any(is_factor(covariates.encoded[position]) for position in positions):
        raise ValueError(
            f"In own_covariates the tuple {entry!r} is a (numerator, denominator), so both must "
            "be numbers. Put several covariates in a list."
        )
    return Predictor(*positions)


def refuse_large_adjustment(predictors: Predictors, design: Design) -> None:
    """Refuse too many coefficients, for the limit or for this process's memory."""
    covariates, shared, per_outcome = predictors
    counts = covariates.n_coefficients

    def n_coefficients(predictors: list[Predictor]) -> int:
        return sum(counts[predictor.top] for predictor in predictors)

    largest_model = shared + max(per_outcome, key=n_coefficients)
    needed = n_coefficients(largest_model)
    if not needed:
        return
    widest = max(largest_model, key=lambda predictor: counts[predictor.top])
    name, its_count = widest.name(covariates), counts[widest.top]
    size = f"{needed:,} coefficients, of which {name!r} has {its_count:,}"
    if needed > _MOST_COEFFICIENTS:
        raise ValueError(
            f"covariates need {size}, and the limit for a Ratio is {_MOST_COEFFICIENTS}. Merge "
            "rare levels, give each outcome only its own_covariates, or use statistic='regression'."
        )
    # Each subgroup is fitted in turn. Weights take one more copy, and clusters two.
    subgroups = design.subgroups
    n_rows = design.n_rows if subgroups is None else int(np.bincount(subgroups.codes).max())
    copies = 1 + (design.weights is not None) / 2 + (design.groups is not None)
    refuse_beyond_memory(
        _BYTES_AN_ENTRY * copies * needed * n_rows,
        f"{design.n_rows:,} rows, and its covariates need {size}",
        "Merge rare levels, or give each outcome only its own_covariates.",
    )
