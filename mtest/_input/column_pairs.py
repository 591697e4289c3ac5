"""Which columns of X each hypothesis is about, where it is about more than one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.contrasts import find_class, read_weights
from mtest._input.limits import refuse_large
from mtest._input.table import Table
from mtest._input.vectors import hypothesis_names


@dataclass(frozen=True)
class ColumnPairs:
    """s outcomes, each made of K columns: its *parts*. K is 2 unless some contrast weighs more."""

    #: The names of the columns that the outcomes are made of. X's own come first.
    items: Array
    #: How many of the items are X's own columns.
    n_columns: int
    #: (s,): the outcomes' names.
    names: Array
    #: (K, s): the parts' positions among the items. An outcome with fewer parts repeats its first.
    sources: Array
    #: (K, s): what each part's estimate is multiplied by, from the largest weight down, and then
    #: 0 for the repeats. None if the two parts are correlated, and not subtracted.
    weights: Array | None
    #: Completes "the mean of ...".
    description: str

    def __getitem__(self, which: slice | Array) -> Self:
        weights = None if self.weights is None else self.weights[:, which]
        return replace(
            self, names=self.names[which], sources=self.sources[:, which], weights=weights
        )

    @property
    def pairing(self) -> str:
        return "correlation" if self.weights is None else "difference"

    @property
    def sizes(self) -> Array:
        """The sum of each contrast's positive weights."""
        assert self.weights is not None
        return self.weights.clip(0).sum(axis=0)

    @property
    def plain_pairs(self) -> Array:
        """(2, s): the positions of the two parts, or -1 for a contrast that is no plain pair."""
        if self.weights is None:
            return self.sources
        is_plain = (self.weights[0] == 1) & (self.weights[1] == -1) & (self.sizes == 1)
        return np.where(is_plain, self.sources[:2], -1)


def every_pair(table: Table) -> Array:
    """Return (2, s) positions: the later column of each pair, and below it the earlier one.

    The pairs are in the order (1, 0), (2, 0), ..., (2, 1), (3, 1), ...
    """
    earlier, later = np.triu_indices(table.shape[1], 1)
    return np.array([later, earlier])


def name_pairs(items: Array, sources: Array, joint: str) -> Array:
    """Return names such as "b - a", where `joint` is " - "."""
    labels = [str(plain(item)) for item in items]
    names = [f"{labels[first]}{joint}{labels[second]}" for first, second in sources.T.tolist()]
    return hypothesis_names(names, len(names))


def read_column_contrasts(table: Table, control: object, contrasts: object) -> ColumnPairs:
    """Return what the two keywords mean between the columns of X."""
    if control is not None and contrasts is not None:
        raise ValueError("Give control or contrasts, not both.")
    items = table.names
    n_columns = table.shape[1]
    if n_columns < 2:
        raise ValueError(
            "With no y, control= and contrasts= compare the columns of X, but X has n_features=1 "
            f"({listing(items)}). Give each model or condition a column of its own."
        )
    if isinstance(contrasts, pd.DataFrame):
        positions = [_position(table, label, "contrasts") for label in contrasts.columns]
        weights = read_weights(contrasts, positions, items, each="column of X", one="column")
        names = hypothesis_names(contrasts.index, len(contrasts))
        return _weighted(items, names, weights, "the columns, in the contrasts given")
    if control is not None:
        control_column = _position(table, control, "control")
        others = np.delete(np.arange(n_columns), control_column)
        sources = np.array([others, np.full(n_columns - 1, control_column)])
        description = f"each column minus that of column {plain(items[control_column])!r}"
    elif isinstance(contrasts, str) and contrasts == "pairwise":
        sources = every_pair(table)
        description = "each column minus that of each earlier one"
    elif isinstance(contrasts, str) and contrasts == "rest":
        refuse_large(table.shape[0], hypotheses=n_columns**2)  # each contrast weighs every column
        weights = np.where(np.eye(n_columns, dtype=bool), 1.0, -1 / (n_columns - 1))
        names = hypothesis_names([f"{plain(item)} - rest" for item in items], n_columns)
        return _weighted(items, names, weights, "each column minus that of the others' average")
    else:
        raise ValueError(
            "contrasts must be 'pairwise', 'rest' or a pandas DataFrame of weights for the columns "
            f"of X ({listing(items, 30)}); got {contrasts!r}."
        )
    weights = np.repeat([[1.0], [-1.0]], sources.shape[1], axis=1)
    names = name_pairs(items, sources, " - ")
    return ColumnPairs(items, n_columns, names, sources, weights, description)


def _position(table: Table, label: object, argument: str) -> int:
    """Find a column by its name or, if X came without names, by its position."""
    position = find_class([plain(name) for name in table.names], label)
    if position is None and not table.named and not isinstance(label, bool):
        position = find_class(list(range(table.shape[1])), label)
    if position is None:
        raise ValueError(
            f"{argument} names {plain(label)!r}, which is not a column of X. The columns are "
            f"{listing(table.names, 60)}."
        )
    return position


def _weighted(items: Array, names: Array, weights: Array, description: str) -> ColumnPairs:
    """Keep the parts that count, from weights of shape (s, items).

    The weights [-1/2, 0, 1, -1/2], among contrasts with up to K = 4 parts, become

        sources   2     0     3   2
        weights   1  -1/2  -1/2   0
    """
    n_parts = np.count_nonzero(weights, axis=1).max()
    falling_then_zeros = np.where(weights == 0, np.inf, -weights)
    # These three are (s, K).
    columns = np.argsort(falling_then_zeros, axis=1, kind="stable")[:, :n_parts]
    part_weights = np.take_along_axis(weights, columns, axis=1)
    sources = np.where(part_weights == 0, columns[:, :1], columns)
    return ColumnPairs(items, len(items), names, sources.T, part_weights.T, description)
