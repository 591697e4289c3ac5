"""Linear permutation statistics: scores of a column times scores of y, summed within strata.

There are G units (clusters, or else rows) in H strata, s columns and B resamples. y has J vectors
of scores: one, or with three or more classes an indicator for each. For one column:

    t_g   the total of its scores over unit g's rows                     (G, s)
    m_g   the number of those rows that have a value                     (G, s), or (G, 1)
    mu_h  the mean score of a row in stratum h                           (H, s)
    a_g   t_g - m_g mu_h, the centred total                              (G, s)
    c_g   unit g's score of y, in each arrangement                       (J, B, G)
    N_h   the number of stratum h's units that have a value              (H, s), or (H, 1)

The statistic is z = S / sqrt(V). With sum_h for a sum over those N_h units, and cbar_h for their
mean of c, its parts are of shape (J, B, s):

    S = sum over g of c_g a_g
    V = sum over h of  sum_h (c_g - cbar_h)^2 * sum_h a_g^2 / (N_h - 1)

V is the exact variance of S over all ways to arrange c among the units that have values. If some
lack them, the c that meet a value differ between resamples, and so does V. In large strata,

    skewness of S = sum over h of  sum_h (c_g - cbar_h)^3 * sum_h a_g^3 / N_h,  over V^1.5.

**Several classes.** The statistic is the sum of the J values of z^2. In V, class j's count n_j then
stands for sum_h (c_g - cbar_h)^2 = n_j (1 - n_j / N_h). That allows for the sums' adding up to
zero, and on ranks gives Kruskal and Wallis' H. Several vectors that are not classes keep their V.

**One sample.** There is no y, and nothing is centred. c_g is a random sign, so V = sum a_g^2.

**Sparse scores** would be filled in by centring. So t is kept, and mu is taken off afterwards:

    S           = sum c_g t_g - sum over h of mu_h sum_h c_g m_g
    sum_h a_g^p = sum over i from 0 to p of  C(p, i) (-mu_h)^(p - i) sum_h m_g^(p - i) t_g^i.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb

import numpy as np
from scipy import sparse

from mtest._common.typing import Array, Matrix
from mtest._input.design import Design
from mtest._primitives.draws import OBSERVED, Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.risk_sets import RiskSets
from mtest._primitives.sparse import dense
from mtest._primitives.tiles import Tile
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Scores
from mtest._safeguards.unequal_follow_up import smoothed


@dataclass(frozen=True)
class Scored:
    """Some columns as scores, which are zero where a value is missing."""

    #: (rows, s)
    values: Matrix
    #: Where the values are; one column if all share them.
    seen: Array
    #: (J, rows): the scores of y. None for one sample, whose signs flip.
    y: Array | None
    #: The estimate is null + unit * S / size; with no size, null + unit * S / V.
    null: float = 0.0
    size: Array | None = None
    #: What brings the estimate to the data's units.
    unit: Array | float = 1.0
    #: Whether a column is left out if one of y's vectors is constant where the column has values.
    needs_all_of_y: bool = True


class ScoreTile(Tile):
    """The statistic z of each column; for several classes, the sum of their z^2."""

    #: a; or t, for as long as there are `_pending_means` to take off.
    _totals: Matrix

    def __init__(self, scored: Scored, design: Design, rule: NullRule) -> None:
        self._first_rows = design.first_rows
        self._of_classes = design.classes is not None
        self._guided = rule.own_shuffles
        #: (J, G): c as it was observed.
        self._y = None if scored.y is None else scored.y[:, design.first_rows].astype(float)
        strata = np.zeros(design.n_rows, dtype=int) if design.strata is None else design.strata
        #: The stratum of each unit.
        self._strata = strata[design.first_rows]
        n_units = len(self._strata)
        #: (H, G): a product with it sums over each stratum's units.
        self._members = sparse.csr_array((np.ones(n_units), (self._strata, np.arange(n_units))))
        #: m
        self._rows_in_unit = design.unit_totals(scored.seen.astype(float))
        #: 1 for a unit that has a value, and otherwise 0.
        self._seen = (self._rows_in_unit > 0).astype(float)
        #: N
        self._stratum_sizes = self._members @ self._seen

        self._totals = design.unit_totals(scored.values)
        #: mu, if the scores are sparse.
        self._pending_means: Array | None = None
        uncentred_squares = (self._totals * self._totals).sum(axis=0)
        if scored.y is not None:
            self._centre()
        #: (H, s): sum_h a^2
        self._squares = self._power_sums(2)

        observed_y = self._y_in(OBSERVED)
        sums = self._sums(observed_y)
        variances = self._variances(observed_y)
        #: V, if no arrangement changes which scores meet.
        self._fixed_variances = variances if self._y is None or self._seen.all() else None
        varies = self._squares.sum(axis=0) > 1e-12 * uncentred_squares
        enough = np.all if scored.needs_all_of_y else np.any
        self._tested = varies & enough(variances[:, 0] > 0, axis=0)
        self.observed = self._observe(scored, sums[:, 0], variances[:, 0], design, rule)

    def _centre(self) -> None:
        rows_in_stratum = self._members @ self._rows_in_unit
        means = dense(self._members @ self._totals) / rows_in_stratum.clip(1)
        if sparse.issparse(self._totals):
            self._totals = sparse.csr_array(self._totals)
            self._pending_means = means
        else:
            self._totals = self._totals - self._rows_in_unit * means[self._strata]

    def _power_sums(self, power: int) -> Array:
        """Return sum_h a^power, as (H, s), for a power of 2 or 3."""
        means = self._pending_means
        if means is None:
            square = self._totals * self._totals
            return dense(self._members @ (square if power == 2 else square * self._totals))
        # The binomial expansion. Its first term has t^0, which a sparse matrix cannot hold.
        total = (self._members @ self._rows_in_unit**power) * (-means) ** power
        for i in range(1, power + 1):
            weighted_members = self._members.multiply(self._rows_in_unit.T ** (power - i))
            products = weighted_members @ self._totals.power(i)
            total += comb(power, i) * dense(products) * (-means) ** (power - i)
        return total

    def _y_in(self, draws: Draws) -> Array:
        """Return c, as (J, B, G)."""
        if self._y is None:
            return draws.unit_weights(1, len(self._strata))[None]
        return self._y[:, None] if draws.order is None else self._y.take(draws.order, axis=1)

    def _centred_y(self) -> Iterator[Array]:
        """Yield the observed c - cbar_h, as (G, s) or (G, 1), for each of y's J vectors."""
        assert self._y is not None
        for y in self._y[:, :, None]:
            means = self._members @ (y * self._seen) / self._stratum_sizes.clip(1)
            yield y - means[self._strata]

    def _sums(self, y: Array) -> Array:
        """Return S, given c."""
        stacked = y.reshape(-1, y.shape[-1])  # (J B, G), for a single product
        sums = stacked @ self._totals
        if self._pending_means is not None:
            rows_by_stratum = self._members.multiply(self._rows_in_unit.T).T  # m, as (G, H)
            sums -= (stacked @ rows_by_stratum) @ self._pending_means
        return sums.reshape(*y.shape[:2], -1)

    def _variances(self, y: Array) -> Array:
        """Return V, given c."""
        if self._y is None:
            return self._squares.sum(axis=0)[None, None]
        variances = np.zeros(1)
        edges = self._members.indptr
        for stratum, size in enumerate(self._stratum_sizes):
            units = self._members.indices[edges[stratum] : edges[stratum + 1]]
            stratum_y = y.take(units, axis=2)
            seen = self._seen[units]
            y_totals = stratum_y @ seen
            # sum_h (c - cbar)^2; or for several classes their counts, which are the totals.
            y_spread = y_totals
            if len(y) == 1 or not self._of_classes:
                y_spread = stratum_y**2 @ seen - y_totals**2 / size.clip(1)
            variances = variances + y_spread * (self._squares[stratum] / (size - 1).clip(1))
        return variances

    def _skewness(self, variances: Array) -> Array:
        """Return the skewness of S over the arrangements, as (J, s)."""
        if self._y is None:
            return np.zeros(variances.shape)
        y_cubes = np.array([self._members @ (y**3 * self._seen) for y in self._centred_y()])
        third_moments = y_cubes * self._power_sums(3) / self._stratum_sizes.clip(1)  # (J, H, s)
        return third_moments.sum(axis=1) / variances**1.5

    def _true_moments(self, variances: Array, skewness: Array) -> tuple[Array, Array]:
        """Return the variance and skewness of the observed S, given those over the arrangements.

        They are the same, unless the units are not exchangeable: the subclasses are for that.
        """
        return variances, skewness

    def _observe(
        self, scored: Scored, sums: Array, variances: Array, design: Design, rule: NullRule
    ) -> ObservedStatistics:
        """Describe the observed data, whose S and V are of shape (J, s)."""
        if not scored.needs_all_of_y:
            variances = np.where(variances > 0, variances, np.inf)  # which gives a z of 0
        drawn_skewness = self._skewness(variances)
        variances, skewness = self._true_moments(variances, drawn_skewness)
        self._tested &= (variances > 0).all(axis=0)
        z = np.where(self._tested, sums / np.sqrt(variances), np.nan)

        statistics, pivots = _tests_of(z)
        effect_per_sum = scored.unit / (variances if scored.size is None else scored.size)
        effects = sums * effect_per_sum
        plain = ObservedStatistics(
            statistics,
            estimates=scored.null + effects[0] if len(z) == 1 else None,
            pivots=pivots,
            df=np.full(len(pivots), np.inf),
            effects=effects,
            errors=np.linalg.norm(np.sqrt(variances) * effect_per_sum, axis=0),
            support=np.broadcast_to(self._smallest_class(design), pivots.shape),
            n_rows=np.broadcast_to(scored.seen.sum(axis=0), pivots.shape),
        )
        return guarded(Scores(plain, rule, z, skewness, drawn_skewness, _tests_of)).observed

    def _smallest_class(self, design: Design) -> Array:
        """Count the units with values in the smallest class that has any."""
        in_class = design.unit_totals(design.indicators.T.astype(float)).T.clip(0, 1)
        counts = in_class @ self._seen
        return np.where(counts > 0, counts, np.inf).min(axis=0)

    def fill(self, draws: Draws, out: Array) -> None:
        y = self._y_in(draws)
        variances = self._variances(y) if self._fixed_variances is None else self._fixed_variances
        sums = self._sums(y)
        # An arrangement in which y does not vary among the units with values gets a z of 0.
        rounding = 1e-12 * self._squares.sum(axis=0) / len(self._strata)
        to_z = np.where((variances > rounding) & self._tested, variances**-0.5, 0.0)
        if len(sums) == 1:
            np.multiply(sums[0], to_z[0], out=out)  # which spares a pass over the batch
        else:
            sums *= to_z
            out[:] = _combined(sums)

    def guide(self, multipliers: Array, out: Array) -> None:
        """Write z with each unit's term (c - cbar) a multiplied by a number that all share."""
        if not self._guided or self._y is None:
            return
        by_unit = multipliers[:, self._first_rows]
        guides = []
        for y in self._centred_y():
            terms = y * self._totals
            guides.append(np.nan_to_num(by_unit @ terms / np.linalg.norm(terms, axis=0)))
        out[:] = _combined(np.array(guides))


