"""An estimate's distribution if y had no effect.

The estimate is sum_i a_i x_i (see `linear_form`). With no effect all n rows of a column have one
distribution, which their residuals r_i show, and any two rows of a cluster are equally correlated.

    a_i       row i's sensitivity                                              (n, s) or (n, 1)
    sigma^2   the variance of a row                                            (s,)
    gamma     its skewness                                                     (s,)
    rho       the correlation of two rows of one unit; 0 without clusters      (s,) or (1,)

The estimate has two *sides*: the rows that raise it, with a+ = max(a, 0), and those that lower it,
with a- = max(-a, 0). For a difference of means these are the two classes. For any weights a, let

    Q(a) = (1 - rho) sum_i a_i^2 + rho sum_units (sum of the unit's a_i)^2
    K(a) = sum_i a_i^3 (Q(a) / sum_i a_i^2)^2.

Q is the variance of the weighted sum of rows of variance 1. K is its third cumulant, for rows whose
third cumulant is 1: exactly for independent rows, and with the square of the design effect for
clustered ones. For the mean of n independent rows, Q = 1 / n and K = 1 / n^2. The estimate has

    variance   sigma^2 Q(a)
    skewness   gamma (K(a+) - K(a-)) / Q(a)^1.5.

An *event* is a value other than the column's commonest, and its size is its distance from that.
All results are in the units of the form's values, and have shape (s,) unless they say otherwise.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy import sparse, special

from mtest._common.typing import Array
from mtest._primitives.columns import some_columns
from mtest._primitives.deviations import Deviations, commonest
from mtest._primitives.linear_form import LinearForm
from mtest._resources.parallel import slices
from mtest._safeguards.measures.limits import equal_events

_PIECE = 2**18


def under_no_effect(form: LinearForm, wanted: Array) -> Iterator[tuple[Array, "NoEffect"]]:
    """Yield the wanted columns with their model, a few at a time to keep the temporaries small."""
    columns = np.flatnonzero(wanted)
    entries = _PIECE * (4 if sparse.issparse(form.values) else 1)
    # The size of a sparse matrix counts only its stored values.
    columns_at_once = entries * form.values.shape[1] // max(1, form.values.size)
    for piece in slices(len(columns), columns_at_once):
        yield columns[piece], NoEffect(form.narrowed(columns[piece]))


def cube(values: Array) -> Array:
    """Return ``values**3``, which NumPy would compute with its slow general power."""
    return values * values * values


def _power_of_one_sign(power: int, sign: int, values: Array) -> Array:
    """Return |values|^power where the values have this sign, and 0 elsewhere."""
    return np.maximum(sign * values, 0) ** power


class NoEffect:
    """An estimate if y had no effect: all rows alike, and equally correlated within clusters."""

    def __init__(self, form: LinearForm) -> None:
        self._form = form
        self._residuals, rank = form.null_residuals()
        seen = form.weight > 0
        self.n_rows = seen.sum(axis=0)
        self.n_units = np.count_nonzero(form.unit_totals(form.weight), axis=0)

        shares = form.weight / form.weight.sum(axis=0)
        mean_square = self._residuals.total(np.square, shares)
        #: sigma^2, gamma and rho.
        self._row_variance = mean_square * self.n_rows / np.maximum(1, self.n_rows - rank)
        self._row_skewness = self._residuals.total(cube, shares) / mean_square**1.5
        self._correlation = self._correlation_within_units(seen)

        #: a+ and a-.
        self._sides = form.sensitivity.clip(0), (-form.sensitivity).clip(0)

    @cached_property
    def _ties(self) -> tuple[Array, Array, Array]:
        """What `commonest` finds. It takes a sort, which the rule for skewed columns can spare."""
        return commonest(self._form.with_missing())

    @property
    def n_tied(self) -> Array:
        """How many of the rows have the commonest value."""
        return self._ties[1]

    @property
    def share(self) -> Array:
        """The share of the rows that have it."""
        return self.n_tied / self.n_rows

    def _correlation_within_units(self, seen: Array) -> Array:
        """Return rho, from sum_units (sum of the unit's r_i)^2 / sum_i r_i^2 = 1 + rho P / n.

        P is the number of ordered pairs of rows that share a unit.
        """
        unit_totals = self._form.unit_totals
        n_pairs = (unit_totals(seen * 1.0) ** 2).sum(axis=0) - self.n_rows
        if not n_pairs.any():
            return np.zeros(1)
        ratio = self._residuals.by_unit(seen, unit_totals).squares() / self._residuals.squares()
        return np.nan_to_num((ratio - 1) * self.n_rows / n_pairs).clip(0, 1)

    @cached_property
    def _event_sums(self) -> Array:
        """The sums of the events' sizes, and those of their squares, as (2, 2, s).

        The first axis is the power. The second has the events above the commonest value, then
        those below it.
        """
        seen = self._form.weight > 0
        events = Deviations.of(self._form.values, self._ties[0], seen)
        sums = [
            events.total(partial(_power_of_one_sign, power, sign), seen)
            for power, sign in product((1, 2), (1, -1))
        ]
        return np.reshape(sums, (2, 2, -1))

    def _variance_factor(self, weights: Array) -> Array:
        """Return Q(weights)."""
        if_independent = (weights**2).sum(axis=0)
        if_identical = (self._form.unit_totals(weights) ** 2).sum(axis=0)
        return (1 - self._correlation) * if_independent + self._correlation * if_identical

    def _cumulant_factor(self, side: Array) -> Array:
        """Return K(side), which is 0 for a side with no rows."""
        design_effect = self._variance_factor(side) / (side**2).sum(axis=0)
        return np.nan_to_num((side**3).sum(axis=0) * design_effect**2)

    def design_effect(self) -> Array:
        """Return the factor by which the clusters raise the estimate's variance."""
        sensitivity = self._form.sensitivity
        effect = self._variance_factor(sensitivity) / (sensitivity**2).sum(axis=0)
        return np.broadcast_to(effect, self._row_skewness.shape)

    def estimate(self) -> Array:
        """Return sum_i a_i r_i: the estimate less what it would be under no effect."""
        identity = np.positive
        return self._residuals.total(identity, self._form.sensitivity)

    def expected_events(self) -> Array:
        """Count the events expected on the smaller side, as so many equal, independent ones.

        A side is worth (sum a)^2 / Q(a) equal, independent rows. The column's events are worth
        (sum of sizes)^2 / (sum of squared sizes) equal ones, which its n rows share.
        """
        rows_by_side = (side.sum(axis=0) ** 2 / self._variance_factor(side) for side in self._sides)
        rows_of_smaller = np.fmin(*rows_by_side)  # which skips the NaN of an empty side
        total, squares = self._event_sums.sum(axis=1)
        return rows_of_smaller * equal_events(total, squares) / self.n_rows

    def skewness(self) -> Array:
        """Return the skewness of the estimate."""
        raising, lowering = map(self._cumulant_factor, self._sides)
        variance_factor = self._variance_factor(self._form.sensitivity)
        return self._row_skewness * (raising - lowering) / variance_factor**1.5

    def normal_variance(self) -> Array:
        """Return sigma^2 Q(a)."""
        return self._row_variance * self._variance_factor(self._form.sensitivity)

    def variance(self, estimate: Array, perfect_fit: Array | bool = False) -> Array:
        """Return the variance under which the estimate is as surprising as it really is.

        That is sigma^2 Q(a), enlarged since a few events reach far beyond a normal tail. The tail
        is taken as Poisson, with the skewness of the side whose events would give this estimate.
        """
        variance_factor = self._variance_factor(self._form.sensitivity)
        normal_variance = self._row_variance * variance_factor
        z = np.nan_to_num(abs(estimate) / np.sqrt(normal_variance))
        raising, lowering = map(self._cumulant_factor, self._sides)
        cumulant_factor = np.where(estimate * self._row_skewness > 0, raising, lowering)
        side_skewness = abs(self._row_skewness) * cumulant_factor / variance_factor**1.5
        variance = normal_variance * poisson_tail(side_skewness * z)

        # A perfect fit is one of all the distinct orders of its values, so its z is the normal
        # quantile of 1 / orders. Without ties, only the units are counted as free to move.
        has_ties = self.n_tied > 1
        n_ordered = np.where(has_ties, self.n_rows, self.n_units)
        log_orders = np.maximum(special.gammaln(n_ordered + 1) - self._ties[2], np.log(6))
        by_chance = (estimate / special.ndtri_exp(-log_orders)) ** 2
        # Tied values may also be clustered, which only the variance above allows for.
        by_chance = np.where(has_ties, np.maximum(by_chance, variance), by_chance)
        return np.where(perfect_fit & (estimate != 0), by_chance, variance)

    def growth(self) -> Array:
        """Return how fast the variance rises as more events move the truth down, and up: (2, s).

        On one side, events of size m add m K / Q to the variance for each unit that they move the
        estimate: m / n for a mean. Here m is (sum of squared sizes) / (sum of sizes).
        """
        totals, squares = self._event_sums
        has_commonest = self.n_tied > 1  # a column without ties has no events
        size_above, size_below = np.where(has_commonest, np.nan_to_num(squares / totals), 0.0)
        if self._form.design.subtracts_columns:  # a row that favours the other column may be unseen
            size_above = size_below = np.maximum(size_above, size_below)
        raising, lowering = (
            np.nan_to_num(self._cumulant_factor(side) / self._variance_factor(side))
            for side in self._sides
        )
        down = np.maximum(size_above * lowering, size_below * raising)
        up = np.maximum(size_above * raising, size_below * lowering)
        return np.array([down, up])

    def may_lack_amounts(self, step: Array, scale: Array) -> Array:
        """Find events of no fixed size, of which a truth `step` away would need more."""
        total, squares = self._event_sums.sum(axis=1)
        n_events = self.n_rows - self.n_tied
        equal_sizes = np.isclose(squares * n_events, total**2)
        # A single event shows nothing of its size's spread, unless it is a 1, as in a count.
        fixed_size = equal_sizes & ((n_events > 1) | np.isclose(total * scale, 1))
        # In a comparison, more events can move the truth either way. In one sample they cannot.
        total_above, total_below = self._event_sums[0]
        needs_more = self._form.compares | (step * (total_above - total_below) > 0)
        return ~fixed_size & needs_more

    def scores(self, which: Array) -> Deviations:
        """Return each unit's sum of a_i r_i, as (units, columns), for a mask of the columns."""
        form = self._form
        scores = self._residuals.by_unit(form.sensitivity, form.unit_totals)
        expected_squares = self._row_variance * (form.sensitivity**2).sum(axis=0)
        cancelled = np.flatnonzero(which & (scores.squares() <= 1e-12 * expected_squares))
        if len(cancelled):  # every cluster's residuals add up to 0, so all rows count alike
            equal_shares = form.unit_totals(abs(some_columns(form.sensitivity, cancelled)))
            scores = scores.replaced(cancelled, equal_shares)
        return scores.columns(np.flatnonzero(which))


def poisson_tail(excess: Array) -> Array:
    """Return the factor on a variance that makes a normal tail as heavy as a Poisson one.

    `excess` is u = skewness * z, where z is the distance from the mean in standard deviations. A
    Poisson count of that skewness is then (1 + u) times its mean. Its deviance is z^2 over

        factor = u^2 / (2 ((1 + u) log(1 + u) - u)).

    That tends to 1 as u goes to 0. On the short side, where u is negative, the result is 1 too.
    """
    deviance = 2 * ((1 + excess) * np.log1p(excess) - excess)
    return np.where(excess > 1e-4, excess**2 / deviance, 1.0)
