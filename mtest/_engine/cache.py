"""A family with its null statistics."""

from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field
from typing import Any, Self, TypeVar

from sklearn import get_config

from mtest._common.typing import Array
from mtest._engine.undefined_draws import without_nan
from mtest._estimation.family import Family
from mtest._resources.storage import gathered
from mtest.resampling._plan import DrawProperties

Result = TypeVar("Result")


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
        family, properties = self.family.to_state(), asdict(self.properties)
        return {"family": family, "null": gathered(self.null), "properties": properties}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        properties = DrawProperties(**state["properties"])
        return cls(Family.from_state(state["family"]), state["null"], properties)
