"""A balanced step-down that sees each column's draws once, and keeps few of them.

Of s columns, those whose observed score reaches a *floor* are *strong*, and keep all B of their
draws. The others are *weak*. As long as only strong columns are rejected, the weak ones are all in
play at every step. A k-max then asks neither which of them a draw belongs to, nor about a draw that
is below the floor or is not among its resample's k largest. So a few *stand-in* columns can take
their place, which hold each resample's largest weak draws in any order:

    (B, s)   ->   (B, strong + stand-ins)

The stand-ins get an observed score of -inf, and the ordinary step-down runs on that small matrix.
Its counts against the strong columns are exact while k is at most the number of stand-ins.

Scores are about standard normal. The floor is set so that a resample is expected to have `depth`
draws above it, and so about `depth` columns without an effect are strong. If the step-down ends at
a critical value below the floor, it might have rejected weak columns too. `Shortlist.solve` then
gives no answer, and the draws must be seen again with a greater depth.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from mtest._common.typing import Array
from mtest._resources.parallel import slices
from mtest.control._even_columns import Evening, evened, unevened
from mtest.control._evidence import Evidence, lowered
from mtest.control._matrix import Matrix
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._settled import SettledSolution
from mtest.control._solution import Question
from mtest.control._stepdown import StepDownSolution, starts_in_play

#: Up to so many columns for each unit of depth, too few would be weak to be worth the trouble.
_ALL_STRONG = 4
#: The stand-ins for each strong column. They serve any gamma up to this.
_STAND_INS = 0.25
#: Entries that are compared at once, so that they stay in the CPU's cache.
_PIECE = 2**16


class Sifted(NamedTuple):
    """What is kept of some columns."""

    #: For each column: its score, the number of its own draws that reach that, and its strength.
    scores: Array
    counts: Array
    strengths: Array
    #: (B, strong columns)
    strong_draws: Array
    #: The weak columns' draws from the floor up, and the resample that each is in.
    weak_draws: Array
    weak_rows: Array


@dataclass(frozen=True)
class Sieve:
    """Makes scores of a few columns at a time, and drops the draws that cannot matter."""

    n_columns: int
    depth: int
    #: The numerator's degrees of freedom, if the statistics are like an F and have no sign.
    df_between: int | None
    balance: bool
    #: Whether the observed arrangement is one of the draws.
    holds_observed: bool

    @property
    def floor(self) -> float:
        if self.n_columns <= _ALL_STRONG * self.depth:
            return -np.inf
        n_sides = 2 if self.df_between is None else 1
        return float(-ndtri(self.depth / self.n_columns / n_sides))

    def __call__(self, statistics: Array, draws: Array) -> Sifted:
        """Sift signed `statistics`, NaN where none is tested, and their (B, columns) `draws`."""
        evening = self._evening(statistics, draws)
        scores = self._scores(statistics, *evening)
        is_strong = scores >= self.floor
        strong_draws = np.empty((len(draws), np.count_nonzero(is_strong)))
        of_strong = [trait[is_strong] for trait in evening]
        # The scores of all draws would take as long as drawing them. So the levels that they are
        # compared with are turned back into statistics instead.
        own_limits = self._limits(lowered(scores, 1.0), evening)
        floors = np.where(scores < self.floor, self.floor, np.nan)  # nothing reaches NaN
        floor_limits = self._limits(floors, evening)
        counts, places = np.zeros(len(scores), dtype=int), []
        # Up to 255 rows can be counted in bytes, which is several times faster.
        for rows in slices(len(draws), min(_PIECE // len(scores), 255)):
            piece = draws[rows]
            strong_draws[rows] = self._scores(piece.compress(is_strong, axis=1), *of_strong)
            counts += _outside(piece, *own_limits).view(np.uint8).sum(axis=0, dtype=np.uint8)
            places.append(np.flatnonzero(_outside(piece, *floor_limits)) + rows.start * len(scores))
        weak_rows, columns = np.divmod(found := np.concatenate(places), len(scores))
        weak_draws = self._scores(draws.take(found), *(trait[columns] for trait in evening))
        row_type = np.min_scalar_type(len(draws))  # 16 bits sort in linear time
        strengths = scores.copy()
        if (far := (counts == 0) & ~np.isnan(scores)).any():
            strengths[far] = np.fmax(scores[far], self._strengths(statistics[far], draws[:, far]))
        weak_rows = weak_rows.astype(row_type)
        return Sifted(scores, counts, strengths, strong_draws, weak_draws, weak_rows)

    def _strengths(self, statistics: Array, draws: Array) -> Array:
        """Return scores for the user to read, which the draws alone have evened.

        To be exact, a test must count the observed value in its column's skewness. A value far
        beyond its draws makes that skewness by itself, so a z of 19 can score below a z of 11.
        """
        alone = replace(self, holds_observed=True)
        return self._scores(statistics, *alone._evening(statistics, draws))

    def _evening(self, statistics: Array, draws: Array) -> Evening:
        if not self.balance:
            return Evening(np.ones(len(statistics)), np.zeros(len(statistics)))
        observed = np.nan_to_num(statistics, posinf=np.inf, neginf=-np.inf)
        # A sum of squares is scaled to a mean of 1, without which its scores would not be normal.
        has_unit_scale = self.df_between is None
        return Evening.of(
            None if self.holds_observed else observed,
            Matrix(draws, n_jobs=1, piece=draws.size),
            self.df_between,
            studentized=has_unit_scale,
        )

    def _scores(self, values: Array, scales: Array, skewness: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            scores = evened(values, scales, skewness, self.df_between)
        return np.abs(scores, out=scores) if self.df_between is None else scores

    def _limits(self, levels: Array, evening: Evening) -> tuple[Array | float, Array]:
        """Return the statistics at or beyond which each column's score reaches its level."""
        high = unevened(levels, *evening, self.df_between)
        return (unevened(-levels, *evening, None) if self.df_between is None else -np.inf), high


