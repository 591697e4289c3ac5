"""The step-down on many simulated studies at once, which all share one set of draws.

A study is judged at its next rank r by the number of draws that have k entries at or above its
score t, among the hypotheses in play. With H = (draws >= t), B x s, and a 0/1 row p that marks
those hypotheses, the entries are counted by p H'. So all studies at one t take one matrix product.

To make many share a t, the scores are rounded to a ladder whose rungs are about 1% apart, and the
ladder is walked from the top down. The order of the hypotheses is never rounded, and neither is the
first step. A study that passes a rung rejects all that it has on or above it, since critical values
only fall. So two walks on coarser ladders, rounded down, come first and settle most hypotheses.

The rung of a score t is round(asinh(t / unit) / 0.01), and stands for unit * sinh(0.01 * rung).

There are M studies, s hypotheses and B draws. `_stepdown` defines the count against a rank, and the
`narrow` and `wide` starts whose counts bound it. `_subsets` defines `hits` and `needs`.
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

#: The distance between rungs, in asinh of the score.
_RUNG = 0.01
#: How many rungs each walk takes at once.
_STRIDES = (16, 4, 1)
#: An infinite score counts as this.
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
        self.scores = scores
        self.unit = unit
        self.size = scores.shape[1]
        self._plain_draws = draws
        #: (B, s), or (B, 2 s) with the recentred draws after the plain ones.
        self.draws = draws
        order = np.argsort(-scores, axis=1)
        #: (M, s): each study's scores, by rank.
        self._falling = np.take_along_axis(scores, order, axis=1)
        #: For each study, the rank of each hypothesis.
        self.ranks = np.empty(scores.shape, dtype=np.int32)
        np.put_along_axis(self.ranks, order, np.arange(self.size, dtype=np.int32), axis=1)
        #: (M,): so many rejections take in all that a study wants.
        self._enough = self.ranks[:, wanted].max(axis=1) + 1
        #: For each study, the column of `draws` at each rank.
        self.columns = order
        #: For each study, the rank of each column of `draws`, or -1 if it uses the other version.
        self._column_ranks = self.ranks
        if dropped is not None and recentred is not None:
            self.draws = np.hstack([draws, recentred])
            dropped_by_rank = np.take_along_axis(dropped, order, axis=1)
            self.columns = np.where(dropped_by_rank, order + self.size, order)
            is_used = np.hstack([~dropped, dropped])
            self._column_ranks = np.where(is_used, np.tile(self.ranks, 2), -1)
        self.rule = CountingRule(len(draws), plus_one=True)

    @cached_property
    def _k_maxima(self) -> Array:
        """Each draw's k-max over all hypotheses, in row k - 1 of an (s, B) array."""
        return np.ascontiguousarray(np.sort(self._plain_draws, axis=1).T[::-1])

    def step_down(self, rate: ErrorRate, algorithm: str, n_max: int = 1) -> Array:
        """Count each study's rejections, at least as far as its last wanted hypothesis."""
        ks = rate.k_after(np.arange(self.size))
        allowed = self.rule.allowed(rate.alpha)
        n_rejected = self._single_step(ks, allowed)
        starts = [
            starts_in_play(algorithm, n_max, self.size, rank, k)
            for rank, k in enumerate(ks.tolist())
        ]
        narrow, wide = np.array(starts).T
        limits = self._enough
        if self.draws is self._plain_draws:
            # Where nothing has left play, the single step has already made the last comparison.
            some_left_play = np.append(narrow, 0)[n_rejected] > 0
            limits = np.where(some_left_play, limits, 0)
        if (n_rejected >= limits).all():
            return n_rejected
        judge = _Judge(self, ks, narrow, wide, allowed)
        scores = self._falling[:, : limits.max()].clip(-_LARGEST, _LARGEST)
        rungs = np.rint(np.arcsinh(scores / self.unit) / _RUNG).astype(np.int64)
        for stride in _STRIDES:
            rounded_down = rungs // stride * stride
            self._walk(judge, rounded_down, n_rejected, limits, searching=stride == 1)
        return n_rejected

    def _single_step(self, ks: Array, allowed: int) -> Array:
        """Count each study's rejections with all the hypotheses in play, and nothing rounded."""
        position = self.rule.n_resamples - 1 - allowed
        critical_by_k = np.partition(self._k_maxima[: ks[-1]], position, axis=1)[:, position]
        return leading(self._falling > critical_by_k[ks - 1])

    def _walk(
        self, judge: "_Judge", rungs: Array, n_rejected: Array, limits: Array, *, searching: bool
    ) -> None:
        """Advance `n_rejected` in place, until each study fails a rung or reaches its limit.

        `rungs` is (M, ranks). Unless `searching`, a study also stops where it needs the subsets.
        """
        active = np.flatnonzero(n_rejected < limits)
        while len(active):
            next_rungs = rungs[active, n_rejected[active]]
            rung = next_rungs.max()
            on_rung = next_rungs == rung
            studies = active[on_rung]
            threshold = self.unit * np.sinh(rung * _RUNG)
            # A draw that has too few hits among all the hypotheses counts against no study.
            least_k = judge.ks[n_rejected[studies].min()]
            rows = self._k_maxima[least_k - 1] >= threshold
            hits = (self.draws[rows] >= threshold).astype(np.float32)
            passing = studies[judge.passes(hits, studies, n_rejected[studies], searching=searching)]
            n_rejected[passing] = (rungs[passing] >= rung).sum(axis=1)
            unfinished = passing[n_rejected[passing] < limits[passing]]
            active = np.append(active[~on_rung], unfinished)

    def evidence_of(self, study: int) -> Evidence:
        """Return one study as a fit would hold it."""
        draws = self.draws[:, self.columns[study, self.ranks[study]]]
        return Evidence(self.scores[study], Matrix(draws), "greater", self.unit)

    def count_hits(self, hits: Array, studies: Array, starts: Array) -> Array:
        """Return p H', as (studies, draws): the hits among the ranks from each study's start on."""
        return (self._column_ranks[studies] >= starts[:, None]).astype(np.float32) @ hits.T


