"""The covariates of ratios: which serve which outcome, and what is recorded once they are used."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.covariates import Covariates, is_factor
from mtest._input.vectors import by_outcome

#: Each coefficient takes a column as long as X.
_MOST_COEFFICIENTS = 200


class Predictor(NamedTuple):
    """A covariate, or one over another, by their positions."""

    top: int
    bottom: int | None = None

    def name(self, covariates: Covariates) -> object:
        labels = [plain(covariates.frame.columns[own]) for own in self if own is not None]
        return labels[0] if len(labels) == 1 else f"{labels[0]} / {labels[1]}"


class Predictors(NamedTuple):
    """Those that serve all outcomes, and each outcome's own."""

    covariates: Covariates
    shared: list[Predictor]
    own: list[list[Predictor]]

    @property
    def every(self) -> list[Predictor]:
        return list(dict.fromkeys([*self.shared, *(one for some in self.own for one in some)]))

    @property
    def description(self) -> str:
        """Complete "adjusted for ..."."""
        labels = self.covariates.frame.columns[[own.top for own in self.shared]]
        parts = [self.covariates.described(labels)] * bool(self.shared)
        return " and ".join(parts + ["its own covariates"] * any(self.own))


@dataclass(frozen=True)
class SpentCovariates(Covariates):
    """Covariates that are already taken out of the outcomes.

    Its frame has no columns, so no later stage adjusts again, or drops a row that lacks one.
    """

    #: The most coefficients that any outcome was adjusted with.
    rank: int
    description: str
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def read_predictors(
    own_covariates: Mapping | None, covariates: Covariates | None, outcomes: Array
) -> Predictors:
    """Sort the covariates. One that `own_covariates` never names serves all outcomes."""
    if covariates is None or not isinstance(own_covariates, Mapping | None):
        raise ValueError(
            "own_covariates must map outcomes to columns of the covariates that fit is given; got "
            f"{own_covariates!r}{' and no covariates' * (covariates is None)}."
        )
    if (columns := covariates.frame.columns).has_duplicates and own_covariates:
        raise ValueError(
            f"covariates has several columns named {listing(columns[columns.duplicated()])}, which "
            "own_covariates cannot tell apart. Rename them."
        )
    own = [
        [_predictor(entry, covariates) for entry in _entries(named)]
        for named in by_outcome(own_covariates or {}, "own_covariates", outcomes, [])
    ]
    taken = {position for some in own for one in some for position in one}
    shared = [Predictor(position) for position in range(len(columns)) if position not in taken]
    _refuse_many(covariates, shared, own)
    return Predictors(covariates, shared, own)


def _entries(named: object) -> list[object]:
    several = pd.api.types.is_list_like(named) and not isinstance(named, tuple)
    return list(named) if several else [named]  # type: ignore[call-overload]


def _predictor(entry: object, covariates: Covariates) -> Predictor:
    columns, parts = covariates.frame.columns.tolist(), [entry]
    if isinstance(entry, tuple) and entry not in columns:
        if len(entry) != 2:
            raise ValueError(
                f"In own_covariates a tuple is a (numerator, denominator); got {entry!r}. Put "
                "several covariates in a list."
            )
        parts = list(entry[: 1 if entry[1] is None else 2])
    if unknown := [name for name in parts if name not in columns]:
        raise ValueError(
            f"own_covariates names {listing(unknown)}, but the columns of covariates are "
            f"{listing(columns)}."
        )
    positions = [columns.index(name) for name in parts]
    if len(parts) == 2 and any(is_factor(covariates.encoded[own]) for own in positions):
        raise ValueError(
            f"In own_covariates the tuple {entry!r} is a (numerator, denominator), so both must "
            "be numbers. Put several covariates in a list."
        )
    return Predictor(*positions)


def _refuse_many(
    covariates: Covariates, shared: list[Predictor], own: list[list[Predictor]]
) -> None:
    counts = covariates.n_coefficients
    largest = shared + max(own, key=lambda some: sum(counts[one.top] for one in some))
    if (needed := sum(counts[one.top] for one in largest)) > _MOST_COEFFICIENTS:
        widest = max(largest, key=lambda one: counts[one.top])
        raise ValueError(
            f"covariates need {needed:,} coefficients, of which {widest.name(covariates)!r} has "
            f"{counts[widest.top]:,}, and the limit for a Ratio is {_MOST_COEFFICIENTS}. Merge "
            "rare levels, give each outcome only its own_covariates, or use statistic='regression'."
        )
