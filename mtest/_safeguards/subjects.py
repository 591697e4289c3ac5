"""What the stages of a fit hand to the safeguards. Those set the fields that have a default.

There are s hypotheses, and an array has an entry for each unless its shape is given.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._models.fit import ModelFit
from mtest._primitives.cells import Cells
from mtest._primitives.columns import Columns
from mtest._primitives.draws import NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.linear_form import LinearForm
from mtest._primitives.traits import Traits
from mtest._safeguards.interface import Choice, Results
from mtest._safeguards.measures.no_effect import under_no_effect
from mtest._safeguards.measures.stand_ins import NormalDraws, StandIns
from mtest._safeguards.measures.uncorrelated import uncorrelated_scores


@dataclass
class CovariateFit(Choice):
    """One ratio, regressed on its covariates. It stays unadjusted if any safeguard acts."""

    #: (units,): the outcome's totals, and what the covariates leave of them.
    totals: Array
    left: Array
    #: The share of any effect that the covariates would take up by chance.
    share_taken: float
    #: The units in the smallest class.
    fewest: int
    #: What `Design.steadying` is to hold for it.
    steadying: float = 0.0


@dataclass
class ModelTerms(Choice):
    """Some coefficients of a fitted model, by their positions."""

    fit: ModelFit
    terms: list[int]
    #: (rows, terms): the regressors times each term's column of the inverse information.
    slopes: Array
    #: The places in `terms` of those that cannot be tested.
    left_out: list[int] = field(default_factory=list)


class ModelWeights(NamedTuple):
    """How the t estimates of one fitted model use its n rows."""

    #: (n,): where those are among all rows, and the codes of a Cox model's strata.
    rows: Array
    strata: Array | None
    #: (n, t): each row's weight in the estimate, and its part in the variance.
    weights: Array
    variances: Array


@dataclass
class ModelRows(Choice):
    """The rows behind some fitted models. A safeguard may replace their `design`."""

    models: list[ModelWeights]
    design: Design


@dataclass
class Units(Choice):
    """The rows or clusters, before they are `shuffled`, or given scores as if they were."""

    table: Table
    design: Design
    traits: Traits
    shuffled: bool
    #: Whether a score needs a variance of its own, and not that over the permutations.
    own_variance: bool = False
    #: How far the scores that are shuffled are moved towards normal ones, from 0 to 1.
    smoothing: float = 0.0
    #: Whether a shuffle would compare unlike with unlike, so that it cannot be exact.
    unlike: bool = False
    #: The only units to shuffle; or whether each column is shuffled among those that it has.
    movable: Array | None = None
    by_column: bool = False
    #: Whether units without values are shuffled too, although they go with y.
    moves_dropouts: bool = False


@dataclass
class Flips(Choice):
    """The rows, before their signs are flipped."""

    table: Table
    design: Design
    traits: Traits
    symmetric: bool = True


@dataclass
class BootstrapCells(Choice):
    """The cells within which units are redrawn, and what makes up for the variance that is lost."""

    table: Table
    design: Design
    cells: Cells
    inflation: float
    leaves_one_out: bool = False


@dataclass
class SubsetCells(Choice):
    """The cells from which subsets are taken."""

    table: Table
    design: Design
    cells: Cells
    #: For each cell, the share of it that a subset holds, and that of its whole class.
    taken: Array
    even: Array
    centred: bool
    ignores_strata: bool = False


@dataclass
class Coupling(Choice):
    """The table, before any draws stand in for those of its thin columns."""

    table: Table
    design: Design
    #: From the positions of some columns to what is observed of them.
    observe: Callable[[Array], ObservedStatistics]
    couples: bool = False


@dataclass
class Drawn(Choice):
    """A family with all its B draws, before any decision."""

    observed: ObservedStatistics
    df_between: int | None
    n_resamples: int
    #: The 95% quantile of the resamples' largest absolute values.
    critical_value: float
    #: That quantile after some function of a block of draws and of its columns' traits.
    critical_value_under: Callable[[Callable[[Array, Array], Array], Array], float]
    #: Joins what some function makes of whole columns of the draws.
    reduce_columns: Callable[[Callable[[Array], Array]], Array]
    #: (2, s): what multiplies a statistic that is above its null value, and one that is below.
    scales: Array | None = None
    #: What makes the new draws of whole columns and of their `traits`.
    transform: Callable[[Array, Array], Array] | None = None
    traits: Array | None = None


@dataclass
class TStatistics(Results):
    """Signed estimates over their standard errors."""

    rule: NullRule
    form: LinearForm
    #: The estimate less its null value, the null value, and the variance: 0 for a perfect fit.
    #: All are in the units of the form, which `scale` turns into those of the data.
    value: Array
    null: Array
    variance: Array
    scale: Array
    stand_ins: StandIns | None = None
    #: The share of each resample's variance that the sample's replaces.
    steadying: Array | float = 0.0


@dataclass
class FStatistics(Results):
    """Welch's F of K classes."""

    rule: NullRule
    #: The linear form of each class's mean; and as (K, 1, s), its units, its value and variance.
    forms: list[LinearForm]
    n_units: Array
    means: Array
    variances: Array
    #: From such variances to F, and to F as if they were known exactly.
    f_with: Callable[[Array], Array]
    f_if_known: Callable[[Array], Array]
    #: From each class's standard normal draws, and such variances, to draws of the latter.
    f_of_normals: Callable[[list[Array], Array], Array]
    #: The variances, as far as safeguards have raised them.
    raised: Array = field(init=False)
    stand_ins: StandIns | None = None

    def __post_init__(self) -> None:
        self.raised = self.variances

    def draw_normally(self, columns: Array, variances: Array) -> None:
        """Give a mask of columns the draws of F for normal means that have these variances."""
        normals = [
            NormalDraws(
                form, [model.scores(columns[at]) for at, model in under_no_effect(form, columns)]
            )
            for form in self.forms
        ]
        f_of_normals, variances = self.f_of_normals, variances[:, :, columns]
        self.stand_ins = StandIns(
            np.flatnonzero(columns),
            lambda draws: f_of_normals([make(draws) for make in normals], variances),
            self.rule.hidden_dependence,
        )


