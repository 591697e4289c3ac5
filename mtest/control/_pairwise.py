"""From tests of pairs to claims about items: which is above which, and which could be best.

Pair p has the signed statistic t[p], and in resample b the draw t*[b, p]. A two-sided score, such
as |t|, puts the pairs in order from the strongest down.

**Which is above which** (Mogstad, Romano, Shaikh and Wilhelm 2024). Each pair is two one-sided
hypotheses, and the step-down runs over all of them. Only the one on the side of t[p] can be
rejected. The other stays in play, since the rejection may have the wrong sign. So after rejecting
the pairs R, the critical value is the upper quantile over b of

    max(|t*[b, p]| for p not in R,  -sign(t[p]) t*[b, p] for p in R).

**Which could be best** (Hansen, Lunde and Nason 2011, with the range statistic). Among the items
still in, the strongest pair is tested against the maximum of |t*[b, p]| over those items' pairs,
and its worse item leaves. An item's p-value is the largest up to the step at which it leaves. The
order of leaving depends on t alone, so one pass over the cache gives the maxima of all steps.

To that end, each pair is given the *last step* at which both its items are still in. With the pairs
sorted by that, those in play at any step are all the pairs from some place on. So a running maximum
from the end gives the maximum of every step.
"""

from abc import ABC, abstractmethod

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Evidence, Ranking
from mtest.control._holm import HolmSolution
from mtest.control._matrix import Matrix
from mtest.control._rates import CountingRule, ErrorRate, upper_quantile


class PairJudge(ABC):
    """Says how strong a pair is, given the others that are in play."""

    def __init__(self, ranking: Ranking, statistics: Array) -> None:
        self.ranking = ranking
        #: For each column, 1 if it favours the item that is added, and otherwise -1.
        self.signs = np.where(statistics < 0, -1, 1).astype(np.int8)

    @abstractmethod
    def n_ordered(self, alpha: float) -> int:
        """Count the leading hypotheses whose signs are all right, but for a chance of alpha."""

    @abstractmethod
    def _step_pvalues(self, steps: Array, ranks: Array, firsts: Array) -> Array:
        """Test the rank ``steps[i]`` against the ranks ``ranks[firsts[i]:]``, for each i."""

    def best_pvalues(self, better: Array, worse: Array, n_items: int) -> Array:
        """Return the p-value of each item's being best.

        `better` and `worse` give the two items of each column, as its sign has them. They are -1
        for a column that is no pair.
        """
        ranking = self.ranking
        pvalues = np.ones(n_items)
        ranks = np.flatnonzero(better[ranking.order] >= 0)
        if not len(ranks):
            return pvalues
        # From here on these run over the tested pairs, from the strongest down.
        better = better[ranking.order[ranks]]
        worse = worse[ranking.order[ranks]]
        # A step is named by the last rank of its tie, so that column order never matters.
        exits = _exits(better, worse, ranking.tie_end[ranks] - 1, n_items, never=ranking.size)
        last_steps = np.minimum(exits[better], exits[worse])
        by_step = np.argsort(last_steps, kind="stable")
        steps, firsts = np.unique(last_steps[by_step], return_index=True)
        running = np.maximum.accumulate(self._step_pvalues(steps, ranks[by_step], firsts))
        leaves = exits < ranking.size  # an item that never does keeps the p-value 1
        pvalues[leaves] = running[np.searchsorted(steps, exits[leaves])]
        return pvalues


def _exits(better: Array, worse: Array, steps: Array, n_items: int, never: int) -> Array:
    """Return the step at which each item leaves, given the pairs from the strongest down."""
    exits = [never] * n_items
    for winner, loser, step in zip(better.tolist(), worse.tolist(), steps.tolist(), strict=True):
        both_still_in = exits[winner] >= step and exits[loser] >= step
        if both_still_in:
            exits[loser] = step
    return np.array(exits)


