"""What an algorithm hands to a `Decision`."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Evidence, Ranking
from mtest.control._rates import CountingRule, ErrorRate


class Step(NamedTuple):
    """One comparison with a critical value, and the rejections up to and including it."""

    k: int
    critical_value: float
    n_rejected: int


class Question(NamedTuple):
    """What a resampling algorithm is asked."""

    evidence: Evidence
    rule: CountingRule
    rate: ErrorRate


class Solution(ABC):
    """The leading `n_rejected` hypotheses of a ranking. All else is worked out on demand.

    Arrays run over ranks, not columns.
    """

    ranking: Ranking
    rate: ErrorRate
    n_rejected: int
    #: The keywords that make it again from its evidence and error rate.
    options: dict[str, object]

    @abstractmethod
    def pvalues(self) -> Array:
        """Return the unadjusted p-values."""

    @abstractmethod
    def adjusted(self, stop: int, *, for_display: bool = False) -> Array:
        """Return the first `stop` adjusted p-values; for display, NaN where they are too costly."""

    @abstractmethod
    def steps(self) -> list[Step]:
        """Return the trace."""

    def critical_value(self) -> float:
        return self.steps()[-1].critical_value

    def n_firm(self) -> int:
        """Count the rejections that are clear of Monte Carlo error."""
        return self.n_rejected

    def plotted_scores(self) -> Array:
        """Return the values that the critical values are compared with."""
        return self.ranking.scores


class ResamplingSolution(Solution):
    """A solution that counts resamples."""

    def __init__(self, question: Question) -> None:
        self.evidence = question.evidence
        self.rule = question.rule
        self.rate = question.rate
        self.ranking = self.evidence
        self.options = {}
        #: The most resamples that may count against a hypothesis that is rejected.
        self.allowed = self.rule.allowed(self.rate.alpha)

    def pvalues(self) -> Array:
        return self.rule.pvalues(self.evidence.marginal_counts)

    def _cutoff_step(self) -> Step:
        """Return a step whose critical value is the strongest score that is not rejected."""
        best_unrejected = np.append(self.evidence.scores, -np.inf)[self.n_rejected]
        return Step(self.rate.k, float(best_unrejected), self.n_rejected)
