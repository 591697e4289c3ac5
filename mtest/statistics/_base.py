"""What every statistic provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from mtest._estimation.dataset import Dataset
from mtest._estimation.draws import Action, Guard, NullRule
from mtest._estimation.family import Estimand, Family, ObservedStatistics
from mtest._estimation.hypotheses import family_tile, name_hypotheses
from mtest._estimation.sparse import Block, SparseBlock
from mtest._estimation.standardize import Standardizer
from mtest._estimation.tiles import Tile
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._input.vectors import is_shifted
from mtest._messages import listing
from mtest._parallel import slices
from mtest._settings import Settings
from mtest._typing import Array, Matrix

_OBSERVED_ENTRIES = 3 * 2**19
_PARAMETRIC = NullRule(guard=Guard.SKEWED)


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
    #: What a permutation needs beyond exchangeable rows.
    _needs: ClassVar[str] = ""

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
        """Return each data set's `count` estimates, stacked on their standard errors."""

    def _outcomes(self, table: Table) -> Table:
        """Return the table that has a column for each outcome."""
        return table

    def _prepare(self, table: Table, design: Design) -> tuple[Table, Design]:
        """Return the outcomes, and the design as this statistic reads it."""
        if design.target is not None and design.target.censored and not self._takes_survival:
            raise ValueError(
                f"{self!r} cannot use a y of events and times: use statistic='logrank'."
            )
        table = self._outcomes(table)
        return table, self._bind(design, table)

    def _count_hypotheses(self, table: Table, design: Design) -> int | None:
        """Return the size of the family, if it is known before any work."""
        return None

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        (names, levels), notes = name_hypotheses(outcomes, design), self._notes(design)
        return Family(names, observed, self._estimand(design), notes=notes, levels=levels)

    def _notes(self, design: Design) -> tuple[str, ...]:
        return ()

    def _needs_names(self) -> bool:
        """Whether some setting refers to columns by their names."""
        return any(isinstance(own, Mapping) for own in vars(self).values())

    def _has_null_in_units(self) -> bool:
        """Whether rescaling X would change what a null value means."""
        return is_shifted(vars(self).get("null", 0)) and not vars(self).get("relative")

    def _automatic_resampler(self, design: Design) -> str:
        return "bootstrap"

    def _refusal(self, action: Action, design: Design) -> str | None:
        return self._refuses.get(action)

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
            raise ValueError(
                f"{self!r} needs a numeric y or two classes; got the labels "
                f"{listing(target.labels)}. To compare classes, use statistic='anova', or "
                "Regression or MeanDifference with control= or contrasts=."
            )
        return target.numbers

    def _needs_rows(self, design: Design, count: int) -> None:
        if design.n_rows < count:
            raise ValueError(
                f"{self!r} needs at least {count} rows; X has n_samples={design.n_rows}."
            )

    def _refuse_covariates(self, design: Design) -> None:
        if design.covariates is not None:
            raise ValueError(f"{self!r} cannot adjust for covariates: use statistic='regression'.")

    def _with_classes(self, design: Design) -> Design:
        """Treat y as classes, each of which needs two units for a standard error."""
        target = self._needs_target(design)
        design = replace(design, classes=target.codes)
        if (lonely := design.units_per_class() < 2).any():
            unit = "row" if design.groups is None else "cluster of groups"
            raise ValueError(
                f"Each class in y needs at least 2 independent units, but these have only one "
                f"{unit}: {listing(target.labels[lonely])}."
            )
        return design


class ColumnStatistic(Statistic):
    """A statistic of one column at a time, which evaluates many resamples at once."""

    #: About how many arrays of a tile's size it holds at once.
    _copies: ClassVar[int] = 4
    #: Whether one tile can serve several contrasts.
    _shares_contrasts: ClassVar[bool] = True

    @abstractmethod
    def _tile(self, block: Matrix, design: Design, rule: NullRule) -> Tile:
        """Prepare some columns. It may overwrite `block`."""

    def _entries_per_draw(self, design: Design, width: int, rule: NullRule) -> int:
        """Estimate the temporary entries that one resample of a tile needs."""
        units = design.n_units if rule.action is Action.SERIES and not rule.whole_blocks else 1
        return 3 * design.n_rows + len(design.indicators) * self._copies * width * units

    def _count_hypotheses(self, table: Table, design: Design) -> int:
        return table.shape[1] * design.per_outcome

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        """Whether `_tile` takes a `SparseBlock`."""
        return False

    def _read(self, table: Table, columns: slice, design: Design, rule: NullRule) -> Tile:
        """Prepare some columns of the table."""
        stays = table.is_sparse and self._keeps_sparse(design, rule.action)
        block = SparseBlock.of(table.values[:, columns]) if stays else table.columns(columns)
        return self._hypotheses(block, design.for_columns(columns), rule)

    def _rows_held(self, table: Table, design: Design, action: Action) -> int:
        """Return how many entries a column takes."""
        if table.is_sparse and self._keeps_sparse(design, action):
            return min(design.n_rows, 1 + 2 * table.values.nnz // table.shape[1])
        return design.n_rows

    def _hypotheses(self, block: Block, design: Design, rule: NullRule) -> Tile:
        """Prepare every contrast and subgroup of some columns."""
        return family_tile(self._tile, block, design, rule, together=self._shares_contrasts)

    def _observe(self, table: Table, design: Design, rule: NullRule = _PARAMETRIC) -> Family:
        per_column = self._rows_held(table, design, rule.action) * design.per_outcome
        pieces = slices(table.shape[1], _OBSERVED_ENTRIES // per_column)
        with np.errstate(all="ignore"):
            parts = [self._read(table, columns, design, rule).observed for columns in pieces]
        return self._family(table.names, ObservedStatistics.join(parts), design)

    def _standardizer(
        self, table: Table, data: Dataset, design: Design, rule: NullRule
    ) -> Standardizer:
        return Standardizer.around(self._observe(table, design, rule), design, rule)

    def _on_datasets(self, datasets: Iterable[Dataset], design: Design, count: int) -> Array:
        # Side by side, the data sets are just more columns.
        samples = [dataset.X for dataset in datasets]
        block = np.hstack(samples, dtype=float)
        columns = np.arange(block.shape[1]) % samples[0].shape[1]
        with np.errstate(all="ignore"):
            found = self._hypotheses(block, design.for_columns(columns), NullRule()).observed
        errors = np.nan_to_num(np.asarray(found.errors))
        return np.array([found.estimates, errors]).reshape(2, len(samples), count)
