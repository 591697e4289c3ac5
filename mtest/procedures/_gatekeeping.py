"""Hypotheses that are not equals: stages, shares and graphs."""

from dataclasses import replace
from math import ceil
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from mtest._common.messages import listing, warn
from mtest._common.settings import arguments_for
from mtest._common.typing import Array, Seed
from mtest._diagnostics.gates import below_bonferroni, below_the_floor
from mtest._engine.memory import MemoryLike
from mtest._input.margins import Equivalence
from mtest._input.sides import Alternative, signs_of
from mtest._planning.plan import Effort, Simulated
from mtest._results.decision import Decision
from mtest._results.figure import ADJUSTED
from mtest.control._gatekeeping import (
    LARGEST_GRAPH,
    GatedSolution,
    by_resampling,
    reject_in_studies,
)
from mtest.control._gates import Gates
from mtest.control._rates import ErrorRate
from mtest.control._solution import Question, Solution
from mtest.procedures._docs import documented
from mtest.procedures._method import Method
from mtest.procedures._planner import _Question
from mtest.procedures._protocol import (
    FIXED_IN_ADVANCE,
    Passes,
    Protocol,
    Shares,
    Stages,
    can_open,
    cautions_about,
    notes_about,
)
from mtest.procedures._reference import Reference, df_of, sizes_of, surprisal_of_ranks
from mtest.procedures._resampled import ResamplingProcedure
from mtest.procedures._simulated import scored
from mtest.resampling._base import Resampler
from mtest.statistics._base import Statistic

_WITHOUT_GATES = "StepDown().fit(test.resamples_)"
_NO_INTERVALS = (
    "Gatekeeping has no joint confidence intervals, since the usual ones could contradict its "
    "rejections."
)
#: A plan takes enough draws to resolve shares of alpha down to this.
_LEAST_PLANNED_SHARE = 0.1


