"""An estimate for each class, and its variance, in the sample and in any resample.

Take one class, with the total weight W in G units that have a value. Unit g is held c_g times, and
has the score S_g that `sums` defines. The estimate's variance is the sandwich

    v = f * sum_g c_g S_g^2,        f = G / (G - 1) / W^2.

For a mean m the score is S_g = T_g(x) - m T_g(1), where T_g(x) is the unit's total of weight times
x, and T_g(1) its total weight. Squaring that gives

    m = sum c T(x) / W,        v = f * (sum c T(x)^2 - m * (2 sum c T(x) T(1) - m sum c T(1)^2)).

If the units are rows without weights, T(1) is 0 or 1, and the last bracket is just sum c T(x).

A contrast gives class k the coefficient b_k. Its variance is

    sum_k b_k^2 v_k + 2 sum_(k < l) b_k b_l sqrt(f_k f_l) sum_g c_g S_gk S_gl,

where the second part is zero unless some cluster holds rows of both classes.

With B resamples and s columns, every one of these figures has the shape (B, s). An axis has length
1 where all resamples, or all columns, share the figure. The sample is a batch of one resample.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtest._arithmetic.design_errors import design_errors
from mtest._arithmetic.moments.sums import ALL_CLASSES, Loadings, Sums, Terms
from mtest._common.typing import Array, Matrix
from mtest._input.design import Design
from mtest._primitives.columns import NOISE, Columns, some_columns
from mtest._primitives.draws import OBSERVED, Action, Draws, NullRule
from mtest._primitives.linear_form import LinearForm
from mtest._primitives.sparse import dense

#: b_k, for the classes k in a contrast.
Weights = dict[int, Array | float]


class Estimate(NamedTuple):
    """One class, with a row for each resample."""

    #: G
    n_units: Array
    #: The estimate less the observed one, or under an imposed null less a common value.
    value: Array
    variance: Array
    #: The squares that `variance` is left over from. Only an imposed null needs them.
    squares: Array | float
    #: They define the scores S.
    loadings: Loadings
    #: f
    factor: Array


@dataclass(frozen=True)
class ClassEstimates:
    """All classes, under one batch of draws."""

    classes: list[Estimate]
    #: The sums, if some clusters hold more than one class.
    shared: Sums | None

    def variance_of(self, weights: Weights) -> Array:
        """Return the variance of a weighted sum of the classes' estimates."""
        variance = weighted_sum((b**2, self.classes[k].variance) for k, b in weights.items())
        if self.shared is None:
            return variance
        for one, other in combinations(weights, 2):
            first, second = self.classes[one], self.classes[other]
            products = self.shared.score_products(first.loadings, second.loadings)
            root = np.sqrt(first.factor * second.factor)
            variance = variance + 2 * weights[one] * weights[other] * root * products
        return variance

    @cached_property
    def pooled_df(self) -> Array:
        return reduce(np.add, [(estimate.n_units - 1).clip(0) for estimate in self.classes])

    @cached_property
    def _within(self) -> Array:
        """The variance of one row, if all classes share it."""
        classes = [(estimate.variance, estimate.n_units) for estimate in self.classes]
        # The variance of a mean of n rows, times n (n - 1), is their sum of squares.
        squares = sum(np.nan_to_num(variance) * (n * (n - 1)) for variance, n in classes)
        return squares / self.pooled_df

    def pooled_variance(self, class_: int) -> Array:
        """Return the variance of one class's estimate, if all rows have the same."""
        count = self.classes[class_].n_units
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

    def slopes(self, class_: int, rows: Array) -> Array | float:
        """Return the change in a class's estimate for each unit of x, in some of its rows."""
        return 1.0

    @abstractmethod
    def residuals(self, class_: int, rows: Array, which: Array) -> Array:
        """Return how far some rows of some columns pull a class's estimate, for a weight of 1."""

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        """Return a weighted sum of the classes' estimates as a sum over their rows."""
        columns, members = self.columns, self.design.indicators
        rows = np.flatnonzero(members[list(weights)].any(axis=0) & self._seen)
        weight, sensitivity = columns.weight[rows], np.zeros((len(rows), 1))
        for class_, coefficient in weights.items():
            weight_in_class = weight * members[class_, rows, None]
            slope = coefficient * self.slopes(class_, rows)
            sensitivity = sensitivity + weight_in_class / weight_in_class.sum(axis=0) * slope
        values = columns.values if len(rows) == self.design.n_rows else columns.values[rows]
        influence = partial(self._influence, weights, rows)
        return LinearForm(
            self.design, rows, values, weight, sensitivity, influence, compares=compares
        )

    def _influence(self, weights: Weights, rows: Array, which: Array) -> Array:
        influence = np.zeros((len(rows), len(which)))
        for class_, coefficient in weights.items():
            members = self.design.indicators[class_, rows]
            weight = some_columns(self.columns.weight, which)[rows[members]]
            share = weight / weight.sum(axis=0) * some_columns(np.atleast_1d(coefficient), which)
            influence[members] = share * self.residuals(class_, rows[members], which)
        return influence

    def null_data(self, columns: Array) -> Array:
        """Return the values that are permuted or flipped, with NaN where they are missing."""
        values, nulls = self.columns.observed(columns), self.design.nulls
        return values if nulls is None else values - (nulls / self.columns.scale)[columns]

    def _means(self, values: Matrix) -> Array:
        """Return each class's weighted mean, as (classes, s)."""
        members, weight = self.design.indicators.astype(float), self.columns.weight
        if weight.shape[1] == 1:
            return (members * weight.T) @ values / (members @ weight)
        return members @ (values * weight) / (members @ weight)

    def _less(self, values: Array, centres: Array) -> Array:
        """Subtract each class's centre from its rows."""
        return values - np.nan_to_num(centres)[self.design.classes if len(centres) > 1 else 0]


