"""An estimate for each class, and its variance, in the sample and in any resample."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtest._common.typing import Array, Matrix
from mtest._estimation.columns import NOISE, Columns, some_columns
from mtest._estimation.design_errors import design_errors
from mtest._estimation.draws import OBSERVED, Action, Draws, NullRule
from mtest._estimation.moments.sums import Loadings, Sums, Terms
from mtest._estimation.sparse import dense
from mtest._estimation.thin.linear_form import LinearForm
from mtest._input.design import Design

#: A factor for each of some classes.
Weights = dict[int, Array | float]


class Estimate(NamedTuple):
    """One class, with a row for each resample."""

    n_units: Array
    #: The estimate less the observed one, or under an imposed null less a common value.
    value: Array
    variance: Array
    #: The squares that `variance` is left over from. Only an imposed null needs them.
    squares: Array | float
    #: The variance is `factor` times the summed squares of the scores that these define.
    loadings: Loadings
    factor: Array


@dataclass(frozen=True)
class ClassEstimates:
    """All classes, under one batch of draws."""

    classes: list[Estimate]
    #: The sums, if some clusters hold more than one class.
    shared: Sums | None

    def variance_of(self, weights: Weights) -> Array:
        """Return the variance of a weighted sum of the classes' estimates."""
        variance = weighted_sum((own**2, self.classes[k].variance) for k, own in weights.items())
        for one, other in combinations(weights, 2) if self.shared else ():
            first, second = self.classes[one], self.classes[other]
            assert self.shared is not None
            products = self.shared.score_products(first.loadings, second.loadings)
            root = np.sqrt(first.factor * second.factor)
            variance = variance + 2 * weights[one] * weights[other] * root * products
        return variance

    @cached_property
    def pooled_df(self) -> Array:
        return reduce(np.add, [(own.n_units - 1).clip(0) for own in self.classes])

    @cached_property
    def _within(self) -> Array:
        """The variance of one row, if all classes share it."""
        classes = [(own.variance, own.n_units) for own in self.classes]
        squares = sum(np.nan_to_num(variance) * (n * (n - 1)) for variance, n in classes)
        return squares / self.pooled_df

    def pooled_variance(self, own: int) -> Array:
        """Return the variance of one class's estimate, if all rows have the same."""
        count = self.classes[own].n_units
        return self._within / np.where(count > 1, count, np.nan)


class ClassSummary(ABC):
    """A statistic's value in each class of some columns, as far as a contrast needs it."""

    design: Design
    #: (classes, columns): the observed estimates less `offset`, which all classes share.
    centres: Array
    offset: Array | float = 0.0
    #: What turns an estimate into the data's units.
    unit: Array
    observed: ClassEstimates

    @property
    @abstractmethod
    def never_negative(self) -> Array:
        """Whether each column has no value below zero."""

    def design_errors(self, weights: Weights) -> Array | None:
        """Return the error of a weighted sum of the estimates that allows for strata, if any."""
        return None


class ClassEstimator(ClassSummary):
    """A statistic on each class of some columns, whose rows it holds."""

    _terms: Terms

    def __init__(self, columns: Columns, design: Design, rule: NullRule) -> None:
        self.columns, self.design, self._imposed = columns, design, rule.imposed
        self._seen = columns.weight.any(axis=1)
        self.shares_units = design.classes is not None and design.by_unit(design.classes) is None

    @abstractmethod
    def _estimates(self, sums: Sums, corrected: bool) -> list[Estimate]:
        """Return each class's estimate, with the small-sample correction or not."""

    def __call__(self, draws: Draws, *, corrected: bool = True) -> ClassEstimates:
        sums = Sums(self._terms, draws)
        return ClassEstimates(self._estimates(sums, corrected), sums if self.shares_units else None)

    @property
    def never_negative(self) -> Array:
        return self.columns.values.min(axis=0) + self.columns.offset > -NOISE

    def design_errors(self, weights: Weights) -> Array | None:
        return design_errors(self.linear_form(weights))

    @cached_property
    def uncorrected(self) -> ClassEstimates:
        """The observed estimates without the small-sample correction."""
        return self(OBSERVED, corrected=False)

    def slopes(self, own: int, rows: Array) -> Array | float:
        """Return the change in a class's estimate for each unit of x, in some of its rows."""
        return 1.0

    @abstractmethod
    def residuals(self, own: int, rows: Array, which: Array) -> Array:
        """Return how far some rows of some columns pull a class's estimate, for a weight of 1."""

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        """Return a weighted sum of the classes' estimates as a sum over their rows."""
        columns, members = self.columns, self.design.indicators
        rows = np.flatnonzero(members[list(weights)].any(axis=0) & self._seen)
        weight, sensitivity = columns.weight[rows], np.zeros((len(rows), 1))
        for own, factor in weights.items():
            share = weight * members[own, rows, None]
            slope = factor * self.slopes(own, rows)
            sensitivity = sensitivity + share / share.sum(axis=0) * slope
        values = columns.values if len(rows) == self.design.n_rows else columns.values[rows]
        influence = partial(self._influence, weights, rows)
        form = self.design, rows, values, weight, sensitivity, influence
        return LinearForm(*form, compares=compares)

    def _influence(self, weights: Weights, rows: Array, which: Array) -> Array:
        influence = np.zeros((len(rows), len(which)))
        for own, factor in weights.items():
            members = self.design.indicators[own, rows]
            weight = some_columns(self.columns.weight, which)[rows[members]]
            share = weight / weight.sum(axis=0) * some_columns(np.atleast_1d(factor), which)
            influence[members] = share * self.residuals(own, rows[members], which)
        return influence

    def null_data(self, columns: Array) -> Array:
        """Return the values that are permuted or flipped, with NaN where they are missing."""
        own, null = self.columns, self.design.nulls
        return own.observed(columns) - (0.0 if null is None else (null / own.scale)[columns])

    def _means(self, values: Matrix) -> Array:
        members, weight = self.design.indicators * 1.0, self.columns.weight
        if weight.shape[1] == 1:
            return (members * weight.T) @ values / (members @ weight)
        return members @ (values * weight) / (members @ weight)

    def _less(self, values: Array, centres: Array) -> Array:
        """Subtract each class's centre from its rows."""
        return values - np.nan_to_num(centres)[self.design.classes if len(centres) > 1 else 0]


