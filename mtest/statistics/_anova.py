"""Welch's analysis of variance."""

from functools import partial

from mtest._arithmetic.moments.class_estimates import means_keep_sparse
from mtest._arithmetic.moments.welch_tile import WelchTile
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.sparse import Block, sparse_where_possible
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest.statistics._base import ColumnStatistic
from mtest.statistics._classes import with_classes

_REFUSES = {
    Action.SIGNS: "flipping signs says nothing about classes; use resampler='permutation'",
    Action.SERIES: "Welch's F needs independent classes, and in a time series they are not",
    Action.DATASETS: "F has no estimate at which the sampler's draws could be centred",
}


class Anova(ColumnStatistic):
    """Whether the mean of each column differs between any of the classes of y.

    This is the default if y has three or more classes. The statistic is Welch's F, which lets the
    classes have different variances. To learn *which* classes differ, use `MeanDifference` with
    ``control`` or ``contrasts``.

    F has no sign, so there is no direction, no confidence interval and no ``alternative="less"``.
    The bootstrap subtracts each class's own mean, so the resamples have equal means even if the
    data do not.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from mtest import StepDown
    >>> X, y = load_iris(return_X_y=True)
    >>> StepDown(statistic="anova", random_state=0).fit(X, y).statistics_.round(1)
    array([ 138.9,   45. , 1828.1, 1276.9])
    """

    @property
    def _traits(self) -> Traits:
        return Traits(
            has_rank_test=True,
            adjusted_form="statistic=Regression(contrasts='pairwise') to compare the classes",
            refuses=_REFUSES,
            no_buckets=None,
        )

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        self._needs_rows(design, 2)
        if design.by_unit(self._needs_target(design).codes) is None:
            raise ValueError(
                "Anova() needs independent classes, but some clusters in groups hold more than "
                "one class of y. Compare them with MeanDifference(contrasts='pairwise')."
            )
        return with_classes(design, self._needs_target(design))

    def _estimand(self, design: Design) -> Estimand:
        n_classes = len(self._needs_target(design).labels)
        return Estimand(f"equal means in {n_classes} classes (Welch's F)", df_between=n_classes - 1)

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        return means_keep_sparse(design, action)

    def _tile(self, block: Block, design: Design, rule: NullRule) -> Tile:
        if not rule.studentize:
            raise ValueError("Anova() has no form with studentize=False: F is a ratio by nature.")
        return sparse_where_possible(block, design, partial(WelchTile, rule=rule))
