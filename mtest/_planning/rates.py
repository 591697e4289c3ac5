"""Differences of 0/1 outcomes, whose variance and thinness follow from the planned rates.

Such a difference is X1 / m1 - X0 / m0, for two counts with the rates p1 and p0.

- Between classes, the counts are the events in each. p0 is the pilot's, and p1 is p0 plus the
  effect. The variance is p1 (1 - p1) / m1 + p0 (1 - p0) / m0.
- Between columns, they are the rows in which only one column has the event, and m1 = m0 = m. The
  variance is (p1 + p0 - (p1 - p0)^2) / m. The rarer disagreement keeps the pilot's rate, and the
  other makes the effect, but together they are never rarer than in the pilot.

A fit keeps no data, so a 0/1 outcome is known by standard errors that are exactly those of whole
counts. Clusters and weights break that, and their plans warn instead.

For c such hypotheses, `rates` and `sizes` are (2, c), and `nulls` is (c,). `judge` takes one
hypothesis at a time: its `counts` are (2, studies), and its `sizes` (2,).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtri

from mtest._common.typing import Array
from mtest._planning.pilot import Pilot
from mtest._primitives.draws import Guard
from mtest._safeguards.few_events import profile_of, variance_at
from mtest._safeguards.measures.limits import FEW_EVENTS, MOSTLY_TIED, SKEWED, too_few, too_skewed
from mtest._safeguards.measures.no_effect import poisson_tail

#: A study that expects this many events is all but never thin, and its counts are nearly normal.
_MANY_EVENTS = 3 * FEW_EVENTS
#: The same where skewness counts too. That of E events is at most 1 / sqrt(E).
_MANY_IF_SKEWED = 1.3 / SKEWED**2
#: The counts that are left out have this chance together.
_NEGLIGIBLE = 1e-9
#: How far rounding can move a count that is worked out from a standard error.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Rates(ABC):
    """The hypotheses at `columns`. `rates` and `sizes` have a row for each count: X1, then X0."""

    columns: Array
    rates: Array
    #: m1 and m0, for each unit of n.
    sizes: Array
    nulls: Array
    #: Whether a skewed estimate is thin too.
    guards_skewness: bool

    @abstractmethod
    def variances(self, n: float) -> Array:
        """Return the variance of each difference."""

    @abstractmethod
    def events(self, n: float) -> Array:
        """Return the expected number of the events that the rule for thin columns counts."""

    @abstractmethod
    def _counts(self, normals: Array, rate: float, size: float) -> Array:
        """Return the counts with the tail probabilities of the normal numbers."""

    @abstractmethod
    def judge(self, counts: Array, sizes: Array, null: float) -> tuple[Array, Array]:
        """Return the statistics of some studies, and which of them are thin."""

    def amend(self, t: Array, normals: Array, others: Array, n: float) -> Array:
        """Put the statistics of counts into `t` where events are few, and return which are thin.

        `normals` move the estimates, and `others` are independent of them.
        """
        thin = np.zeros(t.shape, dtype=bool)
        many = _MANY_IF_SKEWED if self.guards_skewness else _MANY_EVENTS
        for place in np.flatnonzero(self.events(n) < many):
            column, rates = self.columns[place], self.rates[:, place]
            sizes = (self.sizes[:, place] * n).round().clip(2)
            spreads = np.sqrt(rates * (1 - rates) / sizes)
            # Two independent normals, one for each count, such that the difference of the counts'
            # rates moves with `normals` alone.
            angle = np.arctan2(spreads[1], spreads[0])
            rotation = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
            normals_of_counts = np.array(rotation) @ [normals[:, column], others[:, column]]
            counts = np.array(list(map(self._counts, normals_of_counts, rates, sizes)))
            with np.errstate(all="ignore"):
                statistics, thin[:, column] = self.judge(counts, sizes, self.nulls[place])
            t[:, column] = np.nan_to_num(statistics, posinf=0, neginf=0)
        return thin


class ClassRates(Rates):
    """The rates of an event in two classes."""

    def variances(self, n: float) -> Array:
        return (self.rates * (1 - self.rates) / (self.sizes * n)).sum(axis=0)

    def events(self, n: float) -> Array:
        pooled = np.average(self.rates, axis=0, weights=self.sizes)
        return n * self.sizes.min(axis=0) * np.minimum(pooled, 1 - pooled)

    def _counts(self, normals: Array, rate: float, size: float) -> Array:
        return _quantiles(normals, stats.binom, size, rate)

    def judge(self, counts: Array, sizes: Array, null: float) -> tuple[Array, Array]:
        rates, n_units = counts / sizes[:, None], sizes.sum()
        estimates, pooled = rates[0] - rates[1], counts.sum(axis=0) / n_units
        robust = (rates * (1 - rates) / (sizes[:, None] - 1)).sum(axis=0)
        thin = too_few(sizes.min() * np.minimum(pooled, 1 - pooled))
        thin |= ((rates == 0) | (rates == 1)).any(axis=0)

        def rise(step: Array) -> Array:
            """Return 1 / m for the class whose rarer value moves the estimate that way."""
            return 1 / np.where(step * (0.5 - pooled) > 0, sizes[0], sizes[1])

        # Under no effect, with the pooled rate p and u = 1 / m1 + 1 / m0, the estimate has the
        # variance p (1 - p) u, and a skewness of the size per_cube * |1 / m1^2 - 1 / m0^2|.
        row_variance, u = pooled * (1 - pooled), (1 / sizes).sum()
        no_effect = row_variance * n_units / (n_units - 1) * u
        per_cube = abs(1 - 2 * pooled) / np.sqrt(row_variance) / u**1.5
        if self.guards_skewness:
            thin |= too_skewed(per_cube * np.subtract(*sizes**-2.0))
        skewness = per_cube * rise(estimates) ** 2
        no_effect *= poisson_tail(skewness * abs(estimates) / np.sqrt(no_effect))
        variance = _variance_at(
            null, estimates, np.maximum(robust, no_effect), rise(null - estimates)
        )
        return (estimates - null) / np.sqrt(np.where(thin, variance, robust)), thin


class PairedRates(Rates):
    """The rates of the two ways in which two columns can disagree."""

    def variances(self, n: float) -> Array:
        return (self.rates.sum(axis=0) - np.subtract(*self.rates) ** 2) / (self.sizes[0] * n)

    def events(self, n: float) -> Array:
        disagreeing = self.rates.sum(axis=0)
        return np.where(disagreeing < MOSTLY_TIED, n * self.sizes[0] * disagreeing, np.inf)

    def _counts(self, normals: Array, rate: float, size: float) -> Array:
        # Independent Poisson counts give a difference nearly the variance of exclusive ones.
        return _quantiles(normals, stats.poisson, rate * size)

    def judge(self, counts: Array, sizes: Array, null: float) -> tuple[Array, Array]:
        size, events = sizes[0], counts.sum(axis=0)
        estimates, thin = (counts[0] - counts[1]) / size, too_few(events)
        # The central moments of a row's difference, which is 1, 0 or -1.
        second = events / size - estimates**2
        third = estimates * (1 - 3 * events / size + 2 * estimates**2)
        robust, skewness = second / (size - 1), third / second**1.5 / np.sqrt(size)
        if self.guards_skewness:
            thin |= too_skewed(skewness)
        no_effect = robust * poisson_tail(skewness * estimates / np.sqrt(robust))
        variance = np.where(thin, _variance_at(null, estimates, no_effect, 1 / size), robust)
        # Columns that never disagree are tied, and are never rejected.
        return np.where(events > 0, (estimates - null) / np.sqrt(variance), 0.0), thin


def _variance_at(null: float, estimates: Array, variance: Array, rise: Array) -> Array:
    """Return a thin estimate's variance at a null value. It grows by `rise` on the way there."""
    return variance_at(null - estimates, profile_of(estimates, variance, rise))


