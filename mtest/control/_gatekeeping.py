"""A protocol's gates, tested against the joint draws. `_gates` defines the words and the shares.

An intersection J with the shares w[j] is tested by its smallest ratio of p-value to share. On the
scale of the *surprisal* S = -log p, that is the largest weighted score:

    M = max over j in J of S[j] + log w[j],        and M*[b] likewise in resample b,
    p(J) = pvalue(#{b : M*[b] >= M}) / sum of the w[j].

The division keeps J to the part of alpha that it holds. A hypothesis's adjusted p-value is the
largest p(J) of all the intersections that contain it, which is the *closed test*.

In a graph, J can be rejected though none of its hypotheses could be at its share. So stepping down
would be wrong, and all intersections are tested. With shares alone, the ratios between the shares
never change and M* only falls as J shrinks, so the closed test is a step-down on the weighted
scores. The same is true within a stage, whose hypotheses are equals and keep their own scores.

A hypothesis that could not be tested has the score -inf, in the data and in all draws. So it is
never rejected, and what waits for it stays closed. In a graph, the share that it holds is lost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._resources.parallel import slices
from mtest.control._evidence import Evidence, Ranking
from mtest.control._gates import ROUNDING, Gates
from mtest.control._rates import CountingRule, ErrorRate, upper_quantile
from mtest.control._simulated_studies import ManyStudies
from mtest.control._solution import Question, Solution, Step

#: From scores of shape (..., columns), and those columns, to their surprisals. It never falls.
Surprisal = Callable[[Array, Array], Array]

#: The work doubles with each hypothesis of a graph, and takes seconds at this size.
LARGEST_GRAPH = 16


class GatedSolution(Solution):
    """Hypotheses in the order of their adjusted p-values, which are compared with alpha.

    Its arguments run over the columns, and are plain data. It keeps no draws.
    """

    def __init__(
        self,
        adjusted: Array,
        rate: ErrorRate,
        *,
        pvalues: Array,
        gates: dict[str, Any],
        firm_alpha: float | None = None,
    ) -> None:
        # A p-value right on its level is rejected, whichever way its share was rounded.
        on_level = np.isclose(adjusted, rate.alpha, rtol=ROUNDING, atol=0)
        adjusted = np.where(on_level, rate.alpha, adjusted)
        self.ranking = Ranking(np.where(np.isnan(pvalues), np.nan, -adjusted), unit=0.0)
        self.rate = rate
        self.options = {"pvalues": pvalues, "gates": gates, "firm_alpha": firm_alpha}
        self.gates = Gates(**gates)
        self._pvalues = pvalues
        self._firm_alpha = rate.alpha if firm_alpha is None else firm_alpha
        self.n_rejected = int((self.plotted_scores() <= rate.alpha).sum())

    def pvalues(self) -> Array:
        return self._pvalues[self.ranking.order]

    def plotted_scores(self) -> Array:
        return -self.ranking.scores

    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        return self.plotted_scores()[:stop]

    def steps(self) -> list[Step]:
        return [Step(1, self.rate.alpha, self.n_rejected)]

    def n_firm(self) -> int:
        return int((self.plotted_scores() <= self._firm_alpha).sum())


def by_bonferroni(pvalues: Array, gates: Gates, rate: ErrorRate) -> GatedSolution:
    return GatedSolution(gates.bonferroni(pvalues), rate, pvalues=pvalues, gates=gates.to_state())


def by_resampling(question: Question, gates: Gates, surprisal: Surprisal) -> GatedSolution:
    evidence, rule, rate = question
    scores = _Scores(evidence, None if gates.shares is None else surprisal)
    test = _step_down if gates.passes is None else _closed_test
    adjusted = test(scores, rule, gates).clip(max=1)
    # Dividing a p-value by a share magnifies its Monte Carlo error too.
    share = gates.most_shares[adjusted <= rate.alpha].min(initial=1.0)
    return GatedSolution(
        adjusted,
        rate,
        pvalues=evidence.by_column(rule.pvalues(evidence.marginal_counts)),
        gates=gates.to_state(),
        firm_alpha=float(rule.firm_alpha(rate.alpha * share) / share),
    )


class _Scores(NamedTuple):
    """The evidence by column, in float64, and as surprisals if there are shares."""

    evidence: Evidence
    surprisal: Surprisal | None

    def observed(self) -> Array:
        """Return, as (s,), what a draw must reach to count against each hypothesis."""
        thresholds = self.evidence.by_column(self.evidence.thresholds)
        return self._converted(thresholds, np.arange(len(thresholds)))

    def draws(self, columns: Array) -> Array:
        """Return the draws of some columns, as (B, columns)."""
        drawn = self.evidence.matrix.take(slice(None), columns).astype(float, copy=False)
        return self._converted(self.evidence.orient(drawn), columns)

    def _converted(self, scores: Array, columns: Array) -> Array:
        scores = scores if self.surprisal is None else self.surprisal(scores, columns)
        return np.where(self.evidence.ranks[columns] >= 0, scores, -np.inf)


def _step_down(scores: _Scores, rule: CountingRule, gates: Gates) -> Array:
    """Return the adjusted p-values under stages, or under shares alone."""
    shifts = np.log(gates.weights)
    observed = scores.observed() + shifts
    counts = np.zeros(len(observed), dtype=int)
    strongest_first = []
    for columns in gates.members:
        weakest_first = columns[np.argsort(observed[columns])]
        # M* of each hypothesis with all weaker ones is a running maximum, taken strip by strip.
        maxima = np.full((rule.n_resamples, 1), -np.inf)
        for strip in slices(len(columns), scores.evidence.matrix.piece // rule.n_resamples):
            own = weakest_first[strip]
            draws = np.hstack([maxima[:, -1:], scores.draws(own) + shifts[own]])
            maxima = np.maximum.accumulate(draws, axis=1)[:, 1:]
            counts[own] = (maxima >= observed[own]).sum(axis=0)
        strongest_first.append(weakest_first[::-1])
    order = np.concatenate(strongest_first)
    counts[order] = np.maximum.accumulate(counts[order])
    return rule.pvalues(counts) / gates.total


def _closed_test(scores: _Scores, rule: CountingRule, gates: Gates) -> Array:
    """Return the adjusted p-values under a graph."""
    observed = scores.observed()
    # (s, 1 + B), with the data first
    values = np.vstack([observed, scores.draws(np.arange(len(observed)))]).T.copy()
    all_shares, concerned = gates.intersections
    all_shares = all_shares * (scores.evidence.ranks >= 0)
    pvalues = np.ones(len(all_shares))
    for row in np.flatnonzero(all_shares.any(axis=1)):
        maxima = _weighted_maxima(values, all_shares[row])
        count = np.count_nonzero(maxima[1:] >= maxima[0])
        pvalues[row] = rule.pvalues(np.asarray(count)) / all_shares[row].sum()
    return (pvalues[:, None] * concerned).max(axis=0)


def _weighted_maxima(surprisals: Array, shares: Array) -> Array:
    """Return M for each column of `surprisals`, which has a row for each hypothesis."""
    holders = np.flatnonzero(shares)
    return (surprisals[holders] + np.log(shares[holders])[:, None]).max(axis=0)


def reject_in_studies(scores: Array, draws: Array, gates: Gates, alpha: float) -> Array:
    """Return, as (studies, s), what simulated studies with shared draws reject.

    `scores` is (studies, s) and `draws` is (B, s). If there are shares, both are surprisals.
    """
    if gates.passes is not None:
        return _closed_test_of_studies(scores, draws, gates, alpha)
    rejected = np.zeros(scores.shape, dtype=bool)
    shifts = np.log(gates.weights).astype(scores.dtype)
    rate, going_on = ErrorRate(1, 0.0, alpha * gates.total), np.arange(len(scores))
    for columns in gates.members:
        own = columns[draws[0, columns] > -np.inf]
        if not len(own) or not len(going_on):
            break
        place, everything = np.ix_(going_on, own), np.ones(len(own), dtype=bool)
        many = ManyStudies(scores[place] + shifts[own], draws[:, own] + shifts[own], everything)
        rejected[place] = many.ranks < many.step_down(rate, "streamlined")[:, None]
        going_on = going_on[rejected[np.ix_(going_on, columns)].all(axis=1)]
    return rejected


def _closed_test_of_studies(scores: Array, draws: Array, gates: Gates, alpha: float) -> Array:
    rule, values = CountingRule(len(draws), plus_one=True), np.vstack([scores, draws]).T.copy()
    rejected = np.ones(scores.shape[::-1], dtype=bool)
    all_shares, all_concerned = gates.intersections
    for shares, concerned in zip(all_shares * (draws[0] > -np.inf), all_concerned, strict=True):
        if not shares.any():
            rejected[concerned] = False
            continue
        observed, drawn = np.split(_weighted_maxima(values, shares), [len(scores)])
        rejected[concerned] &= observed > upper_quantile(drawn, rule.allowed(alpha * shares.sum()))
    return rejected.T
