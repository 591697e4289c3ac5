"""The fitted state of a procedure."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from mtest._engine.cache import Cache, Memo
from mtest._engine.resamples import Resamples, as_resamples, cache_of
from mtest._estimation.family import Family
from mtest._input.sides import Sides
from mtest._typing import Array
from mtest.procedures._score import ScoringBasis


@dataclass(frozen=True)
class FittedState:
    """All that one call of `fit` learned. It is replaced whole, so it is never half updated."""

    family: Family
    resamples: Resamples | None = None
    scoring: ScoringBasis | None = None
    seed: int = 0
    #: The warning about dominating columns, under the alternative that it was found for.
    dominance: dict[Sides, str] = field(default_factory=dict)
    #: If the outcomes are made of X's columns, the positions of those.
    sources: Array | None = None
    memo: Memo = field(default_factory=Memo)

    @property
    def cache(self) -> Cache:
        assert self.resamples is not None
        return cache_of(self.resamples)

    def renamed(self, names: Array) -> Self:
        family = self.family.renamed(names)
        resamples = self.resamples and as_resamples(replace(self.cache, family=family))
        return replace(self, family=family, resamples=resamples, memo=Memo())

    def to_state(self) -> dict[str, Any]:
        plain = {"family": self.family.to_state(), "scoring": self.scoring and vars(self.scoring)}
        return {name: own for name, own in vars(self).items() if name != "memo"} | plain

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = state | {"family": Family.from_state(state["family"])}
        state["scoring"] = state["scoring"] and ScoringBasis(**state["scoring"])
        return cls(**state)
