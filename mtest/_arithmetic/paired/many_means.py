"""The paired t statistics of many pairs that are made of few columns.

Let T_ua be unit u's weighted total of column a less its mean, and W_u the unit's weight. A resample
draws it c_u times. The pair (a, b) then has the mean d = sum c_u (T_ua - T_ub) / sum c_u W_u, and
its variance is a multiple of

    sum c_u (T_ua - T_ub)^2  -  2 d sum c_u W_u (T_ua - T_ub)  +  d^2 sum c_u W_u^2.

All but the first of these sums are linear in T, so they are taken once for each column and not for
each pair. The first is one matrix product, for which a few pairs' squares are made at a time. The
multiple is G / (G - 1) / (sum c_u W_u)^2, if the resample holds G units.

    T   `_totals`    (columns, units)
    W   `_weight`    (units,)
    c   `counts`     (resamples, units)

Throughout, `which` holds the positions of some pairs, and `sources` (2, pairs) their a and b.
"""

from collections.abc import Callable

import numpy as np

from mtest._arithmetic.moments.class_estimates import sandwich
from mtest._arithmetic.paired.differences import compared_means
from mtest._arithmetic.paired.table import PairTable
from mtest._arithmetic.quotient import Effect, Quotient
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.record import Record
from mtest._primitives.rounding import RESIDUE
from mtest._resources.parallel import slices
from mtest._safeguards.measures.limits import FEW_EVENTS, RARE

#: With fewer entries in the table of differences, or fewer pairs to a column, little is gained.
_FEWEST_ENTRIES, _FEWEST_PAIRS = 2**17, 2
_ROWS_FOR_MEDIAN = 101
#: `_may_be_tied` compares each row with four others.
_FEWEST_ROWS = 5
#: Centring rounds the columns. A pair whose spread is below this share of their size would feel it.
_LEAST_SPREAD = 1e-6
#: Differences that were equal before the centring are within this share of that size after it.
_ROUNDING = 1e-14
#: Beside a far larger column, a pair's fourth powers could underflow.
_LEAST_SIZE = 1e-30


def has_many_pairs(table: PairTable, design: Design, rule: NullRule) -> bool:
    """Whether `ManyMeans` can serve a fit, and would save time."""
    pairs, (n_rows, n_pairs) = table.pairs, table.shape
    possible = rule.action is Action.COUNTS and rule.studentize and design.subgroups is None
    many = n_pairs >= _FEWEST_PAIRS * len(pairs.items) and n_pairs * n_rows >= _FEWEST_ENTRIES
    return possible and many and n_rows >= _FEWEST_ROWS and bool(pairs.plain_pairs.min() >= 0)


