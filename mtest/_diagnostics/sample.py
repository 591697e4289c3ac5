"""Some columns of X, and what is left of them once the design has explained what it can.

The checks look at m evenly spaced columns, and at all n rows.

    values       the columns, scaled to about 1, with NaN where one is missing       (n, m)
    residuals    the same, less their regression on y, the covariates and the strata (n, m)
    treatments   y, or each class's indicator, less its regression on the covariates (n, 1 or K)
    contrast     the first treatment times the row's weight, or with no y the weight (n,)

Up to a factor, an estimate's error is ``contrast @ residuals``. The checks use that for every
statistic, since a user's function has no linear form of its own.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mtest._arithmetic.regression.regressors import Regressors
from mtest._common.arrays import observed_mean
from mtest._common.typing import Array
from mtest._input.covariates import is_factor
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.columns import Columns
from mtest._primitives.deviations import commonest
from mtest._primitives.rounding import apart
from mtest._safeguards.measures.limits import OFTEN_TIED
from mtest._safeguards.measures.unevenness import simes

Result = TypeVar("Result")

_FEWEST_COLUMNS, _MOST_COLUMNS, _ENTRIES = 12, 200, 2**18
#: The level of the checks' tests, which is low so that false alarms are rare.
LEVEL = 0.002
#: How often missing values are replaced by their fitted values, before the last regression.
_REFILLS = 4
#: From this many rows on, the layout in memory matters.
_LONG = 2**15


class Sample:
    """Everything is worked out when a check first asks for it."""

    def __init__(self, table: Table, design: Design) -> None:
        self._table, self.design, self.n_columns = table, design, table.shape[1]
        self._measured: dict[Callable, Any] = {}
        self._weight = design.row_weights

    def measured(self, measure: Callable[["Sample"], Result]) -> Result:
        """Return ``measure(self)``, and keep it for other checks and other methods."""
        if measure not in self._measured:
            self._measured[measure] = measure(self)
        return self._measured[measure]

    @cached_property
    def _columns(self) -> Columns:
        count = int(np.clip(_ENTRIES // self.design.n_rows, _FEWEST_COLUMNS, _MOST_COLUMNS))
        block = self._table.sample(count)
        if len(block) >= _LONG:  # NumPy is slow to sum down a few columns that lie side by side
            block = np.asfortranarray(block)
        return Columns(block, Design(self.design.n_rows))

    @cached_property
    def values(self) -> Array:
        """Evenly spaced columns that vary, scaled to about 1, with NaN where one is missing."""
        columns = self._columns
        return columns.with_missing(columns.values, np.flatnonzero(columns.varies))

    @property
    def positions(self) -> Array:
        """Where those columns are in the table."""
        varies = self._columns.varies
        return np.linspace(0, self.n_columns - 1, len(varies)).astype(int)[varies]

    @property
    def columns_of_x(self) -> Array:
        """Evenly spaced columns of X itself, where the outcomes are pairs."""
        return Table(self._table.values, self._table.names).sample(_MOST_COLUMNS)

    @property
    def names(self) -> Array:
        return self._table.names[self.positions]

    @cached_property
    def tied_share(self) -> Array:
        """The share of each column's commonest value; 0 if no value comes more than twice."""
        rising = np.sort(self.values, axis=0)
        has_three_alike = (rising[2:] == rising[:-2]).any(axis=0)
        tied_columns = rising[:, has_three_alike]
        _, n_tied, _ = commonest(tied_columns)
        shares = np.zeros(self.values.shape[1])
        shares[has_three_alike] = n_tied / (~np.isnan(tied_columns)).sum(axis=0)
        return shares

    @cached_property
    def is_binary(self) -> Array:
        """Whether each column takes only two values."""
        lowest, highest = np.fmin.reduce(self.values), np.fmax.reduce(self.values)
        return np.asarray(~((self.values > lowest) & (self.values < highest)).any(axis=0))

    @cached_property
    def symmetric_if_null(self) -> Array:
        """Whether each column holds only wins, losses and draws, which a mean of 0 balances."""
        design, columns = self.design, self._columns
        if not design.subtracts_columns:
            return np.zeros(self.values.shape[1], dtype=bool)
        sizes = abs(columns.observed(np.flatnonzero(columns.varies)))
        one_size = np.asarray(~((sizes > 0) & apart(sizes, np.fmax.reduce(sizes))).any(axis=0))
        return one_size if design.nulls is None else one_size & (design.nulls[self.positions] == 0)

    @property
    def continuous(self) -> Array:
        return self.tied_share < OFTEN_TIED

    @cached_property
    def y(self) -> Array | None:
        """The target as numbers, where a class is its position."""
        if (target := self.design.target) is None or self.design.benchmark:
            return None
        return target.numbers if self.design.classes is None else target.codes * 1.0

    @cached_property
    def _covariates(self) -> list[Array]:
        design = self.design
        try:
            every = design.covariates.encoded if design.covariates else []
        except ValueError:  # a user's function may take columns that no regression could
            every = []
        if design.uses is not None:  # only those that all outcomes are adjusted for
            every = list(compress(every, map(all, design.uses)))
        # Everything is estimated within the subgroups.
        return every + ([] if design.subgroups is None else [design.subgroups.codes])

    @cached_property
    def treatments(self) -> Array:
        """What the covariates leave of y, or of each class's indicator from the smallest up."""
        design = self.design
        assert self.y is not None
        y = self.y[:, None]
        if design.classes is not None:
            y = design.indicators[np.argsort(design.indicators.sum(axis=1))].T * 1.0
        if design.n_rows >= _LONG and not self._covariates:  # the same, without a regression
            return np.asfortranarray(y) - self._weight @ y / self._weight.sum()
        return self._regress_out(y, self._covariates, self._weight)

    @cached_property
    def effective_units(self) -> float:
        """As `LinearForm.effective_units`, for a statistic that has no such form."""
        treatment = 1.0 if self.y is None else self.treatments[:, 0]
        leverage = self.design.unit_totals(self._weight * treatment**2)
        return float(leverage.sum() ** 2 / (leverage**2).sum())

    @cached_property
    def contrast(self) -> Array:
        """What each row adds to an estimate, for the smallest class if there are several."""
        return self._weight * (1.0 if self.y is None else self.treatments[:, 0])

    def contrast_among(self, rows: Array) -> Array:
        """Return that for an estimate which uses only some rows."""
        weight = self._weight * rows
        if self.y is None:
            return weight
        return weight * (self.treatments[:, 0] - weight @ self.treatments[:, 0] / weight.sum())

    @cached_property
    def fewest_rows(self) -> Array:
        """A mask of the rows with a value, in the column that has the most missing values."""
        missing = np.isnan(self.values)
        if not missing.size:
            return np.ones(len(missing), dtype=bool)
        return ~missing[:, missing.sum(axis=0).argmax()]

    @cached_property
    def residuals(self) -> Array:
        return self.residuals_beyond([])

    def residuals_beyond(self, more: list[Array]) -> Array:
        """Regress on y, the covariates, the strata and some more numbers or factors."""
        design = self.design
        target = self.y if design.classes is None else design.classes
        if design.classes is not None and design.subgroups is not None:
            # A level for each class in each subgroup.
            target = design.classes + len(design.indicators) * design.subgroups.codes
        of_design = [part for part in (target, design.strata) if part is not None]
        regressors = [*self._covariates, *of_design, *more]
        return self._regress_out(self.values, regressors, np.ones(design.n_rows))

    def residuals_within(self, factor: Array | None) -> Array:
        """Regress on the covariates and one factor, but not on y."""
        regressors = [*self._covariates, *([] if factor is None else [factor])]
        return self._regress_out(self.values, regressors, np.ones(self.design.n_rows))

    def _regress_out(self, values: Array, regressors: list[Array], weight: Array) -> Array:
        """Return the residuals of some columns, with NaN where a value is missing."""
        missing = np.isnan(values)
        # Every row in one cluster makes the largest factor count as nested, so it is absorbed.
        one_cluster = np.zeros(len(values), dtype=int) if any(map(is_factor, regressors)) else None
        model = Regressors(regressors, np.zeros((len(values), 1)), weight, one_cluster)
        filled = np.where(missing, observed_mean(values), values)
        if missing.any():
            # A value on the fitted model does not pull it, so all columns can share one regression.
            for _ in range(_REFILLS):
                filled -= missing * model.residuals(filled)[0]
        residuals = model.residuals(filled)[0]
        return np.where(missing, np.nan, np.where(abs(residuals) < 1e-12, 0.0, residuals))

    def unit_means(self, columns: Array) -> Array:
        """Average each unit's observed rows: from (n, columns) to (units, columns)."""
        seen, total = ~np.isnan(columns), self.design.unit_totals
        return total(np.where(seen, columns, 0.0)) / total(seen * 1.0)

    def bins(self, count: int) -> Array:
        """Return the classes, or else about `count` runs of y of about equal size."""
        if self.design.classes is not None:
            return self.design.classes
        assert self.y is not None
        edges = np.quantile(self.y, np.arange(1, count) / count)
        return pd.factorize(np.searchsorted(edges, self.y), sort=True)[0]


def significant(pvalues: Array, material: Array, pooled_level: float = LEVEL) -> bool:
    """Apply Simes' test to the columns whose fault is material; the last entry pools them all.

    Pooling row by row adds up weak signs, and stands any correlation between the columns.
    """
    *by_column, pooled = np.where(material, pvalues, 1.0)
    return simes(np.array(by_column), LEVEL) or bool(pooled <= pooled_level)


def with_pooled(values: Array) -> Array:
    """Append the mean over the columns as one more column, for `significant`."""
    return np.concatenate([values, values.mean(axis=-1, keepdims=True)], axis=-1)
