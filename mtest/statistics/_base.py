"""What every statistic provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from mtest._arithmetic.dataset import Dataset
from mtest._arithmetic.hypotheses import about_pairs, family_tile, name_hypotheses
from mtest._arithmetic.paired.table import PairTable
from mtest._arithmetic.standardize import Standardizer
from mtest._arithmetic.totals.long_table import in_family_order, is_long, long_tiles
from mtest._common.messages import listing
from mtest._common.settings import Settings
from mtest._common.typing import Array, Matrix
from mtest._input.covariates import read_uses
from mtest._input.design import Design
from mtest._input.limits import checked_terms, refuse_large
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._input.vectors import is_shifted
from mtest._primitives.draws import Action, Guard, NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.sparse import Block, SparseBlock
from mtest._primitives.tiles import Tile
from mtest._resources.pace import Report, announcing_long_work
from mtest._resources.parallel import count_threads, slices
from mtest.statistics._lone_classes import lone_classes

#: The entries in a piece of the table that is observed at once, and by what factor it may grow.
_OBSERVED_ENTRIES = 3 * 2**19
_MOST_ENLARGED = 8
_PARAMETRIC = NullRule(guard=Guard.SKEWED, parametric=True)


class Statistic(Settings, ABC):
    """Holds settings only, never data. The underscores hide from users what other stages ask."""

    _refuses: ClassVar[dict[Action, str]] = {}
    #: Whether it is the plain mean of each column.
    _is_mean: ClassVar[bool] = False
    #: Whether permutations and sign flips act on a model's residuals, which is not exact.
    _moves_residuals: ClassVar[bool] = False
    #: Whether it tests for no difference at all, within any strata, and not for one in the mean.
    _tests_distributions: ClassVar[bool] = False
    _takes_survival: ClassVar[bool] = False
    #: Whether y may be a table.
    _takes_tables: ClassVar[bool] = False
    #: What a permutation needs beyond exchangeable rows.
    _needs: ClassVar[str] = ""
    #: Whether the family comes with its own warnings about the hypotheses that are left out.
    _explains_omissions: ClassVar[bool] = False

    @abstractmethod
    def _bind(self, design: Design, table: Table) -> Design:
        """Refuse what cannot be honoured, and add the classes and null values."""

    @abstractmethod
    def _estimand(self, design: Design) -> Estimand:
        """Describe the hypotheses."""

    @abstractmethod
    def _observe(self, table: Table, design: Design) -> Family:
        """Evaluate the statistic on the data alone."""

    @abstractmethod
    def _standardizer(
        self, table: Table, data: Dataset, design: Design, rule: NullRule
    ) -> Standardizer:
        """Return what turns the results of `_on_datasets` into entries of the cache."""

    @abstractmethod
    def _on_datasets(self, datasets: Iterable[Dataset], design: Design, count: int) -> Array:
        """Return each data set's `count` estimates, stacked on their standard errors.

        The shape is (2, data sets, count), or (1, data sets, count) if there are no errors.
        """

    def _outcomes(self, table: Table) -> Table:
        """Return the table that has a column for each outcome."""
        return table

    def _paired(self, table: Table, design: Design) -> PairTable | None:
        """Return the table that has an outcome for each pair of columns, if it tests pairs."""
        return None

    def _compares_columns(self, has_y: bool) -> bool:
        """Whether it tests pairs of columns, which are named after those."""
        return False

    def _subtracts_values(self, has_y: bool) -> bool:
        """Whether it needs the columns in one unit, so that no step may rescale them apart."""
        return False

    def _prepare(self, table: Table, design: Design) -> tuple[Table, Design]:
        """Return the outcomes, and the design as this statistic reads it."""
        if design.target is not None and design.target.censored and not self._takes_survival:
            raise ValueError(
                f"{self!r} cannot use a y of events and times: use statistic='logrank'."
            )
        table = self._outcomes(table)
        paired = self._paired(table, design)
        if paired is not None:
            if design.weighs_outcomes:
                raise ValueError(
                    f"{self!r} uses the columns of a pair in the same rows, so they cannot have "
                    "weights of their own. Give one weight for each row."
                )
            table = paired
            design = replace(design, pairs=paired.pairs)
        self._refuse_large(table, design)  # before `_bind`, which may build a model
        design = self._bind(design, table)
        self._refuse_large(table, design)
        return table, design

    def _refuse_large(self, table: Table, design: Design) -> None:
        """Refuse a design beyond the limits, as far as it has been read."""
        refuse_large(design.n_rows, subgroups=design.subgroups)

    def _count_hypotheses(self, table: Table, design: Design) -> int | None:
        """Return the size of the family, if it is known before any work."""
        return None

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        names, levels = name_hypotheses(outcomes, design)
        notes = self._notes(design)
        family = Family(names, observed, self._estimand(design), notes=notes, levels=levels)
        family = replace(family, n_units=design.n_units, clustered=design.groups is not None)
        return family if design.pairs is None else about_pairs(family, design.pairs)

    def _notes(self, design: Design) -> tuple[str, ...]:
        return ()

    @property
    def _uses_ranks(self) -> bool:
        """Whether the shape of a column plays no part."""
        return False

    @property
    def _mirrors_draws(self) -> bool:
        """Whether the skewness of the draws is not that of the statistics."""
        return False

    @property
    def _guards_tails(self) -> bool:
        """Whether it allows for a missing tail, although the design shows no classes."""
        return False

    @property
    def _adjusted_form(self) -> str | None:
        """Complete "use ..." with what answers the same question, adjusted for covariates."""
        return None

    def _needs_names(self) -> bool:
        """Whether some setting refers to columns by their names."""
        return any(isinstance(setting, Mapping) for setting in vars(self).values())

    def _has_null_in_units(self) -> bool:
        """Whether rescaling X would change what a null value means."""
        return is_shifted(vars(self).get("null", 0)) and not vars(self).get("relative")

    def _automatic_resampler(self, design: Design) -> str:
        return "bootstrap"

    def _refusal(self, action: Action, design: Design) -> str | None:
        return self._refuses.get(action)

    def _why_no_buckets(self, design: Design) -> str | None:
        """Say why a resample of buckets would be no faster, or would be wrong."""
        return "it needs every row in each resample, so nothing would be saved; leave buckets out"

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
        if self._adjusted_form is not None:
            advice = f"use {self._adjusted_form}"
        raise ValueError(f"{self!r} cannot adjust for covariates: {advice}.")

    def _with_classes(self, design: Design) -> Design:
        """Treat y as classes, each of which needs two units for a standard error."""
        design = self._as_classes(design)
        self._refuse_lone_classes(design)
        return design

    def _as_classes(self, design: Design) -> Design:
        target = self._needs_target(design)
        design = replace(design, classes=target.codes)
        if lone_classes(design).mean() > 0.5:  # a likelier fault than the size
            self._refuse_lone_classes(design)
        refuse_large(design.n_rows, classes=len(target.labels))
        return design

    def _refuse_lone_classes(self, design: Design) -> None:
        target = self._needs_target(design)
        lonely = lone_classes(design)
        if lonely.any():
            unit = "row" if design.groups is None else "cluster of groups"
            advice = "Drop their rows, or merge them with other classes."
            if target.holds_classes is False and (target.labels % 1).any():
                advice = (
                    "y looks like a measurement: use statistic='correlation', or cut it into a few "
                    "ranges, as with pandas.qcut(y, 4)."
                )
            elif target.looks_like_count:
                advice = (
                    "y looks like a count: use statistic='correlation', which keeps every row. If "
                    "the numbers are codes of classes, merge the rare ones with others."
                )
            elif target.holds_classes is False:
                advice += " If y is a measurement, use statistic='correlation'."
            elif len(lonely) == 2:
                advice = "With so few, an effect cannot be told from a difference between units."
            raise ValueError(
                f"Each class in y needs at least 2 independent units, but these have only one "
                f"{unit}: {listing(target.labels[lonely])}. {advice}"
            )


class ColumnStatistic(Statistic):
    """A statistic of one column at a time, which evaluates many resamples at once."""

    #: About how many arrays of a tile's size it holds at once.
    _copies: ClassVar[int] = 4
    #: Whether one tile can serve several contrasts.
    _shares_contrasts: ClassVar[bool] = True
    #: Whether the draws of thin hypotheses follow the resamples, with no search for a correlation.
    _always_couples: ClassVar[bool] = False
    #: The kind of table that `_paired` returns.
    _pair_table: ClassVar[type[PairTable]] = PairTable

    @abstractmethod
    def _tile(self, block: Matrix, design: Design, rule: NullRule) -> Tile:
        """Prepare some columns. It may overwrite `block`."""

    def _entries_per_draw(self, design: Design, width: int, rule: NullRule) -> int:
        """Estimate the temporary entries that one resample of a tile needs."""
        units = design.n_units if rule.action is Action.SERIES and not rule.whole_blocks else 1
        n_classes = len(design.indicators)
        per_row = 3
        if self._tests_distributions and design.contrasts is None and n_classes > 2:
            per_row += n_classes  # each class's indicator is permuted
        for_rows = per_row * design.as_drawn.n_rows
        for_columns = n_classes * self._copies * width * units
        return for_rows + for_columns

    def _count_hypotheses(self, table: Table, design: Design) -> int:
        return table.shape[1] * design.per_outcome

    def _refuse_large(self, table: Table, design: Design) -> None:
        n_classes = 0 if design.classes is None else int(design.classes.max()) + 1
        contrasts = design.contrasts
        n_computed_apart = 1
        if contrasts is not None and (contrasts.rest or not self._shares_contrasts):
            n_computed_apart = len(contrasts)
        # A model has a term for each class too.
        terms = self._count_terms(table, design) + n_classes if self._moves_residuals else 0
        refuse_large(
            design.n_rows,
            subgroups=design.subgroups,
            classes=n_classes,
            contrasts=n_computed_apart,
            terms=terms,
            hypotheses=self._count_hypotheses(table, design),
        )

    def _count_terms(self, table: Table, design: Design) -> int:
        if design.covariates is None:
            return 0
        own_covariates = vars(self).get("own_covariates")
        uses = design.uses
        if own_covariates is not None and uses is None:
            uses = read_uses(own_covariates, design.covariates, table.names)
        return checked_terms(design.covariates, uses)

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        """Whether `_tile` takes a `SparseBlock`."""
        return False

    def _works_from_sums(self, table: Table, design: Design, rule: NullRule) -> bool:
        """Whether the table is read by `long_tiles`."""
        return self._divides_totals and is_long(table, design, rule)

    @property
    def _divides_totals(self) -> bool:
        """Whether it is a mean or a ratio of totals, with each class's own variance."""
        return False

    def _read(self, table: Table, columns: slice, design: Design, rule: NullRule) -> Tile:
        """Prepare some columns of the table."""
        block: Block
        if table.is_sparse and self._keeps_sparse(design, rule.action):
            block = SparseBlock.of(table.values[:, columns])
        else:
            block = table.columns(columns)
        return self._hypotheses(block, design.for_columns(columns), rule)

    def _rows_held(self, table: Table, design: Design, action: Action) -> int:
        """Return how many entries a column takes."""
        if table.is_sparse and self._keeps_sparse(design, action):
            return min(design.n_rows, 1 + 2 * table.values.nnz // table.shape[1])
        return design.n_rows * table.n_parts

    def _uses_of_a_row(self, design: Design, action: Action) -> int:
        """Return for how many of an outcome's hypotheses a tile may hold a row."""
        contrasts = design.contrasts
        if contrasts is None or contrasts.rest or not self._shares_contrasts:
            return design.per_outcome
        if action is Action.LABELS:  # each contrast is shuffled in a tile of its own
            return design.per_outcome
        most_contrasts_of_a_class = int(np.count_nonzero(contrasts.weights, axis=0).max())
        return design.n_subgroups * most_contrasts_of_a_class

    def _hypotheses(self, block: Block, design: Design, rule: NullRule) -> Tile:
        """Prepare every contrast and subgroup of some columns."""
        return family_tile(self._tile, block, design, rule, together=self._shares_contrasts)

    def _observe(self, table: Table, design: Design, rule: NullRule = _PARAMETRIC) -> Family:
        from_sums = self._works_from_sums(table, design, rule)
        observe = self._observe_long if from_sums else self._observe_rows
        with announcing_long_work(table.shape[1] * design.per_outcome) as report:
            return self._family(table.names, observe(table, design, rule, report), design)

    def _observe_long(
        self, table: Table, design: Design, rule: NullRule, report: Report
    ) -> ObservedStatistics:
        parts = []
        for places, tile in long_tiles(table, design, rule, self._hypotheses, count_threads(None)):
            parts.append((places, tile.observed))
            report(len(places))
        return in_family_order(parts)

    def _observe_rows(
        self, table: Table, design: Design, rule: NullRule, report: Report
    ) -> ObservedStatistics:
        uses = self._uses_of_a_row(design, rule.action)
        # Every piece prepares each contrast anew, so pairs of many classes get larger pieces.
        entries = _OBSERVED_ENTRIES * min(design.per_outcome // uses, _MOST_ENLARGED)
        per_column = self._rows_held(table, design, rule.action) * uses
        pieces = slices(table.shape[1], entries // per_column)
        parts = []
        with np.errstate(all="ignore"):
            for columns in pieces:
                observed = self._read(table, columns, design, rule).observed
                parts.append(observed)
                report(len(observed.statistics))
        return ObservedStatistics.join(parts)

    def _standardizer(
        self, table: Table, data: Dataset, design: Design, rule: NullRule
    ) -> Standardizer:
        return Standardizer.around(self._observe(table, design, rule), design, rule)

    def _as_outcomes(self, X: Array, design: Design) -> Array:
        """Return a sampler's data set as `_tile` takes it."""
        if design.pairs is None:
            return X
        return self._pair_table.of(Table(X, design.pairs.items), design.pairs).columns(slice(None))

    def _on_datasets(self, datasets: Iterable[Dataset], design: Design, count: int) -> Array:
        # Side by side, the data sets are just more columns.
        samples = [self._as_outcomes(dataset.X, design) for dataset in datasets]
        block = np.concatenate(samples, axis=-1, dtype=float)
        n_outcomes = samples[0].shape[-1]
        outcome_of_column = np.arange(block.shape[-1]) % n_outcomes
        repeated_design = design.for_columns(outcome_of_column)
        with np.errstate(all="ignore"):
            observed = self._hypotheses(block, repeated_design, NullRule()).observed
        errors = np.nan_to_num(np.asarray(observed.errors))
        return np.array([observed.estimates, errors]).reshape(2, len(samples), count)
