"""The Cox score of a column, from the rows that are at risk at each event.

At a time with d events among the n rows still followed, the score gains the events' values of x
less d times the mean of x over those rows. Under no effect the events are a random draw from them.
That gives the score's variance, d (n - d) / (n - 1) times that of x among them, summed over the
times, and likewise its third cumulant. Neither assumes anything of the censoring.
"""

from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.draws import NullRule
from mtest._estimation.rounding import levelled
from mtest._estimation.scores.score_tile import Scored, ScoreTile
from mtest._input.design import Design


class _Stratum(NamedTuple):
    #: All its rows, and the observed ones from the longest time down.
    rows: Array
    followed: Array
    #: The distinct times of events, rising, with their number and the rows at risk.
    times: Array
    events: Array
    at_risk: Array


class RiskSets:
    """The rows at risk at each event, among those that are `seen`, in each stratum."""

    def __init__(self, time: Array, event: Array, strata: Array | None, seen: Array) -> None:
        self._time, self._event, self._strata = levelled(time), event, []
        codes = np.zeros(len(time)) if strata is None else strata
        for rows in (np.flatnonzero(codes == own) for own in np.unique(codes)):
            own = rows[seen[rows]]
            own = own[np.argsort(self._time[own])]
            times, events = np.unique(self._time[own[event[own]]], return_counts=True)
            at_risk = len(own) - np.searchsorted(self._time[own], times)
            self._strata.append(_Stratum(rows, own[::-1], times, events, at_risk))

    def residuals(self) -> Array:
        """Return each row's event flag less Nelson and Aalen's cumulative hazard."""
        residuals = self._event * 1.0
        for own in self._strata:
            hazard = np.append(0.0, np.cumsum(own.events / own.at_risk))
            residuals[own.rows] -= hazard[np.searchsorted(own.times, self._time[own.rows], "right")]
        return residuals

    def moments(self, values: Array) -> tuple[Array, Array]:
        """Return the variance and the skewness of each column's score."""
        variance, third, squares = np.zeros((3, values.shape[1]))
        for _, followed, _, d, n in self._strata:
            x = values[followed]
            mean, square, cube = (
                own.cumsum(axis=0)[n - 1] / n[:, None] for own in (x, x * x, x**3)
            )
            drawn = d * (n - d) / (n - 1).clip(1)
            variance += drawn @ (square - mean**2)
            squares += drawn @ square
            third += (
                drawn * (n - 2 * d) / (n - 2).clip(1) @ (cube - mean * (3 * square - 2 * mean**2))
            )
        variance[variance < 1e-12 * squares] = 0.0
        return variance, third / variance**1.5


class UnequalFollowUpTile(ScoreTile):
    """The score over its own standard error. The draws stay those of the permutations."""

    def __init__(self, scored: Scored, design: Design, rule: NullRule, risks: RiskSets) -> None:
        self._moments = risks.moments(scored.values)
        super().__init__(scored, design, rule)

    def _true_moments(self, variances: Array, skewness: Array) -> tuple[Array, Array]:
        return self._moments[0][None], self._moments[1][None]