class ClassMeans(ClassEstimator):
    """The mean. It is linear, so it takes multipliers, and needs few sums."""

    _may_derive = True

    def __init__(self, columns: Columns, design: Design, rule: NullRule) -> None:
        super().__init__(columns, design, rule)
        self._plain = design.weights is None and design.groups is None
        self.centres = self._means(columns.values)
        self.offset, self.unit = columns.offset, columns.scale
        self._hold(self.centres)
        self.observed = self(OBSERVED)
        if rule.imposed:
            # Classes are permuted as they are, and one sample is reflected about its null value.
            null = 0.0 if design.nulls is None else design.nulls / columns.scale
            self._hold((null - columns.offset)[None] * (design.classes is None))

    def residuals(self, own: int, rows: Array, which: Array) -> Array:
        return dense(self.columns.values[:, which])[rows] - self.centres[own, which]

    def _hold(self, centres: Array) -> None:
        values, shifts = self.columns.values, None
        if centres.any() and sparse.issparse(values):
            shifts = np.nan_to_num(centres)
        elif centres.any():
            values = self._less(values, centres)
        self._terms = Terms(self.design, self.columns.weight, {"x": values}, shifts)

    def _estimates(self, sums: Sums, corrected: bool) -> list[Estimate]:
        classes = range(len(self.design.indicators))
        if not (self._plain and self._may_derive and sums.permuted and len(classes) == 2):
            return [self._estimate(sums, k, _moments(sums, k), corrected, None) for k in classes]
        # A permutation keeps the totals, so one class is what the other leaves.
        small = int(self.design.indicators.sum(axis=1).argmin())
        own, whole = _moments(sums, small), _moments(sums, -1)
        moments = {small: own, 1 - small: [a - b for a, b in zip(whole, own, strict=True)]}
        squares = whole[2] / (2 * whole[0] * own[0].clip(1).min(axis=0))
        return [self._estimate(sums, k, moments[k], corrected, squares) for k in classes]

    def _estimate(
        self, sums: Sums, own: int, moments: list[Array], corrected: bool, squares: Array | None
    ) -> Estimate:
        weight, total, square = moments
        mean, one, x = total * (1 / weight), ("", own), ("x", own)
        if self._plain:
            # Weights of 0 or 1 make three more sums needless, and this is the hot path.
            count, explained = weight, total
        else:
            count = sums.of(one, present=True)
            explained = 2 * sums.of(x, one) - mean * sums.of(one, one)
        factor = sandwich(count, weight, corrected)
        explained *= mean
        variance = np.subtract(square, explained, out=explained)
        variance *= factor
        if squares is None:
            squares = square * factor if self._imposed else np.zeros(1)
        loadings: Loadings = {x: 1.0, one: -mean} if self.shares_units else {}
        return Estimate(count, mean, variance, squares, loadings, factor)


class SeparateClassMeans(ClassMeans):
    """The mean, where each class's variance must be precise on its own and not just their sum."""

    _may_derive = False


def means_keep_sparse(design: Design, action: Action) -> bool:
    """Whether every column weighs the rows alike, in sums that one sparse product can give."""
    return not (design.weighs_outcomes or design.relative or action is Action.SERIES)


def _moments(sums: Sums, own: int) -> list[Array]:
    return [_collapsed(sums.of(("", own))), sums.of(("x", own)), sums.of(("x", own), ("x", own))]


def weighted_sum(parts: Iterable[tuple[Array | float, Array]]) -> Array:
    """Add up weight * array, without multiplying by 1 or -1."""
    (weight, first), *others = sorted(parts, key=lambda part: not _is(part[0], 1))
    total = first if _is(weight, 1) else weight * first
    for weight, array in others:
        if _is(weight, -1):
            total = total - array
        else:
            total = total + (array if _is(weight, 1) else weight * array)
    return total


def _is(weight: Array | float, number: int) -> bool:
    return np.ndim(weight) == 0 and weight == number


def _collapsed(values: Array) -> Array:
    """Keep one entry of a constant column: NumPy multiplies by that twice as fast."""
    return values[:1] if values.shape[1] == 1 and (values == values[0]).all() else values


def sandwich(n_units: Array, weight: Array, corrected: bool) -> Array:
    """Return what turns squared totals of scores into the variance of a weighted mean."""
    correction = n_units / (n_units - 1) if corrected else 1.0
    return np.where(n_units > 1, correction / weight**2, np.nan)
