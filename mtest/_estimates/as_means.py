"""Estimates with influences, as a problem that the engine knows: the means of one sample.

Let u (G,) be a hypothesis' influences, added up in each of the G units that it uses and corrected
for leverage. Its standard error is se = |u|. The engine gets the column

    x = (u - mean u) sqrt(G (G - 1)) se / |u - mean u|,

whose mean is 0 with the standard error se, and tests that mean against minus the estimate. So the
statistic is estimate / se, and the draws are the bootstrap-t of the influences.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from mtest._estimation.draws import Action, Guard, NullRule
from mtest._estimation.family import Estimand, Family, ObservedStatistics
from mtest._estimation.moments.class_estimates import ClassMeans
from mtest._estimation.moments.contrast_tile import ClassModel, ContrastTile
from mtest._estimation.tiles import Tile
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._settings import parameters
from mtest._typing import Array, Matrix
from mtest.statistics._base import ColumnStatistic

_NO_REFIT = "that would need each model to be fitted again; use resampler='bootstrap'"


@dataclass(frozen=True)
class UnitColumns:
    """The columns x. They are made a few at a time, since many estimates have far more pairs."""

    #: (units, m): each estimate's influences, and whether it uses the unit.
    totals: Array
    uses: Array
    #: (m, s). The column of a hypothesis that is left out is empty.
    weights: sparse.csc_array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.totals), self.weights.shape[1]

    def influences(self, which: slice | Array) -> tuple[Array, Array]:
        """Return u for some hypotheses, and the units that each uses."""
        weights = self.weights[:, which]
        involved = np.unique(weights.indices)
        weights = weights[involved]
        return self.totals[:, involved] @ weights, self.uses[:, involved] @ abs(weights) > 0

    def __getitem__(self, key: tuple[slice, slice | Array]) -> Array:
        influences, uses = self.influences(key[1])
        count = uses.sum(axis=0)
        with np.errstate(all="ignore"):
            centred = (influences - influences.sum(axis=0) / count) * uses
            lengths = np.linalg.norm(influences, axis=0) / np.linalg.norm(centred, axis=0)
            return np.where(uses, centred * np.sqrt(count * (count - 1)) * lengths, np.nan)[key[0]]


@dataclass(frozen=True, repr=False)
class Known:
    """What the engine cannot see in those columns."""

    #: The names and words, and the vectors that replace the engine's own.
    family: Family
    #: (2, s): the most that each t may be, against the t distribution and against the draws.
    limits: Array
    linear: bool
    #: Whether `limits` allow for a missing tail, which they can only if there is a model.
    guarded: bool


@parameters()
class InfluenceMeans(ColumnStatistic):
    """The means of `UnitColumns`, under the names and values of the estimates."""

    _refuses: ClassVar = dict.fromkeys([Action.LABELS, Action.SIGNS, Action.DATASETS], _NO_REFIT)
    _explains_omissions = True

    known: Known

    def __repr__(self, *_: Any) -> str:
        return "Estimates"

    @property
    def _mirrors_draws(self) -> bool:
        # A logarithm or a ratio bends an estimate's distribution as much as the skewness of its
        # influences does, and often the other way. Only the size of a draw can then be trusted.
        return not self.known.linear

    @property
    def _guards_tails(self) -> bool:
        return self.known.guarded

    def _bind(self, design: Design, table: Table) -> Design:
        return design

    def _estimand(self, design: Design) -> Estimand:
        return self.known.family.estimand

    def _tile(self, block: Matrix, design: Design, rule: NullRule) -> Tile:
        # Tied influences are no rare events: those are found in the model.
        return ContrastTile(ClassModel(ClassMeans), block, design, replace(rule, guard=Guard.OFF))

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        given = self.known.family.observed.arrays()
        del given["statistics"]
        observed = replace(observed, **given)
        effective, df = np.asarray(observed.effective_units), np.asarray(observed.df)
        observed = replace(observed, df=np.fmin(df, (effective - 1).clip(1)))
        family = replace(self.known.family, observed=self._within_limits(observed))
        return replace(family, n_units=design.n_units, clustered=design.groups is not None)

    def _within_limits(self, observed: ObservedStatistics) -> ObservedStatistics:
        pivots, (for_pivots, for_draws) = np.asarray(observed.pivots), self.known.limits
        studentized = np.array_equal(pivots, observed.statistics, equal_nan=True)
        factors = np.fmax(1, abs(pivots) / for_draws) if studentized else np.ones(len(pivots))
        return replace(
            observed,
            statistics=observed.statistics / factors,
            divisors=np.asarray(observed.divisors) * factors,
            errors=np.asarray(observed.errors) * factors,
            pivots=pivots.clip(-for_pivots, for_pivots),
            short_tail=factors > 1,
        )