class ResamplingJudge(PairJudge):
    """Counts resamples. `evidence` has their two-sided scores, and `draws` their signs."""

    def __init__(
        self,
        evidence: Evidence,
        statistics: Array,
        draws: Matrix,
        rule: CountingRule,
        *,
        steps_down: bool,
    ) -> None:
        super().__init__(evidence, statistics)
        self._evidence = evidence
        self._draws = draws
        self._rule = rule
        self._steps_down = steps_down

    def n_ordered(self, alpha: float) -> int:
        evidence = self._evidence
        allowed = self._rule.allowed(alpha)
        n_rejected = 0
        while True:
            n_cleared = evidence.n_above(self._critical_value(n_rejected, allowed))
            if n_cleared in (n_rejected, evidence.size) or not self._steps_down:
                return n_cleared
            n_rejected = n_cleared

    def _critical_value(self, n_rejected: int, allowed: int) -> float:
        tails = self._evidence.tails
        maxima = tails.kth(n_rejected, 1).copy()
        # A rejected pair matters only where it tops both the unrejected ones and their quantile.
        to_beat = maxima.clip(min=upper_quantile(maxima, allowed))
        rows = np.flatnonzero(tails.kth(0, 1) > to_beat)
        if len(rows):
            maxima[rows] = np.maximum(maxima[rows], self._contrary_maxima(rows, n_rejected))
        return upper_quantile(maxima, allowed)

    def _contrary_maxima(self, rows: Array, n_rejected: int) -> Array:
        """Return some resamples' largest scores among the draws against a rejection's sign."""
        columns = self._evidence.order[:n_rejected]
        signs = self.signs[columns]

        def maxima_of_piece(piece: slice) -> Array:
            contrary = self._draws.take(rows[piece], columns) * signs < 0
            scores = self._evidence.take(rows[piece], slice(n_rejected))
            return np.where(contrary, scores, -np.inf).max(axis=1)

        return np.concatenate(self._draws.map_rows(maxima_of_piece, len(rows)))

    def _step_pvalues(self, steps: Array, ranks: Array, firsts: Array) -> Array:
        evidence = self._evidence
        counts = np.zeros(len(steps), dtype=int)
        # No draw reaches the first steps of a wide field, so their pairs need not be read.
        n_beyond_all_draws = evidence.n_above(evidence.tails.kth(0, 1).max())
        in_reach = steps >= n_beyond_all_draws
        if in_reach.any():
            n_unread = firsts[in_reach][0]
            counts[in_reach] = self._count_against(
                steps[in_reach], ranks[n_unread:], firsts[in_reach] - n_unread
            )
        return self._rule.pvalues(counts)

    def _count_against(self, steps: Array, ranks: Array, firsts: Array) -> Array:
        """Count the resamples whose maximum over ``ranks[firsts[i]:]`` reaches rank steps[i]."""
        evidence = self._evidence
        thresholds = evidence.thresholds[steps]

        def count_piece(rows: slice) -> Array:
            # (rows, steps): the maximum of the pairs that leave at each step, then of all in play.
            leaving = np.maximum.reduceat(evidence.take(rows, ranks), firsts, axis=1)
            maxima = np.maximum.accumulate(leaving[:, ::-1], axis=1)[:, ::-1]
            return (maxima >= thresholds).sum(axis=0)

        return self._draws.sum_rows(count_piece)


class BonferroniJudge(PairJudge):
    """Multiplies a one-sided p-value by the number of one-sided hypotheses in play."""

    def __init__(self, statistics: Array, greater: Array, less: Array) -> None:
        self._pvalues = np.where(statistics < 0, less, greater)
        super().__init__(Ranking(-self._pvalues, unit=0.0), statistics)

    def n_ordered(self, alpha: float) -> int:
        # Each pair's other direction is never rejected, and so stays in play with a p-value of 1.
        with_contrary = np.append(self._pvalues, np.ones(self.ranking.size))
        return HolmSolution(with_contrary, ErrorRate(1, 0.0, alpha)).n_rejected

    def _step_pvalues(self, steps: Array, ranks: Array, firsts: Array) -> Array:
        in_play = 2 * (len(ranks) - firsts)
        return np.minimum(1, in_play * self._pvalues[self.ranking.order[steps]])
