"""Linear permutation statistics: scores of a column times scores of y, summed within strata."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import sparse

from mtest._common.typing import Array, Matrix
from mtest._estimation.draws import OBSERVED, Draws, Guard, NullRule
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.sparse import dense
from mtest._estimation.thin.no_effect import SKEWED, poisson_tail
from mtest._estimation.tiles import Tile
from mtest._input.design import Design


@dataclass(frozen=True)
class Scored:
    """Some columns as scores, which are zero where a value is missing."""

    values: Matrix
    #: Where the values are; one column if all share them.
    seen: Array
    #: The scores of y: one row, or each class's indicator. None for one sample, whose signs flip.
    y: Array | None
    #: The estimate is `null` plus the sum over `size`; with no size, over the sum's variance.
    null: float = 0.0
    size: Array | None = None
    #: What turns that into the data's units.
    unit: Array | float = 1.0


class ScoreTile(Tile):
    """The sum over its spread among all arrangements; for several classes, the squares of those.

    Its arrays run over (row of y's scores, resample, stratum or unit, column).
    """

    _totals: Matrix

    def __init__(self, scored: Scored, design: Design, rule: NullRule) -> None:
        self._y = None if scored.y is None else scored.y[:, design.first_rows] * 1.0
        strata = np.zeros(design.n_rows, dtype=int) if design.strata is None else design.strata
        self._strata = strata = strata[design.first_rows]
        self._members = sparse.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))
        self._totals = design.unit_totals(scored.values)
        self._rows = design.unit_totals(scored.seen * 1.0)
        self._seen = (self._rows > 0) * 1.0
        self._sizes = self._members @ self._seen
        #: The mean score of a row in each stratum, where it is still to be taken off.
        self._means: Array | None = None
        uncentred = (self._totals * self._totals).sum(axis=0)
        if scored.y is not None:
            self._centre()
        self._squares, self._fixed = self._powers(2), None
        sums, variances = self._sums(OBSERVED), self._variances(OBSERVED)
        if self._y is None or self._seen.all():
            self._fixed = variances  # no arrangement changes which scores meet
        varies = self._squares.sum(axis=0) > 1e-12 * uncentred
        self._tested = varies & (variances[:, 0] > 0).all(axis=0)
        self._first_rows, self._guided = design.first_rows, rule.own_shuffles
        self.observed = self._observe(scored, sums[:, 0], variances[:, 0], design, rule.guard)

    def _centre(self) -> None:
        means = dense(self._members @ self._totals) / (self._members @ self._rows).clip(1)
        if sparse.issparse(self._totals):
            self._totals, self._means = sparse.csr_array(self._totals), means
        else:
            self._totals = self._totals - self._rows * means[self._strata]

    def _powers(self, power: int) -> Array:
        """Sum a power of the centred totals in each stratum."""
        if self._means is None:
            square = self._totals * self._totals
            return dense(self._members @ (square if power == 2 else square * self._totals))
        total = (self._members @ self._rows**power) * (-self._means) ** power
        for own in range(1, power + 1):
            part = self._members.multiply(self._rows.T ** (power - own)) @ self._totals.power(own)
            total += comb(power, own) * dense(part) * (-self._means) ** (power - own)
        return total

    def _moved(self, draws: Draws) -> Array:
        if self._y is None:
            return draws.unit_weights(1, len(self._strata))[None]
        return self._y[:, None] if draws.order is None else self._y.take(draws.order, axis=1)

    def _sums(self, draws: Draws, moved: Array | None = None) -> Array:
        moved = self._moved(draws) if moved is None else moved
        left = moved.reshape(-1, moved.shape[-1])
        sums = left @ self._totals
        if self._means is not None:
            sums -= (left @ self._members.multiply(self._rows.T).T) @ self._means
        return sums.reshape(*moved.shape[:2], -1)

    def _variances(self, draws: Draws, moved: Array | None = None) -> Array:
        if self._y is None:
            return self._squares.sum(axis=0)[None, None]
        moved, total = self._moved(draws) if moved is None else moved, np.zeros(1)
        for stratum, size in enumerate(self._sizes):
            units = self._members.indices[slice(*self._members.indptr[stratum : stratum + 2])]
            own, seen = moved.take(units, axis=2), self._seen[units]
            spread = own @ seen
            if len(moved) == 1:
                spread = own**2 @ seen - spread**2 / size.clip(1)
            total = total + spread * (self._squares[stratum] / (size - 1).clip(1))
        return total

    def _skewness(self, variances: Array) -> Array:
        if self._y is None:
            return np.zeros(variances.shape)
        sizes, cubes = self._sizes.clip(1), []
        for own in self._y[:, :, None]:
            means = self._members @ (own * self._seen) / sizes
            cubes.append(self._members @ ((own - means[self._strata]) ** 3 * self._seen))
        return (np.array(cubes) * self._powers(3) / sizes).sum(axis=1) / variances**1.5

    def _true_moments(self, variances: Array, skewness: Array) -> tuple[Array, Array]:
        """Return those of the observed sums, given those over all arrangements."""
        return variances, skewness

    def _observe(
        self, scored: Scored, sums: Array, variances: Array, design: Design, guard: Guard
    ) -> ObservedStatistics:
        drawn_skewness = self._skewness(variances)
        variances, skewness = self._true_moments(variances, drawn_skewness)
        self._tested &= (variances > 0).all(axis=0)
        z = np.where(self._tested, sums / np.sqrt(variances), np.nan)
        skewed = (abs(skewness) > SKEWED) & self._tested
        guarded = z / np.sqrt(poisson_tail(np.where(skewed, skewness * z, 0.0)))
        # The statistic answers only for the part of a heavy tail that its draws lack.
        lacking = (skewness * z).clip(0) - (drawn_skewness * z).clip(0)
        z = z / np.sqrt(poisson_tail(lacking))
        statistics, pivots, thin = _combined(z), _combined(guarded), skewed.any(axis=0)
        slope = scored.unit / (variances if scored.size is None else scored.size)
        counts = design.unit_totals(design.indicators.T * 1.0).T.clip(0, 1) @ self._seen
        return ObservedStatistics(
            pivots if guard is Guard.SKEWED else statistics,
            estimates=scored.null + (sums * slope)[0] if len(z) == 1 else None,
            pivots=pivots / max(1, len(z) - 1),
            df=np.full(len(thin), np.inf),
            effects=sums * slope,
            errors=np.linalg.norm(np.sqrt(variances) * slope, axis=0),
            support=np.broadcast_to(np.where(counts > 0, counts, np.inf).min(axis=0), thin.shape),
            thin=thin & (guard is Guard.SKEWED),
            thin_pivots=thin,
            n_rows=np.broadcast_to(scored.seen.sum(axis=0), thin.shape),
        )

    def fill(self, draws: Draws, out: Array) -> None:
        moved = self._moved(draws)
        variances = self._variances(draws, moved) if self._fixed is None else self._fixed
        sums = self._sums(draws, moved)
        floor = 1e-12 * self._squares.sum(axis=0) / len(self._strata)
        sums *= np.where((variances > floor) & self._tested, variances**-0.5, 0.0)
        out[:] = _combined(sums)

    def guide(self, multipliers: Array, out: Array) -> None:
        if not self._guided or self._y is None:
            return
        by_unit, guides = multipliers[:, self._first_rows], []
        for own in self._y[:, :, None]:
            means = self._members @ (own * self._seen) / self._sizes.clip(1)
            scores = (own - means[self._strata]) * self._totals
            guides.append(np.nan_to_num(by_unit @ scores / np.linalg.norm(scores, axis=0)))
        out[:] = _combined(np.array(guides))


def _combined(z: Array) -> Array:
    return z[0] if len(z) == 1 else (z**2).sum(axis=0)
