"""A family of hypotheses, and what the data say of each."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from scipy import stats

from mtest._typing import Array


@dataclass(frozen=True)
class ObservedStatistics:
    """The last axis of every array runs over the hypotheses."""

    statistics: Array
    estimates: Array | None = None
    #: What turns a statistic back into the data's units: the standard error, if studentized.
    divisors: Array | None = None
    #: The t or F statistics and their (denominator) degrees of freedom.
    pivots: Array | None = None
    df: Array | None = None
    #: The departures from the null, one or more rows, and their standard errors.
    effects: Array | None = None
    errors: Array | None = None
    #: The observed units, in the smallest class if there are classes.
    support: Array | None = None
    #: How many equal units the estimate is worth, where a few of them weigh more.
    effective_units: Array | None = None
    #: Whether the statistic follows the rule for thin columns, and whether the pivot does.
    thin: Array | None = None
    thin_pivots: Array | None = None
    #: How a thin column's variance rises away from its estimate: see `TStatistic`. Otherwise NaN.
    profiles: Array | None = None

    def arrays(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self).items() if array is not None}

    @classmethod
    def join(cls, parts: list[Self], order: Array | slice = slice(None)) -> Self:
        arrays = [part.arrays() for part in parts]
        joined = {name: np.concatenate([own[name] for own in arrays], -1) for name in arrays[0]}
        return cls(**{name: array[..., order] for name, array in joined.items()})


@dataclass(frozen=True)
class Estimand:
    """What is tested, in words and in kind."""

    description: str
    studentized: bool = True
    #: The numerator degrees of freedom of an F statistic; None for a signed one.
    df_between: int | None = None
    #: The largest absolute value that an estimate can take.
    limit: float | None = None
    #: The reprs of the statistic and the resampler, under those parameters' names.
    recipe: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Family:
    """The hypotheses that share one error rate."""

    names: Array
    observed: ObservedStatistics
    estimand: Estimand
    #: The warnings about the data.
    cautions: tuple[str, ...] = ()
    #: Those that apply only under "prepivot", or to "parametric" p-values.
    later_cautions: dict[str, str] = field(default_factory=dict)

    @property
    def tested(self) -> Array:
        """False for a hypothesis that is left out."""
        return ~np.isnan(self.observed.statistics)

    def to_state(self) -> dict[str, Any]:
        return vars(self) | {"observed": self.observed.arrays(), "estimand": asdict(self.estimand)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = state | {"observed": ObservedStatistics(**state["observed"])}
        state["estimand"] = Estimand(**state["estimand"])
        return cls(**state)

    def parametric_pvalues(self, alternative: str) -> Array | None:
        """Return p-values from the t or F distribution, if the statistic has one."""
        pivots, df = self.observed.pivots, self.observed.df
        if pivots is None or df is None:
            return None
        if self.estimand.df_between is not None:
            return stats.f.sf(pivots, self.estimand.df_between, df)
        if alternative == "two-sided":
            return 2 * stats.t.sf(np.abs(pivots), df)
        return stats.t.sf(pivots * (1 if alternative == "greater" else -1), df)
