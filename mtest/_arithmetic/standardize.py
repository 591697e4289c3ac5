"""From raw estimates and their draws to statistics and their centred cache.

This serves estimates that mtest does not compute itself, such as those of a user's function. Let e
and se be an estimate and its standard error, and e* and se* those of a resample. The centre c is e,
or the null value if the resamples are not centred or obey the null hypothesis.

                        statistic               draw
    with errors         (e - null) / se         (e* - c) / se*
    without errors      (e - null) tau / sd     (e* - c) tau* / sd
    not studentized     (e - null) tau          (e* - c) tau*

tau and tau* are the `rates` of convergence at the sizes of the sample and of a resample. sd is the
standard deviation of (e* - c) tau* over all resamples, so it is known only in `finish`. Each e* - c
is also multiplied by the rule's `inflation`. Draws are (resamples, hypotheses).
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import NullRule
from mtest._primitives.family import Family, ObservedStatistics
from mtest._resources.parallel import slices

#: A spread below this share of the estimate is rounding noise.
_NOISE = 1e-14
#: A resample's standard error below this share of the full sample's is zero.
_LOST_ERROR = 1e-7
_PIECE = 2**18


@dataclass
class Standardizer:
    """Converts draws a batch at a time."""

    names: Array
    estimates: Array
    errors: Array | None
    null: Array | float
    rule: NullRule
    #: The rate of convergence, tau, for the sample and for a resample.
    rates: tuple[float, float] = (1.0, 1.0)
    #: The names without contrasts and subgroups.
    outcomes: Array = field(default_factory=lambda: np.empty(0))
    #: The observed side, if it is known already.
    observed: ObservedStatistics | None = None

    def __post_init__(self) -> None:
        self.effects = self.estimates - self.null
        self._tested = ~np.isnan(self.estimates)
        self._centre = self.estimates if self.rule.centred and not self.rule.imposed else self.null
        self._refuse(np.isinf(self.estimates), "The estimates are infinite")
        if self.errors is not None:
            self._refuse(self.errors < 0, "The standard errors are negative")
            self._tested &= self.errors > _NOISE * abs(self.estimates)
            self._refuse(np.isinf(self.errors), "The standard errors are infinite")

    @classmethod
    def around(cls, family: Family, design: Design, rule: NullRule) -> Self:
        """Centre draws at estimates that have been observed already."""
        observed = family.observed
        root_n = np.sqrt(design.n_rows)
        return cls(
            family.names,
            estimates=np.where(family.tested, np.asarray(observed.estimates), np.nan),
            errors=observed.errors,
            null=0.0,
            rule=rule,
            rates=(root_n, root_n),
            outcomes=family.outcomes,
            observed=observed,
        )

    def _refuse(self, faulty: Array, what: str) -> None:
        if (faulty := faulty & self._tested).any():
            raise ValueError(f"{what} for {listing(self.names[faulty])}.")

    def fault(self, draws: Array, errors: Array | None = None) -> str | None:
        """Say why some draws cannot be converted, if they cannot."""
        checks = {"The estimates are NaN or infinite": np.isfinite(draws)}
        if errors is not None and self.errors is not None and self.rule.studentize:
            usable = (errors >= 0) & (errors < np.inf)
            checks["The standard errors are NaN, infinite or negative"] = usable
        for what, usable in checks.items():
            if not usable.all() and (faulty := ~usable.all(axis=0) & self._tested).any():
                return f"{what} for {listing(self.names[faulty])}"
        return None

    def convert(self, draws: Array, errors: Array | None = None) -> Array:
        if fault := self.fault(draws, errors):
            raise ValueError(f"{fault} in some resamples.")
        effects = (draws - self._centre) * self.rule.inflation
        if self.errors is None or not self.rule.studentize:
            return np.where(self._tested, effects * self.rates[1], 0.0)
        errors = self.errors if errors is None else errors
        if self.rule.imposed:
            # An arrangement's error is zero by the rule for the observed one, and by no other.
            # The draw is then infinite, or 0 if the effect is only noise too.
            moved = abs(effects) > _LOST_ERROR * self.errors
            errors = np.where(errors > _NOISE * abs(draws), errors, np.where(moved, 0.0, np.inf))
        else:
            errors = np.where(errors < _LOST_ERROR * self.errors, self.errors, errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._tested, effects / errors, 0.0)

    def finish(self, null: Array, *, holds_observed: bool = False) -> ObservedStatistics:
        """Scale the cache in place if that is still due, and return the observed side."""
        if self.observed is not None:
            return self.observed
        rate, errors, tested = self.rates[0], self.errors, self._tested
        if errors is None:
            # A scale that treats the observed arrangement like the others keeps the test exact.
            adds_observed = self.rule.imposed and not holds_observed
            _, spreads = mean_and_spread(null, self.effects * rate if adds_observed else None)
            errors = spreads / rate
            tested = tested & (errors > _NOISE * np.maximum(abs(self.estimates), abs(self.effects)))
            if self.rule.studentize:
                null /= np.where(tested, errors * rate, 1.0)
            null[:, ~tested] = 0.0
        errors = np.where(tested, errors, np.nan)
        divisors = errors if self.rule.studentize else np.where(tested, 1 / rate, np.nan)
        observed = ObservedStatistics.normal(self.estimates, self.effects, errors, divisors)
        return replace(observed, pivots=None, df=None) if self.errors is None else observed


def mean_and_spread(null: Array, extra_row: Array | None = None) -> tuple[Array, Array]:
    """Return each column's mean and standard deviation, in double precision."""
    means, spreads = np.empty((2, null.shape[1]))
    for columns in slices(null.shape[1], _PIECE // len(null)):
        strip = null[:, columns].astype(float)
        if extra_row is not None:
            strip = np.vstack([strip, extra_row[columns]])
        means[columns] = strip.mean(axis=0)
        spreads[columns] = strip.std(axis=0, ddof=int(len(strip) > 1))
    return means, spreads
