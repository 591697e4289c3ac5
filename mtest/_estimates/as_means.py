"""Estimates with influences, as a problem that the engine knows: weighted means of one sample.

Let u (G,) be a hypothesis' influences, added up in each of the G units that it uses and corrected
for leverage, and let h (G,) be the units' shares of its variance, which sum to 1. The standard
error is se = |u|. With the centred influences v = u - h sum u, the engine gets the weights h and
the values

    x = (v / h) sqrt((G - 1) / G) se / |v|.

Their weighted mean is 0 with the standard error se, and it is tested against minus the estimate. So
the statistic is estimate / se. A resample with the counts c moves the estimate by
e = sum c v / sum c h, and its draw is, but for a constant near 1,

    sum c v / sqrt(sum c (v - h e)^2).

With equal shares that is the one-sample bootstrap-t of the influences. Unequal shares matter where
a few units carry the estimate, as a small arm does: a refit would centre their residuals anew, and
without that the draws have far shorter tails than the statistic.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mtest._arithmetic.moments.class_estimates import ClassMeans
from mtest._arithmetic.moments.contrast_tile import ClassModel, ContrastTile
from mtest._common.typing import Array, Matrix
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.draws import Action, Guard, NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.record import RESAMPLED
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Coefficients
from mtest.statistics._base import ColumnStatistic

_NO_REFIT = "that would need each model to be fitted again; use resampler='bootstrap'"


@dataclass(frozen=True)
class UnitColumns:
    """The columns x. They are made a few at a time, since many estimates have far more pairs."""

    #: (units, m): each estimate's u, and its h times its variance.
    totals: Array
    variances: Array
    #: (m, s). The column of a hypothesis that is left out is empty.
    weights: sparse.csc_array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.totals), self.weights.shape[1]

    def influences(self, which: slice | Array) -> Array:
        """Return u for some hypotheses, as (units, hypotheses)."""
        return _combined(self.totals, self.weights[:, which])

    def stacked(self, which: slice | Array) -> Array:
        """Return G h x stacked on G h, with NaN in the former for a unit that is not used."""
        influences = self.influences(which)
        shares = _combined(self.variances, self.weights[:, which].power(2))
        uses = shares > 0
        n_used = uses.sum(axis=0)
        with np.errstate(all="ignore"):
            shares = shares / shares.sum(axis=0)
            centred = influences - shares * influences.sum(axis=0)
            se_over_centred = np.linalg.norm(influences, axis=0) / np.linalg.norm(centred, axis=0)
            weighted = centred * np.sqrt(n_used * (n_used - 1)) * se_over_centred
        return np.array([np.where(uses, weighted, np.nan), np.where(uses, n_used * shares, 1.0)])


class UnitTable(Table):
    """A table whose values are `UnitColumns`."""

    def columns(self, which: slice | Array) -> Array:
        return self.values.stacked(which)

    def sample(self, most: int = 500) -> Array:
        return super().sample(most)[0]


def _combined(by_estimate: Array, weights: sparse.csc_array) -> Array:
    """Return ``by_estimate @ weights``, without reading the estimates that have no weight."""
    involved = np.unique(weights.indices)
    return by_estimate[:, involved] @ weights[involved]


@dataclass(frozen=True, repr=False)
class Known:
    """What the engine cannot see in those columns."""

    #: The names and words, and the vectors that replace the engine's own.
    family: Family
    #: (5, s): the most that each t may be, and its short side: see `missing_tail.limits_of`.
    limits: Array
    linear: bool
    #: Whether `limits` allow for a missing tail, which they can only if there is a model.
    guarded: bool


class InfluenceMeans(ColumnStatistic):
    """The means of `UnitColumns`, under the names and values of the estimates."""

    def __init__(self, known: Known) -> None:
        self.known = known

    def __repr__(self, *_: Any) -> str:
        return "Estimates"

    @property
    def _traits(self) -> Traits:
        return Traits(
            refuses=dict.fromkeys([Action.LABELS, Action.SIGNS, Action.DATASETS], _NO_REFIT),
            no_buckets=None,
            # A logarithm or a ratio bends an estimate's distribution as much as the skewness of its
            # influences does, and often the other way. Only the size of a draw can then be trusted.
            mirrors_draws=not self.known.linear,
            explains_omissions=True,
            guards_tails=self.known.guarded,
        )

    def _bind(self, design: Design, table: Table) -> Design:
        return design

    def _estimand(self, design: Design) -> Estimand:
        return self.known.family.estimand

    def _tile(self, block: Matrix, design: Design, rule: NullRule) -> Tile:
        weighted, weights = block
        if not np.allclose(weights, 1, rtol=0, atol=1e-12):
            design = replace(design, weights=weights)
        # Tied influences are no rare events: those are found in the model.
        rule = replace(rule, guard=Guard.OFF)
        return ContrastTile(ClassModel(ClassMeans), weighted / weights, design, rule)

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        given = self.known.family.observed.arrays() | {"statistics": observed.statistics}
        observed = ObservedStatistics.from_arrays(observed.arrays() | given)
        effective, df = np.asarray(observed.effective_units), np.asarray(observed.df)
        observed = replace(observed, df=np.fmin(df, (effective - 1).clip(1)))
        limits = self.known.limits.copy()
        if not np.array_equal(np.asarray(observed.pivots), observed.statistics, equal_nan=True):
            limits[RESAMPLED] = np.inf  # they are limits to a t, which such statistics are not
        family = replace(
            self.known.family, observed=guarded(Coefficients(observed, limits)).observed
        )
        return replace(family, n_units=design.n_units, clustered=design.groups is not None)
