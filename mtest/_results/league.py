"""A family read as leagues: sets of items in which every two are compared.

There is a league for each outcome and subgroup. An *entry* is one item in one league, and arrays
over the entries run over the items fastest:

    entry = league * n_items + item.

A league may lack an item that others have, as one model lacks a term of another.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice
from math import comb
from typing import Self

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._primitives.family import Family

_WHAT_TO_FIT = (
    "Fit statistic=Mean(contrasts='pairwise') to rank the columns of X, "
    "statistic=MeanDifference(contrasts='pairwise') to rank the classes of y, or "
    "estimates.compare(contrasts='pairwise') to rank Estimates. Other statistics take the same "
    "keyword, as Auc(contrasts='pairwise') does to rank areas."
)
_PAIRS_NAMED = 3


@dataclass(frozen=True)
class Leagues:
    """Which two entries each hypothesis compares."""

    items: tuple[object, ...]
    #: What tells the leagues apart, such as "subgroup", and each league's labels on those levels.
    levels: tuple[str, ...]
    labels: list[tuple[object, ...]]
    #: Of shape (2, s): the entry that is added and the one subtracted, or -1 for no plain pair.
    pairs: Array
    #: Whether the user chose the hypotheses, and so meant to leave out an item that has none.
    chosen: bool = False

    @classmethod
    def of(cls, family: Family, caller: str = "ranking()") -> Self:
        """Read a family, or say why it cannot be ranked and what to fit instead."""
        pairs = _pairs_of(family, caller)
        _refuse_margins(family, caller)
        of_pair = family.levels.index("contrast") if "contrast" in family.levels else 0
        numbers: dict[tuple[object, ...], int] = {}
        names = family.names if family.levels else [(name,) for name in family.names]
        labels = (name[:of_pair] + name[of_pair + 1 :] for name in names)
        league = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        entries = np.where(pairs >= 0, league * len(family.items) + pairs, -1)
        levels = family.levels[:of_pair] + family.levels[of_pair + 1 :]
        leagues = cls(family.items, levels, list(numbers), entries, family.is_subfamily)
        leagues._refuse_gaps(caller)
        return leagues

    @property
    def n_entries(self) -> int:
        return len(self.labels) * len(self.items)

    @property
    def is_pair(self) -> Array:
        return self.pairs[0] >= 0

    @cached_property
    def members(self) -> Array:
        """Whether each league (a row) is to rank each item (a column)."""
        paired = np.zeros((len(self.labels), len(self.items)), dtype=bool)
        paired.put(self.pairs[:, self.is_pair], True)
        # An item or a league with no pair at all is a gap in the family, and no choice of members.
        lacking = ~paired.any(axis=1, keepdims=True)
        return paired | lacking if self.chosen else paired | lacking | ~paired.any(axis=0)

    @property
    def sizes(self) -> Array:
        """For each entry, the number of members in its league."""
        return self.members.sum(axis=1).repeat(len(self.items))

    def by_merit(self, signs: Array) -> Array:
        """Return the better and the worse entry, where a positive sign favours the one added."""
        return np.where(signs > 0, self.pairs, self.pairs[::-1])

    def count_rivals(self, entries: Array, rivals: Array) -> Array:
        """Count for each entry the distinct rivals that it is listed with."""
        n_items = len(self.items)
        # One number for each combination of an entry and a rival's item, so that repeats drop out.
        met = np.unique((entries * n_items + rivals % n_items)[entries >= 0])
        return np.bincount(met // n_items, minlength=self.n_entries)

    def index(self, entries: Array) -> pd.Index:
        """Name some entries."""
        league, item = np.divmod(entries, len(self.items))
        items = _flat_index(list(self.items))
        if not self.levels:
            return items[item].rename("item")
        # Numbered as they come, so that pandas finds the leagues sorted and `.loc` does not warn.
        parts = [_flat_index(list(level)).factorize() for level in zip(*self.labels, strict=True)]
        return pd.MultiIndex(
            levels=[*(labels for _, labels in parts), items],
            codes=[*(codes[league] for codes, _ in parts), item],
            names=[*self.levels, "item"],
        )

    def _refuse_gaps(self, caller: str) -> None:
        n_items = len(self.items)
        n_met = self.count_rivals(self.pairs.ravel(), self.pairs[::-1].ravel())
        if not (short := self.members.ravel() & (n_met < self.sizes - 1)).any():
            return
        league = int(short.argmax()) // n_items
        members = np.flatnonzero(self.members[league]).tolist()
        its_pairs = self.pairs[:, self.pairs[0] // n_items == league] % n_items
        held = set(map(tuple, np.sort(its_pairs, axis=0).T.tolist()))
        lacking = (pair for pair in combinations(members, 2) if pair not in held)
        examples = "; ".join(
            f"{listing([self.items[first]])} with {listing([self.items[second]])}"
            for first, second in islice(lacking, _PAIRS_NAMED)
        )
        raise ValueError(
            f"{caller} needs every two of the {len(members):,} items compared, but this fit has "
            f"{len(held):,} of the {comb(len(members), 2):,} pairs. It lacks, for example, "
            f"{examples}. Fit again with contrasts='pairwise', and without control=; of a "
            "subfamily, take every pair of its items."
        )


def _flat_index(labels: list[object]) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)


def _pairs_of(family: Family, caller: str) -> Array:
    pairs = family.observed.pairs
    if pairs is None and "contrast" in family.levels:
        raise ValueError(
            "This fit was stored by an earlier release of mtest, which did not record which "
            "classes each contrast compares. Fit the data again, with contrasts='pairwise'."
        )
    if pairs is None or family.estimand.pairing != "difference":
        raise ValueError(
            f"{caller} needs the difference between every two items, but this fit tests "
            f"{family.estimand.description}. {_WHAT_TO_FIT}"
        )
    return pairs.astype(np.int64)


def _refuse_margins(family: Family, caller: str) -> None:
    observed = family.observed
    if observed.divisors is None or observed.estimates is None or observed.effects is None:
        return  # ranks take no margin
    if (shifted := (abs(observed.null_values) > 0) & family.tested).any():
        raise ValueError(
            f"{caller} needs each difference tested against 0, since a margin favours one item of "
            f"each pair. There is a margin in {listing(family.names[shifted], _PAIRS_NAMED)}. Fit "
            "again without null=."
        )
