"""A family with its null statistics.

None of those may be NaN: that is never as large as a statistic, so every algorithm would count it
for a rejection.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
from sklearn import get_config

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._primitives.family import Family
from mtest._resources.parallel import slices
from mtest._resources.storage import gathered
from mtest.resampling._plan import DrawProperties

Result = TypeVar("Result")
_PIECE = 2**24


def working_memory() -> int:
    """Return scikit-learn's limit on temporaries, in bytes."""
    return int(get_config()["working_memory"] * 2**20)


class Memo(dict[Hashable, Any]):
    """Work that is done once, and never pickled."""

    def once(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """Return what is kept under `key`, which the first call gets from ``work()``."""
        return self[key] if key in self else self.setdefault(key, work())


@dataclass(frozen=True)
class Cache:
    """What a `Resamples` holds."""

    family: Family
    #: B x s; a Dask array if X was one.
    null: Array
    properties: DrawProperties
    #: Shared by all procedures that are fitted on this cache.
    memo: Memo = field(default_factory=Memo)

    def __post_init__(self) -> None:
        # Every route to a decision passes here. A renamed copy shares the memo, and is spared.
        if self.memo.get("without NaN") is not self.null:
            object.__setattr__(self, "null", without_nan(self.null, self.family))
            self.memo["without NaN"] = self.null

    def to_state(self) -> dict[str, Any]:
        family, properties = self.family.to_state(), self.properties.to_state()
        return {"family": family, "null": gathered(self.null), "properties": properties}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        properties = DrawProperties.from_state(state["properties"])
        return cls(Family.from_state(state["family"]), state["null"], properties)


def without_nan(null: Array, family: Family) -> Array:
    """Refuse NaN in a hypothesis that is tested, and make zeros of it in one that is left out."""
    if not (undefined := _columns_with_nan(null)).any():
        return null
    if (faulty := undefined & family.tested).any():
        raise ValueError(
            f"Some resamples of {listing(family.names[faulty])} are NaN, so no decision can rest "
            "on them. If they were stored, discard their results and fit the data again. If this "
            "is a new fit, leave those outcomes out or choose another resampler."
        )
    return np.where(undefined, 0.0, null)


def _columns_with_nan(null: Array) -> Array:
    # A maximum is NaN if any entry is, and needs no temporary. Dask takes it where the blocks are.
    step = _PIECE // null.shape[1] if isinstance(null, np.ndarray) else len(null)
    undefined = np.zeros(null.shape[1], dtype=bool)
    for rows in slices(len(null), step):
        undefined |= np.isnan(np.asarray(null[rows].max(axis=0)))
    return undefined
