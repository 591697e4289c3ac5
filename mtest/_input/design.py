"""Everything that `fit` is told about the rows: y, groups, strata, covariates and weights."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mtest._input.frames import is_real_dtype
from mtest._typing import Array


@dataclass(frozen=True)
class Target:
    """y, both as labels and, where it can be, as numbers."""

    #: Each row's position in `labels`.
    codes: Array
    #: The values that occur, in sorted order (for categories, in their order).
    labels: Array
    numeric: bool

    @property
    def values(self) -> Array:
        return self.labels[self.codes]


@dataclass(frozen=True)
class Design:
    """The rows' roles. A *unit* is what is independent: a group, or else a row."""

    n_rows: int
    target: Target | None = None
    groups: Array | None = None
    strata: Array | None = None
    #: As the user gave them; see `covariate_matrix`.
    covariates: pd.DataFrame | None = None
    weights: Array | None = None
    #: The class of each row, if the statistic treats y as classes.
    classes: Array | None = None

    @cached_property
    def n_units(self) -> int:
        return self.n_rows if self.groups is None else int(self.groups.max()) + 1

    @cached_property
    def first_rows(self) -> Array:
        """The first row of each unit."""
        if self.groups is None:
            return np.arange(self.n_rows)
        return np.unique(self.groups, return_index=True)[1]

    @cached_property
    def _membership(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.n_rows), (self.groups, np.arange(self.n_rows))))

    def unit_totals(self, by_row: Array) -> Array:
        return by_row if self.groups is None else self._membership @ by_row

    def to_rows(self, by_unit: Array) -> Array:
        """Spread the last axis from units to their rows."""
        return by_unit if self.groups is None else by_unit[..., self.groups]

    def by_unit(self, by_row: Array) -> Array | None:
        """Return each unit's value, or None if some unit has more than one."""
        values = by_row[self.first_rows]
        return values if (self.to_rows(values) == by_row).all() else None

    @cached_property
    def covariate_matrix(self) -> pd.DataFrame:
        """The covariates as numbers: each categorical one as indicators, less its first level."""
        if self.covariates is None:
            return pd.DataFrame(index=range(self.n_rows))
        parts = [_encode(column) for _, column in self.covariates.items()]
        return pd.concat(parts, axis=1)


def _encode(column: pd.Series) -> pd.DataFrame:
    if is_real_dtype(column.dtype):
        return column.astype(float).to_frame()
    codes, levels = pd.factorize(column)
    like_numbers = all(re.fullmatch(r"[-+\d.,% ]+", str(level)) for level in levels)
    too_many = len(levels) > (10 if like_numbers else max(10, len(column) / 2))
    if not isinstance(column.dtype, pd.CategoricalDtype) and (
        too_many or column.dtype.kind in "mM"
    ):
        raise ValueError(
            f"covariates column {column.name!r} is not numeric and has {len(levels)} distinct "
            f"values, such as {levels[0]!r}. Convert it to numbers, or with .astype('category') if "
            "each value should get its own effect."
        )
    indicators = codes[:, None] == np.arange(1, len(levels))
    names = [f"{column.name}={level}" for level in levels[1:]]
    return pd.DataFrame(indicators.astype(float), columns=names)
