"""Sums over the units of each resample: the one mechanism under all smooth statistics.

A *term* is a row's weight times some variables, within one class: ("xy", 0) is weight * x * y in
the first class. An estimate needs the sum of a term; its variance needs the sums of products of
two terms' unit totals. For every kind of draw, each is one matrix product.
"""

from functools import cached_property, lru_cache, reduce
from itertools import product as choices
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mtest._common.typing import Array, Matrix
from mtest._estimation.draws import OBSERVED, Draws, row_adder
from mtest._input.design import Design

Variables: TypeAlias = dict[str, Matrix]
Term: TypeAlias = tuple[str, int]
#: A unit's score is the sum of its terms' totals times these.
Loadings: TypeAlias = dict[Term, Array | float]


class Terms:
    """The terms of one tile, and the products of their totals that have been asked for.

    Each variable is a block of columns, except for y, which permutations move between the units.
    A sparse x cannot be centred, so it comes with `shifts`: what to take off it in each class.
    """

    def __init__(
        self, design: Design, weight: Array, variables: Variables, shifts: Array | None = None
    ) -> None:
        self.design, self.weight, self.shifts = design, weight, shifts
        self.is_sparse = sparse.issparse(variables["x"])
        self.variables = {"x": sparse.csr_array(variables["x"])} if self.is_sparse else variables
        self._products: dict[tuple, tuple[Array | slice, Array]] = {}
        #: For a variable whose columns repeat: the first of each kind, and each column's kind.
        self.repeats: dict[str, tuple[Array, Array]] = {}
        self._all_ones = bool((weight == 1).all())

    def by_row(self, term: Term) -> Array:
        """Return a term, or for class -1 that of all classes together."""
        letters, own = term
        parts = [self.variables[letter] for letter in letters]
        parts += [] if parts and self._all_ones else [self.weight]
        parts += [self.design.indicators[own, :, None]] if self.divides(own) else []
        return reduce(_times, parts)

    def held(self, term: Term) -> Array:
        """Return `by_row`, which a series needs again for every batch."""
        if (key := ("held", term)) not in self._products:
            self._products[key] = slice(None), self.by_row(term)
        return self._products[key][1]

    def divides(self, own: int) -> bool:
        return own >= 0 and len(self.design.indicators) > 1

    def key(self, terms: tuple[Term, ...], present: bool) -> tuple:
        """Return what equal products have in common."""
        return _key(terms, present, self.design.groups is not None, self.design.weights is not None)

    def windows(self, terms: tuple[Term, ...], present: bool) -> Array:
        """Return that product for the batch of a series that starts at each row."""
        if (key := ("windows", self.key(terms, present))) not in self._products:
            product = reduce(np.multiply, (self._window_adder @ self.by_row(own) for own in terms))
            self._products[key] = slice(None), (product > 0) * 1.0 if present else product
        return self._products[key][1]

    @cached_property
    def _window_adder(self) -> sparse.csr_array:
        n_rows, length = self.design.n_rows, np.count_nonzero(self.design.groups == 0)
        return row_adder((np.arange(n_rows)[:, None] + np.arange(length)) % n_rows, n_rows)

    def product(self, terms: tuple[Term, ...], present: bool) -> tuple[Array | slice, Array]:
        """Return the units that matter, and for each the product of the terms' totals."""
        if (key := self.key(terms, present)) not in self._products:
            total = self.design.unit_totals
            members = self.design.indicators[[own for _, own in terms]] & self.weight.any(axis=1)
            matters = total(members.T).all(axis=1)
            everywhere = matters.all() or terms[0][1] < 0
            units = slice(None) if everywhere else np.flatnonzero(matters)
            if self.design.groups is None:  # no class has a part in another's rows
                terms = tuple((letters, -1) for letters, _ in terms)
            product = reduce(_times, (total(self.by_row(term))[units] for term in terms))
            self._products[key] = units, (product > 0) * 1.0 if present else product
        return self._products[key]


