"""The compact letter display: items share a letter exactly if they are not shown to differ.

Each letter marks a set of items of which every two are *alike*, which means not shown to differ.
The sets must cover all such pairs. Finding the fewest is a hard problem, so they are grown greedily
from the top of the ranking, and those that turn out to be needless are dropped.
"""

from string import ascii_letters

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._results.league import Leagues


def letter_display(leagues: Leagues, ranks: Array, rejected: Array) -> pd.Series:
    """Give each entry its letters, in the order of its league and then of its rank."""
    size = len(leagues.items)
    league_of, items = np.divmod(leagues.pairs[:, rejected & leagues.is_pair], size)
    entries, letters = [], []
    for league, members in enumerate(leagues.members):
        order = np.argsort(ranks[league * size : (league + 1) * size], kind="stable")
        order = order[members[order]]
        differ = np.zeros((size, size), dtype=bool)
        differ[tuple(items[:, league_of[0] == league])] = True
        sets = _cover(~(differ | differ.T)[np.ix_(order, order)])
        entries.append(league * size + order)
        letters += ["".join(map(_letter, np.flatnonzero(own).tolist())) for own in sets.T]
    return pd.Series(letters, leagues.index(np.concatenate(entries)), name="letters")


def _cover(alike: Array) -> Array:
    """Return, as (letters, items), sets that cover the true entries of a symmetric matrix."""
    covers, sets = np.zeros(alike.shape, dtype=int), []
    for item in range(len(alike)):
        while (uncovered := alike[item] & (covers[item] == 0)).any():
            members, candidates = np.zeros(len(alike), dtype=bool), alike[item].copy()
            # Those that the item shares no letter with come first, beginning with itself.
            for other in np.argsort(~uncovered, kind="stable"):
                if candidates[other]:
                    members[other] = True
                    candidates &= alike[other]
            covers[np.ix_(members, members)] += 1
            sets.append(members)
    needed = []
    for members in sets:
        if (covers[pairs := np.ix_(members, members)] > 1).all():
            covers[pairs] -= 1
        else:
            needed.append(members)
    return np.array(sorted(needed, key=lambda members: np.flatnonzero(members).tolist()))


def _letter(number: int) -> str:
    """Return a to z, then A to Z, and then a1, b1 and so on."""
    round_number, place = divmod(number, len(ascii_letters))
    return f"{ascii_letters[place]}{round_number or ''}"