@dataclass
class Coefficients(Results):
    """The t statistics of fitted models."""

    #: (5, s), from `missing_tail.limits_of`.
    limits: Array


@dataclass
class MarginTests(Results):
    """The two one-sided tests of equivalence. `observed` holds the weaker one of each pair."""

    #: (2, s): against the low margin and the high one, positive if the estimate is on their inner
    #: side. NaN for a hypothesis without margins.
    statistics: Array
    pivots: Array
    studentized: bool

    def weaker(self) -> ObservedStatistics:
        """Return `observed` with the smaller statistic and pivot of each hypothesis."""
        observed, ordinary = self.observed, np.isnan(self.statistics[0])
        pivots = observed.pivots
        if pivots is not None:
            pivots = np.where(ordinary, pivots, self.pivots.min(axis=0))
        statistics = np.where(ordinary, observed.statistics, self.statistics.min(axis=0))
        return replace(observed, statistics=statistics, pivots=pivots)


@dataclass
class Correlations(Results):
    """The correlations of pairs of columns, or of columns with one y."""

    rule: NullRule
    design: Design
    x: Columns
    y: Columns

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """Their scores under no correlation, and the most that those could be."""
        return uncorrelated_scores(self.x.values, self.y.values, self.x.weight, self.design)


@dataclass
class SharpeContrasts(Results):
    """Weighted sums of the Sharpe ratios of K columns each."""

    rule: NullRule
    #: (K, s), and (K, rows, s): the returns on a scale of about 1, with NaN where they are unused.
    weights: Array
    returns: Array
    #: Gives each column's variance of its ratio, as (K, s): if that ratio were 0, and as estimated.
    variances: Callable[[], tuple[Array, Array]]


@dataclass
class AreaEstimates(Results):
    """Areas under the ROC curve, or contrasts of them. `areas.support` has the terms."""

    rule: NullRule
    design: Design
    null: Array
    variance: Array
    #: Whether they are contrasts, and the sum of each one's positive weights.
    compares: bool
    span: Array
    #: (2, s), for the two classes: their sizes, and the variance of their placements: that of the
    #: contrast, the least among its columns, and the contrast's if those were unrelated.
    sizes: Array
    class_variances: Array
    least_variances: Array
    unrelated_variances: Array
    #: How tied the values of the most tied column are: 0 without ties, 1 for a constant.
    ties: Array
    #: (units, s)
    influences: Array
    #: (rows, s). Afterwards only those of the thin areas are left, scaled to guide their draws.
    scores: Array
    stand_ins: StandIns | None = None


@dataclass
class Scores(Results):
    """Sums of ranks or other scores, over their standard deviations."""

    rule: NullRule
    #: (J, s) each: the observed z, its skewness, and the skewness that its draws have.
    z: Array
    skewness: Array
    drawn_skewness: Array
    #: From such a z to the statistics, and to the pivots.
    tests_of: Callable[[Array], tuple[Array, Array]]
