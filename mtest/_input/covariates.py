"""Covariates, as the user gave them and as numbers."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.frames import is_real_dtype
from mtest._input.vectors import by_outcome

#: What is left of a regressor below this share of it follows from the others.
REDUNDANT = 1e-8


@dataclass(frozen=True)
class Covariates:
    """They are encoded only on demand, since a user's function can take any columns."""

    frame: pd.DataFrame

    @cached_property
    def encoded(self) -> list[Array]:
        """Each numeric column as floats, and each factor as the integer codes of its levels."""
        return [_encode(column) for _, column in self.frame.items()]

    @property
    def n_coefficients(self) -> list[int]:
        return [int(own.max()) if is_factor(own) else 1 for own in self.encoded]

    @cached_property
    def missing(self) -> Array:
        """A row for each row of X, and a column for each covariate."""
        return self.frame.isna().to_numpy(dtype=bool)

    @property
    def named(self) -> bool:
        """Whether the columns have names, and not just their positions."""
        return self.frame.columns.tolist() != list(range(self.frame.shape[1]))

    def located(self, labels: Iterable[object]) -> str:
        """Complete "the covariates ..." with the names of some, or else with their positions."""
        labels = list(labels)
        return (
            listing(labels)
            if self.named
            else f"in column{'s' * (len(labels) > 1)} {listing(labels)}"
        )

    def described(self, labels: Iterable[object]) -> str:
        """Complete "adjusted for ..." with some of the columns."""
        labels = list(labels)
        noun = "covariates" if len(labels) > 1 else "covariate"
        if self.named:
            return listing(labels)
        if len(labels) == self.frame.shape[1]:
            return f"the {noun} given"
        return f"the {noun} {self.located(labels)}"


def is_factor(encoded: Array) -> bool:
    return encoded.dtype.kind == "i"


def _encode(column: pd.Series) -> Array:
    if is_real_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, levels = pd.factorize(column)
    like_numbers = all(re.fullmatch(r"[-+\d.,% ]+", str(level)) for level in levels)
    too_many = len(levels) > (10 if like_numbers else max(10, len(column) / 2))
    if column.dtype != "category" and (too_many or column.dtype.kind in "mM"):
        raise ValueError(
            f"covariates column {column.name!r} is not numeric and has {len(levels)} distinct "
            f"values, such as {levels[0]!r}. Convert it to numbers, or with .astype('category') if "
            "each value should get its own effect."
        )
    return codes


def read_uses(own_covariates: Mapping, covariates: Covariates | None, outcomes: Array) -> Array:
    """Return which covariates, one a row, serve which outcomes."""
    if not isinstance(own_covariates, Mapping) or covariates is None:
        raise ValueError(
            "own_covariates must map outcomes to columns of the covariates that fit is given; got "
            f"{own_covariates!r}{' and no covariates' * (covariates is None)}."
        )
    columns = covariates.frame.columns
    owned = np.zeros((len(columns), len(outcomes)), dtype=bool)
    for outcome, named in enumerate(by_outcome(own_covariates, "own_covariates", outcomes, [])):
        named = list(named) if pd.api.types.is_list_like(named) else [named]
        if unknown := [name for name in named if name not in columns]:
            raise ValueError(
                f"own_covariates names {listing(unknown)}, but the columns of covariates are "
                f"{listing(columns)}."
            )
        owned[:, outcome] = columns.isin(named)
    return owned | ~owned.any(axis=1, keepdims=True)


def refuse_collinear(covariates: Covariates, uses: Array | None) -> None:
    """Refuse numbers that follow from others in one model. Redundant indicators are harmless."""
    encoded, faulty = covariates.encoded, {}
    measured = [not is_factor(own) and set(own[own == own]) != {0, 1} for own in encoded]
    for used in [True] if uses is None else np.unique(uses, axis=1).T:
        positions = np.flatnonzero(np.logical_and(measured, used))
        complete = ~covariates.missing[:, positions].any(axis=1)
        basis = np.empty((0, complete.sum()))
        for position in positions if complete.sum() > len(positions) else ():
            own = encoded[position][complete]
            own = (own - own.mean()) / (np.ptp(own) or np.inf)
            left = own - (basis @ own) @ basis
            if (size := np.linalg.norm(left)) > REDUNDANT * np.linalg.norm(own):
                basis = np.vstack([basis, left / size])
            else:
                faulty[position] = covariates.frame.columns[position]
    if faulty:
        raise ValueError(
            f"The covariates {covariates.located(faulty.values())} are constant, or follow from "
            "the others (are collinear). Drop them; the intercept is added for you."
        )


def refuse_factors(covariates: Covariates) -> None:
    if factors := list(compress(covariates.frame.columns, map(is_factor, covariates.encoded))):
        raise ValueError(
            "With no y the intercept is tested, but the categorical covariates "
            f"{covariates.located(factors)} give each level its own. Pass them as by= to test each "
            "level's, or pass y."
        )
