"""All that a check may look at."""

from dataclasses import dataclass

from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.resampling._base import Resampler
from mtest.resampling._plan import DrawPlan, RowPlan
from mtest.statistics._base import Statistic
from mtest.statistics._family import Family


@dataclass(frozen=True)
class Case:
    """One fit. The last three are None if nothing is drawn."""

    table: Table
    design: Design
    statistic: Statistic
    family: Family
    resampler: Resampler | None = None
    plan: DrawPlan | None = None
    null: Array | None = None

    @property
    def exact(self) -> bool:
        return self.plan is not None and self.plan.properties.exact

    @property
    def row_plan(self) -> RowPlan | None:
        return self.plan if isinstance(self.plan, RowPlan) else None
