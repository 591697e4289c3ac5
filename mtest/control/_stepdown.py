"""Single-step and step-down control: section 2.1, Algorithms 2.1, 2.2 and 4.1, Remark 3.3.

The algorithms differ only in how many of the latest rejections may supply the k - 1 that stay in
play. With gamma > 0, k rises with the rejections. docs/algorithms.md shows why that is the same as
Algorithm 4.1.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from math import comb

import numpy as np

from mtest._common.typing import Array
from mtest.control._rates import upper_quantile
from mtest.control._solution import Question, ResamplingSolution, Step
from mtest.control._subsets import SubsetSearch, WorkLimitError
from mtest.control._sweep import count_exceeding

ALGORITHMS = ("operative", "generic", "streamlined")
SINGLE_STEP = "single-step"
#: After this many steps too deep for a tail, one sweep over all ranks is the cheaper way on.
_SCANS_PER_SWEEP = 4


@lru_cache(maxsize=1024)
def operative_window(k: int, n_max: int, size: int) -> int:
    """Return M of Remark 3.3, up to `size`: the largest with C(M, k - 1) <= n_max."""
    if k <= 2:
        return min((k - 1) * n_max, size)
    window = k - 1
    while window < size and comb(window + 1, k - 1) <= n_max:
        window += 1
    return window


def starts_in_play(algorithm: str, n_max: int, size: int, rank: int, k: int) -> tuple[int, int]:
    """Return where the streamlined set starts, and where the choice of subsets does."""
    if algorithm == SINGLE_STEP:
        return 0, 0
    window = k - 1
    if algorithm == "operative":
        window = operative_window(k, n_max, size)
    elif algorithm == "generic" and k > 1:
        window = rank
    return max(0, rank - k + 1), max(0, rank - window)


class StepDownSolution(ResamplingSolution):
    """The rejections of one of `ALGORITHMS`, or of `SINGLE_STEP`, unless they are `known`."""

    def __init__(
        self, question: Question, algorithm: str, n_max: int = 1, known: int | None = None
    ) -> None:
        super().__init__(question)
        self.algorithm, self.n_max = algorithm, n_max
        self._swept: Array = np.empty((2, 0), dtype=int)
        # Kept up to date, since the search for each next step starts from it.
        for reached in self._progress(self.allowed, SubsetSearch()) if known is None else [known]:
            self.n_rejected = reached
        self.options = {"algorithm": algorithm, "n_max": n_max, "known": self.n_rejected}

    def _starts(self, rank: int, k: int) -> tuple[int, int]:
        return starts_in_play(self.algorithm, self.n_max, self.evidence.size, rank, k)

    def _progress(self, allowed: int, search: SubsetSearch) -> Iterator[int]:
        """Yield the growing number of rejections."""
        evidence, rank = self.evidence, 0
        patience = evidence.tails.n_full_scans + _SCANS_PER_SWEEP
        yield rank
        while rank < evidence.size:
            k = int(self.rate.k_after(rank))
            # No subset can beat all the candidates together, which settles most hypotheses.
            if evidence.tails.n_full_scans < patience:
                widest = evidence.tails.kth(self._starts(rank, k)[1], k)
                cleared = evidence.n_above(upper_quantile(widest, allowed))
            else:
                upper = self._bounds(self._horizon(evidence.size))[1]
                cleared = rank + int(np.append(upper[rank:] > allowed, True).argmax())
            if cleared > rank:
                rank = cleared
            elif self._count_against(rank, allowed, search, best=False) <= allowed:
                rank = int(evidence.tie_end[rank])
            else:
                return
            yield rank

    def _count_against(self, rank: int, floor: int, search: SubsetSearch, *, best: bool) -> int:
        """Count the resamples against `rank` under its worst subset, or return `floor` if more.

        Unless `best`, any count above `floor` will do.
        """
        tails, k = self.evidence.tails, int(self.rate.k_after(rank))
        threshold = self.evidence.thresholds[rank]
        narrow, wide = self._starts(rank, k)
        floor_or_more = max(floor, int((tails.kth(narrow, k) >= threshold).sum()))
        if narrow == wide or (floor_or_more > floor and not best):
            return floor_or_more
        certain = tails.kth(rank, k) >= threshold
        rows = np.flatnonzero((tails.kth(wide, k) >= threshold) & ~certain)
        n_certain = int(certain.sum())
        if n_certain + len(rows) <= floor_or_more:
            return floor_or_more
        needs = k - (tails.leaders(rank, k, rows) >= threshold).sum(axis=1)
        hits = self.evidence.take(rows, slice(wide, rank)) >= threshold
        found = search.lift(hits, needs, k - 1, beyond=floor_or_more - n_certain, best=best)
        return floor_or_more if found is None else n_certain + found[0]

    def _critical_value(self, rank: int, search: SubsetSearch) -> float:
        """Return the exact critical value of the step that follows `rank` rejections."""
        tails, k = self.evidence.tails, int(self.rate.k_after(rank))
        narrow, wide = self._starts(rank, k)
        value = upper_quantile(tails.kth(narrow, k), self.allowed)
        rows = np.flatnonzero(tails.kth(wide, k) > value)
        if self.allowed < 0 or len(rows) <= self.allowed:
            return value
        remaining = tails.leaders(rank, k, rows).astype(float)
        rejected = self.evidence.take(rows, slice(wide, rank)).astype(float)
        # Each subset that beats the value so far raises it, until none does.
        lift = partial(search.lift, size=k - 1, beyond=self.allowed, best=False)
        while found := lift(rejected > value, k - (remaining > value).sum(axis=1)):
            in_play = np.hstack([remaining, rejected[:, found[1]]])
            value = upper_quantile(np.partition(in_play, -k, axis=1)[:, -k], self.allowed)
        return value

    def steps(self) -> list[Step]:
        search, steps, rank = SubsetSearch(), [], 0
        while True:
            k = int(self.rate.k_after(rank))
            value = self._critical_value(rank, search)
            previous, rank = rank, self.evidence.n_above(value)
            steps.append(Step(k, value, rank))
            nothing_leaves = self.algorithm == SINGLE_STEP or rank < k
            unchanged = rank == previous or (nothing_leaves and self.rate.k_after(rank) == k)
            if unchanged or rank == self.evidence.size:
                return steps

    def critical_value(self) -> float:
        if self.n_rejected == self.evidence.size:
            return super().critical_value()
        return self._critical_value(self.n_rejected, SubsetSearch())

    def n_firm(self) -> int:
        allowed = self.rule.allowed(self.rule.firm_alpha(self.rate.alpha))
        if allowed == self.allowed:
            return self.n_rejected
        firm = 0
        with suppress(WorkLimitError):  # what could not be shown to be firm is borderline
            for reached in self._progress(allowed, SubsetSearch(for_display=True)):
                firm = reached
        return firm

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        counts = np.full(stop, float(self.evidence.n_resamples))
        if horizon := self._horizon(stop):
            counts[:horizon] = self._running_counts(horizon, for_display)
        return self.rule.pvalues(counts)

    def _horizon(self, stop: int) -> int:
        """Return a rank with every resample against it, past which all p-values are 1."""
        evidence, rank = self.evidence, max(self.n_rejected, self._swept.shape[1])
        while rank < stop:
            k = int(self.rate.k_after(rank))
            cleared = evidence.n_above(evidence.tails.kth(self._starts(rank, k)[0], k).min())
            if cleared <= rank:
                return rank
            rank = cleared * 5 // 4  # any such rank will do, and overshooting finds one sooner
        return stop

    def _bounds(self, horizon: int) -> Array:
        """Return the least and the most resamples that can be against each of the first ranks."""
        if horizon <= self._swept.shape[1]:
            return self._swept[:, :horizon]
        ranks = np.arange(horizon)
        ks = self.rate.k_after(ranks)
        # The starts are `rank` less a lag that only k decides, so read the lags off the last rank.
        distinct, which = np.unique(ks, return_inverse=True)
        last = self.evidence.size
        lags = last - np.array([self._starts(last, int(k)) for k in distinct])[which]
        narrow, wide = np.maximum(0, ranks - lags.T)
        wide = np.minimum.accumulate(wide[::-1])[::-1]
        starts = [narrow] if (narrow == wide).all() else [narrow, wide]
        self._swept = count_exceeding(self.evidence, ks, starts)[[0, -1]]
        return self._swept

    def _running_counts(self, horizon: int, for_display: bool) -> Array:
        """Return the running maximum of the counts against the first `horizon` ranks."""
        lower, upper = self._bounds(horizon).copy()
        counts = np.maximum.accumulate(lower)
        search, level = SubsetSearch(for_display=for_display), 0
        for rank in np.flatnonzero(upper > counts):
            level = max(level, int(counts[rank]))
            try:
                if upper[rank] > level:
                    level = counts[rank] = self._count_against(int(rank), level, search, best=True)
            except WorkLimitError:
                if not for_display:
                    raise
                upper[:rank] = counts[:rank]
                counts = np.maximum.accumulate(counts)
                return np.where(counts >= np.maximum.accumulate(upper), counts, np.nan)
        return np.maximum.accumulate(counts)