@documented
class Gatekeeping(ResamplingProcedure):
    """Test primary and secondary hypotheses in the order, or with the shares, that a protocol sets.

    Give ``stages`` to test one tier after another, ``shares`` to give some hypotheses more of alpha
    than others, or ``shares`` and ``passes`` for a graph (Bretz, Maurer, Brannath and Posch 2009).
    With none of them, all hypotheses make one stage. The probability of any false rejection, in all
    tiers together, is at most alpha. Like `StepDown`, it learns the correlations between the
    endpoints from resamples. See docs/trials.md.

    The adjusted p-values respect the gates, so compare each with alpha as it is. There is no ``k``
    or ``gamma``, and there are no joint intervals, rankings or post hoc bounds. For those, fit
    `StepDown` on this fit's ``resamples_``.

    {sections}

    Notes
    -----
    A stage is tested just as `StepDown` tests a family. With shares, each set of hypotheses is
    tested by its smallest ratio of p-value to share, against the same ratio in the resamples, and a
    hypothesis is rejected if all the sets that contain it are. The p-values in that ratio come from
    a t or F distribution, so that even a tiny share can be reached. The error rate does not depend
    on that distribution being right. With ``prepivot=True`` they come from the resamples.

    A hypothesis that cannot be tested, as when its outcome is constant, opens no gate. In a graph
    its share is lost, and with shares alone it is left out of the family.

    Examples
    --------
    >>> from mtest import Estimates, Gatekeeping
    >>> effects = Estimates([3.0, 0.9, 4.0], se=1.0, names=["pain", "sleep", "mood"])
    >>> test = Gatekeeping(stages=[["pain"], ["sleep"], ["mood"]], random_state=0).fit(effects)
    >>> test.decision_.rejected_names
    ['pain']
    >>> test = Gatekeeping(shares={"pain": 0.6, "sleep": 0.3, "mood": 0.1}, random_state=0)
    >>> test.fit(effects).decision_.rejected_names
    ['pain', 'mood']
    """

    def __init__(
        self,
        *,
        stages: Stages = None,
        shares: Shares = None,
        passes: Passes = None,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        equivalence: Equivalence = None,
        statistic: str | Statistic = "auto",
        nan_policy: str = "raise",
        resampler: str | Resampler = "auto",
        n_resamples: int = 1999,
        studentize: bool = True,
        balance: bool | str = "auto",
        plus_one: bool = True,
        dtype: DTypeLike = "float64",
        random_state: Seed = None,
        n_jobs: int | None = None,
        memory: MemoryLike = None,
        verbose: bool = False,
        prepivot: bool = False,
    ) -> None:
        super().__init__(**arguments_for(ResamplingProcedure, locals()))
        self.stages = stages
        self.shares = shares
        self.passes = passes
        self.prepivot = prepivot

    def _method(self) -> Method:
        protocol = Protocol.read(self.stages, self.shares, self.passes)
        method = Method(protocol.title, prepivot=self.prepivot, protocol=protocol)
        return self._with_shared_flags(method)

    def _gates(self, method: Method) -> Gates:
        family, protocol = self._state.family, method.protocol
        assert protocol is not None
        if protocol.passes is not None and len(family.names) > LARGEST_GRAPH:
            raise ValueError(
                f"A graph can have up to {LARGEST_GRAPH} hypotheses, since every subset of them is "
                f"tested, but this fit has {len(family.names):,}. Use stages, or shares without "
                "passes. Or give the unadjusted p-values and this graph to decide_pvalues, which "
                "has no limit but does not use the correlations."
            )
        return self._state.memo.once(
            protocol, lambda: protocol.gates(family.names, bool(family.levels))
        )

    def _needs_names(self, has_y: bool) -> bool:
        return True

    def _rate(
        self, k: int | None = None, gamma: float | None = None, alpha: float | None = None
    ) -> ErrorRate:
        rate = super()._rate(k, gamma, alpha)
        if rate.k > 1 or rate.gamma:
            raise ValueError(
                "Gatekeeping guards against even one false rejection, which could open a gate, so "
                f"it cannot honour k or gamma. For those, use {_WITHOUT_GATES}."
            )
        return rate

    def _solve(self, question: Question, method: Method) -> Solution:
        gates, family = self._gates(method), self._state.family
        if method.prepivot:
            return by_resampling(question, gates, surprisal_of_ranks)
        sizes = sizes_of(question.evidence, family, self._state.cache.properties.holds_observed)
        shape = df_of(family, family.n_units), family.estimand.df_between
        if self._rescaled(method).pooled:  # which has made normal scores
            shape = None, None
        two_sided = np.broadcast_to(signs_of(self._posed(method).sides) == 0, len(sizes))
        return by_resampling(question, gates, Reference(sizes, two_sided, *shape).surprisal)

    def _cautions(self, question: Question, method: Method) -> list[str]:
        gates, family = self._gates(method), self._state.family
        found = super()._cautions(question, method)
        if not found and (words := below_the_floor(gates, family, question)):
            warn(words)
            found.append(words)
        return [*found, *cautions_about(gates, family.names, family.tested)]

    def _rivals_holm(self, rate: ErrorRate) -> bool:
        return False  # Holm's procedure knows no gates

    def _remark(self, question: Question, method: Method, solution: Solution) -> str | None:
        if remark := super()._remark(question, method, solution):
            return remark
        asked = self._posed(method)
        family, signs = asked.state.family, signs_of(asked.sides)
        gates, rule = self._gates(method), question.rule
        if words := below_bonferroni(gates, family, signs, solution, rule, bool(method.prepivot)):
            warn(words)
        return words

    def _condition(self, rate: ErrorRate, method: Method) -> str | None:
        return f"{super()._condition(rate, method)}. {FIXED_IN_ADVANCE}"

    def _decide(self, rate: ErrorRate, method: Method, *, first: bool = False) -> Decision:
        plain = super()._decide(rate, method, first=first)
        solution, report = cast(GatedSolution, plain._solution), plain._report
        notes = *notes_about(solution), *report.notes, str(self._why_no_intervals())
        return Decision(solution, replace(report, scale=ADJUSTED, notes=notes), plain.names)

    def _beside_adjusted(self, decided: pd.DataFrame, rate: ErrorRate) -> dict[str, Array]:
        gates = self._gates(self._method())
        return {"share": gates.weights} if gates.stages is None else {"stage": gates.stages + 1}

    def _why_no_intervals(self) -> str | None:
        if super()._why_no_intervals():  # then StepDown has none either
            return _NO_INTERVALS
        return f"{_NO_INTERVALS} For intervals that ignore the protocol, use {_WITHOUT_GATES}."

    def ranking(self, ascending: bool = False, alpha: float | None = None) -> NoReturn:
        """Raise a ValueError, since a ranking knows no gates: see `StepDown.ranking`."""
        raise ValueError(
            f"A ranking treats all pairs as equals, and knows no gates. Use {_WITHOUT_GATES}."
        )

    def max_false_positives(self, selection: Any, alpha: float | None = None) -> NoReturn:
        """Raise a ValueError, as the bound knows no gates: see `StepDown.max_false_positives`."""
        raise ValueError(
            "The post hoc bound treats all hypotheses as equals, and would spend alpha a second "
            f"time beside the protocol. To explore outside the protocol, use {_WITHOUT_GATES}."
        )

    def explore(self, *, k: Any = None, gamma: Any = None, alpha: Any = None) -> NoReturn:
        """Raise a ValueError, since a protocol fixes its error rate in advance."""
        raise ValueError(
            "A protocol fixes its error rate in advance, so there is nothing to explore. Show the "
            "result with mtest.plotting.plot_graph(test.decision_). To explore outside the "
            f"protocol, use {_WITHOUT_GATES}."
        )

    def _ask(self, *arguments: Any, **keywords: Any) -> _Question:
        question, family = super()._ask(*arguments, **keywords), self._state.family
        wanted = family.tested.copy()
        wanted[family.tested] = question.effects.wanted
        if len(shut := family.names[wanted & ~can_open(self._gates(self._method()), wanted)]):
            warn(
                f"The effects of {listing(shut)} lie behind a gate that has no effect, so no n "
                "finds them with a chance above alpha. Give the hypotheses before them an effect "
                "too, or take these out of effects."
            )
        return question

    def _effort(self, size: int, rate: ErrorRate) -> Effort:
        share = max(self._gates(self._method()).most_shares.min(), _LEAST_PLANNED_SHARE)
        effort = super()._effort(size, rate)
        return effort._replace(n_draws=ceil(effort.n_draws / share))

    def _reject_in(self, simulated: Simulated, rate: ErrorRate, method: Method) -> Array:
        gates, family = self._gates(method), self._state.family
        many = scored(simulated, method, self._state.cache.properties.randomized)
        values, columns = np.vstack([many.scores, many.draws]), np.arange(many.size)
        if gates.shares is not None:
            spreads = np.sqrt(np.square(many.draws).mean(axis=0))
            sizes = np.ones(many.size) if family.estimand.studentized else spreads
            reference = Reference(sizes, simulated.signs == 0, df_of(family, simulated.n))
            if method.prepivot:  # the scores are then normal, with one tail
                reference = Reference(np.ones(many.size), np.zeros(many.size, dtype=bool))
            values = reference.surprisal(values, columns)
        whole = np.full((len(values), len(family.names)), -np.inf, dtype=np.float32)
        whole[:, family.tested] = values
        scores, draws = np.split(whole, [len(many.scores)])
        return reject_in_studies(scores, draws, gates, rate.alpha)[:, family.tested]
