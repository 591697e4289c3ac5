"""Each item's estimate and place, from the pairs that it takes part in.

The tests are about the pairs' differences d[i, j]. The items' own values v[i] usually agree with
them, d[i, j] = v[i] - v[j], but not after a regression, nor where each pair has its own rows. Then
v is moved to the least-squares fit of d. With L the Laplacian of the pairs and r[i] the sum over j
of d[i, j] - (v[i] - v[j]), that is v + pinv(L) r, which keeps the average of v in each league.

For s hypotheses, d is (s,) and `pairs` (2, s). v and r have a value for each entry, and L is
(leagues, items, items): it counts each item's pairs on the diagonal, and has -1 for each pair.
"""

from typing import NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.family import ObservedStatistics
from mtest._results.league import Leagues
from mtest.control._evidence import TIE

_ADJUSTED = (
    "The pairs are adjusted for covariates, or use different rows. So each estimate is the item's "
    "own value, moved to agree with the pairs' differences."
)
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
    differences = observed.effects[0]
    if observed.compared is None:
        # Seen from the other item, an estimate is mirrored in its null value.
        results = np.array([observed.estimates, observed.estimates - 2 * differences])
        return _averages(results, leagues), _AVERAGED
    item_values = _averages(observed.compared[:2], leagues)
    if observed.lifts is not None:
        return item_values, None
    of_sides = item_values[leagues.pairs]
    with np.errstate(invalid="ignore"):
        misfits = differences - (of_sides[0] - of_sides[1])
    known = leagues.is_pair & np.isfinite(misfits)
    rounding = TIE * (abs(of_sides).sum(axis=0) + np.nan_to_num(np.asarray(observed.errors)))
    if not (known & ~np.isnan(observed.statistics) & (abs(misfits) > rounding)).any():
        return item_values, None
    return item_values + _least_squares(leagues.pairs[:, known], misfits[known], leagues), _ADJUSTED


def _averages(values: Array, leagues: Leagues) -> Array:
    """Average for each entry the values, of shape (2, s), that its pairs give it."""
    known = leagues.is_pair & np.isfinite(values)
    entries, values = leagues.pairs[known], values[known]
    # Taken about one of them, so that equal values keep all their digits.
    origins = np.full(leagues.n_entries, np.nan)
    origins[entries] = values
    totals = np.bincount(entries, values - origins[entries], leagues.n_entries)
    return origins + totals / np.bincount(entries, minlength=leagues.n_entries).clip(1)


def _least_squares(pairs: Array, differences: Array, leagues: Leagues) -> Array:
    """Return the smallest values for the entries that fit the differences of some pairs best."""
    n_items = len(leagues.items)
    laplacian, totals = np.zeros((leagues.n_entries, n_items)), np.zeros(leagues.n_entries)
    for (entry, rival), sign in ((pairs, 1), (pairs[::-1], -1)):
        np.add.at(laplacian, (entry, entry % n_items), 1)
        np.add.at(laplacian, (entry, rival % n_items), -1)
        np.add.at(totals, entry, sign * differences)
    inverse = np.linalg.pinv(laplacian.reshape(-1, n_items, n_items), TIE, hermitian=True)
    return (inverse @ totals.reshape(-1, n_items, 1)).ravel()
