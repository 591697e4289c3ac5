"""The table of ranks, and the words that are printed under it.

In a league of m items, and with the pairs that the test puts in order,

    best_rank  = 1 + the number of items that are shown to be better,
    worst_rank = m - the number of items that are shown to be worse.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._primitives.family import Family
from mtest._results.league import Leagues
from mtest._results.standings import Standings
from mtest._results.text import Paragraphs, as_lines, in_html, paragraphs_as_html
from mtest.control._pairwise import PairJudge


class Grounds(NamedTuple):
    """What a procedure ranks by, and its words for that."""

    judge: PairJudge
    method: str
    #: Completes "This holds in large samples if ...".
    assumption: str
    notes: tuple[str, ...] = ()


class RankingTable(pd.DataFrame):
    """Prints its guarantees. What is made from it is a plain DataFrame, with them in `attrs`."""

    def _paragraphs(self) -> Paragraphs:
        words = self.attrs.get("guarantees", {})
        return [*words.items(), *(("Note", note) for note in self.attrs.get("notes", ()))]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *as_lines(self._paragraphs())])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and in_html(table + paragraphs_as_html(self._paragraphs()))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle names only public classes.
        return pd.DataFrame, (), self.__getstate__()


def ranking_table(
    family: Family, leagues: Leagues, grounds: Grounds, ascending: bool, alpha: float
) -> pd.DataFrame:
    """Give a row to each item of each league, the best first."""
    judge, size = grounds.judge, len(leagues.items)
    standings = Standings.of(family.observed, leagues, ascending)
    better, worse = leagues.by_merit(-judge.signs if ascending else judge.signs)
    ordered = judge.ranking.order[: judge.n_ordered(alpha)]
    pvalues = judge.best_pvalues(better, worse, leagues.n_entries)
    columns = {
        "estimate": standings.estimates,
        "rank": standings.ranks,
        "best_rank": 1 + leagues.count_rivals(worse[ordered], better[ordered]),
        "worst_rank": leagues.sizes - leagues.count_rivals(better[ordered], worse[ordered]),
        "best_pvalue": pvalues,
        "could_be_best": pvalues > alpha,
    }
    # By league, and within it by rank.
    rows = np.lexsort((standings.ranks, np.arange(leagues.n_entries) // size))
    rows = rows[leagues.members.ravel()[rows]]
    table = RankingTable(
        {name: column[rows] for name, column in columns.items()}, leagues.index(rows)
    )
    notes = *family.cautions, *grounds.notes, _on_left_out(family, leagues), standings.note
    notes = *notes, _on_first_place(table)
    table.attrs = {
        "alpha": alpha,
        "guarantees": _guarantees(family, leagues, grounds, ascending, alpha),
        "notes": list(filter(None, (*notes, *family.notes))),
    }
    return table


def _guarantees(
    family: Family, leagues: Leagues, grounds: Grounds, ascending: bool, alpha: float
) -> dict[str, str]:
    chance, where = f"With probability at least {100 * (1 - alpha):g}%", ""
    if len(leagues.labels) > 1:
        where = f", in all {' and '.join(f'{level}s' for level in leagues.levels)} at once"
    return {
        "Ranks": f"{chance}, every item's true rank lies from its best_rank to its worst_rank"
        f"{where}. Rank 1 is the {'smallest' if ascending else 'largest'}.",
        "Best": f"{chance}, every item that is truly best, or tied for it, has could_be_best"
        f"{where}. That does not show those items to be equally good.",
        "Holds": f"Each of the two on its own, in large samples if {grounds.assumption}.",
        "Tested": f"{family.estimand.description}.",
        "Method": f"{grounds.method}.",
    }


def _on_first_place(table: pd.DataFrame) -> str | None:
    names = table.index[(table["best_rank"] == 1) & ~table["could_be_best"]]
    if names.empty:
        return None
    return (
        f"Ruled out as the best, although best_rank is 1: {listing(names, 3)}. The intervals must "
        "hold for all ranks at once, so they are more cautious than could_be_best, which asks only "
        "about first place."
    )


def _on_left_out(family: Family, leagues: Leagues) -> str | None:
    if not (left_out := leagues.is_pair & ~family.tested).any():
        return None
    return (
        "A pair that is left out puts neither item above the other, which widens the intervals of "
        f"both: {listing(family.names[left_out], 3)}."
    )
