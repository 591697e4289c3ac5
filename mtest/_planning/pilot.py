"""What a plan takes from a pilot's family: the errors, and what they become at another size.

The pilot has n0 units (`size`), and a planned study has n. For each tested hypothesis:

    spread at n  = `errors` * sqrt(n0 / n)
    `errors`     = the standard error * `true_to_stated`, on the steadied scale
    df at n      = (df + f) (n / n0)^`df_growth` - f

f counts what is fitted: 1 for a mean, and 2 for a comparison or a correlation. The steadied scale
is Fisher's z for a correlation, on which the error is that of r over 1 - r^2. For an area it is the
probit, and `areas` finds the error there. Any other estimate keeps its own scale.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np
from scipy.special import ndtri

from mtest._common.typing import Array
from mtest._primitives.draws import Guard
from mtest._primitives.family import Family, ObservedStatistics
from mtest._safeguards.missing_tail import lacks_tail

#: Below this statistic, the distance to the null value has too few digits to give an error.
_TINY = 1e-6
#: Beyond this, a t distribution is normal to the precision of a plan.
_MANY_DF = 1e6


def refuse_no_estimates(family: Family) -> None:
    if family.estimand.moderated:
        raise ValueError(
            "A plan does not know how much a later study would gain from moderated=True. Fit the "
            "pilot with moderated=False, and plan for that test, which usually needs more rows."
        )
    if family.estimand.df_between is not None:
        raise ValueError(
            "A plan needs estimates with standard errors, which a test of several classes at once "
            "lacks. Compare the classes with control= or contrasts=, as in "
            "statistic=MeanDifference(contrasts='pairwise')."
        )
    if family.observed.estimates is None:
        raise ValueError(
            "A plan needs estimates with standard errors, but these Resamples hold only "
            "statistics. Make them with Resamples.from_estimates."
        )


@dataclass(frozen=True)
class Pilot:
    """A family that came from `size` units. Its arrays run over the tested hypotheses."""

    family: Family
    size: int
    #: How much wider than their standard errors the draws are, where only those know of a series.
    widening: Array | float = 1.0
    #: Whether the standard errors are known, and not estimated.
    known_errors: bool = False
    #: Which columns of a new study would follow the rule for thin ones.
    guard: Guard = Guard.THIN
    #: (2, s): each arm's planned share over its share in the pilot, if they differ.
    stretches: Array | None = None

    @cached_property
    def observed(self) -> ObservedStatistics:
        return ObservedStatistics.join([self.family.observed], self.family.tested)

    @property
    def names(self) -> Array:
        return self.family.names[self.family.tested]

    @property
    def unit_name(self) -> str:
        return "clusters" if self.family.clustered else "rows"

    def flagged(self, *fields: str) -> Array:
        """Return the hypotheses that have any of some marks, which a family may lack."""
        arrays, none = self.observed.arrays(), np.zeros(len(self.names), dtype=bool)
        return np.any([arrays.get(field, none) for field in fields], axis=0)

    @cached_property
    def nulls(self) -> Array:
        """The values of the estimates under the null hypotheses."""
        return self.observed.null_values

    @property
    def are_correlations(self) -> bool:
        return self.family.estimand.limit == 1

    @property
    def are_areas(self) -> bool:
        """Whether each estimate is the area under one column's ROC curve."""
        return self.observed.areas is not None and self.observed.compared is None

    @property
    def compares_columns(self) -> bool:
        return self.observed.tied is not None

    @property
    def has_thin_rule(self) -> bool:
        """Whether the rule for thin estimates would decide a thin one's test."""
        if self.observed.areas is not None:
            return True
        return self.family.estimand.studentized and self.guard in (Guard.THIN, Guard.SKEWED)

    def steadied(self, values: Array) -> Array:
        """Put values on a scale on which the error hardly depends on them."""
        if self.are_areas:
            return ndtri(values)
        return np.arctanh(values) if self.are_correlations else values

    @cached_property
    def _stated_errors(self) -> Array:
        observed = self.observed
        return np.asarray(observed.divisors if observed.errors is None else observed.errors)

    @cached_property
    def true_to_stated(self) -> Array:
        """The real spread of an estimate over its standard error, which the draws make up for."""
        observed, ratio = self.observed, np.ones(len(self.names))
        if observed.design_errors is not None:  # the error of the test ignores the strata
            with np.errstate(all="ignore"):
                ratio = observed.design_errors / self._stated_errors
        elif observed.nested_factors is not None:
            ratio = observed.nested_factors
        plain = (ratio > 0) & np.isfinite(ratio) & ~observed.thin & ~lacks_tail(observed)
        return np.where(plain, ratio, 1.0) * self.widening

    @cached_property
    def errors(self) -> Array:
        """The spread of each estimate, or of a correlation's Fisher z, in the pilot."""
        observed, errors = self.observed, self._stated_errors
        with np.errstate(all="ignore"):
            if observed.lifts is not None:
                # A lift is tested as a difference. Its own error grows with the pilot's lift.
                pivots, effects = np.asarray(observed.pivots), np.asarray(observed.effects)[0]
                errors = np.where(abs(pivots) > _TINY, effects / pivots, errors)
            if self.are_correlations:
                errors = errors / (1 - np.square(np.asarray(observed.estimates)))
        return errors * self.true_to_stated * self._by_allocation

    @cached_property
    def variance_parts(self) -> Array:
        """(2, s): each arm's part of the variance. If that is unknown, the arms vary alike."""
        observed = self.observed
        with np.errstate(all="ignore"):
            sizes = np.asarray(observed.arm_sizes)
            alike = sizes[0] / sizes.sum(axis=0)
            own = np.full(len(alike), np.nan)
            if observed.compared is not None:
                own = (observed.compared[2] / self._stated_errors) ** 2
                if observed.lifts is not None:  # whose error is that of a / b
                    own = own * (observed.compared[0] / observed.compared[1] ** 2) ** 2
        subtracted = np.where((own > 0) & (own < 1) & ~observed.thin, own, alike)
        return np.array([1 - subtracted, subtracted])

    @property
    def _by_allocation(self) -> Array | float:
        """What the planned shares of the arms multiply the errors by."""
        if self.stretches is None:
            return 1.0
        return np.sqrt((self.variance_parts / self.stretches).sum(axis=0))

    @cached_property
    def _df_by_allocation(self) -> Array | float:
        """The same for Welch's degrees of freedom, in a large study."""
        if self.stretches is None:
            return 1.0
        parts, shares = self.variance_parts, np.asarray(self.observed.arm_shares)
        planned = parts / self.stretches / self._by_allocation**2
        return (parts**2 / shares).sum(0) / (planned**2 / (shares * self.stretches)).sum(0)

    @property
    def _support(self) -> Array | None:
        """The units in the smaller class of a study of the pilot's size."""
        support, shares = self.observed.support, self.observed.arm_shares
        if self.stretches is None or support is None or shares is None:
            return support
        return support * (shares * self.stretches).min(axis=0) / shares.min(axis=0)

    @cached_property
    def spreads(self) -> Array:
        """The spread of each statistic in a large study, up to a common factor."""
        observed, spreads = self.observed, self.true_to_stated
        if self.family.estimand.studentized:
            return spreads
        divisors = observed.divisors if observed.lifts is None else observed.lifts[1]
        with np.errstate(all="ignore"):
            spreads = spreads * self._by_allocation * self._stated_errors / np.asarray(divisors)
        usable = np.isfinite(spreads) & (spreads > 0)
        return np.where(usable, spreads / np.median(spreads[usable]), 1.0)

    @property
    def df_growth(self) -> float:
        """The power of n that the degrees of freedom grow with."""
        resampler = self.family.estimand.recipe.get("resampler", "")
        # Blocks of an automatic length grow with the cube root of n, and the batches are as long.
        automatic = resampler.startswith("BlockBootstrap") and "block_length" not in resampler
        return 2 / 3 if automatic else 1.0

    def df_at(self, n: float) -> Array:
        """Return the degrees of freedom: the units that count grow with n, the means do not."""
        if self.observed.df is None:
            return np.full(len(self.names), _MANY_DF)
        n_fitted = 1 if self.observed.compared is None and not self.are_correlations else 2
        growth = (n / self.size) ** self.df_growth * self._df_by_allocation
        return ((self.observed.df + n_fitted) * growth - n_fitted).clip(1, _MANY_DF)

    @property
    def planned_worth(self) -> Array:
        """The `worth` of a study of the pilot's size, with the planned shares of the arms."""
        if self.stretches is None:
            return self.worth
        fewest = np.inf if self._support is None else 2 * self._support
        return np.fmin(self.worth * self._df_by_allocation, fewest)

    @cached_property
    def worth(self) -> Array:
        """How many equal units fix each standard error as well as the pilot's do."""
        if self.known_errors:
            return np.full(len(self.names), np.inf)
        observed, limits = self.observed, [replace(self, stretches=None).df_at(self.size) + 2]
        limits.append(np.full(len(self.names), self.size))
        if observed.support is not None:  # a comparison is no better than twice its smaller class
            limits.append(2 * observed.support)
        if observed.effective_units is not None:
            limits.append(observed.effective_units)
        return np.fmin.reduce(limits)

    @property
    def fewest_units(self) -> int:
        """The smallest n at which some hypothesis has two units in each class."""
        support = self._support
        return 2 if support is None else max(2, ceil(2 * self.size / support.max()))
