"""Sums over the units of each resample: the mechanism under means and all functions of means.

There are n rows in G units (clusters, or else rows). The work is done on a *tile* of s outcomes,
and on a *batch* of B resamples at a time. `Draws` says how each of those resamples reuses the rows.

Each variable has a letter: x for the outcomes, d for their denominators, and y for a numeric y. The
caller has centred them, so x is in effect a residual.

**Terms.** A *term* is a row's weight w times some variables, counted within one class. It is
written as a pair of the variables' letters and the class. So ("xy", 0) is w x y in the rows of the
first class and 0 in the others, and ("", 0) is just w there. A unit's total of term t is

    T_g(t) = the sum of t over unit g's rows, times m_g if t has an x.     shape (G, s)

Here m_g is what a resample multiplies the unit's residuals by, as the wild bootstrap does.

**Sums.** An estimate needs the sum of single terms, and its variance that of products of two:

    Sums.of(t)    = sum_g c_g T_g(t)                                       shape (B, s)
    Sums.of(t, u) = sum_g c_g T_g(t) T_g(u)

Here c_g is how often a resample holds unit g. Both c and m are 1 unless the resampler draws them.
If p of the terms have an x, either sum is one matrix product,

    (B, G) factors c m^p  @  (G, s) product of the totals without m.

`Terms` keeps the right sides, which serve all batches of draws, and `Sums` the left ones. Two kinds
of draw divide the work otherwise:

- A permutation gives each unit another's class and y. So the class's indicator and the powers of y
  go to the left side, and the right side keeps the other variables, with all classes together.
- A resampled time series is joined from *blocks* of consecutive rows. Its units are *stretches* of
  a fixed number of times. If each stretch is exactly one block, the left side counts the blocks
  that start at each row, and the right side has the product for the block at each row. The last
  stretch, which may be shorter, is added apart. Otherwise the totals, (B, G, s), are formed.

**Scores.** A unit's share in an estimate's error is its *score*, S_g = sum_t a_t T_g(t), where the
*loadings* a_t, of shape (B, s), are the estimate's derivatives. A variance or a covariance needs

    sum_g c_g S_g S'_g = sum_t sum_u a_t a'_u Sums.of(t, u),

so the scores themselves, which are B G s numbers, need not be formed.

Wherever all resamples, or all columns, share an array, that axis has length 1.

**What callers keep to.** The shortcuts below rest on these limits:

- Only means take multipliers, a sparse x or `ALL_CLASSES`. Their terms are just "" and "x", and
  they ask for `ALL_CLASSES` only under permutation, where nothing is shifted.
- Under permutation a unit lies in one class, so no product of two classes' terms is asked for.
- `present` is only given with the term "".
"""

from functools import cached_property, lru_cache, reduce
from itertools import product as all_choices
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mtest._common.typing import Array, Matrix
from mtest._input.design import Design
from mtest._primitives.draws import OBSERVED, Draws, row_adder

#: Each letter's values, of shape (n, s). Only y is a single column.
Variables: TypeAlias = dict[str, Matrix]
#: The letters of the variables, and the class.
Term: TypeAlias = tuple[str, int]
#: a_t, for each term t of a score.
Loadings: TypeAlias = dict[Term, Array | float]

#: In the place of a class, it stands for all rows.
ALL_CLASSES = -1


