"""What every resampler provides."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from sklearn.base import BaseEstimator

from mtest._input.design import Design
from mtest.resampling._cautions import fixed_scale
from mtest.resampling._datasets import resample_function
from mtest.resampling._engine import resample_columns
from mtest.resampling._plan import Outcome, Plan, Study
from mtest.resampling._workers import Workers
from mtest.statistics._draws import Action
from mtest.statistics._function import FunctionStatistic


class Resampler(BaseEstimator, ABC):
    """Holds settings only, never data."""

    _action: ClassVar[Action]

    @abstractmethod
    def _run(self, study: Study, workers: Workers) -> Outcome:
        """Compute the observed statistics and fill the cache."""

    def _refuse(self, design: Design, reason: str, *arguments: str) -> None:
        for argument in arguments:
            if getattr(design, argument) is not None:
                raise ValueError(f"{self!r} cannot honour {argument}: {reason}.")


class RowResampler(Resampler):
    """A resampler that reuses the observed rows. It only has to plan its draws."""

    @abstractmethod
    def _plan(self, study: Study) -> Plan:
        """Say how uniform numbers become draws."""

    def _run(self, study: Study, workers: Workers) -> Outcome:
        study.statistic._needs_rows(study.design, 2)
        return run_plan(study, self._plan(study), self._action, workers)


def run_plan(study: Study, plan: Plan, action: Action, workers: Workers) -> Outcome:
    """Hand the plan to the engine that suits the statistic."""
    if isinstance(study.statistic, FunctionStatistic):
        outcome = resample_function(study, plan, workers)
    else:
        outcome = resample_columns(study, plan, action, workers)
    return replace(outcome, cautions=plan.cautions + fixed_scale(study, plan, outcome.observed))
