"""The Cox score of a column, from the rows that are at risk at each event.

At a time with d events among the n rows still followed, the score gains the events' values of x
less d times the mean of x over those rows. Under no effect the events are a random draw from them.
With m2 and m3 for the central moments of x among those n rows, and sums over the times of events,

    variance       = sum of  d (n - d) / (n - 1) * m2
    third cumulant = sum of  d (n - d) / (n - 1) * (n - 2 d) / (n - 2) * m3.

Neither assumes anything of the censoring. Sorted from the longest time down, the rows at risk are
the first n, so running sums of x, x^2 and x^3 give the moments at all times.

Gathering the terms by row instead of by time turns the score into a linear statistic:

    score = sum over rows of x_i (event_i - H(time_i)),   H(t) = sum of d / n over the times <= t.

H is Nelson and Aalen's cumulative hazard. Each stratum has its own times and its own H. The values
x have shape (rows, columns).
"""

from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.rounding import levelled


class _Stratum(NamedTuple):
    rows: Array
    #: Those of its rows that are seen, from the longest time down.
    followed: Array
    #: The distinct times of events, rising, and at each of them d and n.
    times: Array
    n_events: Array
    n_at_risk: Array


class RiskSets:
    """The rows at risk at each event, among those that are `seen`, in each stratum."""

    def __init__(self, time: Array, event: Array, strata: Array | None, seen: Array) -> None:
        self._time = levelled(time)
        self._event = event
        codes = np.zeros(len(time)) if strata is None else strata
        self._strata = [
            self._stratum(np.flatnonzero(codes == code), seen) for code in np.unique(codes)
        ]

    def _stratum(self, rows: Array, seen: Array) -> _Stratum:
        seen_rows = rows[seen[rows]]
        by_time = seen_rows[np.argsort(self._time[seen_rows])]
        event_rows = by_time[self._event[by_time]]
        times, n_events = np.unique(self._time[event_rows], return_counts=True)
        n_gone_before = np.searchsorted(self._time[by_time], times)
        return _Stratum(rows, by_time[::-1], times, n_events, len(by_time) - n_gone_before)

    def residuals(self) -> Array:
        """Return event_i - H(time_i) for each row."""
        residuals = self._event.astype(float)
        for stratum in self._strata:
            hazard = np.append(0.0, np.cumsum(stratum.n_events / stratum.n_at_risk))
            n_times_passed = np.searchsorted(stratum.times, self._time[stratum.rows], "right")
            residuals[stratum.rows] -= hazard[n_times_passed]
        return residuals

    def moments(self, values: Array) -> tuple[Array, Array]:
        """Return the variance and the skewness of each column's score."""
        variance, third_cumulant, uncentred_variance = np.zeros((3, values.shape[1]))
        for stratum in self._strata:
            d = stratum.n_events
            n = stratum.n_at_risk
            x = values[stratum.followed]
            # (times, columns): the means of x, x^2 and x^3 over the rows at risk.
            mean, square, cube = (
                power.cumsum(axis=0)[n - 1] / n[:, None] for power in (x, x * x, x**3)
            )
            variance_factor = d * (n - d) / (n - 1).clip(1)
            cumulant_factor = variance_factor * (n - 2 * d) / (n - 2).clip(1)
            variance += variance_factor @ (square - mean**2)
            uncentred_variance += variance_factor @ square
            third_cumulant += cumulant_factor @ (cube - mean * (3 * square - 2 * mean**2))
        variance[variance < 1e-12 * uncentred_variance] = 0.0  # all that is left is rounding
        return variance, third_cumulant / variance**1.5
