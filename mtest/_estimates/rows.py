"""The rows that some estimates share, and the arguments of `fit` that describe them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array, TableLike
from mtest._input.columns import as_rows
from mtest._input.foreign import row_labels
from mtest._input.labels import read_crossed, read_labels

_AS_SERIES = "Pass it as a column of the DataFrame that the models were fitted on."
_IF_MISSING = "Give those rows a label, or fit the models without them."


@dataclass(frozen=True)
class Rows:
    """Every row that some model uses."""

    #: Their labels or, if not `labelled`, their positions in the data.
    index: pd.Index
    labelled: bool
    #: Whether every model has its rows in this order.
    ordered: bool = True
    #: The rows of the data, if `index` holds positions in them or may do so. Otherwise 0, as it is
    #: if their number is not known.
    n_given: int = 0

    def __len__(self) -> int:
        return len(self.index)

    def to_state(self) -> dict[str, Any]:
        return vars(self) | {"index": self.index.to_numpy()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(pd.Index(state["index"]), state["labelled"], state["ordered"], state["n_given"])

    def labels_of(self, value: TableLike, argument: str) -> pd.Series:
        """Return each row's label in `value`, which may describe further rows."""
        return read_labels(self._lined_up(value, argument), argument, _IF_MISSING)

    def crossed_labels_of(self, groups: TableLike) -> list[pd.Series] | None:
        """Return each row's two labels, or None if `groups` is one column."""
        table = as_rows(groups, "groups", labels=True)
        if table.ndim != 2 or table.shape[1] < 2:
            return None
        return read_crossed(self._lined_up(groups, "groups"), _IF_MISSING)

    def _lined_up(self, value: TableLike, argument: str) -> TableLike:
        column = as_rows(value, argument, labels=True)
        if not column.ndim:
            raise ValueError(
                f"{argument} must have an entry for each row; got the single value "
                f"{column.item()!r}. {_AS_SERIES}"
            )
        labels = row_labels(value, column)
        if self.labelled and labels is not None:
            positions = self._by_label(labels, argument)
        else:
            positions = self._by_position(len(column), labels, argument)
        return column.take(positions, axis=0)

    def _by_label(self, labels: pd.Index, argument: str) -> Array:
        if labels.equals(self.index):
            return np.arange(len(self))
        if labels.has_duplicates or self.index.has_duplicates:
            raise ValueError(
                f"{argument} cannot be matched to the models' rows, since the index has repeated "
                "labels. Call reset_index(drop=True) on the data, and fit the models again."
            )
        if self.n_given and len(labels) > self.n_given:
            raise ValueError(
                f"{argument} has {len(labels):,} rows, but the models were fitted on a table of "
                f"{self.n_given:,} that is numbered from 0, as after reset_index. So the same "
                f"number may mean different rows. Take {argument} from that table. If its numbers "
                "are those of the larger one, pass the larger one as data= to "
                "Estimates.from_models."
            )
        positions = labels.get_indexer(self.index)
        if (absent := positions < 0).any():
            raise ValueError(
                f"{argument} is matched to the rows by its index, which lacks the rows "
                f"{listing(self.index[absent])}. {_AS_SERIES} If those are of both patients and "
                "visits, use the table of visits, and give it a row for every patient."
            )
        return positions

    def _by_position(self, length: int, labels: pd.Index | None, argument: str) -> Array:
        if self.labelled:
            if length == len(self) and self.ordered:
                return np.arange(length)
            raise ValueError(
                f"{argument} has no index, so its {length:,} entries cannot be matched to the "
                f"{len(self):,} rows that the models use. {_AS_SERIES}"
            )
        if not self.n_given:
            raise ValueError(
                f"{argument} cannot be matched to the models' rows, since the fits have lost their "
                "row labels. Pass the DataFrame that they were fitted on as data= to "
                f"Estimates.from_models, and {argument} as a column of it."
            )
        if length != self.n_given:
            raise ValueError(
                f"{argument} must have an entry for each of the {self.n_given:,} rows that the "
                f"estimates were made from; got {length:,}. If the models were fitted on a part of "
                f"the data, take {argument} from that same part."
            )
        if labels is not None and not labels.is_monotonic_increasing:
            raise ValueError(
                f"The estimates have no row labels, and the index of {argument} is not in order, "
                f"so the two cannot be matched with certainty. If {argument} lists the rows as the "
                f"estimates' data did, pass {argument}.to_numpy()."
            )
        return self.index.to_numpy()
