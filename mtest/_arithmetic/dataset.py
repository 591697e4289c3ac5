"""A resample written out as a data set, for a user's function."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._primitives.draws import Draws


@dataclass(frozen=True)
class Dataset:
    """X, y and the keyword arguments of one call."""

    X: Array | sparse.sparray
    y: Array | None
    keywords: dict[str, Any]
    columns: pd.Index | None
    subgroups: Target | None

    @classmethod
    def observed(cls, table: Table, design: Design) -> "Dataset":
        covariates = design.covariates and design.covariates.frame
        given = {"covariates": covariates, "weights": design.weights, "groups": design.groups}
        values = table.values.tocsr() if sparse.issparse(table.values) else table.values
        names = table.names if design.pairs is None else design.pairs.items
        return cls(
            values.astype(float, copy=False),
            None if design.target is None else np.array(design.target.values.tolist()),
            {name: value for name, value in given.items() if value is not None},
            pd.Index(names.tolist()) if table.is_frame else None,
            design.subgroups,
        )

    def arguments(self) -> tuple[Any, ...]:
        """Return X, and y if there is one, as copies that the function is free to change."""
        X = self.X.copy()
        if self.columns is not None:
            X = pd.DataFrame(X, columns=self.columns, copy=False)
        return (X,) if self.y is None else (X, self.y.copy())

    def parts(self) -> list["Dataset"]:
        """Return the data of each subgroup, or else the whole."""
        if self.subgroups is None:
            return [self]
        groups = self.keywords.get("groups")
        return [
            self._rows(rows, None if groups is None else pd.factorize(groups[rows])[0])
            for rows in map(np.flatnonzero, self.subgroups.indicators)
        ]

    def resamples(self, draws: Draws, design: Design) -> Iterator["Dataset"]:
        """Yield the data of each resample in a batch."""
        if draws.order is not None:
            assert self.y is not None
            for donors in design.to_rows(design.first_rows[draws.order]):
                yield replace(self, y=self.y[donors])
        elif draws.multipliers is not None:
            for signs in design.to_rows(draws.multipliers):
                yield replace(self, X=sparse.diags(signs * 1.0) @ self.X)
        elif draws.series is not None:
            for rows in draws.series:
                yield self._rows(rows, design.groups)
        else:
            for counts in draws.row_counts(design).astype(int):
                rows = np.repeat(np.arange(design.n_rows), counts)
                groups = None
                if design.groups is not None:
                    # Each copy of a cluster is a cluster of its own.
                    first_copy = np.repeat(counts.cumsum() - counts, counts)
                    copy_number = np.arange(len(rows)) - first_copy
                    groups = pd.factorize(design.groups[rows] + design.n_units * copy_number)[0]
                yield self._rows(rows, groups)

    def _rows(self, rows: Array, groups: Array | None) -> "Dataset":
        keywords = {name: value.take(rows, axis=0) for name, value in self.keywords.items()}
        if "covariates" in keywords:
            keywords["covariates"] = keywords["covariates"].reset_index(drop=True)
        if groups is not None:
            keywords["groups"] = groups
        y = None if self.y is None else self.y[rows]
        subgroups = self.subgroups and replace(self.subgroups, codes=self.subgroups.codes[rows])
        return replace(self, X=self.X[rows], y=y, keywords=keywords, subgroups=subgroups)