class Terms:
    """The terms of one tile, and the products of their totals that have been asked for.

    A sparse x cannot be centred and stay sparse. So it comes with `shifts`, of shape (classes, s),
    which say what is to be taken off it in each class.

    Wherever a method takes `present`, that replaces a product by 1 if it is positive, and otherwise
    by 0. For the term ("", k) the sum then counts the units that have a value in class k.
    """

    def __init__(
        self, design: Design, weight: Array, variables: Variables, shifts: Array | None = None
    ) -> None:
        self.design = design
        self.weight = weight
        self.shifts = shifts
        self.is_sparse = sparse.issparse(variables["x"])
        self.variables = {"x": sparse.csr_array(variables["x"])} if self.is_sparse else variables
        #: A caller may note here that a variable has duplicate columns: the positions of the
        #: distinct ones, and which of those each column equals.
        self.repeats: dict[str, tuple[Array, Array]] = {}
        self._weights_are_ones = bool((weight == 1).all())
        self._kept_rows: dict[Term, Array] = {}
        self._block_products: dict[tuple, Array] = {}
        self._unit_products: dict[tuple, tuple[Array | slice, Array]] = {}

    def by_row(self, term: Term) -> Array:
        """Return a term's value in each row, as (n, s)."""
        letters, class_ = term
        factors = [self.variables[letter] for letter in letters]
        if not factors or not self._weights_are_ones:
            factors.append(self.weight)
        if self.leaves_rows_out(class_):
            factors.append(self.design.indicators[class_, :, None])
        return reduce(_times, factors)

    def kept_by_row(self, term: Term) -> Array:
        """Return `by_row` and keep it, since a series needs it again for every batch of draws."""
        if term not in self._kept_rows:
            self._kept_rows[term] = self.by_row(term)
        return self._kept_rows[term]

    def leaves_rows_out(self, class_: int) -> bool:
        return class_ != ALL_CLASSES and len(self.design.indicators) > 1

    def key(self, terms: tuple[Term, ...], present: bool) -> tuple:
        """Return what equal products have in common, so that each is computed once."""
        return _key(terms, present, self.design.groups is not None, self.design.weights is not None)

    def unit_products(self, terms: tuple[Term, ...], present: bool) -> tuple[Array | slice, Array]:
        """Return the units in which the product of the terms' totals can be nonzero, and that."""
        key = self.key(terms, present)
        if key not in self._unit_products:
            totals = self.design.unit_totals
            units = self._units_in_every_class(terms)
            if (
                self.design.groups is None
            ):  # these units are rows of the class, so no mask is needed
                terms = tuple((letters, ALL_CLASSES) for letters, _ in terms)
            product = reduce(_times, (totals(self.by_row(term))[units] for term in terms))
            self._unit_products[key] = units, _flagged(product, present)
        return self._unit_products[key]

    def _units_in_every_class(self, terms: tuple[Term, ...]) -> Array | slice:
        """Return the units that have some weight in each of the terms' classes."""
        classes = [class_ for _, class_ in terms]
        if classes[0] == ALL_CLASSES:
            return slice(None)
        counted_rows = self.design.indicators[classes] & self.weight.any(axis=1)
        in_every_class = self.design.unit_totals(counted_rows.T).all(axis=1)
        return slice(None) if in_every_class.all() else np.flatnonzero(in_every_class)

    def block_products(self, terms: tuple[Term, ...], present: bool) -> Array:
        """Return the product of the totals in the block that starts at each row, as (n, s)."""
        key = self.key(terms, present)
        if key not in self._block_products:
            totals = (self._block_adder @ self.by_row(term) for term in terms)
            self._block_products[key] = _flagged(reduce(np.multiply, totals), present)
        return self._block_products[key]

    @cached_property
    def _block_adder(self) -> sparse.csr_array:
        """(n, n): row i adds up the block that starts at row i, and wraps around at the end."""
        n_rows = self.design.n_rows
        block_length = np.count_nonzero(self.design.groups == 0)
        return row_adder((np.arange(n_rows)[:, None] + np.arange(block_length)) % n_rows, n_rows)


