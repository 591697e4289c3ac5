"""An estimate's distribution if y had no effect."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy import sparse, special

from mtest._common.typing import Array
from mtest._estimation.columns import some_columns
from mtest._estimation.thin.deviations import Deviations, commonest
from mtest._estimation.thin.linear_form import LinearForm
from mtest._resources.parallel import slices

SKEWED = 0.1
_PIECE = 2**18


def under_no_effect(form: LinearForm, wanted: Array) -> Iterator[tuple[Array, "NoEffect"]]:
    """Yield the wanted columns with their model, a few at a time to keep the temporaries small."""
    columns = np.flatnonzero(wanted)
    entries = _PIECE * (4 if sparse.issparse(form.values) else 1)
    for piece in slices(len(columns), entries * form.values.shape[1] // max(1, form.values.size)):
        yield columns[piece], NoEffect(form.narrowed(columns[piece]))


def _beyond(power: int, sign: int, values: Array) -> Array:
    return np.maximum(sign * values, 0) ** power


class NoEffect:
    """An estimate if y had no effect: all rows alike, and equally correlated within clusters."""

    def __init__(self, form: LinearForm) -> None:
        self._form, seen = form, form.weight > 0
        self._residuals, rank = form.null_residuals()
        self.n_rows, shares = seen.sum(axis=0), form.weight / form.weight.sum(axis=0)
        self.n_units = np.count_nonzero(form.unit_totals(form.weight), axis=0)
        second = self._residuals.total(np.square, shares)
        self._spread = second * self.n_rows / np.maximum(1, self.n_rows - rank)
        self._skew = self._residuals.total(lambda own: own * own * own, shares) / second**1.5
        self._correlation = np.zeros(1)
        if (pairs := (form.unit_totals(seen * 1.0) ** 2).sum(axis=0) - self.n_rows).any():
            by_unit = self._residuals.by_unit(seen, form.unit_totals)
            together = by_unit.squares() / self._residuals.squares()
            self._correlation = np.nan_to_num((together - 1) * self.n_rows / pairs).clip(0, 1)
        self._mode, self.n_tied, self._same_orders = commonest(form.with_missing())
        self.share = self.n_tied / self.n_rows
        #: The rows that raise the estimate, and those that lower it.
        self._sides = form.sensitivity.clip(0), (-form.sensitivity).clip(0)

    @cached_property
    def _events(self) -> Array:
        """The sums of the distances above the commonest value and below, and of their squares."""
        events = Deviations.of(self._form.values, self._mode, seen := self._form.weight > 0)
        sums = [events.total(partial(_beyond, *own), seen) for own in product((1, 2), (1, -1))]
        return np.reshape(sums, (2, 2, -1))

    def _variance(self, sensitivity: Array) -> Array:
        """Return the variance of a weighted sum of rows of unit variance."""
        apart = (sensitivity**2).sum(axis=0)
        together = (self._form.unit_totals(sensitivity) ** 2).sum(axis=0)
        return (1 - self._correlation) * apart + self._correlation * together

    def design_effect(self) -> Array:
        """Return the factor by which the clusters raise the estimate's variance."""
        sensitivity = self._form.sensitivity
        effect = self._variance(sensitivity) / (sensitivity**2).sum(axis=0)
        return np.broadcast_to(effect, self._skew.shape)

    def _cubes(self, side: Array) -> Array:
        """Return what turns a row's third cumulant into that of one side's sum."""
        clustering = self._variance(side) / (side**2).sum(axis=0)
        return np.nan_to_num((side**3).sum(axis=0) * clustering**2)

    def estimate(self) -> Array:
        """Return the estimate less what it would be under no effect."""
        return self._residuals.total(np.positive, self._form.sensitivity)

    def expected_events(self) -> Array:
        """Count the events expected on the smaller side, as so many equal, independent ones."""
        units = np.fmin(*(side.sum(axis=0) ** 2 / self._variance(side) for side in self._sides))
        # Rounded, so that a count right on the limit does not depend on the column's units.
        total, squares = self._events.sum(axis=1)
        return np.round(units * total**2 / squares / self.n_rows, 6)

    def skewness(self) -> Array:
        raising, lowering = map(self._cubes, self._sides)
        return self._skew * (raising - lowering) / self._variance(self._form.sensitivity) ** 1.5

    def variance(self, estimate: Array, exact: Array | bool = False) -> Array:
        """Return the variance under which the estimate is as surprising as it really is."""
        unit = self._variance(self._form.sensitivity)
        z = np.nan_to_num(abs(estimate) / np.sqrt(self._spread * unit))
        # A few events reach far beyond a normal tail, so z is judged by a Poisson one.
        cubes = np.where(estimate * self._skew > 0, *map(self._cubes, self._sides))
        variance = self._spread * unit * poisson_tail(abs(self._skew) * cubes / unit**1.5 * z)
        # A perfect fit is one of all the orders of its values. Tied ones may also be clustered.
        count = np.where(self.n_tied > 1, self.n_rows, self.n_units)
        orders = np.maximum(special.gammaln(count + 1) - self._same_orders, np.log(6))
        by_chance = (estimate / special.ndtri_exp(-orders)) ** 2
        by_chance = np.maximum(by_chance, variance * (self.n_tied > 1))
        return np.where(exact & (estimate != 0), by_chance, variance)

    def growth(self) -> Array:
        """Return how fast the variance rises as more events move the truth down, and up."""
        above, below = np.nan_to_num(self._events[1] / self._events[0]) * (self.n_tied > 1)
        if self._form.design.subtracts_columns:  # a row that favours the other column may be unseen
            above = below = np.maximum(above, below)
        slopes = [self._cubes(side) / self._variance(side) for side in self._sides]
        raising, lowering = map(np.nan_to_num, slopes)
        down = np.maximum(above * lowering, below * raising)
        return np.array([down, np.maximum(above * raising, below * lowering)])

    def may_lack_amounts(self, step: Array, scale: Array) -> Array:
        """Find events of no fixed size, of which a truth `step` away would need more."""
        total, squares = self._events.sum(axis=1)
        count = self.n_rows - self.n_tied
        fixed = np.isclose(squares * count, total**2) & ((count > 1) | np.isclose(total * scale, 1))
        return ~fixed & (self._form.compares | (step * np.subtract(*self._events[0]) > 0))

    def scores(self, which: Array) -> Deviations:
        """Return each unit's share in the estimates of some columns."""
        form = self._form
        scores = self._residuals.by_unit(form.sensitivity, form.unit_totals)
        expected = self._spread * (form.sensitivity**2).sum(axis=0)
        flat = np.flatnonzero(which & (scores.squares() <= 1e-12 * expected))
        if len(flat):  # every cluster's residuals cancel, so they get equal shares
            equal = form.unit_totals(abs(some_columns(form.sensitivity, flat)))
            scores = scores.replaced(flat, equal)
        return scores.columns(np.flatnonzero(which))


def poisson_tail(excess: Array) -> Array:
    """Return the factor on a variance that makes a normal tail as heavy as a Poisson one.

    `excess` is the skewness times the distance from the mean, in standard deviations.
    """
    deviance = 2 * ((1 + excess) * np.log1p(excess) - excess)
    return np.where(excess > 1e-4, excess**2 / deviance, 1.0)
