"""Smooth functions of moments, with the delta method's variance.

A statistic is a function F of some means and covariances in a class. Those are made of *raw* means,
which are sums of the terms in `sums` over the class's total weight W:

    r_x = sum w x / W,    r_xy = sum w x y / W,    cov(x, y) = r_xy - r_x r_y.

By the chain rule, the derivatives of F by the raw means are

    a_xy = dF / dcov(x, y),        a_x = dF / dmean(x) - sum over y of a_xy r_y,

where a variance, cov(x, x), counts twice in that sum. To first order, a row then moves the estimate
by w / W times sum_t a_t (t - r_t), where t runs over x, xy and the rest. So its score has the
loadings a_t, and for the weight alone

    a_1 = -sum_t a_t r_t.

`class_estimates` turns the scores into the variance. Each r and a has the shape (resamples,
columns). The variables are held less their class's mean, so that a covariance loses no digits, and
a mean gets that shift back before F sees it.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from itertools import permutations
from operator import iadd
from typing import NamedTuple

import numpy as np

from mtest._arithmetic.moments.class_estimates import ClassEstimator, Estimate, Weights, sandwich
from mtest._arithmetic.moments.sums import Loadings, Sums, Terms, Variables
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import Columns, some_columns
from mtest._primitives.draws import OBSERVED, NullRule
from mtest._primitives.linear_form import LinearForm

#: A one-pass variance below this share of its terms is zero.
_LOST = 1e-12


class Smooth(NamedTuple):
    """A statistic's own mathematics, as `SmoothStatistic` describes it."""

    #: One letter is a mean, and two are a covariance.
    moments: tuple[str, ...]
    #: From those moments to F, and its derivative by each.
    function: Callable[..., tuple[Array, tuple[Array, ...]]]
    unit: Callable[[Columns], Array | float]
    uses_target: bool


class DeltaMethod(ClassEstimator):
    """Any smooth statistic. `others` are further variables beside x and its denominators d."""

    def __init__(
        self,
        smooth: Smooth,
        columns: Columns,
        design: Design,
        rule: NullRule,
        others: dict[str, Columns] | None = None,
    ) -> None:
        super().__init__(columns, design, rule)
        self._function = smooth.function
        #: (classes, columns): what is taken off each estimate. For the sample itself, nothing.
        self._origins = np.zeros((len(design.indicators), 1))
        self.unit = np.ones(len(columns.scale)) * smooth.unit(columns)
        blocks = {"x": columns}
        if columns.denominators:
            blocks["d"] = columns.denominators
        blocks |= others or {}
        variables: Variables = {}
        #: (classes, columns): what has been taken off each variable.
        self._shifts: dict[str, Array] = {}
        for letter, block in blocks.items():
            means = self._means(block.values)
            variables[letter] = self._less(block.values, means)
            self._shifts[letter] = means + block.offset
        if smooth.uses_target and design.target is not None:
            y = Columns(design.target.numbers[:, None], Design(design.n_rows))
            variables["y"], self._shifts["y"] = y.values, self._origins + y.offset
        self._names = [name for name in smooth.moments if set(name) <= set(variables)]
        self._terms = Terms(design, columns.weight, variables)
        self._centred = dict(variables)
        self.observed = self(OBSERVED)
        self.centres = np.array([estimate.value[0] for estimate in self.observed.classes])
        if rule.imposed:  # rows change their class, so no class's mean may be taken off them
            for letter, block in blocks.items():
                variables[letter] = block.values
                self._shifts[letter] = self._origins + block.offset
            self._terms = Terms(design, columns.weight, variables)
        else:
            self._origins = self.centres

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        form, columns = super().linear_form(weights, compares), self.columns
        if (denominators := columns.denominators) is None:
            return form

        def without_effect(which: Array) -> tuple[Array, int]:
            """Return x less d times the ratio that the classes have together."""
            places, weight = np.ix_(form.rows, which), some_columns(form.weight, which)
            top, bottom = (
                part.values[places] + part.offset[which] for part in (columns, denominators)
            )
            common = (weight * top).sum(axis=0) / (weight * bottom).sum(axis=0)
            return (top - common * bottom) * (weight > 0), 1

        return replace(form, without_effect=without_effect)

    def slopes(self, class_: int, rows: Array) -> Array | float:
        total: Array | float = 0
        for (name, _), slope in self.observed.classes[class_].loadings.items():
            if name.count("x") == 1:  # only what is linear in x: the rest vanishes with the effect
                others = [self._terms.variables[by][rows] for by in name if by != "x"]
                total = total + reduce(np.multiply, others, slope)
        return total

    def residuals(self, class_: int, rows: Array, which: Array) -> Array:
        total = np.zeros((len(rows), len(which)))
        for (name, _), slope in self.observed.classes[class_].loadings.items():
            factors = [some_columns(self._centred[letter], which)[rows] for letter in name]
            total += reduce(np.multiply, factors, some_columns(np.atleast_1d(slope), which))
        return total

    def _estimates(self, sums: Sums, corrected: bool) -> list[Estimate]:
        return [self._estimate(sums, k, corrected) for k in range(len(self._origins))]

    def _estimate(self, sums: Sums, class_: int, corrected: bool) -> Estimate:
        names, one = self._names, ("", class_)
        weight = sums.of(one)
        raw = {name: sums.of((name, class_)) * (1 / weight) for name in (*self._shifts, *names)}
        value, gradient = self._function(*(self._moment(raw, name, class_) for name in names))

        slopes: dict[str, Array] = dict(zip(names, gradient, strict=True))
        for name, slope in zip(names, gradient, strict=True):
            if len(name) == 2:  # a covariance also depends on both of its means
                for letter, other in permutations(name):
                    slopes[letter] = slopes.get(letter, 0.0) - slope * raw[other]
        loadings: Loadings = {(name, class_): slope for name, slope in slopes.items()}
        loadings[one] = -_dot((slope, raw[name]) for name, slope in slopes.items())

        n_units = sums.of(one, present=True)
        factor = sandwich(n_units, weight, corrected)
        squares: Array | float = 0.0
        if self._imposed:  # the variance without its cross terms, by which rounding is judged
            parts = ((np.square(slope), sums.of(term, term)) for term, slope in loadings.items())
            squares = factor * _dot(parts)
        variance = factor * sums.score_products(loadings, loadings)
        return Estimate(n_units, value - self._origins[class_], variance, squares, loadings, factor)

    def _moment(self, raw: dict[str, Array], name: str, class_: int) -> Array:
        """Return a mean or a covariance; NaN for a variance that is all rounding."""
        if len(name) == 1:
            return raw[name] + self._shifts[name][class_]
        covariance = raw[name] - raw[name[0]] * raw[name[1]]
        # The test on the extremes spares most batches the one on every entry.
        if name[0] == name[1] and not covariance.min() > _LOST * raw[name].max():
            covariance[~(covariance > _LOST * raw[name])] = np.nan
        return covariance


def _dot(pairs: Iterable[tuple[Array, Array]]) -> Array:
    """Add up the pairs' products in the memory of the largest, to which the others broadcast."""
    *smaller, largest = sorted((first * second for first, second in pairs), key=np.size)
    return reduce(iadd, reversed(smaller), largest)