class Sums:
    """The sums of one tile's terms under one batch of draws."""

    def __init__(self, terms: Terms, draws: Draws) -> None:
        self._terms = terms
        self._draws = draws
        self._design = design = terms.design
        self.permuted = draws.order is not None
        #: The sums, left sides and totals so far. Each kind has keys of its own form.
        self._known: dict[tuple, Array] = {}
        if draws.series is not None and draws.blocks is not None:
            in_last_stretch = design.groups == design.n_units - 1
            self._stretch_adder = row_adder(draws.series[:, in_last_stretch], design.n_rows)
        elif draws.series is not None:
            self._stretch_adder = draws.unit_adder(design)

    def of(self, *terms: Term, present: bool = False) -> Array:
        """Sum the product of the terms' unit totals, or if `present` count where it is positive."""
        key = self._terms.key(terms, present)
        if key not in self._known:
            # This is p: multipliers act on the residuals, and so on each term that has an x.
            power = 0
            if self._draws.multipliers is not None:
                power = sum("x" in letters for letters, _ in terms)
            if self._terms.shifts is not None and any(letters for letters, _ in terms):
                self._known[key] = self._shifted_sum(terms, power, self._terms.shifts)
            else:
                self._known[key] = self._sum(terms, power, present)
        return self._known[key]

    def score_products(self, first: Loadings, second: Loadings) -> Array:
        """Sum, over the units of each resample, the product of two scores."""
        draws = self._draws
        has_totals = draws is OBSERVED or (draws.series is not None and draws.blocks is None)
        if has_totals and not self._terms.is_sparse:
            # Forming the scores loses no digits to cancellation, and for a series is also faster.
            scores = self._scores(first)
            other_scores = scores if second is first else self._scores(second)
            return np.einsum("bus,bus->bs", scores, other_scores)
        return self._expanded_products(first, second)

    def _scores(self, loadings: Loadings) -> Array:
        """Return S, as (B, G, s)."""
        parts = (
            np.atleast_2d(loading)[:, None] * self._totals(term)
            for term, loading in loadings.items()
        )
        return reduce(np.add, parts)

    def _expanded_products(self, first: Loadings, second: Loadings) -> Array:
        """Return sum_t a_t (sum_u a'_u Sums.of(t, u)), working in place.

        In a square, (t, u) and (u, t) are equal. So u starts at t, that first pair counts half, and
        the total is doubled.
        """
        is_square = second is first
        n_columns = self._terms.variables["x"].shape[1]
        total, inner_sum, scratch = np.zeros((3, len(self._draws), n_columns))
        for position, (term, loading) in enumerate(first.items()):
            partners = list(second.items())[position if is_square else 0 :]
            partner, partner_loading = partners[0]
            np.multiply(partner_loading, self.of(term, partner), out=inner_sum)
            if is_square:
                inner_sum *= 0.5
            for partner, partner_loading in partners[1:]:
                inner_sum += np.multiply(partner_loading, self.of(term, partner), out=scratch)
            total += np.multiply(inner_sum, loading, out=inner_sum)
        return total * 2 if is_square else total

    def _shifted_sum(self, terms: tuple[Term, ...], power: int, shifts: Array) -> Array:
        """Multiply out a product of terms, each of which is w x less shift times w."""
        expansions: list[list[tuple[Term, Array | float]]] = []
        for letters, class_ in terms:
            expansions.append([((letters, class_), 1.0)])
            if letters:
                expansions[-1].append((("", class_), -shifts[class_]))
        total = np.zeros(1)
        for choice in all_choices(*expansions):
            unshifted, coefficients = zip(*choice, strict=True)
            key = self._terms.key(unshifted, False), power
            if key not in self._known:
                self._known[key] = self._sum(unshifted, power, False)
            total = total + reduce(np.multiply, coefficients) * self._known[key]
        return total

    def _sum(self, terms: tuple[Term, ...], power: int, present: bool) -> Array:
        if self._draws.series is not None:
            return self._sum_in_series(terms, present)
        if self._draws.order is not None:
            staying = tuple((letters.replace("y", ""), ALL_CLASSES) for letters, _ in terms)
            _, products = self._terms.unit_products(staying, present)
            return self._permuted_factors(terms) @ products
        units, products = self._terms.unit_products(terms, present)
        key = "factors", power, frozenset(class_ for _, class_ in terms)
        if key not in self._known:
            factors = self._draws.unit_weights(power, self._design.n_units)  # c m^p
            self._known[key] = self._laid_out(factors[:, units])
        variables = "".join({letter for letters, _ in terms for letter in letters})
        if variables in self._terms.repeats:  # duplicate columns are worked out once
            distinct, equal_to = self._terms.repeats[variables]
            return (self._known[key] @ products[:, distinct]).take(equal_to, axis=1)
        return self._known[key] @ products

    def _sum_in_series(self, terms: tuple[Term, ...], present: bool) -> Array:
        products = _flagged(reduce(np.multiply, map(self._totals, terms)), present)
        if self._draws.blocks is None:
            return products.sum(axis=1)
        in_last_stretch = products[:, 0]
        return self._draws.blocks @ self._terms.block_products(terms, present) + in_last_stretch

    def _permuted_factors(self, terms: tuple[Term, ...]) -> Array:
        """Return the part of a product that moves, as (B, G): the class's indicator times y^j."""
        power_of_y = sum(letters.count("y") for letters, _ in terms)
        class_ = terms[0][1]
        if not power_of_y and not self._terms.leaves_rows_out(class_):
            return np.ones((1, self._design.n_units))
        key = "permuted", power_of_y, class_
        if key not in self._known:
            by_row = self._design.indicators[class_].astype(float)
            if power_of_y:
                by_row *= self._terms.variables["y"][:, 0] ** power_of_y
            by_unit = by_row[self._design.first_rows]
            self._known[key] = self._laid_out(by_unit[self._draws.order])
        return self._known[key]

    def _laid_out(self, factors: Array) -> Array:
        """Convert once to the column order that each sparse product would convert them to."""
        return np.asfortranarray(factors) if self._terms.is_sparse else factors

    def _totals(self, term: Term) -> Array:
        """Return T, as (B, G, s), for the data or for new series.

        If the draws have `blocks`, it holds only the last stretch of each series.
        """
        key = "totals", term
        if key not in self._known:
            if self._draws is OBSERVED:
                totals = self._design.unit_totals(self._terms.by_row(term))
            else:
                totals = self._stretch_adder @ self._terms.kept_by_row(term)
            self._known[key] = totals.reshape(len(self._draws), -1, totals.shape[1])
        return self._known[key]


@lru_cache(maxsize=4096)
def _key(terms: tuple[Term, ...], present: bool, clustered: bool, weighted: bool) -> tuple:
    if clustered:
        return tuple(sorted(terms)), present
    # In single rows, only the letters count, and not which term has which: x times x is xx times 1.
    all_letters = "".join(sorted("".join(letters for letters, _ in terms)))
    classes = frozenset(class_ for _, class_ in terms)
    if not weighted:  # w is 0 or 1, so all its powers are equal, and equal to w > 0
        return all_letters, classes, 0, False
    power_of_weight = len(terms)
    return all_letters, classes, power_of_weight, present


def _flagged(products: Array, present: bool) -> Array:
    return (products > 0).astype(float) if present else products


def _times(first: Matrix, second: Matrix) -> Matrix:
    product = first * second
    return sparse.csr_array(product) if sparse.issparse(product) else product
