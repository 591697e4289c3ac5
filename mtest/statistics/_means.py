"""One mean, and the difference of two."""

from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from mtest._arithmetic.moments.class_estimates import ClassMeans, means_keep_sparse
from mtest._arithmetic.moments.contrast_tile import ClassModel, ContrastTile
from mtest._arithmetic.paired.differences import DifferenceTile, compared_means, find_ties
from mtest._arithmetic.paired.table import SidesTable, row_differences
from mtest._common.checks import check_flag
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import NullValues, one_each
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.sparse import Block, sparse_where_possible
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest.statistics._comparison import BetweenColumns
from mtest.statistics._moderated import Moderable


class Mean(BetweenColumns):
    """The mean of each column, or the mean difference between columns.

    This is the default if there is no y, and its statistic is the one-sample t. With ``control`` or
    ``contrasts`` it compares the columns row by row, as the paired t test does. Each pair uses the
    rows that have both of its columns. See docs/comparing-columns.md.

    Parameters
    ----------
    null : float, array-like of shape (n_columns,) or mapping of names, default=0.0
        The mean under the null hypothesis: one for all columns, or one for each. If columns are
        compared, it is their difference under the null hypothesis, for all comparisons or for each.

        It is in the units of the X that the test receives. After a `Studentizer` or any other step
        that rescales, those are not the original units. Subtract the null value before that step
        instead.
    {control_column}
    contrasts : {"pairwise", "rest"} or DataFrame, optional
        Which columns to compare, in place of ``control``. "pairwise" takes every pair, as the later
        column minus the earlier one. "rest" takes each column minus the average of the others. For
        your own comparisons, give a DataFrame with a row for each, under the names of X's columns.
        Each row holds weights that sum to zero.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from mtest import StepDown
    >>> from mtest.statistics import Mean
    >>> virginica = load_iris().data[100:]
    >>> StepDown(statistic=Mean(null=3.0), random_state=0).fit(virginica).decision_.direction
    array([ 1,  0,  1, -1], dtype=int8)
    >>> paired = StepDown(statistic=Mean(control=1), random_state=0).fit(virginica)
    >>> paired.decision_.rejected_names
    ['x0 - x1', 'x2 - x1', 'x3 - x1']
    """

    _pair_table = SidesTable

    def __init__(
        self,
        null: NullValues = 0.0,
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.null = null

    @property
    def _traits(self) -> Traits:
        regression = (
            "statistic=Regression(), with any null=, which tests the mean where the numeric "
            "covariates are 0; pass a categorical one as by="
        )
        return Traits(
            is_mean=True,
            has_rank_test=True,
            # Both columns of a pair have the same covariates.
            adjusted_form=None if self._has_contrasts else regression,
            refuses={
                Action.LABELS: "one sample has no labels to permute; use resampler='sign_flip'"
            },
            no_buckets=None,
            averages=True,
            divides_totals=True,
        )

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        if design.target is not None and self._has_contrasts:
            raise ValueError(
                f"{self!r} compares the columns of X and cannot use y. Leave y out, or to compare "
                "the classes of y use MeanDifference."
            )
        if design.target is not None:
            raise ValueError(
                f"{self!r} tests each column's mean and cannot use y. Leave y out, or use "
                "statistic='auto'."
            )
        return replace(design, nulls=one_each(self.null, "null", table.names))

    def _estimand(self, design: Design) -> Estimand:
        null = f"{self.null:g}" if isinstance(self.null, Real) else "its null value"
        compared = "each column" if design.pairs is None else f"{design.pairs.description},"
        return Estimand(f"the mean of {compared} against {null}")

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        return means_keep_sparse(design, action)

    def _tile(self, block: Block, design: Design, rule: NullRule) -> Tile:
        self._needs_rows(design, 2)  # not in `_bind`: with a known covariance one row is enough
        if design.pairs is None:
            return _means_tile(ClassModel(ClassMeans), block, design, rule)
        assert isinstance(block, np.ndarray)
        differences = row_differences(block, design.pairs)
        tied = find_ties(differences, design)
        tile = ContrastTile(ClassModel(ClassMeans), differences, design, rule)
        return DifferenceTile(tile, tied, compared_means(block, design))


class MeanDifference(Moderable):
    """The difference in each column's mean between classes of y, such as the arms of a trial.

    This is the default if y has two classes. The difference is then the second class in sorted
    order minus the first, where a pandas Categorical is sorted in the order of its categories. The
    printed `Decision` says which is which. For three or more classes, say which to compare with
    ``control`` or ``contrasts``. See docs/contrasts.md.

    Parameters
    ----------
    equal_var : bool, default=False
        Assume that all classes have the same variance, as Student's t test does. By default each
        class has its own, as in Welch's test. True cannot be combined with ``groups``, ``weights``
        or a block bootstrap.
    {control}
    {contrasts}
    {null}
    {relative}
    {moderated}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import StepDown
    >>> from mtest.statistics import MeanDifference
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> test = StepDown(statistic=MeanDifference(equal_var=True), random_state=0).fit(X, y)
    >>> test.statistics_[:2].round(2)
    array([-25.44, -10.87])
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> test = StepDown(statistic=MeanDifference(control=0), random_state=0).fit(X, y)
    >>> test.decision_.rejected_names[:2]
    [('x0', '1 - 0'), ('x0', '2 - 0')]
    """

    def __init__(
        self,
        equal_var: bool = False,
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
        null: NullValues = 0.0,
        relative: bool = False,
        moderated: bool = False,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.equal_var = equal_var
        self.null = null
        self.relative = relative
        self.moderated = moderated

    @property
    def _traits(self) -> Traits:
        regression = "statistic=Regression(), with any control=, contrasts= and null="
        refuses = {
            Action.SIGNS: "flipping signs says nothing about two classes; use "
            "resampler='permutation', or for paired data give each condition a column, and use "
            "Mean(control=...) with no y"
        }
        no_buckets = None
        if self.equal_var:
            refuses[Action.SERIES] = (
                "a pooled variance cannot allow for dependence; use equal_var=False"
            )
            no_buckets = "buckets of unequal size have no variance to pool; use equal_var=False"
        plain = Traits(
            has_rank_test=True,
            adjusted_form=None if self.relative else regression,  # which estimates no lift
            refuses=refuses,
            no_buckets=no_buckets,
            averages=True,
            divides_totals=not self.equal_var,
        )
        return self._with_moderation(plain)

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        self._needs_rows(design, 2)
        if design.target is None and self._has_contrasts:
            keyword = "contrasts=..." if self.control is None else f"control={self.control!r}"
            raise ValueError(
                f"{self!r} requires y to be passed, but the target y is None. To compare the "
                f"columns of X with each other, use Mean({keyword})."
            )
        plain_rows = design.groups is None and design.weights is None
        if check_flag(self.equal_var, "equal_var") and not plain_rows:
            raise ValueError("equal_var=True cannot honour groups or weights; set it to False.")
        return self._with_nulls(self._with_contrasts(design), table.names)

    def _estimand(self, design: Design) -> Estimand:
        assert design.contrasts is not None
        kind = "pooled variance" if self.equal_var or self.moderated else "unequal variances"
        return self._describe(f"the mean of {design.contrasts.description} ({kind})", design)

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        return not self.moderated and means_keep_sparse(design, action)

    def _tile(self, block: Block, design: Design, rule: NullRule) -> Tile:
        return _means_tile(ClassModel(ClassMeans, pooled=self.equal_var), block, design, rule)


def _means_tile(model: ClassModel, block: Block, design: Design, rule: NullRule) -> Tile:
    return sparse_where_possible(block, design, partial(ContrastTile, model, rule=rule))
