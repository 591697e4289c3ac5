"""Which columns of X each hypothesis is about, where it is about more than one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.contrasts import checked_weights, find_class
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
        names, sources = self.names[which], self.sources[:, which]
        return replace(self, names=names, sources=sources, weights=weights)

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
    """Return (2, s) positions: each later column over each earlier one, the earlier slowest."""
    n_rows, count = table.shape
    refuse_large(n_rows, hypotheses=count * (count - 1) // 2)
    return np.array(np.triu_indices(count, 1)[::-1])


def name_pairs(items: Array, sources: Array, joint: str) -> Array:
    """Return names such as "b - a", where `joint` is " - "."""
    labels = [str(plain(own)) for own in items]
    names = [f"{labels[first]}{joint}{labels[second]}" for first, second in sources.T.tolist()]
    return hypothesis_names(names, len(names))


def read_column_contrasts(table: Table, control: object, contrasts: object) -> ColumnPairs:
    """Return what the two keywords mean between the columns of X."""
    if control is not None and contrasts is not None:
        raise ValueError("Give control or contrasts, not both.")
    items, count = table.names, table.shape[1]
    if count < 2:
        raise ValueError(
            "With no y, control= and contrasts= compare the columns of X, but X has n_features=1 "
            f"({listing(items)}). Give each model or condition a column of its own."
        )
    if isinstance(contrasts, pd.DataFrame):
        return _from_table(table, contrasts)
    if control is not None:
        base = _position(table, control, "control")
        sources = np.array([np.delete(np.arange(count), base), np.full(count - 1, base)])
        words = f"each column minus that of column {plain(items[base])!r}"
    elif isinstance(contrasts, str) and contrasts == "pairwise":
        sources, words = every_pair(table), "each column minus that of each earlier one"
    elif isinstance(contrasts, str) and contrasts == "rest":
        refuse_large(table.shape[0], hypotheses=count**2)  # each contrast weighs every column
        weights = np.where(np.eye(count, dtype=bool), 1.0, -1 / (count - 1))
        names = hypothesis_names([f"{plain(own)} - rest" for own in items], count)
        return _weighted(items, names, weights, "each column minus that of the others' average")
    else:
        raise ValueError(
            "contrasts must be 'pairwise', 'rest' or a pandas DataFrame of weights for the columns "
            f"of X ({listing(items, 30)}); got {contrasts!r}."
        )
    weights = np.repeat([[1.0], [-1.0]], sources.shape[1], axis=1)
    return ColumnPairs(items, count, name_pairs(items, sources, " - "), sources, weights, words)


def _position(table: Table, label: object, argument: str) -> int:
    """Find a column by its name or, if X came without names, by its position."""
    position = find_class([plain(own) for own in table.names], label)
    if position is None and not table.named and not isinstance(label, bool):
        position = find_class(list(range(table.shape[1])), label)
    if position is None:
        raise ValueError(
            f"{argument} names {plain(label)!r}, which is not a column of X. The columns are "
            f"{listing(table.names, 60)}."
        )
    return position


def _from_table(table: Table, contrasts: pd.DataFrame) -> ColumnPairs:
    positions = [_position(table, label, "contrasts") for label in contrasts.columns]
    if sorted(positions) != list(range(table.shape[1])):
        raise ValueError(
            f"contrasts must have one column for each column of X, {listing(table.names, 30)}; got "
            f"{listing(contrasts.columns, 30)}. Give a weight of 0 to a column that takes no part."
        )
    weights = checked_weights(contrasts)[:, np.argsort(positions)]
    names = hypothesis_names(contrasts.index, len(contrasts))
    return _weighted(table.names, names, weights, "the columns, in the contrasts given")


def _weighted(items: Array, names: Array, weights: Array, description: str) -> ColumnPairs:
    """Keep the parts that count, from a row of weights for each contrast."""
    n_parts = np.count_nonzero(weights, axis=1).max()
    order = np.argsort(np.where(weights == 0, np.inf, -weights), axis=1, kind="stable")[:, :n_parts]
    kept = np.take_along_axis(weights, order, axis=1)
    sources = np.where(kept == 0, order[:, :1], order)
    return ColumnPairs(items, len(items), names, sources.T, kept.T, description)
