"""What every statistic provides."""

from abc import ABC, abstractmethod
from dataclasses import replace
from math import comb
from typing import TypeGuard

from mtest._arithmetic.hypotheses import about_pairs, family_tile, name_hypotheses
from mtest._arithmetic.paired.table import PairTable
from mtest._common.messages import listing
from mtest._common.settings import Settings
from mtest._common.typing import Array, Matrix
from mtest._input.covariates import read_uses
from mtest._input.design import Design
from mtest._input.limits import checked_terms, refuse_large
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.sparse import Block
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits


class Statistic(Settings, ABC):
    """Holds settings only, never data. The underscores hide from users what other stages ask."""

    @property
    @abstractmethod
    def _traits(self) -> Traits:
        """What the other stages need to know of it."""

    @abstractmethod
    def _bind(self, design: Design, table: Table) -> Design:
        """Refuse what cannot be honoured, and add the classes and null values."""

    @abstractmethod
    def _estimand(self, design: Design) -> Estimand:
        """Describe the hypotheses."""

    def _outcomes(self, table: Table, design: Design) -> Table:
        """Return the table that has a column for each outcome: a `PairTable`, if it tests pairs."""
        return table

    def _count_pairs(self, table: Table, design: Design) -> int:
        """Count the pairs that `_outcomes` would make, if they can far outnumber the columns."""
        if design.partners is not None:
            return table.shape[1] * design.partners.shape[1]
        contrasts = vars(self).get("contrasts", "pairwise")  # a correlation takes every pair
        every_pair = isinstance(contrasts, str) and contrasts == "pairwise"
        if every_pair and self._compares_columns(design.target is not None):
            return comb(table.shape[1], 2)
        return 0

    def _compares_columns(self, has_y: bool) -> bool:
        """Whether it tests pairs of columns, which are named after those."""
        return False

    def _prepare(self, table: Table, design: Design) -> tuple[Table, Design]:
        """Return the outcomes, and the design as this statistic reads it."""
        if design.target is not None and design.target.censored and not self._traits.takes_survival:
            raise ValueError(
                f"{self!r} cannot use a y of events and times: use statistic='logrank'."
            )
        table = self._outcomes(table, design)
        if isinstance(table, PairTable):
            if design.weighs_outcomes:
                raise ValueError(
                    f"{self!r} uses the columns of a pair in the same rows, so they cannot have "
                    "weights of their own. Give one weight for each row."
                )
            design = replace(design, pairs=table.pairs)
        _refuse_large(self, table, design)  # before `_bind`, which may build a model
        design = self._bind(design, table)
        _refuse_large(self, table, design)
        return table, design

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        names, levels = name_hypotheses(outcomes, design)
        family = Family(names, observed, self._estimand(design), levels=levels)
        family = replace(family, n_units=design.n_units, clustered=design.groups is not None)
        return family if design.pairs is None else about_pairs(family, design.pairs)

    def _refusal(self, action: Action, design: Design) -> str | None:
        return self._traits.refuses.get(action)

    def _why_no_buckets(self, design: Design) -> str | None:
        return self._traits.no_buckets

    def _needs_target(self, design: Design) -> Target:
        if design.target is None:
            raise ValueError(f"{self!r} requires y to be passed, but the target y is None.")
        if len(design.target.labels) < 2:
            raise ValueError(
                f"y has only one class, {listing(design.target.labels)}: there is nothing to "
                "compare it with. Leave y out to test the means."
            )
        return design.target

    def _numeric_target(self, design: Design) -> Array:
        """Return y as numbers; two labels count as 0 and 1."""
        target = self._needs_target(design)
        if not target.numeric and len(target.labels) > 2:
            suitable = "Regression"
            if design.covariates is None:
                suitable = "statistic='anova', or Regression or MeanDifference"
            raise ValueError(
                f"{self!r} needs a numeric y or two classes; got the labels "
                f"{listing(target.labels)}. To compare classes, use {suitable} with control= or "
                "contrasts=."
            )
        return target.numbers

    def _needs_rows(self, design: Design, count: int) -> None:
        if design.n_rows < count:
            raise ValueError(
                f"{self!r} needs at least {count} rows; X has n_samples={design.n_rows}."
            )

    def _refuse_covariates(self, design: Design) -> None:
        if design.covariates is None:
            return
        advice = "pass a categorical one as by= to test within each level, or leave them out"
        if (adjusted_form := self._traits.adjusted_form) is not None:
            advice = f"use {adjusted_form}"
        raise ValueError(f"{self!r} cannot adjust for covariates: {advice}.")


class ColumnStatistic(Statistic):
    """A statistic of one column at a time, which evaluates many resamples at once."""

    @abstractmethod
    def _tile(self, block: Matrix, design: Design, rule: NullRule) -> Tile:
        """Prepare some columns. It may overwrite `block`."""

    def _entries_per_draw(self, design: Design, width: int, rule: NullRule) -> int:
        """Estimate the temporary entries that one resample of a tile needs."""
        units = design.n_units if rule.action is Action.SERIES and not rule.whole_blocks else 1
        n_classes = len(design.indicators)
        per_row = 3
        if self._traits.tests_distributions and design.contrasts is None and n_classes > 2:
            per_row += n_classes  # each class's indicator is permuted
        for_rows = per_row * design.as_drawn.n_rows
        for_columns = n_classes * self._traits.copies * width * units
        return for_rows + for_columns

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        """Whether `_tile` takes a `SparseBlock`."""
        return False

    def _hypotheses(self, block: Block, design: Design, rule: NullRule) -> Tile:
        """Prepare every contrast and subgroup of some columns."""
        return family_tile(self._tile, block, design, rule, together=self._traits.shares_contrasts)


def has_tiles(statistic: Statistic) -> TypeGuard[ColumnStatistic]:
    """Read that trait, and tell the type checker what follows from it."""
    return statistic._traits.in_tiles


def _refuse_large(statistic: Statistic, table: Table, design: Design) -> None:
    """Refuse a design beyond the limits, as far as it has been read."""
    traits, contrasts = statistic._traits, design.contrasts
    if not traits.in_tiles:
        return refuse_large(design.n_rows, subgroups=design.subgroups)
    n_classes = 0 if design.classes is None else int(design.classes.max()) + 1
    n_computed_apart = 1
    if contrasts is not None and (contrasts.rest or not traits.shares_contrasts):
        n_computed_apart = len(contrasts)
    # A model has a term for each class too.
    terms = _count_terms(statistic, table, design) + n_classes if traits.moves_residuals else 0
    refuse_large(
        design.n_rows,
        subgroups=design.subgroups,
        classes=n_classes,
        contrasts=n_computed_apart,
        terms=terms,
        hypotheses=table.shape[1] * design.per_outcome,
    )


def _count_terms(statistic: Statistic, table: Table, design: Design) -> int:
    if design.covariates is None:
        return 0
    own_covariates = vars(statistic).get("own_covariates")
    uses = design.uses
    if own_covariates is not None and uses is None:
        uses = read_uses(own_covariates, design.covariates, table.names)
    return checked_terms(design.covariates, uses)
