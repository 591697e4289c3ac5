"""Pearson's correlation under permutations of y, from four matrix products.

Let u be a column of X and v be y, each centred and scaled to a sum of squares of 1. Over the n
rows, the correlation and the delta method's variance are::

    r = sum(u v)
    variance = n / (n - 1) * sum((u v - r (u^2 + v^2) / 2)^2)

Multiplied out, that is::

    variance = A + r (r (A / 2 + K / 4) - C)

    A = n / (n - 1) * sum(u^2 v^2)
    C = n / (n - 1) * sum(u^3 v + u v^3)
    K = n / (n - 1) * (sum(u^4) + sum(v^4))

A permutation changes no sum of x alone or of y alone. So u and v need no new centre or scale, and
K is a constant. For b resamples of s columns, r and A are each a (b, n) @ (n, s) product, and C is
one (b, 2n) @ (2n, s) product. The general path, `DeltaMethod`, takes ten of the first size.
"""

from functools import partial

import numpy as np

from mtest._arithmetic.moments.contrast_tile import ClassModel, ContrastTile
from mtest._arithmetic.moments.delta_method import DeltaMethod, Smooth
from mtest._arithmetic.quotient import CANCELLED_VARIANCE, Effect
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import Columns
from mtest._primitives.draws import Action, Draws, NullRule
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Correlations


def correlation_with_y(
    smooth: Smooth, block: Array, design: Design, rule: NullRule
) -> ContrastTile:
    """Prepare the correlation of some columns with y, on the fast path if it applies."""
    model = ClassModel(partial(DeltaMethod, smooth), slopes=1)
    # With clusters, weights or missing values, it matters to y's own sums where each value lands.
    rows_alike = design.groups is None and design.weights is None
    if rule.action is Action.LABELS and rows_alike and not np.isnan(block).any():
        return PermutedCorrelationTile(model, block, design, rule)
    tile = ContrastTile(model, block, design, rule)
    assert design.target is not None
    y = Columns(design.target.numbers[:, None], Design(design.n_rows))
    tile.observed = guarded(Correlations(tile.observed, rule, design, tile.columns, y)).observed
    return tile


class PermutedCorrelationTile(ContrastTile):
    """Only the draws take the shortcut. The observed side is that of the general path."""

    def __init__(self, model: ClassModel, block: Array, design: Design, rule: NullRule) -> None:
        super().__init__(model, block, design, rule)
        assert design.target is not None
        self._studentize, n_rows = rule.studentize, design.n_rows
        correction = n_rows / (n_rows - 1)
        u = _unit_length(self.columns.values)
        v = _unit_length(Columns(design.target.numbers[:, None], Design(n_rows)).values)[:, 0]
        #: (2n, s): u^3 above u. Its lower half also gives r.
        self._odd_powers = np.concatenate([u * u * u * correction, u])
        #: (n, s), for A.
        self._squares = u * u * correction
        #: (n,) each. The correction is on v^3, since the u that it meets has none.
        self._v, self._v_cubed = v, v**3 * correction
        #: (s,): K / 4.
        self._quarter_k = ((self._squares * u * u).sum(axis=0) + correction * (v**4).sum()) / 4

    def _fill(self, draws: Draws, out: Array) -> Array | None:
        assert draws.order is not None
        (test,) = self._tests  # with a numeric y there are no contrasts
        return test.statistic.write(partial(self._effect, draws.order), draws, out)

    def _effect(self, order: Array) -> Effect:
        """Return r and its variance, as (b, s), for the (b, n) rows that y is taken from."""
        v = self._v[order]
        u = self._odd_powers[len(self._v) :]
        r = v @ u
        if not self._studentize:
            return Effect(r, variance=np.empty(0))  # which nothing reads
        a = (v * v) @ self._squares
        c = np.concatenate([v, self._v_cubed[order]], axis=1) @ self._odd_powers
        # In place, so that the work stays in the CPU's cache.
        variance = a / 2
        variance += self._quarter_k
        variance *= r
        variance -= c
        variance *= r
        variance += a
        return Effect(r, variance, self._cancelled_squares(r, a, variance))

    def _cancelled_squares(self, r: Array, a: Array, variance: Array) -> Array:
        """Return the squares that each variance is left over from, A + r^2 K / 4, or a bound.

        A is at most K / 2 and r^2 at most 1. In most batches, that shows at once that no variance
        has lost its digits.
        """
        bound = 3 * self._quarter_k
        if variance.min() > CANCELLED_VARIANCE * bound.max():
            return bound
        return a + r * r * self._quarter_k


def _unit_length(columns: Array) -> Array:
    """Centre the columns, and scale each to a sum of squares of 1. A constant one stays 0."""
    centred = columns - columns.mean(axis=0)
    length = np.sqrt((centred * centred).sum(axis=0))
    return centred / np.where(length > 0, length, 1.0)
