"""What a fit is asked to do, the draws that a resampler plans for it, and what comes of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.statistics._base import Observed, Statistic
from mtest.statistics._draws import Draws, NullRule


@dataclass(frozen=True)
class Study:
    """Everything that decides the contents of the cache."""

    table: Table
    design: Design
    statistic: Statistic
    n_resamples: int
    seed: int
    studentize: bool = True
    dtype: str = "float64"


@dataclass(frozen=True)
class Scheme:
    """How a cache was drawn, and what follows for inference from it."""

    description: str
    #: Completes "This holds in large samples if ...", or "exactly" where `exact`.
    assumption: str
    #: A randomization test, valid in finite samples.
    exact: bool = False
    #: Every arrangement occurs once, so there is no Monte Carlo error.
    complete: bool = False
    #: The observed arrangement is one of the resamples.
    holds_observed: bool = False
    #: The resamples imitate estimate minus truth, as confidence intervals need.
    centred: bool = True


@dataclass(frozen=True)
class Plan:
    """A sequence of resamples, any stretch of which can be drawn on its own."""

    n_resamples: int
    draw: Callable[[slice], Draws]
    design: Design
    scheme: Scheme
    rule: NullRule = field(default_factory=NullRule)
    #: Warnings about this resampler on these data.
    cautions: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """What a resampler produces."""

    observed: Observed
    null: Any
    names: Array
    scheme: Scheme
    cautions: tuple[str, ...] = ()


def independence(design: Design) -> str:
    return f"the {unit_name(design)} are independent"


def unit_name(design: Design) -> str:
    return "rows" if design.groups is None else "clusters"
