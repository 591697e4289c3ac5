"""Each item's estimate and place, from the pairs that it takes part in.

The tests are about the pairs' differences d[i, j]. The items' own values v[i] usually agree with
them, d[i, j] = v[i] - v[j], but not after a regression, nor where each pair has its own rows. Then
v is moved as little as it takes to be the least-squares fit of d, with the pairs' rows as weights.

The items with the most rows are placed first, among themselves, and keep their average. Those with
fewer are then placed against them in turn. So an item never moves one that has more rows.

For s hypotheses, d is (s,) and `pairs` (2, s). v has a value for each entry.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mtest._common.typing import Array
from mtest._primitives.family import ObservedStatistics
from mtest._results.league import Leagues
from mtest.control._evidence import TIE

_ADJUSTED = (
    "The pairs are adjusted for covariates, or use different rows. So each estimate is the item's "
    "own value, moved to agree with the pairs' differences."
)
_KEPT_IN_RANGE = " Since all the values lie from 0 to 1, none was moved beyond that range."
_AVERAGED = (
    "Each estimate is the item's average result against the others, while its rank counts those "
    "that beat it head to head."
)


class Standings(NamedTuple):
    """What the sample says of each entry, with no test. It is NaN if it says nothing."""

    estimates: Array
    ranks: Array
    #: What a reader must know of the estimates, if they are not the items' own values.
    note: str | None

    @classmethod
    def of(cls, observed: ObservedStatistics, leagues: Leagues, ascending: bool) -> Self:
        estimates, note = _estimates(observed, leagues)
        leads = -_leads(observed) if ascending else _leads(observed)
        better, worse = leagues.by_merit(leads)[:, abs(leads) > 0]
        ranks = 1 + leagues.count_rivals(worse, better)
        if (unknown := np.isnan(estimates) & leagues.members.ravel()).any():
            ranks = np.where(unknown, np.nan, ranks)
        if observed.ratios is not None:
            logarithms = leagues.pairs[:, observed.ratios & leagues.is_pair]
            estimates[logarithms] = np.exp(estimates[logarithms])
        return cls(estimates, ranks, note)


def _leads(observed: ObservedStatistics) -> Array:
    """Return by how much the item added is ahead, or 0 if that is only rounding."""
    assert observed.effects is not None and observed.estimates is not None
    leads = observed.effects[0] if observed.lifts is None else observed.estimates
    units = np.nan_to_num(np.asarray(observed.errors), posinf=0)
    if observed.compared is not None:  # a pair that is left out may have no error to go by
        sizes = abs(observed.compared[:2]).sum(axis=0) if observed.lifts is None else 1.0
        units = np.where(np.isnan(observed.statistics), sizes, units)
    return np.where(abs(leads) <= TIE * units, 0.0, leads)


def _estimates(observed: ObservedStatistics, leagues: Leagues) -> tuple[Array, str | None]:
    assert observed.effects is not None and observed.estimates is not None
    differences, tested = observed.effects[0], ~np.isnan(observed.statistics)
    if observed.compared is None:
        # Seen from the other item, an estimate is mirrored in its null value.
        results = np.array([observed.estimates, observed.estimates - 2 * differences])
        return _from_best_pairs(results, tested * 1.0, leagues)[0], _AVERAGED
    pair_rows = np.ones(len(tested)) if observed.n_rows is None else observed.n_rows
    own, item_rows = _from_best_pairs(observed.compared[:2], pair_rows, leagues)
    if observed.lifts is not None:
        return own, None
    of_sides = own[leagues.pairs]
    with np.errstate(invalid="ignore"):
        misfits = differences - (of_sides[0] - of_sides[1])
    known = leagues.is_pair & np.isfinite(misfits) & tested
    rounding = TIE * (abs(of_sides).sum(axis=0) + np.nan_to_num(np.asarray(observed.errors)))
    if not (known & (abs(misfits) > rounding)).any():
        return own, None
    moved = own + _moves(leagues.pairs[:, known], misfits[known], pair_rows[known], item_rows)
    if observed.tied is None:  # classes, whose adjusted means are a model's and have no range
        return moved, _ADJUSTED
    by_league = own.reshape(len(leagues.labels), -1)
    are_shares = ~(abs(by_league - 0.5) > 0.5 + TIE).any(axis=1).repeat(len(leagues.items))
    beyond = are_shares & (abs(moved - 0.5) > 0.5)
    return np.where(beyond, moved.clip(0, 1), moved), _ADJUSTED + _KEPT_IN_RANGE * int(beyond.any())


def _from_best_pairs(values: Array, merits: Array, leagues: Leagues) -> tuple[Array, Array]:
    """Average the values, (2, s), that each entry gets from its pairs of the highest merit.

    Return also that merit.
    """
    known = leagues.is_pair & np.isfinite(values)
    entries, values = leagues.pairs[known], values[known]
    merits, highest = np.broadcast_to(merits, known.shape)[known], np.zeros(leagues.n_entries)
    np.maximum.at(highest, entries, merits)
    is_best = merits == highest[entries]
    entries, values = entries[is_best], values[is_best]
    # Taken about one of them, so that equal values keep all their digits.
    origins = np.full(leagues.n_entries, np.nan)
    origins[entries] = values
    totals = np.bincount(entries, values - origins[entries], leagues.n_entries)
    return origins + totals / np.bincount(entries, minlength=leagues.n_entries).clip(1), highest


def _moves(pairs: Array, misfits: Array, pair_rows: Array, item_rows: Array) -> Array:
    """Return how far to move each entry, so as to take up the misfits of some pairs."""
    moves, turns = np.zeros(len(item_rows)), item_rows[pairs].min(axis=0)
    order = np.argsort(-turns, kind="stable")
    for turn in np.split(order, np.flatnonzero(np.diff(turns[order])) + 1):
        entries, weights = pairs[:, turn], np.sqrt(pair_rows[turn])
        is_free = item_rows[entries] == turns[turn[0]]
        # A row for each pair, with its weight under the entry that is added, and minus that under
        # the other. LSQR gives the solution of the least size.
        signed = np.array([weights, -weights])[is_free]
        places = np.nonzero(is_free)[1], entries[is_free]
        design = sparse.csr_array((signed, places), shape=(len(turn), len(moves)))
        left = weights * (misfits[turn] - (moves[entries[0]] - moves[entries[1]]))
        moves += lsqr(design, left, atol=1e-14, btol=1e-14)[0]
    return moves
