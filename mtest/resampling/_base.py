"""What every resampler provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from sklearn.base import BaseEstimator

from mtest._input.design import Design
from mtest.resampling._datasets import resample_function
from mtest.resampling._engine import Outcome, Workers, resample_columns
from mtest.resampling._plan import Plan, Study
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
        plan = self._plan(study)
        if isinstance(study.statistic, FunctionStatistic):
            return resample_function(study, plan, workers)
        return resample_columns(study, plan, self._action, workers)
