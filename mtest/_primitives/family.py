"""A family of hypotheses, and what the data say of each."""

from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats

from mtest._common.typing import Array
from mtest._primitives.record import Record, blank_of

#: Sums of the same numbers differ by less than this share of their size.
_ROUNDING = 1e-12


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
    #: If the outcome is a count, what each row's count is divided by on average: 1 unless it is a
    #: ratio. NaN for any other outcome.
    exposures: Array | None = None
    #: The rows that each estimate uses.
    n_rows: Array | None = None
    #: For a contrast: the value of the classes that it adds, of those that it subtracts, and the
    #: latter's standard error.
    compared: Array | None = None
    #: For a contrast of classes, a row for those added and one for those subtracted: their rows,
    #: their events if the outcome is 0 or 1, and their shares of the study's units.
    arm_sizes: Array | None = None
    arm_events: Array | None = None
    arm_shares: Array | None = None
    #: With strata, the standard errors that allow for them. They play no part in any test.
    design_errors: Array | None = None
    #: The estimate's real spread over its error, if that counts fixed effects within clusters.
    nested_factors: Array | None = None
    #: For a lift: its null value, its error for each unit of the statistic, and 1 if the
    #: outcome is never negative.
    lifts: Array | None = None
    #: For an area under the ROC curve: its range and, if it is thin, the rest of `ThinAreas`.
    areas: Array | None = None
    #: Whether the estimate is the logarithm of a ratio, and is shown as that ratio.
    ratios: Array | None = None
    #: For a hypothesis about two of the family's items, their positions: the one that is added,
    #: and the one that is subtracted. -1 for any other hypothesis.
    pairs: Array | None = None
    #: If the items are columns, the positions of all that a hypothesis uses: a row for each part.
    sources: Array | None = None
    #: Whether a difference between columns is 0 in every row. Its statistic, its error and its
    #: draws are then 0, and it is never rejected. One that cannot be estimated has a NaN statistic.
    tied: Array | None = None
    record: Record = field(default_factory=Record)

    @classmethod
    def normal(cls, estimates: Array, effects: Array, errors: Array, divisors: Array) -> Self:
        """Describe estimates whose standard errors are taken as known."""
        pivots, df = effects / errors, np.full(len(errors), np.inf)
        return cls(effects / divisors, estimates, divisors, pivots, df, effects[None], errors)

    @classmethod
    def studentized(cls, estimates: Array, effects: Array, errors: Array, **rest: Any) -> Self:
        """Describe t statistics that no safeguard needs to see. The `rest` must hold their df."""
        return replace(cls.normal(estimates, effects, errors, divisors=errors), **rest)

    def shown(self, values: Array) -> Array:
        """Return estimates, or the ends of their intervals, with logarithms turned into ratios."""
        if self.ratios is None:
            return values
        with np.errstate(over="ignore"):
            return np.where(self.ratios, np.exp(values), values)

    @property
    def shown_estimates(self) -> Array | None:
        return None if self.estimates is None else self.shown(self.estimates)

    @property
    def null_values(self) -> Array:
        """The estimates' values under the null hypotheses, and exactly 0 where there is no margin.

        An estimate and its effect may be summed in different orders, and so differ by rounding.
        """
        if self.lifts is not None:
            return self.lifts[0]
        estimates = np.asarray(self.estimates)
        if self.effects is None:
            return estimates - self.statistics * np.asarray(self.divisors)
        parts = [estimates, self.errors, *(() if self.compared is None else self.compared[:2])]
        size = np.fmax.reduce([abs(part) for part in parts if part is not None])
        with np.errstate(invalid="ignore"):
            nulls = estimates - self.effects[0]
        return np.where(abs(nulls) <= _ROUNDING * np.nan_to_num(size, posinf=0), 0.0, nulls)

    @property
    def thin(self) -> Array:
        """True where the data are too thin for the ordinary statistic."""
        thin = self.record.thin
        return np.zeros(len(self.statistics), dtype=bool) if thin is None else thin

    def arrays(self) -> dict[str, Array]:
        """Return all that is known, the record too, under the names that it is stored by."""
        own = {name: array for name, array in vars(self).items() if array is not None}
        del own["record"]
        return own | self.record.arrays()

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        own = {name: array for name, array in arrays.items() if name in cls.__dataclass_fields__}
        rest = {name: array for name, array in arrays.items() if name not in own}
        return cls(**own, record=Record.from_arrays(rest))

    @classmethod
    def join(cls, parts: list[Self], order: Array | slice = slice(None)) -> Self:
        """Put parts side by side. One that lacks an array, such as a mark, gets blanks there."""
        arrays, joined = [part.arrays() for part in parts], {}
        examples = {name: array for part in arrays for name, array in part.items()}
        for name, example in examples.items():
            rows, blank = example.shape[:-1], blank_of(example)
            pieces = [
                part[name] if name in part else np.full((*rows, len(part["statistics"])), blank)
                for part in arrays
            ]
            joined[name] = np.concatenate(pieces, axis=-1)[..., order]
        return cls.from_arrays(joined)

    @classmethod
    def placed(cls, parts: Iterable[tuple[Array, Self]]) -> Self:
        """Join parts, each of which comes after its positions among the hypotheses."""
        places, observed = zip(*parts, strict=True)
        return cls.join(list(observed), np.argsort(np.concatenate(places)))

    @classmethod
    def interleave(cls, parts: list[Self]) -> Self:
        """Join parts of equal length, taking one hypothesis from each in turn."""
        positions = np.arange(len(parts) * len(parts[0].statistics)).reshape(len(parts), -1)
        return cls.join(parts, positions.T.ravel())


