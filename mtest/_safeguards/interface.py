"""What a safeguard is, and how what it does gets into the record.

Some stage of a fit describes its plain result as a *subject*, and passes that to `order.guarded`.
Each safeguard that knows this kind of subject then changes it in place, or leaves it alone.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.family import ObservedStatistics


class Safeguard(NamedTuple):
    """A rule that finds the hypotheses that it applies to, amends them, and says what it did."""

    #: Users see it, and files store it, so it never changes. Lower-case words with spaces.
    name: str
    #: What was found and what was done, in whole sentences about one hypothesis.
    effect: str
    #: For each kind of subject that it knows, the function that amends one.
    amends: Mapping[type, Callable[[Any], Any]]


@dataclass
class Choice:
    """How to estimate or to resample, which is settled before there are any statistics.

    A safeguard's function returns whether it changed the choice. The stage that asked hands `acted`
    on to `with_marks`, once the statistics exist.
    """

    acted: list[str] = field(default_factory=list, kw_only=True)

    def submit(self, name: str, amend: Callable[[Any], bool]) -> None:
        if amend(self):
            self.acted.append(name)


@dataclass
class Results:
    """The statistics of some hypotheses.

    Every statistic or pivot that a safeguard changes is recorded, without its help. Its function
    returns None, or the mark (see `Record`) of any tests whose draws or intervals it changed.
    """

    observed: ObservedStatistics

    def submit(self, name: str, amend: Callable[[Any], Array | None]) -> None:
        plain = self.observed
        mark = amend(self)
        same = self.observed.statistics is plain.statistics and self.observed.pivots is plain.pivots
        if same and mark is None:  # as it mostly is
            return
        before, after = _tests(plain), _tests(self.observed)
        changed = (before != after) & ~np.isnan(before)
        record = self.observed.record.marked(name, changed if mark is None else changed | mark)
        if changed.any():
            unguarded = np.where(changed, before, np.nan)
            if (earlier := record.unguarded) is not None:
                unguarded = np.where(np.isnan(earlier), unguarded, earlier)
            record = replace(record, unguarded=unguarded)
        self.observed = replace(self.observed, record=record)

    def lower(self, factors: Array | float, pivots: Array, error_factors: Array | float) -> None:
        """Divide the statistics by `factors`, and widen their intervals to match."""
        observed = self.observed
        self.observed = replace(
            observed,
            statistics=observed.statistics / factors,
            divisors=np.asarray(observed.divisors) * factors,
            errors=np.asarray(observed.errors) * error_factors,
            pivots=pivots,
        )

    def hold_to(self, limits: Array, *, raises_errors: bool) -> None:
        """Lower the statistics and the pivots to sizes of at most `limits`, which is (2, s)."""
        for_statistics, for_pivots = limits
        factors = np.fmax(1, abs(self.observed.statistics) / for_statistics)
        pivots = np.asarray(self.observed.pivots).clip(-for_pivots, for_pivots)
        self.lower(factors, pivots, factors if raises_errors else 1.0)

    def note(self, **findings: Array | None) -> None:
        """Add to what the record says of the data."""
        record = replace(self.observed.record, **findings)  # type: ignore[arg-type]
        self.observed = replace(self.observed, record=record)


def _tests(observed: ObservedStatistics) -> Array:
    return np.array([observed.statistics, observed.pivots])


def with_marks(
    observed: ObservedStatistics, acted: Iterable[str], where: Array, *, of_pivots: bool = True
) -> ObservedStatistics:
    """Record that some safeguards changed a `Choice` for the hypotheses that `where` marks."""
    record = observed.record
    for name in acted:
        record = record.marked(name, np.array([where, where & of_pivots]))
    return replace(observed, record=record)