class _Moments(NamedTuple):
    """One class's W, sum c T(x) and sum c T(x)^2."""

    weight: Array
    total: Array
    squares: Array


class ClassMeans(ClassEstimator):
    """The mean. It is linear, so it takes multipliers, and needs few sums."""

    #: Whether one of two permuted classes may be got by subtraction, which costs it digits.
    _may_subtract = True

    def __init__(self, columns: Columns, design: Design, rule: NullRule) -> None:
        super().__init__(columns, design, rule)
        self._unweighted_rows = design.weights is None and design.groups is None
        self.centres = self._means(columns.values)
        self.offset, self.unit = columns.offset, columns.scale
        self._measure_from(self.centres)
        self.observed = self(OBSERVED)
        if rule.imposed and design.classes is not None:  # classes are permuted as they are
            self._measure_from(np.zeros(1))
        elif rule.imposed:  # one sample is reflected about its null value
            null = 0.0 if design.nulls is None else design.nulls / columns.scale
            self._measure_from((null - columns.offset)[None])

    def residuals(self, class_: int, rows: Array, which: Array) -> Array:
        return dense(self.columns.values[:, which])[rows] - self.centres[class_, which]

    def _measure_from(self, centres: Array) -> None:
        """From now on, let x be the values less their class's centre."""
        values, shifts = self.columns.values, None
        if centres.any() and sparse.issparse(values):
            shifts = np.nan_to_num(centres)
        elif centres.any():
            values = self._less(values, centres)
        self._terms = Terms(self.design, self.columns.weight, {"x": values}, shifts)

    def _estimates(self, sums: Sums, corrected: bool) -> list[Estimate]:
        classes = range(len(self.design.indicators))
        two_permuted = sums.permuted and len(classes) == 2
        if not (two_permuted and self._unweighted_rows and self._may_subtract):
            return [self._estimate(sums, k, _moments(sums, k), corrected, None) for k in classes]
        # A permutation keeps the totals, so the larger class has what the smaller one leaves.
        smaller = int(self.design.indicators.sum(axis=1).argmin())
        of_smaller, of_all = _moments(sums, smaller), _moments(sums, ALL_CLASSES)
        of_larger = _Moments(*map(np.subtract, of_all, of_smaller))
        moments = {smaller: of_smaller, 1 - smaller: of_larger}
        # Either class's variance is then left over from the squares of all the rows.
        squares = of_all.squares / (2 * of_all.weight * of_smaller.weight.clip(1).min(axis=0))
        return [self._estimate(sums, k, moments[k], corrected, squares) for k in classes]

    def _estimate(
        self, sums: Sums, class_: int, moments: _Moments, corrected: bool, squares: Array | None
    ) -> Estimate:
        one, x = ("", class_), ("x", class_)
        mean = moments.total * (1 / moments.weight)
        if self._unweighted_rows:
            n_units, bracket = moments.weight, moments.total
        else:
            n_units = sums.of(one, present=True)
            bracket = 2 * sums.of(x, one) - mean * sums.of(one, one)
        factor = sandwich(n_units, moments.weight, corrected)
        # v = f * (squares - m * bracket), in the bracket's own memory, since this is the hot path.
        bracket *= mean
        variance = np.subtract(moments.squares, bracket, out=bracket)
        variance *= factor
        if squares is None:
            squares = moments.squares * factor if self._imposed else np.zeros(1)
        loadings: Loadings = {x: 1.0, one: -mean} if self.shares_units else {}
        return Estimate(n_units, mean, variance, squares, loadings, factor)


class SeparateClassMeans(ClassMeans):
    """The mean, where each class's variance must be precise on its own and not just their sum."""

    _may_subtract = False


def means_keep_sparse(design: Design, action: Action) -> bool:
    """Whether every column weighs the rows alike, in sums that one sparse product can give."""
    return not (design.weighs_outcomes or design.relative or action is Action.SERIES)


def _moments(sums: Sums, class_: int) -> _Moments:
    one, x = ("", class_), ("x", class_)
    return _Moments(_collapsed(sums.of(one)), sums.of(x), sums.of(x, x))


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
    """Return f, which turns the summed squares of the scores into the estimate's variance."""
    correction = n_units / (n_units - 1) if corrected else 1.0
    return np.where(n_units > 1, correction / weight**2, np.nan)
