"""Each column against a censored time."""

from functools import partial

import numpy as np

from mtest._estimation.columns import Columns
from mtest._estimation.draws import NullRule
from mtest._estimation.family import Estimand
from mtest._estimation.scores.score_tile import Scored, ScoreTile
from mtest._estimation.tiles import Tile, by_pattern
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._typing import Array
from mtest.statistics._randomized import Randomized


class LogRank(Randomized):
    """The Cox score test of each column against a censored y: for a 0/1 column, the log-rank test.

    y is a structured array of an event flag and a time, as scikit-survival makes it. Tied times
    follow Breslow, and each of the ``strata`` has its own baseline hazard. The score is divided by
    its standard deviation over all permutations. A positive statistic means that larger values go
    with earlier events, and the estimate is the log hazard ratio after one step from zero.

    Permutation needs censoring that does not depend on the column.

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

    _takes_survival = True
    _needs = "and censoring does not depend on those columns"

    def _bind(self, design: Design, table: Table) -> Design:
        if design.target is None or not design.target.censored:
            raise ValueError(
                "LogRank() needs y as a structured array of an event flag and a time, such as "
                "numpy.rec.fromarrays([event, time])."
            )
        self._refuse_what_cannot_move(design)
        return design

    def _estimand(self, design: Design) -> Estimand:
        return Estimand("no effect of each column on the hazard (Cox score, permutation variance)")

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return by_pattern(block, design, partial(_tile, rule=self._checked(rule)))


def _tile(block: Array, design: Design, rule: NullRule) -> Tile:
    assert design.target is not None
    columns, y, scores = Columns(block, design), design.target.values, np.empty(design.n_rows)
    seen = columns.weight > 0
    strata = np.zeros(design.n_rows) if design.strata is None else design.strata
    for rows in (strata == own for own in np.unique(strata)):
        scores[rows] = y["event"][rows] - _hazard(y[rows & seen[:, 0]], y["time"][rows])
    values = columns.values * columns.varies
    return ScoreTile(Scored(values, seen, scores[None], unit=1 / columns.scale), design, rule)


def _hazard(y: Array, at: Array) -> Array:
    """Return Nelson and Aalen's cumulative hazard."""
    times, deaths = np.unique(y["time"][y["event"]], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y["time"]), times)
    return np.append(0.0, np.cumsum(deaths / at_risk))[np.searchsorted(times, at, "right")]