def _quantiles(normals: Array, law: stats.rv_discrete, *parameters: float) -> Array:
    """Return the counts that have the same tail probabilities under `law` as the `normals`."""
    low, high = law.interval(1 - _NEGLIGIBLE, *parameters)
    limits = ndtri(law.cdf(np.arange(low, high), *parameters))
    return low + np.searchsorted(limits, normals)


def planned_rates(pilot: Pilot, values: Array) -> Rates | None:
    """Return the differences of 0/1 outcomes, if there are any, at these true values."""
    observed = pilot.observed
    if any(field is None for field in (observed.compared, observed.record.rare, observed.n_rows)):
        return None
    if observed.lifts is not None or pilot.family.clustered:
        return None
    added, subtracted, subtracted_error = np.asarray(observed.compared)
    n_rows = np.asarray(observed.n_rows)
    with np.errstate(all="ignore"):
        variance = np.square(np.asarray(observed.errors))
        # The rate p of m rows has the squared error p (1 - p) / (m - 1), which gives m0.
        m0 = subtracted * (1 - subtracted) / subtracted_error**2 + 1
        if pilot.compares_columns:
            disagreeing = variance * (n_rows - 1) + (added - subtracted) ** 2
            rarer = (disagreeing - abs(added - subtracted)) / 2
            binary = _are_counts(rarer * n_rows, added * n_rows, subtracted * n_rows)
            constant = np.isin(subtracted, (0, 1)) & (subtracted_error * n_rows < _ROUNDING)
            binary &= (abs(m0 - n_rows) < _ROUNDING * n_rows) | constant
            events = disagreeing * n_rows
            disagreeing = np.maximum(disagreeing, 2 * rarer + abs(values)).clip(max=1)
            rates = np.array([disagreeing + values, disagreeing - values]) / 2
            sizes = [n_rows, n_rows]
        else:
            rates, sizes = np.array([subtracted + values, subtracted]), [n_rows - m0, m0]
            events = subtracted * m0
            binary = _are_counts(*sizes, added * sizes[0], events)
            if_binary = added * (1 - added) / (sizes[0] - 1) + subtracted_error**2
            binary &= np.isclose(if_binary, variance, atol=0)
    # In small enough units, any outcome looks like a count of zero. A spread needs an event.
    binary &= events > 0.5
    binary &= (abs(added - 0.5) <= 0.5) & (variance > 0) & ~pilot.flagged("thin")
    if not len(columns := np.flatnonzero(binary)):
        return None
    kind = PairedRates if pilot.compares_columns else ClassRates
    shares = np.array(sizes)[:, columns].round() / pilot.size
    if pilot.stretches is not None:
        shares = shares * pilot.stretches[:, columns]
    rates, nulls = rates[:, columns].clip(0, 1), pilot.nulls[columns]
    return kind(columns, rates, shares, nulls, guards_skewness=pilot.guard is Guard.SKEWED)


def _are_counts(*values: Array) -> Array:
    whole = [(abs(count - count.round()) < _ROUNDING) & (count > -0.5) for count in values]
    return np.all(whole, axis=0)
