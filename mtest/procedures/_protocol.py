"""`stages`, `shares` and `passes` as the user writes them, and what a decision says of them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.messages import listing, plain, warn
from mtest._common.typing import Array
from mtest._input.selection import positions_by_name
from mtest.control._gatekeeping import GatedSolution
from mtest.control._gates import Gates

Stages: TypeAlias = Iterable[Any] | None
Shares: TypeAlias = Mapping[Any, float] | ArrayLike | None
Passes: TypeAlias = Mapping[Any, Mapping[Any, float]] | ArrayLike | None
#: Pairs of a name, or a position, and its part of something.
_Parts: TypeAlias = tuple[tuple[Hashable, float], ...]

FIXED_IN_ADVANCE = "The protocol must have been fixed before the results were seen"
#: A sum this close to 1 is 1, even if its parts were stored as float32.
_CLOSE = 1e-7
#: Shares that sum to less than this were probably written as levels, such as 0.04 and 0.01.
_SUSPICIOUS_SUM = 0.25


@dataclass(frozen=True)
class Protocol:
    """The three arguments, checked as far as they can be without the hypotheses' names."""

    stages: tuple[Any, ...] | None = None
    shares: _Parts | None = None
    passes: tuple[tuple[Hashable, _Parts], ...] | None = None
    #: Whether the shares, and the passes, follow the order of the hypotheses and have no names.
    by_position: tuple[bool, bool] = (False, False)

    @classmethod
    def read(cls, stages: Stages, shares: Shares, passes: Passes) -> Self:
        if stages is not None:
            if shares is not None or passes is not None:
                raise ValueError(
                    "Give either stages, or shares with or without passes. For tiers with unequal "
                    "shares, leave stages out, and let passes lead from each tier to the next."
                )
            return cls(_read_stages(stages))
        if shares is None:
            if passes is not None:
                raise ValueError(
                    "passes needs shares too, which say where alpha starts, as in "
                    "shares={'pain': 1}."
                )
            return cls()
        by_position = not _has_names(shares), passes is not None and not _has_names(passes)
        if by_position == (False, True):
            raise ValueError(
                "shares has names and passes has none, so the order of its rows is not known. "
                "Give passes as a dict of dicts, or as a DataFrame with names on both sides."
            )
        rows = None if passes is None else _read_passes(passes)
        return cls(None, _read_parts(shares, "shares"), rows, by_position)

    @property
    def title(self) -> str:
        if self.shares is not None:
            return "weighted step-down" if self.passes is None else "closed test of a graph"
        count = len(self.stages or [None])
        return f"gatekeeping in {count:,} stage{'s' * (count > 1)}"

    def gates(self, names: Array, have_parts: bool) -> Gates:
        """Match the protocol with the hypotheses, whose names may be (outcome, contrast, ...)."""
        named = _Names(names, positions_by_name(names, have_parts))
        if self.shares is None:
            return Gates(stages=self._stage_numbers(named))
        for_shares, for_passes = (named.by_position() if own else named for own in self.by_position)
        shares, passes = for_shares.spread(self.shares, "shares"), None
        if self.passes is not None:
            passes = np.zeros((len(names), len(names)))
            sources = for_passes.find([source for source, _ in self.passes], "passes")
            for columns, (source, parts) in zip(sources, self.passes, strict=True):
                for column in columns:
                    what = f"passes[{listing([source])}]"
                    passes[column] = for_passes.spread(parts, what, source=column)
        gates = Gates(shares=shares, passes=passes)
        advice = "Give each of them a share above 0, or a pass from one that alpha reaches"
        _refuse_unreached(names[~gates.reachable()], advice)
        return gates

    def _stage_numbers(self, named: "_Names") -> Array:
        if self.stages is None:
            return np.zeros(len(named.names), dtype=int)
        listed = []
        for number, stage in enumerate(self.stages):
            is_one_name = not isinstance(stage, tuple) or stage in named.reach
            listed += [(number, name) for name in ([stage] if is_one_name else stage)]
        numbers = np.full(len(named.names), -1)
        found = named.find([name for _, name in listed], "stages")
        for (number, _), columns in zip(listed, found, strict=True):
            numbers[columns] = number
        _refuse_unreached(named.names[numbers < 0], "Put each of them into a stage")
        return numbers


@dataclass(frozen=True)
class _Names:
    """The hypotheses, and the positions that each name stands for."""

    names: Array
    reach: dict[Any, list[int]]
    positional: bool = False

    def by_position(self) -> "_Names":
        return _Names(self.names, {own: [own] for own in range(len(self.names))}, True)

    def find(self, keys: list[Hashable], what: str) -> list[list[int]]:
        if self.positional and len(keys) != len(self.names):
            raise ValueError(
                f"{what} has no names, so it needs an entry for each of the {len(self.names):,} "
                f"hypotheses, in their order; got {len(keys):,}."
            )
        if unknown := [key for key in keys if key not in self.reach]:
            has_parts = len(self.reach) > len(self.names)
            raise ValueError(
                f"{what} names {listing(unknown)}, but the hypotheses are {listing(self.names)}. "
                f"Use their names{', or the first part of such a name' * has_parts}."
            )
        found = [self.reach[key] for key in keys]
        columns = np.array([column for own in found for column in own], dtype=int)
        if len(repeated := np.flatnonzero(np.bincount(columns) > 1)):
            raise ValueError(
                f"{what} names {listing(self.names[repeated])} more than once. Name each "
                "hypothesis once, by itself or by its outcome."
            )
        return found

    def spread(self, parts: _Parts, what: str, source: int | None = None) -> Array:
        """Divide each part equally among its hypotheses, of which the `source` gets none."""
        values, found = np.zeros(len(self.names)), self.find([key for key, _ in parts], what)
        for columns, (_, part) in zip(found, parts, strict=True):
            if takers := [column for column in columns if column != source]:
                values[takers] = part / len(takers)
            elif part:
                raise ValueError(
                    f"{what} passes {part:g} of {listing(self.names[columns])} to itself, but a "
                    "rejected hypothesis has no use for it. Pass it to the others."
                )
        return values / total if abs((total := values.sum()) - 1) <= _CLOSE else values