class ManyMeans:
    """All columns of a table, on one scale, and ready to give the differences between them."""

    def __init__(self, table: PairTable, design: Design) -> None:
        values = table.item_columns(slice(None))
        self._design, self._sources = design, table.pairs.sources
        # With the table as both sides of a comparison, the second side comes with its error.
        as_both_sides = np.broadcast_to(values, (2, *values.shape))
        self._column_means, self._column_errors = compared_means(as_both_sides, design)[1:]
        self._complete = ~np.isnan(values.sum(axis=0))
        values[:, ~self._complete] = 0.0
        self._scale = np.ldexp(1.0, np.frexp(abs(values).max())[1] - 1)
        values /= self._scale
        self._sizes = abs(values).max(axis=0).clip(_LEAST_SIZE)
        weight = design.row_weights / design.row_weights.mean()
        # Twice, so that the second mean makes up for the rounding of the first.
        self._means = np.zeros((2, values.shape[1]))
        for mean in self._means:
            mean[:] = weight @ values / design.n_rows
            values -= mean
        self._weight = design.unit_totals(weight)
        #: (columns, units), so that a pair's two columns stay in the CPU's cache.
        self._totals = np.ascontiguousarray(design.unit_totals(values * weight[:, None]).T)

    def screen(self, which: Array) -> tuple[Array, Array, Array]:
        """Return three arrays, with an entry for each of some pairs.

        They are sum (T_ua - T_ub)^2; whether the pair is *precise*, so that `effects` can draw it;
        and whether it is also *ordinary*, so that `observe` can describe it.
        """
        design, sources = self._design, self._sources[:, which]
        squares = self._squares(which)
        sum_squares, sum_fourths = squares.sum(axis=1), np.einsum("su,su->s", squares, squares)
        least_spread = _LEAST_SPREAD * self._sizes[sources].max(axis=0)
        complete = self._complete[sources].all(axis=0)
        precise = complete & (sum_squares > design.n_rows * least_spread**2)
        if not all(argument is None for argument in (design.groups, design.weights, design.strata)):
            return sum_squares, precise, np.zeros(len(which), dtype=bool)
        # With q = sum_squares^2 / sum_fourths, Hoelder's inequality keeps the mean's skewness
        # below 1 / sqrt(q), and leaves at least q / 16 events if half the rows are tied. So a pair
        # with a large q is neither thin nor too skewed.
        ordinary = precise & (sum_squares**2 > (16 * FEW_EVENTS + 1) * sum_fourths)
        doubtful = precise & ~ordinary
        ordinary[doubtful] = ~self._may_be_tied(sources[:, doubtful])
        return sum_squares, precise, ordinary

    def _may_be_tied(self, sources: Array) -> Array:
        """Return the pairs in which one difference might fill a quarter of the rows.

        If the rows are laid in a ring, such a value must somewhere recur within four steps.
        """
        differences = self._totals[sources[0]] - self._totals[sources[1]]
        gaps = [
            abs(np.roll(differences, lag, axis=1) - differences).min(axis=1) for lag in range(1, 5)
        ]
        rounding = _ROUNDING * self._sizes[sources].max(axis=0) + 2 * RESIDUE / self._scale
        return np.min(gaps, axis=0) <= rounding

    def _are_rare(self, which: Array) -> Array:
        """Find the pairs that have one difference in three quarters of the rows: their median."""
        n_rows, sources = self._totals.shape[1], self._sources[:, which]
        rounding = _ROUNDING * self._sizes[sources].max(axis=0)[:, None]
        # Some rows at random show the median, and spare most pairs a look at all the others.
        rows = np.random.default_rng(0).permutation(n_rows)[:_ROWS_FOR_MEDIAN]
        sampled_rows = self._totals[:, rows]
        differences = sampled_rows[sources[0]] - sampled_rows[sources[1]]
        medians = np.sort(differences, axis=1)[:, [differences.shape[1] // 2]]
        suspects = np.flatnonzero((abs(differences - medians) <= rounding).mean(axis=1) > 0.5)
        rare = np.zeros(len(which), dtype=bool)
        for piece in slices(len(suspects), _FEWEST_ENTRIES // n_rows):
            pairs = suspects[piece]
            differences = self._totals[sources[0, pairs]] - self._totals[sources[1, pairs]]
            at_median = abs(differences - medians[pairs]) <= rounding[pairs]
            rare[pairs] = at_median.mean(axis=1) >= RARE
        return rare

    def _squares(self, which: Array) -> Array:
        """Return (T_ua - T_ub)^2, as (pairs, units)."""
        squares = np.empty((len(which), self._totals.shape[1]))
        for (first, second), out in zip(self._sources[:, which].T.tolist(), squares, strict=True):
            np.square(np.subtract(self._totals[first], self._totals[second], out=out), out=out)
        return squares

    def observe(self, which: Array, sum_squares: Array) -> ObservedStatistics:
        """Return what the data say of some pairs, to which no rule for thin columns applies."""
        (first, second), n_rows = self._sources[:, which], self._design.n_rows
        estimates = (self._means[:, first] - self._means[:, second]).sum(axis=0) * self._scale
        errors = np.sqrt(sum_squares / (n_rows * (n_rows - 1))) * self._scale
        nulls = self._design.nulls
        effects = estimates if nulls is None else estimates - nulls[which]
        count = np.full(len(which), n_rows)
        return ObservedStatistics.studentized(
            estimates,
            effects,
            errors,
            df=count - 1.0,
            support=count * 1.0,
            effective_units=count * 1.0,
            n_rows=count,
            compared=np.vstack(
                [self._column_means[first], self._column_means[second], self._column_errors[second]]
            ),
            tied=np.zeros(len(which), dtype=bool),
            record=Record.of_ordinary(self._are_rare(which)),
        )

    def quotient(self, which: Array, observed: ObservedStatistics, rule: NullRule) -> Quotient:
        """Return what turns some pairs' effects into null statistics."""
        value = np.asarray(observed.effects)[0, which] / self._scale
        variance = (np.asarray(observed.errors)[which] / self._scale) ** 2
        return Quotient(rule, value, variance, np.ones(len(which)), np.zeros(len(which), bool))

    def effects(self, counts: Array) -> Callable[[Array], Effect]:
        """Take the columns' sums in some resamples, and return what gives any pairs' effects."""
        weight = self._weight[:, None]
        total_weight, n_units = counts @ weight, counts @ (weight > 0)
        # (columns, resamples), as `crossed` is.
        means = self._totals @ counts.T / total_weight.T
        # The last two terms of the variance are d (crossed_a - crossed_b), where for each column
        # crossed = mean * sum c W^2 - 2 sum c W T. If all units weigh 1, they are just -n d^2.
        crossed = None
        if (weight != 1).any():
            crossed = means * (counts @ weight**2).T - 2 * (self._totals * self._weight) @ counts.T
        factor = sandwich(n_units, total_weight, corrected=True).T

        def of_pairs(which: Array) -> Effect:
            first, second = self._sources[:, which]
            value, variance = means[first], self._squares(which) @ counts.T
            value -= means[second]
            if crossed is None:
                correction = value * -total_weight.T
            else:
                correction = crossed[first] - crossed[second]
            correction *= value
            variance += correction
            variance *= factor
            return Effect(value.T, variance.T)

        return of_pairs
