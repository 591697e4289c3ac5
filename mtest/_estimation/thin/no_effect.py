"""Thin columns: too few values off the commonest one for a robust standard error to be trusted.

A class that happens to hold no event looks as if it were known exactly, and so does a perfect fit.
Such an estimate is also measured against its error under no effect, which is never that small, and
its draws are normal. docs/thin-columns.md gives the rule and its reasons.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse, special

from mtest._estimation.columns import some_columns
from mtest._estimation.draws import Draws, Guard
from mtest._estimation.thin.deviations import Deviations, commonest
from mtest._estimation.thin.linear_form import LinearForm
from mtest._parallel import slices
from mtest._typing import Array, Matrix

_FEW_EVENTS = 10
#: The share of the commonest value from which a column can be thin, or else too skewed.
_MOSTLY_TIED, OFTEN_TIED = 0.5, 0.25
SKEWED = 0.1
_PIECE = 2**16


def find_thin(form: LinearForm, tested: Array, exact: Array, guard: Guard) -> tuple[Array, Array]:
    """Return whose statistic follows the rule, and whose pivot does. Some columns fit exactly."""
    if guard is Guard.OFF or not tested.any():
        return np.zeros_like(tested), np.zeros_like(tested)
    thin = tested & (exact | _constant_class(form))
    skewed = thin.copy()
    for columns, tied in under_no_effect(form, tested & ~thin & _may_be_tied(form)):
        thin[columns] = (tied.share >= _MOSTLY_TIED) & (tied.expected_events() < _FEW_EVENTS)
        often = (tied.share >= OFTEN_TIED) & (tied.n_tied > 2)
        skewed[columns] = thin[columns] | (often & (abs(tied.skewness()) > SKEWED))
    return skewed if guard is Guard.SKEWED else thin & (guard is Guard.THIN), skewed


def under_no_effect(form: LinearForm, wanted: Array) -> Iterator[tuple[Array, "NoEffect"]]:
    """Yield the wanted columns with their model, a few at a time to keep the temporaries small."""
    columns = np.flatnonzero(wanted)
    per_column = (
        form.values.size
        // max(1, form.values.shape[1])
        // (16 if sparse.issparse(form.values) else 1)
    )
    for piece in slices(len(columns), _PIECE // max(1, per_column)):
        yield columns[piece], NoEffect(form.narrowed(columns[piece]))


def stand_in(values: Array, columns: Array, out: Array, keep_larger: Array | bool) -> None:
    """Put the draws of thin columns in their places. Some keep their own where that is larger."""
    if np.any(keep_larger):
        own = out[:, columns]
        values = np.where(keep_larger & (abs(own) >= abs(values)), own, values)
    out[:, columns] = values


def _beyond(sign: int, power: int, values: Array) -> Array:
    return np.maximum(sign * values, 0) ** power


def _with_missing(form: LinearForm) -> Matrix:
    return form.values if form.weight.all() else np.where(form.weight > 0, form.values, np.nan)


def _constant_class(form: LinearForm) -> Array:
    if form.design.classes is None:
        return np.zeros(form.values.shape[1], dtype=bool)
    members = form.design.indicators[:, form.rows]
    if sparse.issparse(form.values):  # a class of equal values other than zero is never kept sparse
        return np.logical_or.reduce(members[members.any(axis=1)] @ abs(form.values) == 0)
    values = _with_missing(form)
    parts = (values[own] for own in members if own.any())
    return np.any([np.fmin.reduce(own) == np.fmax.reduce(own) for own in parts], axis=0)


def _may_be_tied(form: LinearForm) -> Array:
    """Spare most columns a sort: a value that fills a quarter of a ring recurs within four rows."""
    if form.weight.shape[1] > 1 or sparse.issparse(form.values):
        return np.ones(form.values.shape[1], dtype=bool)
    values = form.values if form.weight.all() else form.values[form.weight[:, 0] > 0]
    ring = np.vstack([values, values[:4]])
    lags = range(1, min(5, len(values)))
    return np.any([(ring[lag : lag + len(values)] == values).any(axis=0) for lag in lags], axis=0)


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
            together = (
                self._residuals.by_unit(seen, form.unit_totals).squares()
                / self._residuals.squares()
            )
            self._correlation = np.nan_to_num((together - 1) * self.n_rows / pairs).clip(0, 1)
        mode, self.n_tied, self._same_orders = commonest(_with_missing(form))
        self.share = self.n_tied / self.n_rows
        events = Deviations.of(form.values, mode, seen)
        #: The sums of the distances above the commonest value and below it, and of their squares.
        self._events = np.array(
            [
                [events.total(partial(_beyond, sign, power), seen) for sign in (1, -1)]
                for power in (1, 2)
            ]
        )
        #: The rows that raise the estimate, and those that lower it.
        self._sides = form.sensitivity.clip(0), (-form.sensitivity).clip(0)

    def _variance(self, sensitivity: Array) -> Array:
        """Return the variance of a weighted sum of rows of unit variance."""
        apart, together = sensitivity**2, self._form.unit_totals(sensitivity) ** 2
        return (1 - self._correlation) * apart.sum(axis=0) + self._correlation * together.sum(
            axis=0
        )

    def _cubes(self, side: Array) -> Array:
        """Return what turns a row's third cumulant into that of one side's sum."""
        return np.nan_to_num(
            (side**3).sum(axis=0) * (self._variance(side) / (side**2).sum(axis=0)) ** 2
        )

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
        raising, lowering = (
            np.nan_to_num(self._cubes(side) / self._variance(side)) for side in self._sides
        )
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
        flat = np.flatnonzero(
            scores.squares() <= 1e-12 * self._spread * (form.sensitivity**2).sum(axis=0)
        )
        if len(flat):  # every cluster's residuals cancel, so they get equal shares
            equal = form.unit_totals(abs(some_columns(form.sensitivity, flat)))
            scores = scores.replaced(flat, equal)
        return scores.columns(np.flatnonzero(which))


class NormalDraws:
    """Standard normal draws that are correlated as the columns' scores are."""

    def __init__(self, form: LinearForm, scores: list[Deviations]) -> None:
        self._units, self._scores = form.units, Deviations.join(scores)
        self._lengths = np.sqrt(self._scores.squares())

    def __call__(self, draws: Draws) -> Array:
        assert draws.normals is not None
        return self._scores.after(draws.normals()[:, self._units]) / self._lengths


def poisson_tail(excess: Array) -> Array:
    """Return the factor on a variance that makes a normal tail as heavy as a Poisson one.

    `excess` is the skewness times the distance from the mean, in standard deviations.
    """
    deviance = 2 * ((1 + excess) * np.log1p(excess) - excess)
    return np.where(excess > 1e-4, excess**2 / deviance, 1.0)
