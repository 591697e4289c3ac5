"""What the statistics share that have no standard error beyond that of their null hypothesis."""

from mtest._input.design import Design
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.traits import Traits, automatic_resampler
from mtest.statistics._base import ColumnStatistic


class Randomized(ColumnStatistic):
    """A test of no difference at all, by permutation or by sign flips."""

    @property
    def _traits(self) -> Traits:
        return Traits(tests_distributions=True, copies=8)

    def _refusal(self, action: Action, design: Design) -> str | None:
        suitable = Action.SIGNS if design.target is None else Action.LABELS
        if action is suitable:
            return None
        return (
            "it is standardized as if there were no effect at all, which only "
            f"resampler={automatic_resampler(self._traits, design)!r} imitates"
        )

    def _refuse_what_cannot_move(self, design: Design) -> None:
        if design.covariates is not None:
            raise ValueError(f"{self!r} cannot adjust for covariates: pass categories as strata.")
        if design.weights is not None:
            raise ValueError(f"{self!r} cannot honour weights, which no permutation would keep.")
        if design.target is not None and design.by_unit(design.target.codes) is None:
            raise ValueError(
                f"{self!r} needs y to be constant within groups. If y was assigned to the rows of "
                "each cluster at random, one by one, the clusters are strata."
            )

    def _checked(self, rule: NullRule) -> NullRule:
        if not rule.studentize:
            raise ValueError(f"{self!r} has no form with studentize=False.")
        return rule
