"""What a fit asks for, and the draws that a resampler plans for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, Self

from numpy.typing import ArrayLike

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest.statistics._base import Statistic

Draw = Callable[[slice], Draws]


class Approach(Enum):
    """The kinds of method whose assumptions differ, in words. Files store the members' names."""

    BOOTSTRAP = "the bootstrap"
    SUBSAMPLING = "subsampling"
    SERIES = "resampling a series"
    PERMUTATION = "permutation"
    SIGN_FLIP = "flipping signs"
    WILD = "the wild bootstrap"
    GAUSSIAN = "the normal distribution"
    KNOWN = "a known covariance"
    SAMPLER = "the parametric bootstrap"
    PARAMETRIC = "a t or F distribution"


@dataclass(frozen=True)
class DrawRequest:
    """All that decides the contents of the cache, but for the resampler."""

    table: Table
    design: Design
    statistic: Statistic
    n_resamples: int
    seed: int
    studentize: bool = True
    dtype: str = "float64"
    #: Whether the statistic was chosen from y, and not by the user.
    automatic: bool = False

    def plan(
        self, draw: Draw, properties: "DrawProperties", count: int = 0, **rule: Any
    ) -> "RowPlan":
        """Plan `count` resamples, or else as many as are asked for, under a `NullRule`."""
        return RowPlan(count or self.n_resamples, draw, self.design, properties, NullRule(**rule))


@dataclass(frozen=True)
class DrawProperties:
    """How a cache was drawn, and what follows for inference from it."""

    description: str
    #: Completes "This holds in large samples if ...", or "in finite samples" where `exact`.
    assumption: str
    #: A randomization test, valid in finite samples.
    exact: bool = False
    #: Every arrangement occurs once, so there is no Monte Carlo error.
    complete: bool = False
    #: The observed arrangement is one of the resamples.
    holds_observed: bool = False
    #: The resamples imitate estimate minus truth, as confidence intervals need.
    centred: bool = True
    #: None if the draws were not made from rows of data by a resampler.
    approach: Approach | None = None
    #: Whether each resample holds only some of the units, as under subsampling.
    subsets: bool = False

    @property
    def randomized(self) -> bool:
        return self.approach in (Approach.PERMUTATION, Approach.SIGN_FLIP)

    @property
    def bootstrapped(self) -> bool:
        kinds = Approach.BOOTSTRAP, Approach.WILD, Approach.SAMPLER, Approach.SERIES
        return self.approach in kinds and not self.subsets

    @property
    def in_runs(self) -> bool:
        """Whether the resamples are runs of a series, whose errors ignore its dependence."""
        return self.approach is Approach.SERIES and self.subsets

    def to_state(self) -> dict[str, Any]:
        return vars(self) | {"approach": self.approach and self.approach.name}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = state | {"approach": state["approach"] and Approach[state["approach"]]}
        return cls(**state)


@dataclass(frozen=True)
class RowPlan:
    """A sequence of ways to reuse the rows, any stretch of which can be drawn on its own."""

    n_resamples: int
    draw: Draw
    #: The design, whose groups may have become batches of a series.
    design: Design
    properties: DrawProperties
    rule: NullRule
    #: The length of block that was asked for, or that the series calls for.
    block_length: int | None = None
    #: Whether y is shuffled over rows without values, although those depend on y.
    moves_dropouts: bool = False
    #: The safeguards that changed the plan.
    safeguards: Sequence[str] = ()


@dataclass(frozen=True)
class SamplerPlan:
    """Data sets from a user's function."""

    sampler: Callable[..., ArrayLike]
    properties: DrawProperties


@dataclass(frozen=True)
class KnownPlan:
    """Null statistics straight from a known distribution."""

    observed: ObservedStatistics
    draw: Callable[[slice], Array]
    properties: DrawProperties


DrawPlan = RowPlan | SamplerPlan | KnownPlan


def independence(design: Design) -> str:
    return f"the {design.unit_name} are independent"
