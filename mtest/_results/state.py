"""A solution as plain values, for pickles."""

from dataclasses import astuple
from typing import Any

import numpy as np

from mtest._resources.storage import gathered
from mtest.control._augmentation import AugmentationSolution
from mtest.control._empirical_bayes import EmpiricalBayesSolution
from mtest.control._evidence import Evidence, as_matrix
from mtest.control._fdr import FdrSolution
from mtest.control._gatekeeping import GatedSolution
from mtest.control._holm import HolmSolution
from mtest.control._rates import CountingRule, ErrorRate
from mtest.control._settled import SettledSolution
from mtest.control._solution import Question, ResamplingSolution, Solution
from mtest.control._stepdown import StepDownSolution

_KINDS: dict[str, Any] = {
    "holm": HolmSolution,
    "fdr": FdrSolution,
    "step-down": StepDownSolution,
    "augmentation": AugmentationSolution,
    "empirical Bayes": EmpiricalBayesSolution,
    "gatekeeping": GatedSolution,
    "settled": SettledSolution,
}


def solution_state(solution: Solution) -> dict[str, Any]:
    state: dict[str, Any] = {
        "kind": next(name for name, kind in _KINDS.items() if type(solution) is kind),
        "scores": solution.ranking.by_column(solution.ranking.scores),
        "rate": astuple(solution.rate),
        "options": solution.options,
    }
    if isinstance(solution, ResamplingSolution):
        evidence = solution.evidence
        state |= {
            "null": gathered(evidence.matrix.values),
            "side": evidence.side,
            "unit": evidence.unit,
        }
        state["rule"] = astuple(solution.rule)
    return state


def restore_solution(state: dict[str, Any]) -> Solution:
    kind, rate = _KINDS[state["kind"]], ErrorRate(*state["rate"])
    if kind is SettledSolution:
        return kind(state["scores"], rate, **state["options"])
    if "null" not in state:
        return kind(-state["scores"], rate, **state["options"])
    if np.isnan(state["null"].max(axis=0)[~np.isnan(state["scores"])]).any():
        raise ValueError(
            "This Decision rests on resamples that are NaN, so its rejections cannot be trusted. "
            "Fit again."
        )
    evidence = Evidence(state["scores"], as_matrix(state["null"]), state["side"], state["unit"])
    return kind(Question(evidence, CountingRule(*state["rule"]), rate), **state["options"])