def _outside(values: Array, low: Array | float, high: Array) -> Array:
    outside = values >= high
    outside |= values <= low
    return outside


@dataclass(frozen=True)
class Shortlist:
    """All that a step-down needs of the draws, unless it goes below the floor."""

    #: For each of the s columns: its score, its strength and its unadjusted p-value.
    scores: Array
    strengths: Array
    pvalues: Array
    floor: float
    #: The strong columns, in their order, and then the stand-ins.
    evidence: Evidence
    rule: CountingRule
    #: The largest k for which the stand-ins are enough.
    largest_k: float

    @classmethod
    def of(cls, parts: list[Sifted], sieve: Sieve, rule: CountingRule) -> Self:
        scores = np.concatenate([part.scores for part in parts])
        counts = np.concatenate([part.counts for part in parts])
        strong_scores = scores[scores >= sieve.floor]
        most = max(sieve.depth, int(_STAND_INS * (len(strong_scores) + 1)) + 1)
        stand_ins, hold_all = np.empty((rule.n_resamples, 0)), True
        if (scores < sieve.floor).any():
            stand_ins, hold_all = _stand_ins(parts, rule.n_resamples, most)
        matrix = Matrix(np.hstack([*(part.strong_draws for part in parts), stand_ins]), n_jobs=1)
        listed = np.append(strong_scores, np.full(stand_ins.shape[1], -np.inf))
        evidence = Evidence(listed, matrix, "greater", unit=1.0)
        pvalues = np.where(np.isnan(scores), np.nan, rule.pvalues(counts))
        strengths = np.concatenate([part.strengths for part in parts])
        largest_k = np.inf if hold_all else most
        return cls(scores, strengths, pvalues, sieve.floor, evidence, rule, largest_k)

    @property
    def n_bytes(self) -> int:
        return self.evidence.matrix.values.nbytes + 3 * self.scores.nbytes

    @property
    def has_weak(self) -> bool:
        return bool((self.scores < self.floor).any())

    def without_stand_ins(self) -> Evidence | None:
        """Return the evidence of the strong columns alone, if there are any."""
        scores = self.scores[self.scores >= self.floor]
        matrix = Matrix(self.evidence.matrix.values[:, : len(scores)], n_jobs=1)
        return Evidence(scores, matrix, "greater", unit=1.0) if len(scores) else None

    def solve(self, rate: ErrorRate, algorithm: str, n_max: int) -> StepDownSolution | None:
        """Run the step-down, or return None if it needs draws that were dropped."""
        size = self.evidence.size
        if self.has_weak and not rate.k <= min(size, self.largest_k):
            return None
        solution = StepDownSolution(Question(self.evidence, self.rule, rate), algorithm, n_max)
        if not self.has_weak:
            return solution
        k = int(rate.k_after(solution.n_rejected))
        narrow, _ = starts_in_play(algorithm, n_max, size, solution.n_rejected, k)
        n_above_floor = np.count_nonzero(self.evidence.tails.kth(narrow, k) >= self.floor)
        stops_above_floor = n_above_floor > solution.allowed
        return solution if stops_above_floor and k <= self.largest_k else None

    def rejected(self, solution: StepDownSolution) -> Array:
        """Return whether each of the s columns is rejected."""
        return self._by_column(np.arange(self.evidence.size) < solution.n_rejected, weak=0) == 1

    def settled(self, solution: StepDownSolution) -> SettledSolution:
        """Work out the rest. An adjusted p-value that needs draws that were dropped is 1."""
        ranks = np.arange(np.count_nonzero(self.scores >= self.floor))
        n_exact = np.count_nonzero(solution.rate.k_after(ranks) <= self.largest_k)
        adjusted = np.ones(self.evidence.size)
        adjusted[:n_exact] = solution.adjusted(int(n_exact))
        return SettledSolution(
            self.scores,
            solution.rate,
            pvalues=self.pvalues,
            adjusted=self._by_column(adjusted, weak=1.0),
            steps=[(step.k, step.critical_value, step.n_rejected) for step in solution.steps()],
            n_firm=solution.n_firm(),
        )

    def _by_column(self, by_rank: Array, weak: float) -> Array:
        values = np.where(np.isnan(self.scores), np.nan, weak)
        strong = np.flatnonzero(self.scores >= self.floor)
        values[strong] = self.evidence.by_column(by_rank)[: len(strong)]
        return values


def _stand_ins(parts: list[Sifted], n_resamples: int, most: int) -> tuple[Array, bool]:
    """Return each resample's `most` largest weak draws, and whether those are all there are.

    A resample that has fewer is filled up with 0, which is below the floor.
    """
    rows = np.concatenate([part.weak_rows for part in parts])
    draws = np.concatenate([part.weak_draws for part in parts])[np.argsort(rows, kind="stable")]
    lengths = np.bincount(rows, minlength=n_resamples)
    stand_ins = np.zeros((n_resamples, np.clip(lengths.max(), 1, most)))
    stops = lengths.cumsum().tolist()
    for row in np.flatnonzero(lengths).tolist():
        own = draws[stops[row] - lengths[row] : stops[row]]
        if len(own) > most:
            own.partition(-most)
        stand_ins[row, : len(own)] = own[-most:]
    return stand_ins, bool(lengths.max() <= most)
