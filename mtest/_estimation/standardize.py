"""From raw estimates and their draws to statistics and their centred cache."""

from typing import Self

import numpy as np

from mtest._estimation.draws import NullRule
from mtest._estimation.family import Family, ObservedStatistics
from mtest._input.design import Design
from mtest._messages import listing
from mtest._parallel import slices
from mtest._typing import Array

#: A spread below this share of the estimate is rounding noise.
_NOISE = 1e-14
#: A resample's standard error below this share of the full sample's is zero.
_LOST_ERROR = 1e-7
_PIECE = 2**18


class Standardizer:
    """Converts draws a batch at a time. `rates` are tau for the sample and for a resample."""

    #: The observed side, if it is known already.
    _observed: ObservedStatistics | None = None
    #: The names without contrasts and subgroups, for whoever made the estimates to set.
    outcomes: Array

    def __init__(
        self,
        names: Array,
        estimates: Array,
        errors: Array | None,
        null: Array | float,
        rule: NullRule,
        rates: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self.names, self.estimates, self.errors = names, estimates, errors
        self.effects = estimates - null
        self._rule, self._rates = rule, rates
        self._centre = estimates if rule.centred and not rule.imposed else null
        self._tested = ~np.isnan(estimates)
        self._refuse(np.isinf(estimates), "The estimates are infinite")
        if errors is not None:
            self._refuse(errors < 0, "The standard errors are negative")
            self._tested &= errors > _NOISE * abs(estimates)
            self._refuse(np.isinf(errors), "The standard errors are infinite")

    @classmethod
    def around(cls, family: Family, design: Design, rule: NullRule) -> Self:
        """Centre draws at estimates that have been observed already."""
        observed, rates = family.observed, (np.sqrt(design.n_rows),) * 2
        estimates = np.where(family.tested, np.asarray(observed.estimates), np.nan)
        standardizer = cls(family.names, estimates, observed.errors, 0.0, rule, rates)
        standardizer._observed, standardizer.outcomes = observed, family.outcomes
        return standardizer

    def _refuse(self, faulty: Array, what: str) -> None:
        if (faulty := np.atleast_2d(faulty).any(axis=0) & self._tested).any():
            raise ValueError(f"{what} for {listing(self.names[faulty])}.")

    def convert(self, draws: Array, errors: Array | None = None) -> Array:
        self._refuse(~np.isfinite(draws), "The estimates are NaN or infinite in some resamples")
        effects = (draws - self._centre) * self._rule.inflation
        if self.errors is None or not self._rule.studentize:
            return np.where(self._tested, effects * self._rates[1], 0.0)
        errors = self.errors if errors is None else errors
        usable = (errors >= 0) & (errors < np.inf)
        self._refuse(~usable, "The standard errors are NaN, infinite or negative in some resamples")
        if self._rule.imposed:
            # An arrangement's error is zero by the rule for the observed one, and by no other.
            moved = abs(effects) > _LOST_ERROR * self.errors
            errors = np.where(errors > _NOISE * abs(draws), errors, np.where(moved, 0.0, np.inf))
        else:
            errors = np.where(errors < _LOST_ERROR * self.errors, self.errors, errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._tested, effects / errors, 0.0)

    def finish(self, null: Array, *, holds_observed: bool = False) -> ObservedStatistics:
        """Scale the cache in place if that is still due, and return the observed side."""
        if self._observed is not None:
            return self._observed
        rate, errors, tested = self._rates[0], self.errors, self._tested
        if errors is None:
            # A scale that treats the observed arrangement like the others keeps the test exact.
            pool = self._rule.imposed and not holds_observed
            errors = mean_and_spread(null, self.effects * rate if pool else None)[1] / rate
            tested = tested & (errors > _NOISE * np.maximum(abs(self.estimates), abs(self.effects)))
            if self._rule.studentize:
                null /= np.where(tested, errors * rate, 1.0)
            null[:, ~tested] = 0.0
        errors = np.where(tested, errors, np.nan)
        divisors = errors if self._rule.studentize else np.where(tested, 1 / rate, np.nan)
        known = self.errors is not None
        return ObservedStatistics(
            self.effects / divisors,
            estimates=self.estimates,
            divisors=divisors,
            pivots=self.effects / errors if known else None,
            df=np.full(len(errors), np.inf) if known else None,
            effects=self.effects[None],
            errors=errors,
        )


def mean_and_spread(null: Array, extra_row: Array | None = None) -> tuple[Array, Array]:
    means, spreads = np.empty((2, null.shape[1]))
    for columns in slices(null.shape[1], _PIECE // len(null)):
        strip = null[:, columns].astype(float)
        if extra_row is not None:
            strip = np.vstack([strip, extra_row[columns]])
        means[columns] = strip.mean(axis=0)
        spreads[columns] = strip.std(axis=0, ddof=int(len(strip) > 1))
    return means, spreads