class _Judge:
    """Whether studies pass a threshold. `ks`, `narrow` and `wide` run over the ranks.

    In its methods, `hits` is H, of shape (draws, columns). `studies` holds the numbers of those to
    be judged, and `ranks` the next rank of each.
    """

    def __init__(
        self, many: ManyStudies, ks: Array, narrow: Array, wide: Array, allowed: int
    ) -> None:
        self.ks = ks
        self._many = many
        self._narrow = narrow
        self._wide = wide
        self._allowed = allowed
        self._search = SubsetSearch()

    def passes(self, hits: Array, studies: Array, ranks: Array, *, searching: bool) -> Array:
        """Return whether each study passes. Unless `searching`, False can also mean unsettled."""
        if len(studies) > 1 and len(studies) * len(hits) > _PIECE:
            halves = zip(np.array_split(studies, 2), np.array_split(ranks, 2), strict=True)
            return np.concatenate(
                [self.passes(hits, *half, searching=searching) for half in halves]
            )
        ks = self.ks[ranks]
        wide = self._wide[ranks]
        narrow = self._narrow[ranks]

        # The upper bound, with every candidate for the subset in play.
        against = self._reach_k(hits, studies, wide, ks)
        passing = self._are_few(against)
        unsure = np.flatnonzero(~passing & (wide < narrow))
        if not len(unsure):
            return passing

        # A tighter one: a subset supplies only k - 1, so a draw needs a hit that is not rejected.
        # From here on, `against`, `unrejected_hits` and the masks run over the unsure studies.
        unrejected_hits = self._many.count_hits(hits, studies[unsure], ranks[unsure])
        against = against[unsure] & (unrejected_hits > 0)
        passing[unsure] = self._are_few(against)
        if not searching:
            return passing

        # The lower bound: a study that fails with its latest k - 1 rejections needs no search.
        is_open = ~passing[unsure]
        failing = unsure[is_open]
        is_open[is_open] = self._are_few(
            self._reach_k(hits, studies[failing], narrow[failing], ks[failing])
        )

        for k in np.unique(ks[unsure[is_open]]).tolist():
            is_open_at_k = is_open & (ks[unsure] == k)
            searched = unsure[is_open_at_k]
            # Where a draw is not against, the product is 0. It then needs k, which no subset has.
            needs = k - unrejected_hits[is_open_at_k] * against[is_open_at_k]
            passing[searched] = self._pass_all_subsets(
                hits, studies[searched], ranks[searched], k, needs
            )
        return passing

    def _reach_k(self, hits: Array, studies: Array, starts: Array, ks: Array) -> Array:
        """Return, as (studies, draws), whether there are k hits from the study's start on."""
        return self._many.count_hits(hits, studies, starts) >= ks[:, None].astype(np.float32)

    def _are_few(self, against: Array) -> Array:
        return _count_true(against) <= self._allowed

    def _pass_all_subsets(
        self, hits: Array, studies: Array, ranks: Array, k: int, needs: Array
    ) -> Array:
        """Return whether each study passes with every k - 1 of its latest rejections in play.

        `needs` is (studies, draws). A *case* is a study and a draw that only some subsets lift.
        """
        # How many more draws may count against each study, beside those that need no subset.
        spare = self._allowed - _count_true(needs <= 0)
        # Each study has a case, since all candidates together lift more than the latest do.
        case_study, case_draw = np.divmod(np.flatnonzero((needs > 0) & (needs < k)), len(hits))
        first_cases = np.searchsorted(case_study, np.arange(len(studies)))
        case_needs = needs[case_study, case_draw]
        case_hits = self._hits_in_window(hits, studies, ranks, case_study, case_draw)

        width = case_hits.shape[1]
        if comb(width, k - 1) <= FEW_SUBSETS:
            # (subsets, cases), and then added up to (subsets, studies)
            lifted = (all_subsets(width, k - 1) @ case_hits.T >= case_needs).view(np.uint8)
            n_lifted = np.add.reduceat(lifted, first_cases, axis=1, dtype=np.int32)
            return n_lifted.max(axis=0) <= spare
        hits_by_study = np.split(case_hits > 0, first_cases[1:])
        needs_by_study = np.split(case_needs, first_cases[1:])
        lifts = (
            self._search.lift(its_hits, its_needs.astype(int), k - 1, beyond=most, best=False)
            for its_hits, its_needs, most in zip(hits_by_study, needs_by_study, spare, strict=True)
        )
        return np.array([lift is None for lift in lifts])

    def _hits_in_window(
        self, hits: Array, studies: Array, ranks: Array, case_study: Array, case_draw: Array
    ) -> Array:
        """Return each case's hits among its study's candidates, from the latest rejection back.

        The result is (cases, the longest window). A shorter window is filled up with zeros.
        """
        windows = ranks - self._wide[ranks]
        width = int(windows.max())
        steps_back = np.arange(width)
        columns = self._many.columns[studies[:, None], (ranks[:, None] - 1 - steps_back).clip(0)]
        # This is hits[case_draw, columns[case_study]], read by flat positions for speed.
        case_hits = hits.take(columns.take(case_study, axis=0) + hits.shape[1] * case_draw[:, None])
        if windows.min() < width:
            case_hits *= (steps_back < windows[:, None]).take(case_study, axis=0)
        return case_hits


def leading(passes: Array) -> Array:
    """Count each row's True values before its first False."""
    return np.where(passes.all(axis=1), passes.shape[1], passes.argmin(axis=1))


def _count_true(rows: Array) -> Array:
    """Count each row's True values, as bytes, which add up faster than booleans do."""
    return rows.view(np.uint8).sum(axis=1, dtype=np.int32)
