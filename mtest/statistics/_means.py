"""One mean, and the difference of two."""

from typing import Any, ClassVar

import numpy as np

from mtest._checks import check_flag
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import one_each
from mtest._messages import listing, plain
from mtest._typing import Array
from mtest.statistics._base import ColumnStatistic, Subject, Tile
from mtest.statistics._class_means import ClassMeans, Moments, grand_mean
from mtest.statistics._columns import Columns, ContrastTile
from mtest.statistics._draws import Action, Draws, NullRule


class Mean(ColumnStatistic):
    """The mean of each column: the one-sample t statistic.

    For paired data, pass the differences as X.

    Parameters
    ----------
    null : float or array-like of shape (n_columns,), default=0.0
        The mean under the null hypothesis, in the units of the X that the test receives. After a
        `Studentizer` or any other rescaling step, those are not the original units: subtract the
        null value before that step instead.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from mtest import StepDown
    >>> from mtest.statistics import Mean
    >>> test = StepDown(statistic=Mean(null=3.0), random_state=0).fit(load_iris().data)
    >>> test.decision_.direction
    array([ 1,  0,  1, -1], dtype=int8)
    """

    _refuses: ClassVar = {
        Action.LABELS: "one sample has no labels to permute; use resampler='sign_flip'"
    }

    def __init__(self, null: Any = 0.0) -> None:
        self.null = null

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        if design.target is not None:
            raise ValueError(
                f"{self!r} tests each column's mean and cannot use y. Leave y out, or use "
                "statistic='auto'."
            )
        return design

    def _null_values(self, names: Array) -> Array:
        return one_each(self.null, "null", names)

    def _subject(self, design: Design) -> Subject:
        null = "its null value" if np.ndim(self.null) else f"{self.null:g}"
        return Subject(f"the mean of each column against {null}")

    def _tile(self, block: Array, null: Array, design: Design, rule: NullRule) -> Tile:
        self._needs_rows(design, 2)  # not in `_bind`: with a known covariance one row is enough
        return _MeanTile(Columns(block, design), null, design, rule)


class _MeanTile(ContrastTile):
    def __init__(self, columns: Columns, null: Array, design: Design, rule: NullRule) -> None:
        super().__init__(design, rule)
        scaled_null = (null - columns.centre) / columns.scale
        self._means = ClassMeans(columns, design, scaled_null if rule.imposed else None)
        (observed,) = self._means.observed
        self._observe(
            self._means.means[0] - scaled_null,
            observed.variance[0],
            scale=columns.scale,
            null=null,
            df=observed.n_units[0] - 1,
            support=observed.n_units[0],
            varies=columns.varies,
            raw=self._means.raw_variance,
        )

    def _evaluate(self, draws: Draws, *, corrected: bool = True) -> tuple[Array, Array]:
        (moments,), _ = self._means(draws, corrected=corrected)
        return moments.mean, moments.variance


class MeanDifference(ColumnStatistic):
    """The mean of the second class in sorted order minus that of the first.

    Categories are sorted in their own order. The `Decision` names both classes.

    Parameters
    ----------
    equal_var : bool, default=False
        Pool the variances (Student's t) instead of keeping them apart (Welch's t). Pooling cannot
        be combined with groups, weights or blocks.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import StepDown
    >>> from mtest.statistics import MeanDifference
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> test = StepDown(statistic=MeanDifference(equal_var=True), random_state=0).fit(X, y)
    >>> test.statistics_[:2].round(2)
    array([-25.44, -10.87])
    """

    _refuses: ClassVar = {
        Action.SIGNS: "flipping signs says nothing about two classes; use resampler='permutation', "
        "or for paired data pass the differences with no y"
    }

    def __init__(self, equal_var: bool = False) -> None:
        self.equal_var = equal_var

    def _refusal(self, action: Action) -> str | None:
        if self.equal_var and action is Action.SERIES:
            return "a pooled variance cannot allow for dependence; use equal_var=False"
        return super()._refusal(action)

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        self._needs_rows(design, 2)
        labels = self._needs_target(design).labels
        if len(labels) != 2:
            raise ValueError(
                f"{self!r} needs two classes, but y has {len(labels)}: {listing(labels)}. Use "
                "statistic='anova' or 'correlation'."
            )
        plain_rows = design.groups is None and design.weights is None
        if check_flag(self.equal_var, "equal_var") and not plain_rows:
            raise ValueError("equal_var=True cannot honour groups or weights; set it to False.")
        return self._with_classes(design)

    def _subject(self, design: Design) -> Subject:
        first, second = map(plain, self._needs_target(design).labels)
        kind = "pooled variance" if self.equal_var else "unequal variances"
        return Subject(f"the mean of class {second!r} minus that of class {first!r} ({kind})")

    def _tile(self, block: Array, null: Array, design: Design, rule: NullRule) -> Tile:
        return _DifferenceTile(Columns(block, design), self.equal_var, design, rule)


class _DifferenceTile(ContrastTile):
    def __init__(self, columns: Columns, pooled: bool, design: Design, rule: NullRule) -> None:
        super().__init__(design, rule)
        self._pooled = pooled
        self._means = means = ClassMeans(
            columns, design, grand_mean(columns) if rule.imposed else None
        )
        first, second = means.observed
        if pooled:
            df = first.n_units + second.n_units - 2
        elif means.observed_covariance is not None:
            df = np.maximum(first.n_units, second.n_units) - 1
        else:
            shares = [own.variance / (first.variance + second.variance) for own in (first, second)]
            df = 1 / (shares[0] ** 2 / (first.n_units - 1) + shares[1] ** 2 / (second.n_units - 1))
        self._observe(
            means.means[1] - means.means[0],
            self._variance_of(first, second, means.observed_covariance, corrected=True)[0],
            scale=columns.scale,
            null=0.0,
            df=df[0],
            support=np.minimum(first.n_units, second.n_units)[0],
            varies=columns.varies,
            raw=means.raw_variance,
        )

    def _variance_of(
        self, first: Moments, second: Moments, covariance: Array | None, corrected: bool
    ) -> Array:
        # Uncorrected, it is the variance that multipliers really produce, which is never pooled.
        if self._pooled and corrected:
            m, n = first.n_units, second.n_units
            squares = first.variance * (m * (m - 1)) + second.variance * (n * (n - 1))
            return squares * ((1 / m + 1 / n) / (m + n - 2))
        variance = np.add(first.variance, second.variance, out=second.variance)
        return variance if covariance is None else variance - 2 * covariance

    def _evaluate(self, draws: Draws, *, corrected: bool = True) -> tuple[Array, Array]:
        (first, second), covariance = self._means(draws, corrected=corrected)
        difference = np.subtract(second.mean, first.mean, out=second.mean)
        return difference, self._variance_of(first, second, covariance, corrected)
