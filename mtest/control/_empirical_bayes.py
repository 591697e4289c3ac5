"""The empirical Bayes procedure of van der Laan, Birkner and Hubbard (2005)."""

import numpy as np

from mtest._common.stream import uniforms
from mtest._common.typing import Array
from mtest.control._evidence import Evidence
from mtest.control._matrix import Matrix
from mtest.control._solution import Question, ResamplingSolution, Step
from mtest.control._sweep import RankFinder, count_begun

#: The null density pools this many columns' resamples, spread evenly over the ranking.
_POOLED_COLUMNS = 100
_BINS_PER_BANDWIDTH = 8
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
        at = observed[finite]
        fallback = null.std() or evidence.unit
        ratio = _density(null, at, fallback) / _density(at, at, fallback)
        probabilities[finite] = np.minimum(1, ratio)
    return probabilities


def _density(sample: Array, at: Array, fallback_bandwidth: float) -> Array:
    """Estimate a density with a Gaussian kernel and the normal reference bandwidth."""
    lower, upper = np.percentile(sample, [25, 75])
    spread = min(sample.std(), (upper - lower) / 1.34)
    usable = spread > 1e-6 * fallback_bandwidth
    bandwidth = 1.06 * spread * len(sample) ** -0.2 if usable else fallback_bandwidth
    # Only occupied bins are kept, so far outliers cost nothing.
    width = bandwidth / _BINS_PER_BANDWIDTH
    bins, counts = np.unique(np.rint(sample / width), return_counts=True)
    wanted, which = np.unique(np.rint(at / width), return_inverse=True)
    reach = _KERNEL_REACH * _BINS_PER_BANDWIDTH
    offsets = np.arange(-reach, reach + 1)
    neighbours = wanted[:, None] + offsets
    found = np.minimum(np.searchsorted(bins, neighbours), len(bins) - 1)
    kernel = np.exp(-0.5 * (offsets / _BINS_PER_BANDWIDTH) ** 2) / np.sqrt(2 * np.pi)
    heights = (counts[found] * (bins[found] == neighbours)) @ kernel
    return heights[which] / (len(sample) * bandwidth)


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
    evidence, rate = question.evidence, question.rate
    size, gamma = evidence.size, rate.exact_gamma
    locate = RankFinder(evidence.thresholds)
    # V / (V + S) > gamma, solved for the false rejections V at each number S of true ones.
    odds = gamma / (1 - gamma)
    too_many = np.maximum(rate.k, odds.numerator * np.arange(size + 1) // odds.denominator + 1)

    def run(rows: slice) -> Array:
        shape = (rows.stop - rows.start, size)
        is_null = uniforms(seed, rows, size) < probabilities
        true = (~is_null).cumsum(axis=1).take(evidence.tie_end - 1, axis=1)
        nulls = np.flatnonzero(is_null)
        first = locate(evidence.take(rows, slice(None)).take(nulls))
        false = count_begun(nulls // size, first, shape=shape)
        return (false >= too_many.take(true)).sum(axis=0)

    return evidence.matrix.sum_rows(run)