class UnequalFollowUpTile(ScoreTile):
    """The score over its own standard error. The draws permute the scores, or smoother ones."""

    def __init__(self, scored: Scored, design: Design, rule: NullRule, risks: RiskSets) -> None:
        self._cox_variance, self._cox_skewness = risks.moments(scored.values)
        self._cox_score: Array | None = None
        if rule.smoothing:
            assert scored.y is not None
            self._cox_score = scored.y @ scored.values
            scored = replace(scored, y=smoothed(scored.y[0], design.strata, rule.smoothing)[None])
        super().__init__(scored, design, rule)

    def _observe(
        self, scored: Scored, sums: Array, variances: Array, design: Design, rule: NullRule
    ) -> ObservedStatistics:
        sums = sums if self._cox_score is None else self._cox_score
        return super()._observe(scored, sums, variances, design, rule)

    def _true_moments(self, variances: Array, skewness: Array) -> tuple[Array, Array]:
        return self._cox_variance[None], self._cox_skewness[None]


def _tests_of(z: Array) -> tuple[Array, Array]:
    """Return the statistics and the pivots. A chi-square over its degrees of freedom is an F."""
    statistics = _combined(z)
    return statistics, statistics / max(1, len(z) - 1)


def _combined(z: Array) -> Array:
    """Reduce the first axis, of length J: to the one z, or to the sum of their squares."""
    return z[0] if len(z) == 1 else (z**2).sum(axis=0)
