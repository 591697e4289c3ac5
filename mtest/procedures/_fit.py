"""The fitted state of a procedure."""

from dataclasses import dataclass, field
from typing import Any

from mtest._typing import Array
from mtest.control._decision import Decision
from mtest.procedures._score import Training
from mtest.resampling._resamples import Resamples
from mtest.statistics._base import Observed, Subject


@dataclass(frozen=True)
class Fit:
    """All that one call of `fit` learned. It is replaced whole, so it is never half updated."""

    observed: Observed
    subject: Subject
    names: Array
    notes: tuple[str, ...] = ()
    resamples: Resamples | None = None
    training: Training | None = None
    seed: int = 0
    #: The warning about dominating columns, under the alternative that it was found for.
    dominance: dict[str, str] = field(default_factory=dict)
    #: The decision for the parameters that were last asked about.
    latest: dict[str, Decision] = field(default_factory=dict)

    @classmethod
    def of(cls, resamples: Resamples, **others: Any) -> "Fit":
        own = resamples._outcome
        return cls(own.observed, resamples._subject, own.names, own.cautions, resamples, **others)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"latest": {}}
