"""The step-down on many simulated studies at once, which all share one set of draws.

A study is judged at its next rank r by the number of draws that have k entries at or above its
score t, among the hypotheses in play. With H = (draws >= t), B x s, and a 0/1 row p that marks
those hypotheses, the entries are counted by p H'. So all studies at one t take one matrix product.

To make many share a t, the scores are rounded to a ladder whose rungs are about 1% apart, and the
ladder is walked from the top down. The order of the hypotheses is never rounded, and neither is the
first step. A study that passes a rung rejects all that it has on or above it, since critical values
only fall. So two walks on coarser ladders, rounded down, come first and settle most hypotheses.
"""

from functools import cached_property
from math import comb

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Evidence
from mtest.control._matrix import Matrix
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._stepdown import starts_in_play
from mtest.control._subsets import FEW_SUBSETS, SubsetSearch, all_subsets

#: The distance between rungs, in asinh of the score, and how many of them each walk takes at once.
_RUNG, _STRIDES = 0.01, (16, 4, 1)
_LARGEST = 1e30
#: The studies on one rung are judged in groups, whose counts have about this many entries.
_PIECE = 2**20


class ManyStudies:
    """The scores of M studies, M x s, and their B draws, with larger stronger in both.

    Only the fate of the `wanted` hypotheses is worked out. Where a study has `dropped` a hypothesis
    as inferior, that takes its draws from `recentred`. `unit` is the least spread of any draws.
    """

    def __init__(
        self,
        scores: Array,
        draws: Array,
        wanted: Array,
        unit: float = 1.0,
        dropped: Array | None = None,
        recentred: Array | None = None,
    ) -> None:
        self.scores, self.unit, self.size = scores, unit, scores.shape[1]
        self._plain = self.draws = draws
        order = np.argsort(-scores, axis=1)
        self._falling = np.take_along_axis(scores, order, axis=1)
        #: For each study, the rank of each hypothesis.
        self.ranks = np.empty(scores.shape, dtype=np.int32)
        np.put_along_axis(self.ranks, order, np.arange(self.size, dtype=np.int32), axis=1)
        self._enough = self.ranks[:, wanted].max(axis=1) + 1
        #: For each study, the column of the draws at each rank, and the rank of each column or -1.
        self.columns, self._places = order, self.ranks
        if dropped is not None and recentred is not None:
            self.draws = np.hstack([draws, recentred])
            self.columns = order + self.size * np.take_along_axis(dropped, order, axis=1)
            self._places = np.where(np.hstack([~dropped, dropped]), np.tile(self.ranks, 2), -1)
        self.rule = CountingRule(len(draws), plus_one=True)

    @cached_property
    def _k_maxima(self) -> Array:
        """Each draw's k-max over all hypotheses, in row k - 1."""
        return np.ascontiguousarray(np.sort(self._plain, axis=1).T[::-1])

    def step_down(self, rate: ErrorRate, algorithm: str, n_max: int = 1) -> Array:
        """Count each study's rejections, at least as far as its last wanted hypothesis."""
        ks, allowed = rate.k_after(np.arange(self.size)), self.rule.allowed(rate.alpha)
        place = self.rule.n_resamples - 1 - allowed
        critical = np.partition(self._k_maxima[: ks[-1]], place, axis=1)[:, place]
        reached = leading(self._falling > critical[ks - 1])
        starts = [
            starts_in_play(algorithm, n_max, self.size, *own) for own in enumerate(ks.tolist())
        ]
        narrow, wide = np.array(starts).T
        limits = self._enough
        if self.draws is self._plain:  # where nothing has left play, that comparison was the last
            limits = np.where(np.append(narrow, 0)[reached] > 0, limits, 0)
        if (reached >= limits).all():
            return reached
        judge = _Judge(self, ks, narrow, wide, allowed)
        shown = self._falling[:, : limits.max()].clip(-_LARGEST, _LARGEST)
        rungs = np.rint(np.arcsinh(shown / self.unit) / _RUNG).astype(np.int64)
        for stride in _STRIDES:
            self._walk(judge, rungs // stride * stride, reached, limits, last=stride == 1)
        return reached

    def _walk(
        self, judge: "_Judge", rungs: Array, reached: Array, limits: Array, *, last: bool
    ) -> None:
        """Advance `reached` in place. Only the `last` walk searches the subsets."""
        going = np.flatnonzero(reached < limits)
        while len(going):
            own = rungs[going, reached[going]]
            here = own == (rung := own.max())
            studies, threshold = going[here], self.unit * np.sinh(rung * _RUNG)
            least_k = judge.ks[reached[studies].min()]
            rows = self._k_maxima[least_k - 1] >= threshold
            hits = (self.draws[rows] >= threshold).astype(np.float32)
            passing = studies[judge.passes(hits, studies, reached[studies], searching=last)]
            reached[passing] = (rungs[passing] >= rung).sum(axis=1)
            going = np.append(going[~here], passing[reached[passing] < limits[passing]])

    def evidence_of(self, study: int) -> Evidence:
        """Return one study as a fit would hold it."""
        draws = self.draws[:, self.columns[study, self.ranks[study]]]
        return Evidence(self.scores[study], Matrix(draws), "greater", self.unit)

    def count_hits(self, hits: Array, studies: Array, starts: Array) -> Array:
        """Count, for each study and draw, the hits among the ranks from its start on."""
        return (self._places[studies] >= starts[:, None]).astype(np.float32) @ hits.T


class _Judge:
    """Whether studies pass a threshold. `ks`, `narrow` and `wide` run over the ranks."""

    def __init__(
        self, many: ManyStudies, ks: Array, narrow: Array, wide: Array, allowed: int
    ) -> None:
        self._many, self._narrow, self._wide, self._allowed = many, narrow, wide, allowed
        self.ks, self._search = ks, SubsetSearch()

    def passes(self, hits: Array, studies: Array, ranks: Array, *, searching: bool) -> Array:
        if len(studies) > 1 and len(studies) * len(hits) > _PIECE:
            halves = zip(np.array_split(studies, 2), np.array_split(ranks, 2), strict=True)
            return np.concatenate([self.passes(hits, *own, searching=searching) for own in halves])
        ks, wide, narrow = self.ks[ranks], self._wide[ranks], self._narrow[ranks]
        against = self._reach_k(hits, studies, wide, ks)
        passing = self._are_few(against)
        if not len(unsure := np.flatnonzero(~passing & (wide < narrow))):
            return passing
        # A subset supplies only k - 1, so a draw needs a hit that is not rejected yet.
        remaining = self._many.count_hits(hits, studies[unsure], ranks[unsure])
        against = against[unsure] & (remaining > 0)
        passing[unsure] = self._are_few(against)
        if not searching:
            return passing
        open_ = ~passing[unsure]
        own = unsure[open_]
        open_[open_] = self._are_few(self._reach_k(hits, studies[own], narrow[own], ks[own]))
        for k in np.unique(ks[unsure[open_]]).tolist():
            own = unsure[chosen := open_ & (ks[unsure] == k)]
            needs = k - remaining[chosen] * against[chosen]  # k stands for out of reach
            passing[own] = self._pass_all_subsets(hits, studies[own], ranks[own], k, needs)
        return passing

    def _reach_k(self, hits: Array, studies: Array, starts: Array, ks: Array) -> Array:
        return self._many.count_hits(hits, studies, starts) >= ks[:, None].astype(np.float32)

    def _are_few(self, against: Array) -> Array:
        return _count_true(against) <= self._allowed

    def _pass_all_subsets(
        self, hits: Array, studies: Array, ranks: Array, k: int, needs: Array
    ) -> Array:
        """Try each k - 1 of the latest rejections, of which a draw `needs` so many to count."""
        spare = self._allowed - _count_true(needs <= 0)
        # Each has an open draw, since all candidates together lift more than the latest do.
        study, row = np.divmod(np.flatnonzero((needs > 0) & (needs < k)), len(hits))
        firsts, needs = np.searchsorted(study, np.arange(len(studies))), needs[study, row]
        lengths = ranks - self._wide[ranks]
        back = np.arange(width := int(lengths.max()))
        columns = self._many.columns[studies[:, None], (ranks[:, None] - 1 - back).clip(0)]
        helps = hits.take(columns.take(study, axis=0) + hits.shape[1] * row[:, None])
        if lengths.min() < width:
            helps *= (back < lengths[:, None]).take(study, axis=0)
        if comb(width, k - 1) <= FEW_SUBSETS:
            lifted = (all_subsets(width, k - 1) @ helps.T >= needs).view(np.uint8)
            return np.add.reduceat(lifted, firsts, axis=1, dtype=np.int32).max(axis=0) <= spare
        each = zip(np.split(helps > 0, firsts[1:]), np.split(needs, firsts[1:]), spare, strict=True)
        return np.array(
            [
                self._search.lift(own, need.astype(int), k - 1, beyond=most, best=False) is None
                for own, need, most in each
            ]
        )


def leading(passes: Array) -> Array:
    """Count each row's True values before its first False."""
    return np.where(passes.all(axis=1), passes.shape[1], passes.argmin(axis=1))


def _count_true(rows: Array) -> Array:
    return rows.view(np.uint8).sum(axis=1, dtype=np.int32)