class Sums:
    """The sums of one tile's terms under one batch of draws."""

    def __init__(self, terms: Terms, draws: Draws) -> None:
        self._terms, self._draws, self._design = terms, draws, terms.design
        self._known: dict[tuple, Array] = {}
        self.permuted = draws.order is not None
        if draws.series is not None and draws.blocks is not None:
            last = self._design.groups == self._design.n_units - 1
            self._adder = row_adder(draws.series[:, last], self._design.n_rows)
        elif draws.series is not None:
            self._adder = draws.unit_adder(self._design)

    def of(self, *terms: Term, present: bool = False) -> Array:
        """Sum the product of the terms' unit totals, or if `present` count where it is positive."""
        if (key := self._terms.key(terms, present)) not in self._known:
            # Multipliers act on the residuals, and so once for each x in the product.
            power = 0 if self._draws.multipliers is None else sum("x" in own for own, _ in terms)
            if self._terms.shifts is not None and any(own for own, _ in terms):
                self._known[key] = self._shifted(terms, power, self._terms.shifts)
            else:
                self._known[key] = self._sum(terms, power, present)
        return self._known[key]

    def _shifted(self, terms: tuple[Term, ...], power: int, shifts: Array) -> Array:
        """Multiply out the product of (x - shift)s."""
        options = [[((x, k), 1.0)] + [(("", k), -shifts[k])] * bool(x) for x, k in terms]
        total = np.zeros(1)
        for choice in choices(*options):
            raw, factors = zip(*choice, strict=True)
            if (key := (self._terms.key(raw, False), power)) not in self._known:
                self._known[key] = self._sum(raw, power, False)
            total = total + reduce(np.multiply, factors) * self._known[key]
        return total

    def score_products(self, left: Loadings, right: Loadings) -> Array:
        """Sum, over the units of each resample, the product of two scores."""
        draws = self._draws
        by_unit = draws is OBSERVED or (draws.series is not None and draws.blocks is None)
        if by_unit and not self._terms.is_sparse:
            # Unit by unit, which cancels nothing and for a series is also faster.
            first = self._scores(left)
            return np.einsum("bus,bus->bs", first, first if right is left else self._scores(right))
        total, row, work = np.zeros((3, len(draws), self._terms.variables["x"].shape[1]))
        for position, (term, loading) in enumerate(left.items()):
            # A square has each pair twice, so half of them are summed, with half the diagonal.
            (start, own), *others = list(right.items())[position if right is left else 0 :]
            np.multiply(own, self.of(term, start), out=row)
            if right is left:
                row *= 0.5
            for other, own in others:
                row += np.multiply(own, self.of(term, other), out=work)
            total += np.multiply(row, loading, out=row)
        return total * 2 if right is left else total

    def _scores(self, loadings: Loadings) -> Array:
        parts = (np.atleast_2d(own)[:, None] * self._totals(term) for term, own in loadings.items())
        return reduce(np.add, parts)

    def _sum(self, terms: tuple[Term, ...], power: int, present: bool) -> Array:
        draws = self._draws
        if draws.series is not None:
            product = reduce(np.multiply, map(self._totals, terms))
            product = (product > 0) * 1.0 if present else product
            if draws.blocks is None:
                return product.sum(axis=1)
            return draws.blocks @ self._terms.windows(terms, present) + product[:, 0]
        if draws.order is not None:
            fixed = tuple((letters.replace("y", ""), -1) for letters, _ in terms)
            return self._moved(terms) @ self._terms.product(fixed, present)[1]
        units, right = self._terms.product(terms, present)
        key = ("weights", power, frozenset(own for _, own in terms))
        if key not in self._known:
            weights = draws.unit_weights(power, self._design.n_units)
            self._known[key] = self._ordered(weights[:, units])
        letters = "".join({letter for own, _ in terms for letter in own})
        if letters in self._terms.repeats:
            firsts, kinds = self._terms.repeats[letters]
            return (self._known[key] @ right[:, firsts]).take(kinds, axis=1)
        return self._known[key] @ right

    def _ordered(self, left: Array) -> Array:
        """Put a unit's resamples side by side, which each sparse product would do anew."""
        return np.asfortranarray(left) if self._terms.is_sparse else left

    def _moved(self, terms: tuple[Term, ...]) -> Array:
        """Return the part of a product that a permutation moves: the class, and powers of y."""
        power, own = sum(letters.count("y") for letters, _ in terms), terms[0][1]
        if not power and not self._terms.divides(own):
            return np.ones((1, self._design.n_units))
        if (key := ("moved", power, own)) not in self._known:
            factor = self._design.indicators[own] * 1.0
            factor *= self._terms.variables["y"][:, 0] ** power if power else 1.0
            self._known[key] = self._ordered(factor[self._design.first_rows][self._draws.order])
        return self._known[key]

    def _totals(self, term: Term) -> Array:
        """Return the data's unit totals, or those of each series that `blocks` do not cover."""
        if (key := ("totals", term)) not in self._known:
            if self._draws is OBSERVED:
                totals = self._design.unit_totals(self._terms.by_row(term))
            else:
                totals = self._adder @ self._terms.held(term)
            self._known[key] = totals.reshape(len(self._draws), -1, totals.shape[1])
        return self._known[key]


@lru_cache(maxsize=4096)
def _key(terms: tuple[Term, ...], present: bool, grouped: bool, weighted: bool) -> tuple:
    if grouped:
        return tuple(sorted(terms)), present
    letters = "".join(sorted("".join(letters for letters, _ in terms)))
    return letters, frozenset(own for _, own in terms), len(terms) * weighted, present and weighted


def _times(left: Matrix, right: Matrix) -> Matrix:
    product = left * right
    return sparse.csr_array(product) if sparse.issparse(product) else product
