"""The migration of pickles from before they had a version, which name private classes."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

#: Where those pickles look for each class. They also name `DaskMatrix`, which has not moved.
_PLACES = {
    "control._augmentation": "AugmentationSolution",
    "control._decision": "Account",
    "control._empirical_bayes": "EmpiricalBayesSolution",
    "control._evidence": "Evidence Ranking",
    "control._holm": "HolmSolution",
    "control._matrix": "Matrix",
    "control._rates": "CountingRule ErrorRate",
    "control._solution": "Step",
    "control._stepdown": "StepDownSolution",
    "control._tail": "Tails",
    "procedures._augmentation": "Augmentation",
    "procedures._empirical_bayes": "EmpiricalBayes",
    "procedures._fit": "Fit",
    "procedures._holm": "GeneralizedHolm",
    "procedures._score": "Training",
    "procedures._single_step": "SingleStep",
    "procedures._step_down": "StepDown",
    "resampling._block": "BlockBootstrap",
    "resampling._bootstrap": "Bootstrap",
    "resampling._parametric": "Gaussian ParametricBootstrap",
    "resampling._plan": "Outcome Scheme",
    "resampling._randomization": "Permutation SignFlip",
    "resampling._subsampling": "Subsampling",
    "resampling._wild": "WildBootstrap",
    "statistics._anova": "Anova",
    "statistics._base": "Observed Subject",
    "statistics._correlation": "Correlation",
    "statistics._function": "FunctionStatistic",
    "statistics._means": "Mean MeanDifference",
    "statistics._regression": "Regression",
}


class _Record:
    """Stands in for a private class that is gone, and only holds its fields."""

    def __new__(cls, *fields: object) -> "_Record":
        return super().__new__(cls)


def keep_old_names(*public: str) -> None:
    """Put each public class, or else a record, wherever an old name no longer leads anywhere."""
    modules = [sys.modules[name] for name in public]
    public_members = {name: getattr(module, name) for module in modules for name in module.__all__}
    for place, names in _PLACES.items():
        module_name = f"mtest.{place}"
        try:
            module = import_module(module_name)
        except ModuleNotFoundError:
            module = ModuleType(module_name)
            sys.modules[module_name] = module
        for name in names.split():
            vars(module).setdefault(name, public_members.get(name, _Record))


def _family(source: Any, subject: Any, cautions: tuple[str, ...]) -> dict[str, Any]:
    observed = dict(vars(source.observed))
    observed.pop("flat_class", None)
    return {
        "names": source.names,
        "estimand": vars(subject),
        "cautions": cautions,
        "observed": observed,
    }


def _resamples(state: dict[str, Any]) -> dict[str, Any]:
    outcome = state["_outcome"]
    family = _family(outcome, state["_subject"], outcome.cautions)
    return {"family": family, "null": outcome.null, "properties": vars(outcome.scheme)}


def _procedure(state: dict[str, Any]) -> dict[str, Any]:
    fit = state.pop("_fit", None)
    if fit is not None:
        state["_state"] = {
            "family": _family(fit, fit.subject, fit.notes),
            "resamples": fit.resamples,
            "scoring": None if fit.training is None else vars(fit.training),
            "seed": fit.seed,
        }
    return state


def _decision(state: dict[str, Any]) -> dict[str, Any]:
    old = state["_solution"]
    report = vars(state["_account"])
    ranking = old.ranking
    # The old scores are in the order of their ranks, and lack the columns that were not tested.
    scores = np.full(ranking.n_columns, np.nan)
    scores[ranking.order] = ranking.scores
    solution: dict[str, Any] = {
        "rate": (old.rate.k, old.rate.gamma, old.rate.alpha),
        "scores": scores,
    }
    # The old classes are gone, so only its fields tell which kind of solution this was.
    fields = vars(old)
    options: dict[str, Any]
    if "evidence" not in fields:
        kind = "holm"
        options = {"step_down": "Bonferroni" not in report["procedure"]}
    else:
        orient = ranking.orient
        side = orient.args[0] if isinstance(orient, partial) else report["alternative"]
        solution |= {"null": ranking.matrix.values, "side": side, "unit": ranking.unit}
        rule = old.rule
        solution["rule"] = (rule.n_resamples, rule.plus_one, rule.complete)
        if "_base" in fields:
            kind = "augmentation"
            options = {}
        elif "_adjusted" in fields:
            kind = "empirical Bayes"
            # This inverts p = (count + plus_one) / (n_resamples + plus_one).
            counts = old._adjusted * (rule.n_resamples + rule.plus_one) - rule.plus_one
            options = {"counts": np.rint(counts)}
        else:
            kind = "step-down"
            options = {"algorithm": old.algorithm, "n_max": old.n_max, "known": old.n_rejected}
    return {
        "solution": solution | {"kind": kind, "options": options},
        "report": report,
        "names": state["names"],
        "adjusted": state.get("adjusted_pvalues"),
    }


#: From an unversioned state to that of version 1.
UPGRADES = {"Decision": _decision, "Procedure": _procedure, "Resamples": _resamples}
