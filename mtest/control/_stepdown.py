"""Single-step and step-down control: section 2.1, Algorithms 2.1, 2.2 and 4.1, Remark 3.3.

T[r] is the observed score at rank r, from 0 for the strongest to s - 1, and T*[b, r] its draw in
resample b. After r rejections, the hypotheses in play are the ranks from r on, and a subset I of
k - 1 rejected ones, since that many may have been rejected wrongly. The count against rank r is

    c(r) = max over I of #{b : k-max(T*[b, j] for j >= r or j in I) >= T[r]}.

Rank r is rejected if c(0), ..., c(r) are all at most `allowed`. Its adjusted p-value is that of the
largest of those counts. To say that c(r) <= allowed is to say that T[r] exceeds the paper's
critical value: the largest, over I, of the upper quantiles of the k-max.

The algorithms differ only in the *window*: how many of the latest rejections may supply I.

    streamlined   k - 1, so that there is one subset        Algorithm 2.2
    operative     the largest M with C(M, k - 1) <= n_max   Remark 3.3
    generic       all r                                     Algorithm 2.1
    single-step   nothing ever leaves play                  section 2.1

With gamma > 0, k rises with r. docs/algorithms.md shows why that is the same as Algorithm 4.1.

**The shortcut.** A k-max can only grow when more is in play. So c(r) lies between two counts that
need no subsets, each over all the ranks from some start on:

    lower: from narrow = r - (k - 1), which takes the latest k - 1 rejections as I;
    upper: from wide = r - window, which keeps every candidate for I in play at once.

Subsets are searched, by `_subsets`, only where those two leave the answer open. The k-maxima come
from `_tail`, one start at a time, or the counts from `_sweep`, for all ranks at once.

**Between error rates.** c(r) does not depend on alpha, so one sweep serves every alpha. And once
gamma has raised k, c(r) no longer depends on the k that was asked for. So a step-down that reaches
a rank which an earlier one has passed, at the same gamma and alpha, ends where that one did.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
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
    if k == 1:  # the subset is empty, so it needs no candidates
        return 0
    if k == 2:  # C(M, 1) = M
        return min(n_max, size)
    window = k - 1
    while window < size and comb(window + 1, k - 1) <= n_max:
        window += 1
    return window


def starts_in_play(algorithm: str, n_max: int, size: int, rank: int, k: int) -> tuple[int, int]:
    """Return the narrow start and the wide one, after `rank` rejections among `size` hypotheses."""
    if algorithm == SINGLE_STEP:
        return 0, 0
    window = k - 1
    if algorithm == "operative":
        window = operative_window(k, n_max, size)
    elif algorithm == "generic" and k > 1:
        window = rank
    return max(0, rank - k + 1), max(0, rank - window)


class StepDownSolution(ResamplingSolution):
    """The rejections of one of `ALGORITHMS`, or of `SINGLE_STEP`.

    A stored solution passes its number of rejections as `known`, and is not worked out again.
    """

    def __init__(
        self, question: Question, algorithm: str, n_max: int = 1, known: int | None = None
    ) -> None:
        super().__init__(question)
        self.algorithm = algorithm
        self.n_max = n_max
        self._sweep_key = algorithm, n_max, self.rate.k, self.rate.gamma
        #: (2, ranks swept so far): the lower and the upper bound on c(r).
        self._swept = self.evidence.latest_sweep.get(self._sweep_key, np.empty((2, 0), dtype=int))
        if known is None:
            # Kept up to date at each step, since `_horizon` starts from it.
            for n_rejected in self._progress(self.allowed, SubsetSearch()):
                self.n_rejected = n_rejected
        else:
            self.n_rejected = known
        self.options = {"algorithm": algorithm, "n_max": n_max, "known": self.n_rejected}

    def _starts(self, rank: int, k: int) -> tuple[int, int]:
        return starts_in_play(self.algorithm, self.n_max, self.evidence.size, rank, k)

    def _progress(self, allowed: int, search: SubsetSearch) -> Iterator[int]:
        """Yield the growing number of rejections, by way of an earlier run if this one joins it."""
        runs, k = self.evidence.earlier_runs, self.rate.k
        key = self.algorithm, self.n_max, self.rate.gamma, allowed
        earlier_k, earlier_end = runs.get(key, (k, -1))
        for rank in self._step_down(allowed, search):
            if rank <= earlier_end and self.rate.k_after(rank) > max(k, earlier_k):
                yield earlier_end
                return
            yield rank
        if k <= earlier_k:  # the smallest k is the soonest to be raised, and so serves most
            runs[key] = k, rank

    def _step_down(self, allowed: int, search: SubsetSearch) -> Iterator[int]:
        evidence = self.evidence
        scan_limit = evidence.tails.n_full_scans + _SCANS_PER_SWEEP
        rank = 0
        yield rank
        while rank < evidence.size:
            # The upper bound alone settles most hypotheses, and many at a time.
            if evidence.tails.n_full_scans < scan_limit and self._swept.shape[1] <= rank:
                n_cleared = self._cleared_by_tails(rank, allowed)
            else:
                n_cleared = self._cleared_by_sweep(rank, allowed)
            if n_cleared > rank:
                rank = n_cleared
            elif self._count_against(rank, allowed, search, best=False) <= allowed:
                rank = int(evidence.tie_end[rank])
            else:
                return
            yield rank

    def _cleared_by_tails(self, rank: int, allowed: int) -> int:
        """Count the scores above the critical value that has all the candidates in play."""
        k = int(self.rate.k_after(rank))
        _, wide = self._starts(rank, k)
        return self.evidence.n_above(upper_quantile(self.evidence.tails.kth(wide, k), allowed))

    def _cleared_by_sweep(self, rank: int, allowed: int) -> int:
        """Return the first rank from `rank` on that its upper bound does not reject."""
        _, upper = self._bounds(self._horizon(self.evidence.size))
        stops = np.append(upper[rank:] > allowed, True)  # the horizon stops it if nothing else does
        return rank + int(stops.argmax())

    def _count_against(self, rank: int, floor: int, search: SubsetSearch, *, best: bool) -> int:
        """Return max(c(rank), floor). Unless `best`, any count above `floor` may stand for c."""
        tails = self.evidence.tails
        k = int(self.rate.k_after(rank))
        threshold = self.evidence.thresholds[rank]
        narrow, wide = self._starts(rank, k)
        lower_bound = max(floor, int((tails.kth(narrow, k) >= threshold).sum()))
        if narrow == wide or (lower_bound > floor and not best):
            return lower_bound

        # Some resamples count whatever the subset, and some under none. The rest are open.
        always_against = tails.kth(rank, k) >= threshold
        open_rows = np.flatnonzero((tails.kth(wide, k) >= threshold) & ~always_against)
        n_always = int(always_against.sum())
        if n_always + len(open_rows) <= lower_bound:
            return lower_bound

        # An open resample needs the subset to make up k entries that reach the threshold.
        needs = k - (tails.leaders(rank, k, open_rows) >= threshold).sum(axis=1)
        hits = self.evidence.take(open_rows, slice(wide, rank)) >= threshold
        lift = search.lift(hits, needs, k - 1, beyond=lower_bound - n_always, best=best)
        if lift is None:
            return lower_bound
        n_lifted, _ = lift
        return n_always + n_lifted

    def _critical_value(self, rank: int, search: SubsetSearch) -> float:
        """Return the exact critical value of the step that follows `rank` rejections.

        It starts as that of the narrow set. A subset has a higher one exactly if it lifts the k-max
        of more than `allowed` resamples above that. Each such subset raises it, until none does.
        """
        tails = self.evidence.tails
        k = int(self.rate.k_after(rank))
        narrow, wide = self._starts(rank, k)
        critical = upper_quantile(tails.kth(narrow, k), self.allowed)
        # No subset can lift any other resample above it.
        rows = np.flatnonzero(tails.kth(wide, k) > critical)
        if self.allowed < 0 or len(rows) <= self.allowed:
            return critical
        unrejected = tails.leaders(rank, k, rows).astype(float)  # (rows, k)
        candidates = self.evidence.take(rows, slice(wide, rank)).astype(float)  # (rows, window)
        while True:
            needs = k - (unrejected > critical).sum(axis=1)
            lift = search.lift(candidates > critical, needs, k - 1, beyond=self.allowed, best=False)
            if lift is None:
                return critical
            _, subset = lift
            in_play = np.hstack([unrejected, candidates[:, subset]])
            critical = upper_quantile(np.partition(in_play, -k, axis=1)[:, -k], self.allowed)

    def steps(self) -> list[Step]:
        search = SubsetSearch()
        steps = []
        rank = 0
        while True:
            k = int(self.rate.k_after(rank))
            critical = self._critical_value(rank, search)
            previous_rank = rank
            rank = self.evidence.n_above(critical)
            steps.append(Step(k, critical, rank))
            nothing_leaves = self.algorithm == SINGLE_STEP or rank < k
            would_repeat = nothing_leaves and self.rate.k_after(rank) == k
            if rank == previous_rank or would_repeat or rank == self.evidence.size:
                return steps

    def critical_value(self) -> float:
        if self.n_rejected == self.evidence.size:
            return super().critical_value()
        return self._critical_value(self.n_rejected, SubsetSearch())

    def n_firm(self) -> int:
        allowed = self.rule.allowed(self.rule.firm_alpha(self.rate.alpha))
        if allowed == self.allowed:
            return self.n_rejected
        n_firm = 0
        with suppress(WorkLimitError):  # what could not be shown to be firm is borderline
            for n_rejected in self._progress(allowed, SubsetSearch(for_display=True)):
                n_firm = n_rejected
        return n_firm

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        counts = np.full(stop, float(self.evidence.n_resamples))
        horizon = self._horizon(stop)
        if horizon > 0:
            counts[:horizon] = self._running_counts(horizon, for_display)
        return self.rule.pvalues(counts)

    def _horizon(self, stop: int) -> int:
        """Return a rank with every resample against it, or else `stop`.

        From such a rank on, all adjusted p-values are 1, so nothing needs counting.
        """
        evidence = self.evidence
        rank = max(self.n_rejected, self._swept.shape[1])
        while rank < stop:
            k = int(self.rate.k_after(rank))
            narrow, _ = self._starts(rank, k)
            n_above_some_resample = evidence.n_above(evidence.tails.kth(narrow, k).min())
            if n_above_some_resample <= rank:
                return rank
            # Any such rank will do, and overshooting by a quarter finds one sooner.
            rank = n_above_some_resample * 5 // 4
        return stop

    def _bounds(self, horizon: int) -> Array:
        """Return the lower and the upper bound on c(r) for the first ranks, as (2, horizon)."""
        if horizon <= self._swept.shape[1]:
            return self._swept[:, :horizon]
        ranks = np.arange(horizon)
        ks = self.rate.k_after(ranks)
        narrow, wide = self._starts_of_all(ranks, ks)
        # The sweep needs starts that never fall, and an earlier start still gives an upper bound.
        wide = np.minimum.accumulate(wide[::-1])[::-1]
        starts = [narrow] if (narrow == wide).all() else [narrow, wide]
        # With one vector of starts, its counts are both the first row and the last.
        self._swept = count_exceeding(self.evidence, ks, starts)[[0, -1]]
        self.evidence.latest_sweep = {self._sweep_key: self._swept}
        return self._swept

    def _starts_of_all(self, ranks: Array, ks: Array) -> Array:
        """Return `_starts` for many ranks, as (2, ranks).

        A start is max(0, rank - lag), with a lag that only k decides. So the lags are read off once
        for each k, at the rank s. A lag of s there stands for a start that is always 0.
        """
        size = self.evidence.size
        distinct_ks, k_of_rank = np.unique(ks, return_inverse=True)
        lags = size - np.array([self._starts(size, int(k)) for k in distinct_ks])[k_of_rank]
        return np.maximum(0, ranks - lags.T)

    def _running_counts(self, horizon: int, for_display: bool) -> Array:
        """Return max(c(0), ..., c(r)) for the first `horizon` ranks.

        c(r) itself is needed only where its upper bound exceeds the running maximum so far.
        """
        lower, upper = self._bounds(horizon).copy()
        counts = np.maximum.accumulate(lower)
        search = SubsetSearch(for_display=for_display)
        highest = 0
        for rank in np.flatnonzero(upper > counts):
            highest = max(highest, int(counts[rank]))
            if upper[rank] <= highest:
                continue
            try:
                highest = self._count_against(int(rank), highest, search, best=True)
            except WorkLimitError:
                if not for_display:
                    raise
                # The earlier ranks are exact. A later one is known only where its bounds meet.
                upper[:rank] = counts[:rank]
                counts = np.maximum.accumulate(counts)
                return np.where(counts >= np.maximum.accumulate(upper), counts, np.nan)
            counts[rank] = highest
        return np.maximum.accumulate(counts)