@dataclass(frozen=True)
class Estimand:
    """What is tested, in words and in kind."""

    description: str
    studentized: bool = True
    #: The numerator degrees of freedom of an F statistic; None for a signed one.
    df_between: int | None = None
    #: The largest absolute value that an estimate can take.
    limit: float | None = None
    #: The reprs of the statistic and the resampler under those names, and their digests.
    recipe: dict[str, str] = field(default_factory=dict)
    #: What is estimated of a pair of items: their "difference" or their "correlation".
    pairing: str | None = None
    #: If the items are columns, how many of the first are those of X.
    n_columns: int | None = None
    #: Whether each standard error borrows from all the others.
    moderated: bool = False


def _codes(keys: Iterable[Hashable]) -> Array:
    """Give each key a number, in the order in which they first appear."""
    seen: dict[Hashable, int] = {}
    return np.fromiter((seen.setdefault(key, len(seen)) for key in keys), dtype=int)


@dataclass(frozen=True)
class Family:
    """The hypotheses that share one error rate."""

    names: Array
    observed: ObservedStatistics
    estimand: Estimand
    #: The warnings about the data.
    cautions: tuple[str, ...] = ()
    #: What is said only once a choice calls for it: the warnings under "prepivot", in a
    #: "one-sided" test and of "parametric" p-values, any "doubt" of those, the way to "more power".
    later_cautions: dict[str, str] = field(default_factory=dict)
    #: What a reader should know of the data, but need not be warned of.
    notes: tuple[str, ...] = ()
    #: What the parts of a name are, if the names are (outcome, contrast, subgroup) or some of that.
    levels: tuple[str, ...] = ()
    #: The names of the classes, columns or estimates that the hypotheses take in pairs.
    items: tuple[object, ...] = ()
    #: The rows of the data, or their clusters if they are `clustered`. None if it is not known.
    n_units: int | None = None
    clustered: bool = False
    #: Whether these are only some of the hypotheses that were fitted together.
    is_subfamily: bool = False

    @cached_property
    def outcomes(self) -> Array:
        """The first parts of the names, each once: the outcomes, or the models."""
        if not self.levels:
            return self.names
        return np.fromiter(dict.fromkeys(name[0] for name in self.names), dtype=object)

    @cached_property
    def outcome_codes(self) -> Array:
        """For each hypothesis, its position in `outcomes`. Their numbers and order are free."""
        if not self.levels:
            return np.arange(len(self.names))
        return _codes(name[0] for name in self.names)

    @cached_property
    def comparison_codes(self) -> Array:
        """For each hypothesis, a number for the rest of its name: contrast, subgroup or term."""
        if not self.levels:
            return np.zeros(len(self.names), dtype=int)
        return _codes(name[1:] for name in self.names)

    @property
    def features(self) -> Array:
        """The names of X's columns, as far as the family knows them."""
        if (count := self.estimand.n_columns) is None:
            return self.outcomes
        return np.fromiter(self.items[:count], dtype=object)

    @property
    def arms(self) -> Array | None:
        """(2, s): the item that each difference adds and the one it subtracts, or else -1."""
        if self.estimand.pairing == "difference":
            return self.observed.pairs
        if self.observed.arm_sizes is None or len(self.items) != 2:
            return None
        return np.tile([[1], [0]], len(self.names))  # the one difference of two classes

    @property
    def per_outcome(self) -> int:
        """The length of each outcome's run, for a fit on data. Other families can be ragged."""
        return len(self.names) // len(self.outcomes)

    def renamed(self, outcomes: Array) -> Self:
        if not self.levels:
            return replace(self, names=outcomes)
        pairs = zip(outcomes[self.outcome_codes], self.names, strict=True)
        return replace(self, names=np.fromiter(((new, *old[1:]) for new, old in pairs), object))

    @property
    def tested(self) -> Array:
        """False for a hypothesis that is left out."""
        return ~np.isnan(self.observed.statistics)

    @property
    def tied(self) -> Array:
        """True for a difference between columns that are the same."""
        tied = self.observed.tied
        return np.zeros(len(self.names), dtype=bool) if tied is None else tied

    @property
    def doubt_of_pivots(self) -> str | None:
        """What the checks found against p-values from the t or F distribution."""
        return self.later_cautions.get("doubt") or self.later_cautions.get("parametric")

    def to_state(self) -> dict[str, Any]:
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"observed": self.observed.arrays(), "estimand": asdict(self.estimand)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = state | {"observed": ObservedStatistics.from_arrays(state["observed"])}
        state["estimand"] = Estimand(**state["estimand"])
        return cls(**state)

    def parametric_pvalues(self, signs: Array) -> Array | None:
        """Return p-values from the t or F distribution, if the statistic has one.

        `signs` is 1 where the test is for a rise, -1 for a fall, and 0 where it is two-sided.
        """
        pivots, df = self.observed.pivots, self.observed.df
        if pivots is None or df is None:
            return None
        if self.estimand.df_between is not None:
            df_between = self.estimand.df_between
            from_chi_square = stats.chi2.sf(df_between * pivots, df_between)
            from_f = stats.f.sf(pivots, df_between, np.minimum(df, 1e15))
            return np.where(np.isinf(df), from_chi_square, from_f)
        two_sided = signs == 0
        one_tail = stats.t.sf(np.where(two_sided, abs(pivots), signs * pivots), df)
        return np.where(self.tied, 1.0, one_tail * np.where(two_sided, 2, 1))
