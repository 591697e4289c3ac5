"""The empirical Bayes procedure of van der Laan, Birkner and Hubbard (2005).

T[r] is the observed score at rank r, of s, and T*[b, r] its draw in resample b.

1. Hypothesis r is taken to be a true null with the probability q[r] = min(1, f0(t) / f(t)), at its
   signed statistic t. f0 is the density of the pooled draws, and f that of the observed statistics.
2. Each resample b guesses a set of true nulls, by tossing a coin with the chance q[r] for each r.
3. With the cutoff at T[r], that resample has

       V[b, r] = #{guessed nulls j : T*[b, j] >= T[r]}      false rejections, and
       S[b, r] = #{other j : T[j] >= T[r]}                  true ones.

   It is in error if V >= k and V / (V + S) > gamma.
4. counts[r] is the number of resamples in error. The cutoff is the lowest whose count gives a
   p-value of at most alpha, so rank r's adjusted p-value is that of min(counts[r:]).

V and S have shape (B, s), but are formed only for a few resamples at a time.
"""

import numpy as np

from mtest._common.stream import uniforms
from mtest._common.typing import Array
from mtest.control._evidence import Evidence
from mtest.control._matrix import Matrix
from mtest.control._solution import Question, ResamplingSolution, Step
from mtest.control._sweep import RankFinder, count_covering

#: The null density pools this many columns' resamples, spread evenly over the ranking.
_POOLED_COLUMNS = 100
_BINS_PER_BANDWIDTH = 8
#: The kernel is cut off this many bandwidths from its centre.
_KERNEL_REACH = 5


def null_probabilities(statistics: Array, evidence: Evidence, signed: Matrix) -> Array:
    """Return, by rank, min(1, null density / observed density) at each signed statistic."""
    observed = statistics[evidence.order]
    spread_out = np.linspace(0, evidence.size - 1, min(evidence.size, _POOLED_COLUMNS))
    null = signed.take(slice(None), evidence.order[spread_out.astype(int)]).ravel()
    null = null[np.isfinite(null)].astype(float)
    finite = np.isfinite(observed)
    # No null gives an infinite statistic, but one on the wrong side is no evidence either.
    probabilities = (evidence.scores < 0).astype(float)
    if finite.any():
        points = observed[finite]
        null_spread = null.std()
        fallback = evidence.unit if null_spread == 0 else null_spread
        ratio = _density(null, points, fallback) / _density(points, points, fallback)
        probabilities[finite] = np.minimum(1, ratio)
    return probabilities


def _bandwidth(sample: Array, fallback: float) -> float:
    """Return the normal reference bandwidth, 1.06 min(sd, IQR / 1.34) n^(-1/5), unless it is 0."""
    lower, upper = np.percentile(sample, [25, 75])
    spread = min(sample.std(), (upper - lower) / 1.34)
    if spread > 1e-6 * fallback:
        return 1.06 * spread * len(sample) ** -0.2
    return fallback


def _density(sample: Array, points: Array, fallback_bandwidth: float) -> Array:
    """Estimate a density at some points x, as sum(phi((x - sample) / h)) / (n h).

    phi is the normal density and h the bandwidth. The sample and the points are both rounded to
    narrow bins, so the sum runs over the few bins near x and not over all n values.
    """
    bandwidth = _bandwidth(sample, fallback_bandwidth)
    # Only occupied bins are kept, so far outliers cost nothing.
    bin_width = bandwidth / _BINS_PER_BANDWIDTH
    occupied, counts = np.unique(np.rint(sample / bin_width), return_counts=True)
    wanted_bins, bin_of_point = np.unique(np.rint(points / bin_width), return_inverse=True)
    reach = _KERNEL_REACH * _BINS_PER_BANDWIDTH
    offsets = np.arange(-reach, reach + 1)
    neighbours = wanted_bins[:, None] + offsets  # (wanted bins, offsets)
    places = np.minimum(np.searchsorted(occupied, neighbours), len(occupied) - 1)
    neighbour_counts = np.where(occupied[places] == neighbours, counts[places], 0)
    kernel = np.exp(-0.5 * (offsets / _BINS_PER_BANDWIDTH) ** 2) / np.sqrt(2 * np.pi)
    heights = neighbour_counts @ kernel
    return heights[bin_of_point] / (len(sample) * bandwidth)


class EmpiricalBayesSolution(ResamplingSolution):
    """The lowest cutoff at which the guessed error occurs in at most alpha of the resamples."""

    def __init__(self, question: Question, counts: Array) -> None:
        super().__init__(question)
        self.options = {"counts": counts}
        self._adjusted = self.rule.pvalues(np.minimum.accumulate(counts[::-1])[::-1])
        self.n_rejected = int((self._adjusted <= self.rate.alpha).sum())

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        return self._adjusted[:stop]

    def steps(self) -> list[Step]:
        return [self._cutoff_step()]

    def n_firm(self) -> int:
        return int((self._adjusted <= self.rule.firm_alpha(self.rate.alpha)).sum())


def count_guessed_errors(question: Question, probabilities: Array, seed: int) -> Array:
    """Count the resamples in error when the cutoff stands at each rank's statistic."""
    evidence = question.evidence
    size = evidence.size
    k = question.rate.k
    gamma = question.rate.exact_gamma
    first_reached = RankFinder(evidence.thresholds)
    # V / (V + S) > gamma means V > S gamma / (1 - gamma). This is the least V in error, for each S.
    odds = gamma / (1 - gamma)
    too_many = np.maximum(k, odds.numerator * np.arange(size + 1) // odds.denominator + 1)

    def count_piece(rows: slice) -> Array:
        shape = (rows.stop - rows.start, size)
        is_null = uniforms(seed, rows, size) < probabilities
        n_true = (~is_null).cumsum(axis=1).take(evidence.tie_end - 1, axis=1)
        # A null's draw is a false rejection at every cutoff from the first that it reaches.
        null_positions = np.flatnonzero(is_null)
        first = first_reached(evidence.take(rows, slice(None)).take(null_positions))
        n_false = count_covering(null_positions // size, first, shape=shape)
        return (n_false >= too_many.take(n_true)).sum(axis=0)

    return evidence.matrix.sum_rows(count_piece)
