"""What every statistic provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator

from mtest._input.design import Design, Target
from mtest._input.table import Table
from mtest._messages import listing
from mtest._typing import Array
from mtest.statistics._draws import Action, Draws, NullRule


@dataclass(frozen=True)
class Observed:
    """What the data say of each hypothesis. The last axis of every array runs over them."""

    statistics: Array
    estimates: Array | None = None
    #: What turns a statistic back into the data's units: the standard error, if studentized.
    divisors: Array | None = None
    #: The t or F statistics and their (denominator) degrees of freedom.
    pivots: Array | None = None
    df: Array | None = None
    #: The departures from the null, one or more rows, and their standard errors.
    effects: Array | None = None
    errors: Array | None = None
    #: The observed units, in the smallest class if there are classes.
    support: Array | None = None
    #: Whether a finite F rests on a class with no variance, which it takes as known exactly.
    flat_class: Array | None = None

    def arrays(self) -> dict[str, Array]:
        found = {own.name: getattr(self, own.name) for own in fields(self)}
        return {name: array for name, array in found.items() if array is not None}

    @classmethod
    def join(cls, parts: list["Observed"], order: Array | slice = slice(None)) -> "Observed":
        arrays = [part.arrays() for part in parts]
        joined = {name: np.concatenate([own[name] for own in arrays], -1) for name in arrays[0]}
        return cls(**{name: array[..., order] for name, array in joined.items()})


@dataclass(frozen=True)
class Subject:
    """What is tested, in words and in kind."""

    description: str
    studentized: bool = True
    #: The numerator degrees of freedom of an F statistic; None for a signed one.
    df_between: int | None = None
    #: The largest absolute value that an estimate can take.
    limit: float | None = None
    #: The reprs of the statistic and the resampler, under those parameters' names.
    recipe: dict[str, str] = field(default_factory=dict)


def parametric_pvalues(observed: Observed, subject: Subject, alternative: str) -> Array | None:
    """Return p-values from the t or F distribution, if the statistic has one."""
    if observed.pivots is None or observed.df is None:
        return None
    if subject.df_between is not None:
        return stats.f.sf(observed.pivots, subject.df_between, observed.df)
    if alternative == "two-sided":
        return 2 * stats.t.sf(np.abs(observed.pivots), observed.df)
    return stats.t.sf(observed.pivots * (1 if alternative == "greater" else -1), observed.df)


class Tile(ABC):
    """A statistic on some columns, ready to be evaluated on any batch of resamples."""

    observed: Observed

    @abstractmethod
    def fill(self, draws: Draws, out: Array) -> None:
        """Write the batch's null statistics into `out`."""


class Statistic(BaseEstimator, ABC):
    """Holds settings only, never data."""

    _refuses: ClassVar[dict[Action, str]] = {}

    @abstractmethod
    def _bind(self, design: Design, table: Table) -> Design:
        """Refuse what cannot be honoured, and say whether y holds classes."""

    @abstractmethod
    def _subject(self, design: Design) -> Subject:
        """Describe the hypotheses."""

    def _refusal(self, action: Action) -> str | None:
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
        if (lonely := units_per_class(design) < 2).any():
            unit = "row" if design.groups is None else "cluster of groups"
            raise ValueError(
                f"Each class in y needs at least 2 independent units, but these have only one "
                f"{unit}: {listing(target.labels[lonely])}."
            )
        return design


class ColumnStatistic(Statistic):
    """A statistic with one hypothesis a column, computed from weighted column sums."""

    #: About how many arrays of a tile's size it holds at once.
    _copies: ClassVar[int] = 4

    @abstractmethod
    def _tile(self, block: Array, null: Array, design: Design, rule: NullRule) -> Tile:
        """Prepare some columns, whose null values are `null`. It may overwrite `block`."""

    def _null_values(self, names: Array) -> Array:
        return np.zeros(len(names))

    def _entries_per_draw(self, design: Design, width: int, action: Action) -> int:
        """Estimate the temporary entries that one resample of a tile needs."""
        units = design.n_units if action is Action.SERIES else 1
        return 3 * design.n_rows + self._copies * width * units


def units_per_class(design: Design, rows: Array | slice = slice(None)) -> Array:
    """Count the units that each class has among some rows; with no classes, all are one."""
    classes = np.zeros(design.n_rows, dtype=int) if design.classes is None else design.classes
    present = classes[rows]
    if design.groups is not None:
        present = np.unique(present * design.n_units + design.groups[rows]) // design.n_units
    return np.bincount(present, minlength=classes.max() + 1)
