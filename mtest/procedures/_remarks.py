"""What is amiss with a decision's rejections: too few arrangements, a short tail, a shortfall."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mtest._common.messages import warn
from mtest._diagnostics.power import Remark, culprits, falls_short, lost_power, rests_on_short_tail
from mtest._diagnostics.resolution import too_few_arrangements
from mtest._input.sides import Sides, signs_of
from mtest.control._holm import HolmSolution
from mtest.control._solution import Question, Solution
from mtest.control._subsets import WorkLimitError
from mtest.procedures._fitted import FittedState
from mtest.procedures._method import Method
from mtest.resampling._plan import DrawProperties

_FLAGS = "balance", "drop_inferior"


@dataclass(frozen=True)
class Solved:
    """One question to a fit, with its solution."""

    state: FittedState
    sides: Sides
    n_jobs: int | None
    draws: DrawProperties
    question: Question
    method: Method
    solution: Solution
    #: Solves the question under another method. None if the procedure is no rival to Holm's.
    solve_with: Callable[[Method], Solution] | None

    def remark(self) -> str | None:
        """Return the note for the Decision. If it is a warning too, that is given once."""
        memo, key = self.state.memo, (self.question.rate, self.sides, self.method, "remark")
        if key not in memo:
            found = Remark(doubt) if (doubt := self._doubt()) else self._shortfall()
            if found and found.warns:
                warn(found.words)
            memo[key] = found and found.words
        return memo[key]

    def _doubt(self) -> str | None:
        state, (_, rule, rate) = self.state, self.question
        if self.solution.n_rejected or self.draws.centred:
            return rests_on_short_tail(state.family, self.solution, signs_of(self.sides))
        raw = state.evidence(self.sides, self.n_jobs)
        return too_few_arrangements(raw, state.family, rule, rate.alpha)

    def _shortfall(self) -> Remark | None:
        state, (evidence, rule, rate) = self.state, self.question
        if self.solve_with is None or (count := self._count(self.solution)) == evidence.size:
            return None
        # Sorted once, which makes each later comparison cheap.
        rising = state.memo.once(
            (self.sides, "rising"), lambda: np.sort(state.plain_pvalues(self.sides)[0])
        )
        holm = HolmSolution(rising, rate, step_down=self.method.steps_down)
        if not falls_short(count, self.solution, holm):
            return None
        named = ""
        if rate.k_after(count) == 1:
            named = culprits(evidence, state.family.names, count, rule.allowed(rate.alpha))
        return lost_power(state.family, count, holm, self._with_flags(), named)

    def _count(self, solution: Solution) -> int:
        """Count the rejections, with the first k - 1 if those are rejected in any case."""
        if not self.method.reject_first:
            return solution.n_rejected
        return max(solution.n_rejected, solution.ranking.whole_ties_within(solution.rate.k - 1))

    def _with_flags(self) -> Iterator[tuple[list[str], int]]:
        """Yield the rejections under the flags that could matter: one by one, then together."""
        assert self.solve_with is not None
        family = self.state.family
        could_matter = {
            "balance": self.draws.randomized or family.comparison_codes.any(),
            "drop_inferior": signs_of(self.sides).any() and family.estimand.df_between is None,
        }
        is_on = {"balance": self.method.always_balances, "drop_inferior": self.method.drop_inferior}
        could_matter["drop_inferior"] &= self.method.margins is None
        untried = [flag for flag in _FLAGS if could_matter[flag] and not is_on[flag]]
        choices = [[flag] for flag in untried]
        if len(untried) > 1:
            choices.append(untried)
        for chosen in choices:
            method = replace(
                self.method,
                balance="balance" in chosen or self.method.balance,
                drop_inferior="drop_inferior" in chosen or self.method.drop_inferior,
            )
            with suppress(WorkLimitError):  # advice is never worth a failed decision
                yield chosen, self._count(self.solve_with(method))
