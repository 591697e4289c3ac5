"""Everything that `fit` is told about the rows: y, groups, strata, and the rest."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mtest._common.arrays import adder
from mtest._common.typing import Array
from mtest._input.column_pairs import ColumnPairs
from mtest._input.contrasts import Contrasts
from mtest._input.covariates import Covariates
from mtest._input.table import Table
from mtest._input.target import Target


class Buckets(NamedTuple):
    """Each bucket holds at least one row, and whole clusters."""

    of_row: Array
    n_buckets: int

    def adder(self, rows: Array) -> sparse.csr_array:
        """Return A, of (buckets, len(rows)), where ``A @ values`` totals those rows by bucket."""
        return adder(self.of_row[rows], self.n_buckets)


class Prior(NamedTuple):
    """What all the columns say of any one's standard deviation, and how much that is worth."""

    df: float
    spread: float
    #: The residual degrees of freedom of all the columns together, which no t can exceed.
    pooled_df: float


@dataclass(frozen=True)
class Design:
    """The rows' roles. A *unit* is what is independent: a group, or else a row.

    It holds what the user gave, and how the statistic and the resampler read that. What the
    safeguards find out is in the `NullRule` and the `Record`.
    """

    n_rows: int
    target: Target | None = None
    groups: Array | None = None
    strata: Array | None = None
    covariates: Covariates | None = None
    #: One for each row, or for each row and outcome.
    weights: Array | None = None
    subgroups: Target | None = None
    #: The warnings about how the rows were labelled.
    doubts: tuple[str, ...] = ()
    #: Whether the rows are known to be sorted by an outcome, which makes neighbours alike.
    sorted_by_outcome: bool = False
    #: The class of each row, if the statistic treats y as classes.
    classes: Array | None = None
    contrasts: Contrasts | None = None
    #: Whether y is what the columns are compared with, and not what might affect them.
    benchmark: bool = False
    #: Each outcome's value under its null hypotheses; None for zero.
    nulls: Array | None = None
    #: Which covariates, one a row, serve which outcomes; None if all serve all.
    uses: Array | None = None
    #: The columns that each outcome is made of, if the hypotheses are about pairs of them.
    pairs: ColumnPairs | None = None
    #: A y of several columns, to be correlated with those of X. There is then no `target`.
    partners: Table | None = None
    #: With such a y, whether it or X lacks any value.
    has_gaps: bool = False
    #: (vectors, rows): what a selector multiplies each column's ranks by, unless y is classes.
    y_scores: Array | None = None
    #: What the bootstrap redraws in the place of the units, if anything.
    buckets: Buckets | None = None
    #: For adjusted ratios, (subgroups, outcomes): the share of a bootstrap's variances that the
    #: sample's replace. None if it is 0 for all.
    steadying: Array | None = None
    #: What a moderated t shrinks each column's variance towards.
    prior: Prior | None = None

    def for_columns(self, columns: slice | Array) -> "Design":
        """Narrow what is given outcome by outcome."""
        narrowed: dict[str, Any] = {}
        if self.nulls is not None:
            narrowed["nulls"] = self.nulls[..., columns]
        if self.uses is not None:
            narrowed["uses"] = self.uses[..., columns]
        if self.steadying is not None:
            narrowed["steadying"] = self.steadying[..., columns]
        if self.weights is not None and self.weighs_outcomes:
            narrowed["weights"] = self.weights[..., columns]
        if self.pairs is not None:
            narrowed["pairs"] = self.pairs[columns]
        return replace(self, **narrowed) if narrowed else self

    def with_contrasts(self, contrasts: Contrasts) -> "Design":
        """Compare the same classes otherwise. Thousands of such copies share one `indicators`."""
        design = replace(self, contrasts=contrasts)
        vars(design)["indicators"] = self.indicators  # where cached_property looks first
        return design

    @cached_property
    def in_buckets(self) -> "Design":
        """The design in which the buckets are the clusters."""
        assert self.buckets is not None
        return replace(self, groups=self.buckets.of_row, buckets=None)

    @property
    def as_drawn(self) -> "Design":
        """The rows and units that the draws run over. With buckets, each of those is a row."""
        return self if self.buckets is None else Design(self.buckets.n_buckets)

    @property
    def weighs_outcomes(self) -> bool:
        return self.weights is not None and self.weights.ndim == 2

    @property
    def subtracts_columns(self) -> bool:
        return self.pairs is not None and self.pairs.weights is not None

    @property
    def correlates_columns(self) -> bool:
        return self.pairs is not None and self.pairs.weights is None

    @property
    def relative(self) -> bool:
        return self.contrasts is not None and self.contrasts.relative

    @property
    def n_subgroups(self) -> int:
        return 1 if self.subgroups is None else len(self.subgroups.labels)

    @property
    def subgroup_rows(self) -> Array:
        """A row for each subgroup, true in its members; with no subgroups, all rows are one."""
        if self.subgroups is None:
            return np.ones((1, self.n_rows), dtype=bool)
        return self.subgroups.indicators

    @property
    def row_weights(self) -> Array:
        """Each row's weight: 1 if none are given, and the mean if each outcome has its own."""
        if self.weights is None:
            return np.ones(self.n_rows)
        return self.weights.mean(axis=1) if self.weighs_outcomes else self.weights

    @property
    def per_outcome(self) -> int:
        """How many hypotheses each outcome has."""
        n_contrasts = 1 if self.contrasts is None else len(self.contrasts)
        return self.n_subgroups * n_contrasts

    @property
    def adjusted_for(self) -> list[Array]:
        """The encoded covariates that serve the first outcome."""
        encoded = [] if self.covariates is None else self.covariates.encoded
        return encoded if self.uses is None else list(compress(encoded, self.uses[:, 0]))

    def usable_rows(self) -> Array:
        """Return which rows have a weight and their covariates.

        The shape is (rows, outcomes), or (rows, 1) if the same holds for all outcomes.
        """
        usable = np.ones((self.n_rows, 1), dtype=bool)
        if self.weights is not None:
            usable = self.weights.reshape(self.n_rows, -1) > 0
        if self.covariates is not None:
            missing = self.covariates.missing
            uses = np.ones((missing.shape[1], 1), dtype=bool) if self.uses is None else self.uses
            lacks_a_covariate = missing @ uses  # a product of booleans is an "any"
            usable = usable & ~lacks_a_covariate
        return usable

    @cached_property
    def n_units(self) -> int:
        return self.n_rows if self.groups is None else int(self.groups.max()) + 1

    @property
    def n_covariates(self) -> int:
        """The most coefficients that the covariates have in any outcome's model."""
        counts = np.array([] if self.covariates is None else self.covariates.n_coefficients)
        return int(counts.sum() if self.uses is None else (counts @ self.uses).max())

    @property
    def unit_name(self) -> str:
        return "rows" if self.groups is None else "clusters"

    @cached_property
    def first_rows(self) -> Array:
        """The first row of each unit."""
        if self.groups is None:
            return np.arange(self.n_rows)
        first_rows = np.full(self.n_units, self.n_rows)
        np.minimum.at(first_rows, self.groups, np.arange(self.n_rows))
        return first_rows

    @cached_property
    def indicators(self) -> Array:
        """A row for each class, true in its members; with no classes, all rows are one."""
        if self.classes is None:
            return np.ones((1, self.n_rows), dtype=bool)
        return self.classes == np.arange(self.classes.max() + 1)[:, None]

    def units_per_class(self, seen: Array | bool = True) -> Array:
        """Count the units that each class has among some rows."""
        if self.groups is None:
            return np.array([np.count_nonzero(members & seen) for members in self.indicators])
        return np.count_nonzero(self.unit_totals((self.indicators & seen).T), axis=0)

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """(units, rows): 1 where the row belongs to the unit."""
        assert self.groups is not None
        return adder(self.groups)

    def among(self, rows: Array) -> tuple[Array | slice, "Design"]:
        """Return the units that hold some rows, and the design of just those rows and units."""
        if len(rows) == self.n_rows and (np.diff(rows) > 0).all():
            return slice(None), self
        if self.groups is None:
            return rows, Design(len(rows))
        units, groups = np.unique(self.groups[rows], return_inverse=True)
        return units, Design(len(rows), groups=groups)

    def unit_totals(self, by_row: Array) -> Array:
        """Sum the first axis from rows to their units."""
        return by_row if self.groups is None else self._membership @ by_row

    def stratum_totals(self, by_row: Array) -> Array:
        """Sum the first axis from rows to their strata. Without strata, all rows are one."""
        strata = np.zeros(self.n_rows, dtype=int) if self.strata is None else self.strata
        return adder(strata) @ by_row

    def to_rows(self, by_unit: Array) -> Array:
        """Spread the last axis from units to their rows."""
        return by_unit if self.groups is None else by_unit[..., self.groups]

    def by_unit(self, by_row: Array) -> Array | None:
        """Return each unit's value, or None if some unit has more than one."""
        if self.groups is None:
            return by_row
        values = by_row[self.first_rows]
        return values if (self.to_rows(values) == by_row).all() else None
