"""What every resampler provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from mtest._common.settings import Settings
from mtest._input.design import Design
from mtest._primitives.draws import Action
from mtest.resampling._plan import Approach, DrawPlan, DrawRequest


class Resampler(Settings, ABC):
    """Holds settings only, never data."""

    _action: ClassVar[Action]
    _fewest_rows: ClassVar[int] = 2

    @property
    @abstractmethod
    def _approach(self) -> Approach:
        """The kind of method, as the checks of the data tell them apart."""

    @abstractmethod
    def _plan(self, request: DrawRequest) -> DrawPlan:
        """Refuse what cannot be honoured, and say how uniform numbers become draws."""

    def _refuse(self, design: Design, reason: str, *arguments: str) -> None:
        for argument in arguments:
            if getattr(design, argument) is not None:
                raise ValueError(f"{self!r} cannot honour {argument}: {reason}.")
