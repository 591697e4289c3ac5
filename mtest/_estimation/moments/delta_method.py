"""Smooth functions of moments, with the delta method's variance."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from itertools import permutations
from operator import iadd
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.columns import Columns, some_columns
from mtest._estimation.draws import OBSERVED, NullRule
from mtest._estimation.moments.class_estimates import ClassEstimator, Estimate, Weights, sandwich
from mtest._estimation.moments.sums import Loadings, Sums, Terms
from mtest._estimation.thin.linear_form import LinearForm
from mtest._input.design import Design

#: A one-pass variance below this share of its terms is zero.
_LOST = 1e-12


class Smooth(NamedTuple):
    """A statistic's own mathematics, as `SmoothStatistic` describes it."""

    moments: tuple[str, ...]
    function: Callable[..., tuple[Array, tuple[Array, ...]]]
    unit: Callable[[Columns], Array | float]
    uses_target: bool


class DeltaMethod(ClassEstimator):
    """Any smooth statistic. Its variables are held centred, and means get their centres back."""

    def __init__(
        self,
        smooth: Smooth,
        columns: Columns,
        design: Design,
        rule: NullRule,
        others: dict[str, Columns] | None = None,
    ) -> None:
        super().__init__(columns, design, rule)
        self._function, self._origins = smooth.function, np.zeros((len(design.indicators), 1))
        self.unit = np.ones(len(columns.scale)) * smooth.unit(columns)
        blocks = {"x": columns} | ({"d": columns.denominators} if columns.denominators else {})
        blocks |= others or {}
        means = {letter: self._means(own.values) for letter, own in blocks.items()}
        variables = {name: self._less(own.values, means[name]) for name, own in blocks.items()}
        self._shifts = {letter: means[letter] + own.offset for letter, own in blocks.items()}
        if smooth.uses_target and design.target is not None:
            y = Columns(design.target.numbers[:, None], Design(design.n_rows))
            variables["y"], self._shifts["y"] = y.values, self._origins + y.offset
        self._names = [name for name in smooth.moments if set(name) <= set(variables)]
        self._terms = Terms(design, columns.weight, variables)
        self.observed, self._centred = self(OBSERVED), dict(variables)
        self.centres = np.array([own.value[0] for own in self.observed.classes])
        if rule.imposed:
            variables |= {letter: own.values for letter, own in blocks.items()}
            self._terms = Terms(design, columns.weight, variables)
            self._shifts |= {letter: self._origins + own.offset for letter, own in blocks.items()}
        else:
            self._origins = self.centres

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        form, columns = super().linear_form(weights, compares), self.columns
        if (denominators := columns.denominators) is None:
            return form

        def without_effect(which: Array) -> tuple[Array, int]:
            places, weight = np.ix_(form.rows, which), some_columns(form.weight, which)
            top, bottom = (
                own.values[places] + own.offset[which] for own in (columns, denominators)
            )
            common = (weight * top).sum(axis=0) / (weight * bottom).sum(axis=0)
            return (top - common * bottom) * (weight > 0), 1

        return replace(form, without_effect=without_effect)

    def slopes(self, own: int, rows: Array) -> Array | float:
        total: Array | float = 0
        for (name, _), slope in self.observed.classes[own].loadings.items():
            if name.count("x") == 1:  # only what is linear in x: the rest vanishes with the effect
                others = [self._terms.variables[by][rows] for by in name if by != "x"]
                total = total + reduce(np.multiply, others, slope)
        return total

    def residuals(self, own: int, rows: Array, which: Array) -> Array:
        total = np.zeros((len(rows), len(which)))
        for (name, _), slope in self.observed.classes[own].loadings.items():
            factors = [some_columns(self._centred[letter], which)[rows] for letter in name]
            total += reduce(np.multiply, factors, some_columns(np.atleast_1d(slope), which))
        return total

    def _estimates(self, sums: Sums, corrected: bool) -> list[Estimate]:
        return [self._estimate(sums, own, corrected) for own in range(len(self._origins))]

    def _estimate(self, sums: Sums, own: int, corrected: bool) -> Estimate:
        names, weight = self._names, sums.of(("", own))
        raw = {name: sums.of((name, own)) * (1 / weight) for name in (*self._shifts, *names)}
        value, gradient = self._function(*(self._moment(raw, name, own) for name in names))
        # By the chain rule, from the moments to the raw sums that they are made of.
        slopes: dict[str, Array] = dict(zip(names, gradient, strict=True))
        for name, slope in zip(names, gradient, strict=True):
            for letter, other in permutations(name) if len(name) == 2 else ():
                slopes[letter] = slopes.get(letter, 0.0) - slope * raw[other]
        loadings: Loadings = {(name, own): slope for name, slope in slopes.items()}
        loadings["", own] = -_dot((slope, raw[name]) for name, slope in slopes.items())
        count = sums.of(("", own), present=True)
        factor = sandwich(count, weight, corrected)
        parts = ((np.square(slope), sums.of(term, term)) for term, slope in loadings.items())
        squares = factor * _dot(parts) if self._imposed else 0.0
        variance = factor * sums.score_products(loadings, loadings)
        return Estimate(count, value - self._origins[own], variance, squares, loadings, factor)

    def _moment(self, raw: dict[str, Array], name: str, own: int) -> Array:
        if len(name) == 1:
            return raw[name] + self._shifts[name][own]
        covariance = raw[name] - raw[name[0]] * raw[name[1]]
        if name[0] == name[1] and not covariance.min() > _LOST * raw[name].max():
            covariance[~(covariance > _LOST * raw[name])] = np.nan
        return covariance


def _dot(pairs: Iterable[tuple[Array, Array]]) -> Array:
    products = sorted((left * right for left, right in pairs), key=np.size)
    return reduce(iadd, products[-2::-1], products[-1])
