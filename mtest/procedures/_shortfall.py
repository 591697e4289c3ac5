"""A decision beside Holm's, and the settings that would close the gap."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mtest._diagnostics.power import Remark, culprits, falls_short, lost_power
from mtest._input.sides import Sides, signs_of
from mtest.control._holm import HolmSolution
from mtest.control._solution import Question, Solution
from mtest.procedures._fitted import FittedState
from mtest.procedures._method import Method


def shortfall(
    state: FittedState,
    sides: Sides,
    question: Question,
    method: Method,
    solution: Solution,
    count_with: Callable[[Method], int],
) -> Remark | None:
    """Say what is lost, if it is much. `count_with` gives the rejections of another method."""
    (evidence, rule, rate), family, n_rejected = question, state.family, solution.n_rejected
    if n_rejected == evidence.size:
        return None
    # Sorted once, which makes each later comparison cheap.
    rising = state.memo.once((sides, "rising"), lambda: np.sort(state.plain_pvalues(sides)[0]))
    holm = HolmSolution(rising, rate, step_down=method.steps_down)
    if not falls_short(solution, holm):
        return None
    named = ""
    if rate.k_after(n_rejected) == 1:
        named = culprits(evidence, family.names, n_rejected, rule.allowed(rate.alpha))
    flags = ((words, count_with(own)) for words, own in _with_flags(state, sides, method))
    return lost_power(family, n_rejected, holm, flags, named)


def _with_flags(state: FittedState, sides: Sides, method: Method) -> Iterator[tuple[str, Method]]:
    """Yield the flags that are off and could matter, one by one and then together."""
    family, flags = state.family, []
    if not method.balance and (state.cache.properties.randomized or family.per_outcome > 1):
        flags.append("balance")
    if not method.drop_inferior and signs_of(sides).any() and family.estimand.df_between is None:
        flags.append("drop_inferior")
    for chosen in [[own] for own in flags] + [flags] * (len(flags) > 1):
        balance, drop = (
            own in chosen or getattr(method, own) for own in ("balance", "drop_inferior")
        )
        words = " and ".join(f"{own}=True" for own in chosen)
        yield words, replace(method, balance=balance, drop_inferior=drop)
