"""All that a check may look at, and what it reports."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Self

from mtest._common.typing import Array
from mtest._diagnostics.sample import Sample
from mtest._input.design import Design
from mtest._primitives.draws import Guard
from mtest._primitives.family import Family
from mtest._primitives.traits import Traits
from mtest.resampling._plan import Approach, DrawPlan, RowPlan
from mtest.statistics._base import Statistic

_SYMMETRIC = Approach.SIGN_FLIP, Approach.WILD, Approach.GAUSSIAN, Approach.PARAMETRIC


class Mend(Enum):
    """What kind of advice a problem calls for."""

    #: Another method, if there is one that suits the data.
    METHOD = auto()
    DEPENDENCE = auto()
    #: A permutation within the strata, or doing without them.
    STRATA = auto()


class Finding(NamedTuple):
    """A problem. Its mend is spelt out if that is the same for every design."""

    problem: str
    mend: Mend | str = Mend.METHOD


@dataclass(frozen=True)
class CheckedFit:
    """One fit, or the same data under a method that might be advised."""

    sample: Sample
    statistic: Statistic
    family: Family
    approach: Approach = Approach.PARAMETRIC
    #: None if nothing is drawn, or if the method is only under consideration.
    plan: DrawPlan | None = None
    null: Array | None = None
    #: Whether the user left the statistic to be chosen from y.
    automatic: bool = False
    prepivoted: bool = False

    @property
    def design(self) -> Design:
        return self.sample.design

    @cached_property
    def traits(self) -> Traits:
        return self.statistic._traits

    @property
    def row_plan(self) -> RowPlan | None:
        return self.plan if isinstance(self.plan, RowPlan) else None

    @property
    def exact(self) -> bool:
        """Whether the method holds at any size, under its own assumption."""
        if self.approach is Approach.SIGN_FLIP:
            guarded = self.row_plan is not None and self.row_plan.rule.guard is Guard.SKEWED
            return self.design.target is None and self.design.covariates is None and not guarded
        return self.approach in (Approach.PERMUTATION, Approach.KNOWN) and not self.symmetric_draws

    @property
    def symmetric_draws(self) -> bool:
        """Whether the reference lacks the skewness of the estimates."""
        if self.approach is Approach.PERMUTATION:  # as it does if the units are unlike
            return self.row_plan is not None and self.row_plan.rule.guard is Guard.SKEWED
        return self.approach in _SYMMETRIC

    @property
    def fixed_scale(self) -> bool:
        """Whether all draws are divided by one standard error."""
        if (plan := self.row_plan) is None or not plan.properties.centred:
            return False
        has_errors_by_resample = plan.rule.restudentize and plan.rule.studentize
        return not (has_errors_by_resample and self.family.observed.pivots is not None)

    def under(self, approach: Approach) -> Self:
        return replace(self, approach=approach, plan=None, null=None, prepivoted=False)
