"""Each column against a censored time."""

from dataclasses import replace
from functools import partial

from mtest._arithmetic.scores.score_tile import Scored, ScoreTile, UnequalFollowUpTile
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.columns import Columns
from mtest._primitives.draws import NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.risk_sets import RiskSets
from mtest._primitives.tiles import Tile, by_pattern
from mtest._primitives.traits import Traits
from mtest._safeguards import unequal_follow_up
from mtest.statistics._randomized import Randomized


class LogRank(Randomized):
    """Whether each column goes with survival, or with another time to an event.

    For a column of 0 and 1 this is the log-rank test, and for any other it is the score test of a
    Cox model. y holds an event flag and a time for each row, for example in a structured array as
    scikit-survival makes it. See docs/ranks.md.

    A positive statistic means that larger values go with earlier events. The estimate approximates
    the log hazard ratio: it is what a Cox fit reaches after its first step from zero. Tied times
    are handled by Breslow's method, and each of the ``strata`` has its own baseline hazard.

    The statistic is the Cox score divided by its standard deviation over all permutations. The test
    is exact if censoring does not depend on the columns. Where it clearly does, the score is
    divided by its standard error in the Cox model instead, and the guarantee holds in large
    samples.

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 3))
    >>> time = rng.exponential(np.exp(-X[:, 0]))
    >>> y = np.rec.fromarrays([time < 2, time.clip(max=2)], names="event,time")
    >>> StepDown(statistic="logrank", random_state=0).fit(X, y).decision_.rejected_names
    ['x0']
    """

    @property
    def _traits(self) -> Traits:
        needs = "and censoring does not depend on those columns"
        return replace(super()._traits, takes_survival=True, needs=needs)

    def _bind(self, design: Design, table: Table) -> Design:
        if design.target is None or not design.target.censored:
            raise ValueError(
                "LogRank() needs y as a structured array of an event flag and a time, such as "
                "numpy.rec.fromarrays([event, time])."
            )
        self._refuse_what_cannot_move(design)
        return design

    def _estimand(self, design: Design, variance: str = "permutation") -> Estimand:
        return Estimand(f"no effect of each column on the hazard (Cox score, {variance} variance)")

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        family = super()._family(outcomes, observed, design)
        if unequal_follow_up.SAFEGUARD.name not in observed.record.marks:
            return family
        return replace(family, estimand=self._estimand(design, "its own"))

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return by_pattern(block, design, partial(_tile, rule=self._checked(rule)))


def _tile(block: Array, design: Design, rule: NullRule) -> Tile:
    """Score some columns, of shape (rows, s), that have values in the same rows.

    The Cox score of column x at a coefficient of zero is

        S = sum over rows i of x_i (event_i - H(time_i)),

    where H is the cumulative hazard that all rows of a stratum share. So the residuals in the
    brackets, of shape (rows,), serve as the scores of y.
    """
    assert design.target is not None
    y = design.target.values
    columns = Columns(block, design)
    seen = columns.weight > 0
    values = columns.values * columns.varies  # a constant column becomes exactly zero
    risks = RiskSets(y["time"], y["event"], design.strata, seen[:, 0])
    scored = Scored(values, seen, risks.residuals()[None], unit=1 / columns.scale)
    if rule.own_variance:
        return UnequalFollowUpTile(scored, design, rule, risks)
    return ScoreTile(scored, design, rule)
