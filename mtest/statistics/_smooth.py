"""Statistics that are smooth functions of moments, with the delta method's standard error."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import partial, reduce
from itertools import permutations
from operator import iadd
from typing import ClassVar

import numpy as np

from mtest._estimation.columns import Columns, some_columns
from mtest._estimation.draws import OBSERVED, Action, Draws, NullRule
from mtest._estimation.moments.class_estimates import ClassEstimator, Estimate, Weights, sandwich
from mtest._estimation.moments.contrasts import ClassModel, ContrastTile
from mtest._estimation.moments.sums import Loadings, Sums, Terms
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.tiles import Tile
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.statistics._base import ColumnStatistic

_NO_RESIDUALS = "it has no residuals to multiply; use the bootstrap, or statistic='regression'"
#: A one-pass variance below this share of its terms is zero.
_LOST = 1e-12


class SmoothStatistic(ColumnStatistic):
    """A subclass names its moments and gives the function; CONTRIBUTING.md shows one.

    Each variable arrives rescaled, so unless the function ignores scales, `_unit` must undo that.
    """

    #: One letter is a mean and two a covariance. x is the column, d its denominator, and y the
    #: numeric y, whose moments are left out if there is none.
    _moments: ClassVar[tuple[str, ...]]
    _refuses: ClassVar = {Action.SIGNS: _NO_RESIDUALS, Action.MULTIPLIERS: _NO_RESIDUALS}
    _copies = 32

    @abstractmethod
    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return the estimate, and its derivative by each moment."""

    def _unit(self, columns: Columns) -> Array | float:
        """Return what turns an estimate into the data's units."""
        return 1.0

    def _uses_target(self) -> bool:
        return "y" in "".join(self._moments)

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        self._needs_rows(design, 4)
        if self._uses_target():
            self._numeric_target(design)
        elif design.target is not None:
            raise ValueError(f"{self!r} cannot use y. Leave it out.")
        return design

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        estimator = partial(DeltaMethod, self)
        model = ClassModel(estimator, slopes=int(self._uses_target() and design.target is not None))
        return ContrastTile(model, block, design, rule)


class DeltaMethod(ClassEstimator):
    """Any smooth statistic. Its variables are held centred, and means get their centres back."""

    def __init__(
        self, statistic: SmoothStatistic, columns: Columns, design: Design, rule: NullRule
    ) -> None:
        super().__init__(columns, design, rule)
        self._statistic, self._origins = statistic, np.zeros((len(design.indicators), 1))
        self.unit = np.ones(len(columns.scale)) * statistic._unit(columns)
        blocks = {"x": columns} | ({"d": columns.denominators} if columns.denominators else {})
        means = {letter: self._means(own.values) for letter, own in blocks.items()}
        variables = {
            letter: self._less(own.values, means[letter]) for letter, own in blocks.items()
        }
        self._shifts = {letter: means[letter] + own.offset for letter, own in blocks.items()}
        if statistic._uses_target() and design.target is not None:
            y = Columns(statistic._numeric_target(design)[:, None], Design(design.n_rows))
            variables["y"], self._shifts["y"] = y.values, self._origins + y.offset
        self._names = [name for name in statistic._moments if set(name) <= set(variables)]
        self._terms = Terms(design, columns.weight, variables)
        self.observed = self(OBSERVED)
        self.centres = np.array([own.value[0] for own in self.observed.classes])
        if rule.imposed:
            variables |= {letter: own.values for letter, own in blocks.items()}
            self._terms = Terms(design, columns.weight, variables)
            self._shifts |= {letter: self._origins + own.offset for letter, own in blocks.items()}
        else:
            self._origins = self.centres

    def linear_form(self, weights: Weights, compares: bool = True) -> LinearForm:
        form, columns = super().linear_form(weights, compares), self._columns
        if (denominators := columns.denominators) is None:
            return form

        def without_effect(which: Array) -> tuple[Array, int]:
            top, bottom = (
                own.values[np.ix_(form.rows, which)] + own.offset[which]
                for own in (columns, denominators)
            )
            weight = some_columns(form.weight, which)
            common = (weight * top).sum(axis=0) / (weight * bottom).sum(axis=0)
            return (top - common * bottom) * (weight > 0), 1

        return replace(form, without_effect=without_effect)

    def slopes(self, own: int, rows: Array) -> Array | float:
        # Only what is linear in x: the rest vanishes with the effect.
        linear = {
            name: slope
            for (name, _), slope in self.observed.classes[own].loadings.items()
            if name.count("x") == 1
        }
        others = {
            name: [self._terms.variables[letter][rows] for letter in name if letter != "x"]
            for name in linear
        }
        return sum(reduce(np.multiply, others[name], slope) for name, slope in linear.items())

    def _estimates(self, sums: Sums, draws: Draws, corrected: bool) -> list[Estimate]:
        return [self._estimate(sums, own, corrected) for own in range(len(self._origins))]

    def _estimate(self, sums: Sums, own: int, corrected: bool) -> Estimate:
        names, weight = self._names, sums.of(("", own))
        raw = {name: sums.of((name, own)) * (1 / weight) for name in (*self._shifts, *names)}
        value, gradient = self._statistic._estimate(
            *(self._moment(raw, name, own) for name in names)
        )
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
