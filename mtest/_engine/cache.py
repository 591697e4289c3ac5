"""A family with its null statistics, and the views of them that the error control works on."""

from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field
from typing import Any, Self, TypeVar

from sklearn import get_config

from mtest._estimation.family import Family
from mtest._input.foreign import is_dask
from mtest._input.sides import Sides, signs_of
from mtest._storage import copied
from mtest._typing import Array
from mtest.control._evidence import Evidence
from mtest.control._matrix import PIECE, Matrix
from mtest.control._prepivot import prepivot
from mtest.control._rates import CountingRule
from mtest.resampling._plan import DrawProperties

Result = TypeVar("Result")


def working_memory() -> int:
    """Return scikit-learn's limit on temporaries, in bytes."""
    return int(get_config()["working_memory"] * 2**20)


class Memo(dict[Hashable, Any]):
    """Work that is done once, and never pickled."""

    def once(self, key: Hashable, work: Callable[[], Result]) -> Result:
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

    def to_state(self) -> dict[str, Any]:
        properties = asdict(self.properties)
        return {
            "family": self.family.to_state(),
            "null": gathered(self.null),
            "properties": properties,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        properties = DrawProperties(**state["properties"])
        return cls(Family.from_state(state["family"]), state["null"], properties)

    def counting_rule(self, plus_one: bool = True) -> CountingRule:
        """Return the rule for this cache; one that holds the observed arrangement adds nothing."""
        own = self.properties
        return CountingRule(self.null.shape[0], plus_one and not own.holds_observed, own.complete)

    def evidence(
        self, sides: Sides, n_jobs: int | None = None, prepivoted: bool = False
    ) -> Evidence:
        """Return the ordered statistics with their tails."""
        piece = max(1, min(PIECE, working_memory() // 256))

        def build() -> Evidence:
            if prepivoted:
                raw = self.evidence(sides, n_jobs)
                return prepivot(raw, holds_observed=self.properties.holds_observed)
            matrix = as_matrix(self.null, n_jobs, piece)
            unit = 1.0 if self.family.estimand.studentized else matrix.typical_size()
            return Evidence.of(
                self.family.observed.statistics,
                matrix,
                sides if isinstance(sides, str) else signs_of(sides),
                unit,
            )

        return self.memo.once((sides, prepivoted, n_jobs, piece), build)


def gathered(null: Array) -> Array:
    """Return the cache's values: a Dask array only points at a cluster, which a pickle outlives."""
    return copied(null) if is_dask(null) else null


def as_matrix(null: Array, n_jobs: int | None = None, piece: int = PIECE) -> Matrix:
    if not is_dask(null):
        return Matrix(null, n_jobs, piece)
    from mtest.control._dask_matrix import DaskMatrix  # Dask is optional

    return DaskMatrix(null, piece)
