"""Thin columns: too few values off the commonest one for a robust standard error to be trusted.

A class that happens to hold no event looks as if it were known exactly, and so does a perfect fit.
Such an estimate is also measured against its error under no effect, which is never that small, and
its draws are normal. docs/thin-columns.md gives the rule and its reasons.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from mtest._parallel import slices
from mtest._typing import Array
from mtest.statistics._columns import some_columns
from mtest.statistics._draws import Draws, Guard, NullRule
from mtest.statistics._linear_form import LinearForm

_FEW_EVENTS = 10
#: The share of the commonest value from which a column can be thin, or else too skewed.
_MOSTLY_TIED, OFTEN_TIED = 0.5, 0.25
_SKEWED = 0.1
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
        skewed[columns] = thin[columns] | (often & (abs(tied.skewness()) > _SKEWED))
    return skewed if guard is Guard.SKEWED else thin & (guard is Guard.THIN), skewed


def under_no_effect(form: LinearForm, wanted: Array) -> Iterator[tuple[Array, "NoEffect"]]:
    """Yield the wanted columns with their model, a few at a time to keep the temporaries small."""
    columns = np.flatnonzero(wanted)
    for piece in slices(len(columns), _PIECE // max(1, len(form.rows))):
        yield columns[piece], NoEffect(form.narrowed(columns[piece]))


def stand_in(values: Array, columns: Array, out: Array, rule: NullRule) -> None:
    """Put the draws of thin columns in their places."""
    if rule.hidden_dependence:
        values = np.where(abs(values) > abs(out[:, columns]), values, out[:, columns])
    out[:, columns] = values


def _constant_class(form: LinearForm) -> Array:
    if form.design.classes is None:
        return np.zeros(form.values.shape[1], dtype=bool)
    values = form.values if form.weight.all() else np.where(form.weight > 0, form.values, np.nan)
    parts = (values[own] for own in form.design.indicators[:, form.rows] if own.any())
    return np.any([np.fmin.reduce(own) == np.fmax.reduce(own) for own in parts], axis=0)


def _may_be_tied(form: LinearForm) -> Array:
    """Spare most columns a sort: a value that fills a quarter of a ring recurs within four rows."""
    if form.weight.shape[1] > 1:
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
        squares = self._residuals**2
        second = (shares * squares).sum(axis=0)
        self._spread = second * self.n_rows / np.maximum(1, self.n_rows - rank)
        self._skew = (shares * squares * self._residuals).sum(axis=0) / second**1.5
        self._correlation = np.zeros(1)
        if (pairs := (form.unit_totals(seen * 1.0) ** 2).sum(axis=0) - self.n_rows).any():
            products = (form.unit_totals(self._residuals) ** 2).sum(axis=0) - squares.sum(axis=0)
            self._correlation = np.nan_to_num(
                products / pairs * self.n_rows / squares.sum(axis=0)
            ).clip(0, 1)
        mode, self.n_tied, self._same_orders = commonest(np.where(seen, form.values, np.nan))
        self.share = self.n_tied / self.n_rows
        self._events = (form.values - mode) * seen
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
        return (self._form.sensitivity * self._residuals).sum(axis=0)

    def expected_events(self) -> Array:
        """Count the events expected on the smaller side, as so many equal, independent ones."""
        units = np.fmin(*(side.sum(axis=0) ** 2 / self._variance(side) for side in self._sides))
        # Rounded, so that a count right on the limit does not depend on the column's units.
        return np.round(
            units
            * abs(self._events).sum(axis=0) ** 2
            / (self._events**2).sum(axis=0)
            / self.n_rows,
            6,
        )

    def skewness(self) -> Array:
        raising, lowering = map(self._cubes, self._sides)
        return self._skew * (raising - lowering) / self._variance(self._form.sensitivity) ** 1.5

    def variance(self, estimate: Array, exact: Array | bool = False) -> Array:
        """Return the variance under which the estimate is as surprising as it really is."""
        unit = self._variance(self._form.sensitivity)
        z = np.nan_to_num(abs(estimate) / np.sqrt(self._spread * unit))
        # A few events reach far beyond a normal tail, so z is judged by a Poisson one.
        cubes = np.where(estimate * self._skew > 0, *map(self._cubes, self._sides))
        excess = abs(self._skew) * cubes / unit**1.5 * z
        deviance = 2 * ((1 + excess) * np.log1p(excess) - excess)
        variance = self._spread * unit * np.where(excess > 1e-4, excess**2 / deviance, 1.0)
        # A perfect fit is one of all the orders of its values. Tied ones may also be clustered.
        count = np.where(self.n_tied > 1, self.n_rows, self.n_units)
        orders = np.maximum(special.gammaln(count + 1) - self._same_orders, np.log(6))
        by_chance = (estimate / special.ndtri_exp(-orders)) ** 2
        by_chance = np.maximum(by_chance, variance * (self.n_tied > 1))
        return np.where(exact & (estimate != 0), by_chance, variance)

    def growth(self) -> Array:
        """Return how fast the variance rises as more events move the truth down, and up."""
        sizes = [
            (own**2).sum(axis=0) / own.sum(axis=0)
            for own in (self._events.clip(0), (-self._events).clip(0))
        ]
        above, below = np.nan_to_num(sizes) * (self.n_tied > 1)
        raising, lowering = (
            np.nan_to_num(self._cubes(side) / self._variance(side)) for side in self._sides
        )
        down = np.maximum(above * lowering, below * raising)
        return np.array([down, np.maximum(above * raising, below * lowering)])

    def scores(self, which: Array) -> Array:
        """Return each unit's share in the estimates of some columns, as vectors of length 1."""
        form = self._form
        scores = form.unit_totals(form.sensitivity * self._residuals)
        flat = np.linalg.norm(scores, axis=0) <= 1e-9 * np.sqrt(
            self._spread * (form.sensitivity**2).sum(axis=0)
        )
        scores[:, flat] = form.unit_totals(
            abs(some_columns(form.sensitivity, np.flatnonzero(flat)))
        )
        return (scores / np.linalg.norm(scores, axis=0))[:, which]


class NormalDraws:
    """Standard normal draws that are correlated as the columns' scores are."""

    def __init__(self, form: LinearForm, scores: list[Array]) -> None:
        self._units, self._scores = form.units, np.hstack(scores)

    def __call__(self, draws: Draws) -> Array:
        assert draws.normals is not None
        return draws.normals()[:, self._units] @ self._scores


def commonest(values: Array) -> tuple[Array, Array, Array]:
    """Return each column's commonest value, its count, and log(orders that ties make alike)."""
    rising, places = np.sort(values, axis=0), np.arange(len(values))[:, None]
    starts = np.vstack([np.ones(values.shape[1], dtype=bool), rising[1:] != rising[:-1]])
    lengths = places + 1 - np.maximum.accumulate(starts * places, axis=0)
    longest = lengths.max(axis=0)
    # Between equally common values the middle one, so that reversing the signs changes nothing.
    tied = np.where(lengths == longest, rising, np.nan)
    middle = np.nanargmin(
        abs(tied - np.nansum(rising, axis=0) / (rising == rising).sum(axis=0)), axis=0
    )
    return rising[middle, np.arange(values.shape[1])], longest, np.log(lengths).sum(axis=0)