def _refuse_unreached(unreached: Array, advice: str) -> None:
    if len(unreached):
        raise ValueError(
            f"No alpha can reach {listing(unreached)}, which could never be rejected. {advice}. "
            "Or leave them out of what you test, as with resamples[names] or pvalues[names]."
        )


def _has_names(given: object) -> bool:
    return isinstance(given, Mapping | pd.Series | pd.DataFrame)


def _is_list(given: object) -> bool:
    return np.iterable(given) and not isinstance(given, str | Mapping | pd.DataFrame)


def _read_stages(stages: Any) -> tuple[Hashable, ...]:
    # A set has no order, and an iterator would be empty at the next decision.
    if _is_list(stages) and hasattr(stages, "__getitem__"):
        read = tuple(tuple(stage) if _is_list(stage) else stage for stage in stages)
        if read and pd.api.types.is_hashable(read) and () not in map(plain, read):
            return read
    raise ValueError(
        "stages must be a list with the names of each stage, and at least one name in each, as in "
        f"[['pain'], ['sleep', 'mood']]. Write a name of several parts as a tuple. Got {stages!r}."
    )


def _entries(given: Any, what: str, example: str) -> list[tuple[Hashable, Any]]:
    if isinstance(given, Mapping | pd.Series):
        return list(given.items())
    if not _is_list(given) or not hasattr(given, "__getitem__"):
        raise ValueError(f"{what} must be a dict such as {example}; got {given!r}.")
    return list(enumerate(given))


def _read_parts(given: Any, what: str, advice: str = "") -> _Parts:
    entries = _entries(given, what, "{'pain': 0.8, 'sleep': 0.2}")
    for key, part in entries:
        if isinstance(part, bool) or not isinstance(part, Real) or not float(part) >= 0:
            raise ValueError(
                f"{what} must hold numbers from 0 to 1; got {plain(part)!r} for "
                f"{listing([key])}.{advice}"
            )
    parts = tuple((key, float(part)) for key, part in entries)
    if (total := sum(part for _, part in parts)) > 1 + _CLOSE:
        raise ValueError(
            f"The numbers in {what} sum to {total:.8g}, which would give out more than there is. "
            f"They are parts of a whole, and must sum to at most 1.{advice}"
        )
    return parts


def _read_passes(passes: Any) -> tuple[tuple[Hashable, _Parts], ...]:
    advice = ""
    if isinstance(passes, pd.DataFrame):
        rows = list(passes.iterrows())
        advice = " In a table, each row passes to the columns, and 0 stands for no pass."
    else:
        rows = _entries(passes, "passes", "{'pain': {'sleep': 1}}")
    if odd := [key for key, row in rows if _has_names(row) != _has_names(passes)]:
        raise ValueError(
            "passes must be a dict of dicts, such as {'pain': {'sleep': 1}}, or a square table. "
            f"Its entry for {listing(odd)} does not fit that."
        )
    return tuple((key, _read_parts(row, f"passes[{listing([key])}]", advice)) for key, row in rows)


def cautions_about(gates: Gates, names: Array, tested: Array) -> list[str]:
    """Warn of alpha that is lost by a likely mistake, or behind a hypothesis without a test."""
    found = []
    if gates.total < _SUSPICIOUS_SUM:
        found.append(
            f"The shares sum to only {gates.total:.3g}, so most of alpha is never used. They are "
            "parts of alpha, and not levels: for 0.04 and 0.01 out of 0.05, write 0.8 and 0.2."
        )
    if len(shut := names[tested & ~can_open(gates, tested)]):
        found.append(
            f"{listing(shut)} cannot be rejected, because {listing(names[~tested])} could not be "
            "tested. A hypothesis without a test opens no gate."
        )
    for caution in found:
        warn(caution)
    return found


def can_open(gates: Gates, rejectable: Array) -> Array:
    """Return which hypotheses are rejected if just the `rejectable` have overwhelming evidence."""
    return rejectable if rejectable.all() else gates.bonferroni(1.0 - rejectable) == 0


def notes_about(solution: GatedSolution) -> list[str]:
    """Say how much of alpha is in use, and where the stages came to a stop."""
    gates, alpha = solution.gates, solution.rate.alpha
    rejected = solution.ranking.by_column(solution.plotted_scores()) <= alpha
    if _SUSPICIOUS_SUM <= gates.total < 1 - _CLOSE:
        used = 100 * alpha * gates.total
        return [f"The shares sum to {gates.total:.6g}, so the test uses only {used:.4g}%."]
    if gates.stages is None or rejected.all():
        return []
    if (last := gates.stages[~rejected].min()) == gates.stages.max():
        return []
    return [
        f"Testing stopped in stage {last + 1:,}, which was not wholly rejected. So no hypothesis "
        "of a later stage is rejected, however small its own p-value."
    ]
