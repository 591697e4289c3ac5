"""What a resampler hands to a statistic: a batch of ways to reuse the rows.

A batch has B resamples of n rows in G units. `counts`, `multipliers`, `order` and the result of
`normals` are (B, G), and `series` is (B, n).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy import sparse

from mtest._common.typing import Array
from mtest._input.design import Design


class Action(Enum):
    """What a resampler does to the data. A statistic refuses the actions it cannot honour."""

    COUNTS = auto()
    SERIES = auto()
    LABELS = auto()
    SIGNS = auto()
    MULTIPLIERS = auto()
    DATASETS = auto()

    @property
    def keeps_units(self) -> bool:
        """Whether a resample holds whole units, each in its own place."""
        return self not in (Action.LABELS, Action.SERIES)


@dataclass(frozen=True)
class Draws:
    """A batch of resamples, one a row. With no field set, it is the observed data."""

    #: How often each unit is drawn.
    counts: Array | None = None
    #: What each unit's residuals are multiplied by; an integer dtype promises +1 or -1.
    multipliers: Array | None = None
    #: The unit that each unit takes its y from.
    order: Array | None = None
    #: The row at each time of a new series. The design's groups then batch those times.
    series: Array | None = None
    #: If all batches but the last are whole blocks: how often a block starts at each row.
    blocks: Array | None = None
    #: From a contrast's number, and a mask of units or None, to an order that moves only those
    #: units, and of three or more classes only that contrast's two.
    own_orders: Callable[[int, Array | None], Array] | None = None
    #: Makes a standard normal number for each unit, apart from the rest of the draws.
    normals: Callable[[], Array] | None = None

    def __len__(self) -> int:
        return next((len(array) for array in self._arrays().values()), 1)

    def __getitem__(self, which: slice) -> "Draws":
        return Draws(**{name: array[which] for name, array in self._arrays().items()})

    def among(self, units: Array | slice) -> "Draws":
        """Keep the counts or multipliers of some units only."""
        if isinstance(units, slice):
            return self
        return Draws(**{name: array.take(units, axis=1) for name, array in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        return {name: field for name, field in vars(self).items() if isinstance(field, np.ndarray)}

    def unit_weights(self, power: int, n_units: int) -> Array:
        """Return what multiplies a product of `power` residuals of one unit, as (B or 1, G)."""
        if self.counts is not None:
            return self.counts
        if self.multipliers is None or not power:
            return np.ones((1, n_units))
        if self.multipliers.dtype.kind == "i":  # signs, whose even powers are 1
            return self.multipliers.astype(float) if power % 2 else np.ones((1, n_units))
        return self.multipliers**power

    def row_counts(self, design: Design) -> Array:
        """Return how often each resample holds each row, as (B or 1, n)."""
        if self.series is not None:
            return tally(self.series, design.n_rows)
        return design.to_rows(self.unit_weights(0, design.n_units))

    def row_multipliers(self, design: Design) -> Array:
        """Return what the draws do to each row's residual, to first order.

        Shuffles of single columns have nothing in common, so random signs stand in for them.
        """
        if self.own_orders is not None:
            assert self.normals is not None
            return design.to_rows(np.sign(self.normals()))
        if self.multipliers is not None:
            return design.to_rows(self.multipliers * 1.0)
        return self.row_counts(design) - (1.0 if self.counts is None else self.counts[0].mean())

    def rearranged(self, block: Array, design: Design) -> tuple[Array, Design]:
        """Write out a batch of one permutation, or of one set of signs."""
        if self.multipliers is not None:
            return block * design.to_rows(self.multipliers).T, design
        assert self.order is not None and design.target is not None
        # A complete list of arrangements names one donor for each label, which cannot be inverted.
        if design.groups is None and len(np.unique(self.order)) == design.n_rows:
            rows = np.argsort(self.order[0])
            weights = None if design.weights is None else design.weights[rows]
            return block[..., rows, :], replace(design, weights=weights)
        donors = design.to_rows(design.first_rows[self.order[0]])
        target = replace(design.target, codes=design.target.codes[donors])
        classes = None if design.classes is None else design.classes[donors]
        return block, replace(design, target=target, classes=classes)

    def unit_adder(self, design: Design, factors: Array | None = None) -> sparse.csr_array:
        """Return A, where ``A @ values`` stacks each resample's unit totals of factors * values.

        A is (B G, n), and `factors` is (B, n). Each row of A picks the rows of one unit.
        """
        assert design.groups is not None
        size, n_rows = len(self), design.n_rows
        rows = self.series
        if rows is None:
            rows = np.broadcast_to(np.argsort(design.groups, kind="stable"), (size, n_rows))
        data = np.ones(rows.shape) if factors is None else np.take_along_axis(factors, rows, axis=1)
        edges = np.append(0, np.tile(np.bincount(design.groups), size).cumsum())
        return sparse.csr_array((data.ravel(), rows.ravel(), edges), shape=(len(edges) - 1, n_rows))


OBSERVED = Draws()


def row_adder(rows: Array, n_rows: int) -> sparse.csr_array:
    """Return A, where ``A @ values`` adds up the values at each line of `rows`."""
    ends = np.arange(0, rows.size + 1, rows.shape[1])
    return sparse.csr_array((np.ones(rows.size), rows.ravel(), ends), shape=(len(rows), n_rows))


def tally(picks: Array, n_units: int) -> Array:
    """Count how often each unit is picked in each row."""
    # Each row gets a range of numbers to itself, so that one call counts them all.
    flat = picks + n_units * np.arange(len(picks))[:, None]
    return np.bincount(flat.ravel(), minlength=len(picks) * n_units).reshape(-1, n_units) * 1.0


class Guard(Enum):
    """Which columns get the rule for thin ones."""

    #: None, and the time to look for them is saved.
    OFF = auto()
    #: None, since the test is exact. Their parametric p-values do.
    PVALUES = auto()
    THIN = auto()
    #: Thin ones, and tied ones whose skewness the draws cannot reproduce.
    SKEWED = auto()


@dataclass(frozen=True)
class NullRule:
    """How an estimate on a resample becomes an entry of the cache."""

    studentize: bool = True
    action: Action = Action.COUNTS
    #: The data are made to obey the null hypothesis, and the statistic is taken as it is.
    imposed: bool = False
    #: Otherwise the observed estimate is subtracted, unless this is False.
    centred: bool = True
    #: Whether each resample gets its own standard error.
    restudentize: bool = True
    #: The share of the units that a resample holds.
    fraction: float = 1.0
    #: Makes up for the variance that resampling within small strata loses.
    inflation: float = 1.0
    guard: Guard = Guard.OFF
    #: Whether the draws have `blocks`.
    whole_blocks: bool = False
    #: Only the draws know of the dependence between rows, so no stand-in may replace a larger one.
    hidden_dependence: bool = False
    #: Nothing is drawn: the pivots are compared with a t or F distribution.
    parametric: bool = False
    #: The normal draws of thin columns are put in the order that the resamples call for.
    couples_thin: bool = False
    #: Each column is shuffled among the units that it has, and then put in order with the others.
    own_shuffles: bool = False
    #: The units are not exchangeable, so a score needs its own variance, not the permutations'.
    own_variance: bool = False
    #: How far the scores that are shuffled are then moved towards normal ones, from 0 to 1.
    smoothing: float = 0.0

    def guided(self, thin: Array) -> Array:
        """Return the columns whose draws are put in the order of a guide."""
        return np.flatnonzero(self.own_shuffles | (thin & self.couples_thin))
