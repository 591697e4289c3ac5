"""Covariates, as the user gave them and as numbers."""

import re
from collections.abc import Collection, Iterable, Mapping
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
        """One for a number, and for a factor one for each level but the first."""
        return [int(column.max()) if is_factor(column) else 1 for column in self.encoded]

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
        if self.named:
            return listing(labels)
        noun = "columns" if len(labels) > 1 else "column"
        return f"in {noun} {listing(labels)}"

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
    most_levels = 10 if like_numbers else max(10, len(column) / 2)
    holds_times = column.dtype.kind in "mM"
    if column.dtype != "category" and (len(levels) > most_levels or holds_times):
        raise ValueError(
            f"covariates column {column.name!r} is not numeric and has {len(levels)} distinct "
            f"values, such as {levels[0]!r}. Convert it to numbers, or with .astype('category') if "
            "each value should get its own effect."
        )
    return codes


def unusable_own_covariates(own_covariates: object, covariates: Covariates | None) -> ValueError:
    """Return the error for an `own_covariates` that is no mapping, or has nothing to map to."""
    also = " and no covariates" if covariates is None else ""
    return ValueError(
        "own_covariates must map outcomes to columns of the covariates that fit is given; got "
        f"{own_covariates!r}{also}."
    )


def refuse_unknown(named: list, columns: Collection[object]) -> None:
    if unknown := [name for name in named if name not in columns]:
        raise ValueError(
            f"own_covariates names {listing(unknown)}, but the columns of covariates are "
            f"{listing(columns)}."
        )


def read_uses(own_covariates: Mapping, covariates: Covariates | None, outcomes: Array) -> Array:
    """Return which covariates serve which outcomes, as (covariates, outcomes)."""
    if not isinstance(own_covariates, Mapping) or covariates is None:
        raise unusable_own_covariates(own_covariates, covariates)
    columns = covariates.frame.columns
    assigned = np.zeros((len(columns), len(outcomes)), dtype=bool)
    for outcome, named in enumerate(by_outcome(own_covariates, "own_covariates", outcomes, [])):
        named = list(named) if pd.api.types.is_list_like(named) else [named]
        refuse_unknown(named, columns)
        assigned[:, outcome] = columns.isin(named)
    serves_all = ~assigned.any(axis=1, keepdims=True)
    return assigned | serves_all


def refuse_collinear(covariates: Covariates, uses: Array | None) -> None:
    """Refuse numbers that follow from others in one model. Redundant indicators are harmless."""
    encoded = covariates.encoded
    is_measurement = [
        not is_factor(column) and set(column[~np.isnan(column)]) != {0, 1} for column in encoded
    ]
    # Which covariates each distinct model uses.
    models = np.ones((1, len(encoded)), dtype=bool) if uses is None else np.unique(uses, axis=1).T
    faulty = {}
    for used in models:
        for position in _redundant(covariates, np.flatnonzero(used & is_measurement)):
            faulty[position] = covariates.frame.columns[position]
    if faulty:
        raise ValueError(
            f"The covariates {covariates.located(faulty.values())} are constant, or follow from "
            "the others (are collinear). Drop them; the intercept is added for you."
        )


def _redundant(covariates: Covariates, positions: Array) -> list[int]:
    """Return the positions whose columns are constant, or follow from those before them.

    This is Gram-Schmidt, on the n rows that have all these columns. Let x, of shape (n,), be a
    centred column, and let the rows of Q, (columns kept, n), be an orthonormal basis of the earlier
    ones. Then x is redundant if

        |x - Q'Q x| <= REDUNDANT |x|.
    """
    complete = ~covariates.missing[:, positions].any(axis=1)
    n_complete = complete.sum()
    if n_complete <= len(positions):
        return []  # on so few rows any columns are collinear
    basis = np.empty((0, n_complete))
    redundant = []
    for position in positions:
        column = covariates.encoded[position][complete]
        # A constant column becomes exactly zero, however its mean was rounded.
        scale = np.ptp(column) or np.inf
        column = (column - column.mean()) / scale
        residual = column - (basis @ column) @ basis
        residual_norm = np.linalg.norm(residual)
        if residual_norm > REDUNDANT * np.linalg.norm(column):
            basis = np.vstack([basis, residual / residual_norm])
        else:
            redundant.append(position)
    return redundant


def refuse_factors(covariates: Covariates) -> None:
    factors = list(compress(covariates.frame.columns, map(is_factor, covariates.encoded)))
    if factors:
        raise ValueError(
            "With no y the intercept is tested, but the categorical covariates "
            f"{covariates.located(factors)} give each level its own. Pass them as by= to test each "
            "level's, or pass y."
        )
