"""Sums over the units of each resample: the one mechanism under means and correlations.

A *term* is a feature of the columns times a factor that depends on y alone, such as
(weighted values, class indicator). An estimate needs the sum of a term; its variance needs the
sums of products of two terms' unit totals. For every kind of draw, each is one matrix product.
"""

from functools import reduce

import numpy as np

from mtest._input.design import Design
from mtest._typing import Array
from mtest.statistics._draws import Draws

Term = tuple[str, int]

#: The feature that wild multipliers and sign flips act on.
VALUE = "value"
WEIGHT = "weight"


class Features:
    """The features of one tile, and the products of their totals that have been asked for."""

    def __init__(self, design: Design, factors: Array, **features: Array) -> None:
        self.design, self.factors, self.features = design, factors, features
        self._products: dict[tuple, tuple[Array | slice, Array]] = {}

    def by_row(self, term: Term) -> Array:
        feature, factor = self.features[term[0]], self.factors[term[1]]
        return feature if (factor == 1).all() else feature * factor[:, None]

    def product(self, terms: tuple[Term, ...], *, present: bool) -> tuple[Array | slice, Array]:
        """Return the units that matter, and for each the product of the terms' totals."""
        key = (terms, present)
        if key not in self._products:
            total = self.design.unit_totals
            matters = np.all([total(abs(self.factors[factor])) > 0 for _, factor in terms], axis=0)
            units = slice(None) if matters.all() else np.flatnonzero(matters)
            product = reduce(np.multiply, (total(self.by_row(term))[units] for term in terms))
            self._products[key] = units, (product > 0) * 1.0 if present else product
        return self._products[key]

    def bare_product(self, names: tuple[str, ...], *, present: bool) -> Array:
        """Return the same without the factors, for draws that move them between units."""
        key = (names, present)
        if key not in self._products:
            totals = (self.design.unit_totals(self.features[name]) for name in names)
            product = reduce(np.multiply, totals)
            self._products[key] = slice(None), (product > 0) * 1.0 if present else product
        return self._products[key][1]


class Sums:
    """The sums of one tile's features under one batch of draws."""

    def __init__(self, features: Features, draws: Draws) -> None:
        self._features, self._draws, self._design = features, draws, features.design
        self._batch_totals: dict[Term, Array] = {}
        self._moved_factors: dict[int, Array] = {}
        if draws.series is not None:
            self._adder = draws.unit_adder(self._design)

    def of(self, *terms: Term) -> Array:
        """Sum, over the units of each resample, the product of the terms' unit totals."""
        return self._sum(terms, present=False)

    def n_units(self) -> Array:
        """Count the units of each resample that have an observed value."""
        return self._sum(((WEIGHT, 0),), present=True)

    def by_class(self, *names: str, present: bool = False) -> list[Array]:
        """Sum a product of features under each factor, where the factors indicate classes."""
        factors = self._features.factors
        # A permutation keeps the total, so the largest class is what the others leave.
        derived = None if self._draws.order is None else int(factors.sum(axis=1).argmax())
        sums = [
            self._sum(tuple((name, own) for name in names), present=present)
            for own in range(len(factors))
            if own != derived
        ]
        if derived is not None:
            total = self._features.bare_product(names, present=present).sum(axis=0)
            sums.insert(derived, reduce(np.subtract, sums, total))
        return sums

    def _sum(self, terms: tuple[Term, ...], *, present: bool) -> Array:
        draws, features = self._draws, self._features
        if draws.series is not None:
            product = reduce(np.multiply, map(self._totals_by_batch, terms))
            return (product > 0 if present else product).sum(axis=1, dtype=float)
        if draws.order is not None:
            left = reduce(np.multiply, (self._moved(factor) for _, factor in terms))
            return left @ features.bare_product(tuple(name for name, _ in terms), present=present)
        units, right = features.product(terms, present=present)
        power = sum(name == VALUE for name, _ in terms)
        return draws.unit_weights(power, self._design.n_units)[:, units] @ right

    def _moved(self, factor: int) -> Array:
        if factor not in self._moved_factors:
            by_unit = self._features.factors[factor][self._design.first_rows]
            self._moved_factors[factor] = by_unit[self._draws.order]
        return self._moved_factors[factor]

    def _totals_by_batch(self, term: Term) -> Array:
        if term not in self._batch_totals:
            totals = self._adder @ self._features.by_row(term)
            self._batch_totals[term] = totals.reshape(len(self._draws), self._design.n_units, -1)
        return self._batch_totals[term]
