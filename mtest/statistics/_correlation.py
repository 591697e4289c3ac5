"""The correlation of each column with y."""

from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np
from scipy.stats import rankdata

from mtest._checks import check_option
from mtest._input.design import Design, Target
from mtest._input.table import Table
from mtest._messages import listing
from mtest._typing import Array
from mtest.statistics._base import ColumnStatistic, Subject, Tile
from mtest.statistics._class_means import grand_mean
from mtest.statistics._columns import Columns, ContrastTile, PatternTile
from mtest.statistics._draws import OBSERVED, Action, Draws, NullRule
from mtest.statistics._sums import WEIGHT, Features, Sums

_USE_REGRESSION = "a correlation has no residuals to multiply; use statistic='regression'"
#: The weighted 1, x, y, xx, xy and yy; a term's factor is its power of y.
_TERMS = ((WEIGHT, 0), ("x", 0), (WEIGHT, 1), ("xx", 0), ("x", 1), (WEIGHT, 2))
#: A one-pass variance below this share of its terms is zero.
_LOST = 1e-12


class Correlation(ColumnStatistic):
    """The correlation of each column with y, over a standard error that needs no normality.

    The standard error is that of the delta method, from fourth moments. So the test is of zero
    correlation, and holds for variables that are uncorrelated without being independent.

    Parameters
    ----------
    method : {"pearson", "spearman"}, default="pearson"
        Spearman's ranks the data once, and resamples the ranks. It takes no weights.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mtest import StepDown
    >>> from mtest.statistics import Correlation
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> test = StepDown(statistic=Correlation("spearman"), random_state=0).fit(X, y)
    >>> float(test.decision_.to_frame().loc["bmi", "estimate"].round(3))
    0.561
    """

    _refuses: ClassVar = {Action.SIGNS: _USE_REGRESSION, Action.MULTIPLIERS: _USE_REGRESSION}
    _copies = 24

    def __init__(self, method: str = "pearson") -> None:
        self.method = method

    def _bind(self, design: Design, table: Table) -> Design:
        check_option(self.method, "method", ("pearson", "spearman"))
        self._refuse_covariates(design)
        self._needs_rows(design, 4)
        numeric_target(self._needs_target(design), self)
        if self.method == "spearman" and design.weights is not None:
            raise ValueError("Spearman's correlation cannot honour weights; use Pearson's.")
        return design

    def _subject(self, design: Design) -> Subject:
        return Subject(f"{self.method.title()}'s correlation of each column with y", limit=1.0)

    def _tile(self, block: Array, null: Array, design: Design, rule: NullRule) -> Tile:
        y = numeric_target(self._needs_target(design), self)
        if self.method == "pearson":
            return _CorrelationTile(Columns(block, design), y, design, rule)

        def ranked(part: Array) -> Tile:
            seen = np.sort(y[~np.isnan(part[:, 0])])
            y_ranks = (np.searchsorted(seen, y, "left") + np.searchsorted(seen, y, "right")) / 2
            x_ranks = rankdata(np.nan_to_num(part, nan=np.inf), axis=0) + 0 * part
            return _CorrelationTile(Columns(x_ranks, design), y_ranks, design, rule)

        return PatternTile.if_needed(block, ranked)


def numeric_target(target: Target, statistic: ColumnStatistic) -> Array:
    """Return y as numbers; two labels count as 0 and 1."""
    if target.numeric:
        return target.values.astype(float)
    if len(target.labels) > 2:
        raise ValueError(
            f"{statistic!r} needs a numeric y or two classes; got the labels "
            f"{listing(target.labels)}. Convert y to numbers, or compare two classes at a time."
        )
    return target.codes.astype(float)


class _CorrelationTile(ContrastTile):
    def __init__(self, columns: Columns, y: Array, design: Design, rule: NullRule) -> None:
        super().__init__(design, rule)
        x = columns.values - np.nan_to_num(grand_mean(columns))
        y = y - y.mean()
        y = y / (abs(y).max() or 1.0)
        weighted = x * columns.weight
        features = {WEIGHT: columns.weight, "x": weighted, "xx": weighted * x}
        self._features = Features(design, y ** np.arange(3)[:, None], **features)
        self._centre: Array | float = 0.0
        correlation, variance = (row[0] for row in self._evaluate(OBSERVED))
        n_units = Sums(self._features, OBSERVED).n_units()[0]
        self._observe(
            correlation,
            np.maximum(variance, 0.0),
            scale=np.ones(len(correlation)),
            null=0.0,
            df=n_units - (2 if design.groups is None else 1),
            support=n_units,
            varies=columns.varies & (np.count_nonzero(columns.weight, axis=0) > 3),
            raw=np.full(len(correlation), 1 / design.n_rows),
        )
        if not rule.imposed:
            self._centre = correlation

    def _evaluate(self, draws: Draws, *, corrected: bool = True) -> tuple[Array, Array]:
        sums = Sums(self._features, draws)
        weight = sums.of(_TERMS[0])
        x, y, xx, xy, yy = (sums.of(term) / weight for term in _TERMS[1:])
        var_x, var_y = xx - x * x, yy - y * y
        var_x = np.where(var_x > _LOST * xx, var_x, np.nan)
        var_y = np.where(var_y > _LOST * yy, var_y, np.nan)
        # A row's influence is c*dx*dy + a*dx^2 + b*dy^2, here expanded into the six terms.
        c = 1 / np.sqrt(var_x * var_y)
        r = np.clip((xy - x * y) * c, -1, 1)
        a, b = r * (-0.5 / var_x), r * (-0.5 / var_y)
        on_x, on_y = -(2 * a * x + c * y), -(2 * b * y + c * x)
        loadings = (-(on_x * x + on_y * y) / 2, on_x, on_y, a, c, b)
        squares = np.zeros(r.shape)
        for i, j in combinations_with_replacement(range(len(_TERMS)), 2):
            product = loadings[i] * loadings[j]
            product *= sums.of(_TERMS[i], _TERMS[j])
            squares += product
            if i != j:
                squares += product
        squares[abs(r) > 1 - _LOST] = 0.0
        n_units = sums.n_units()
        squares *= np.where(n_units > 1, n_units / (n_units - 1), np.nan) / weight**2
        return r - self._centre, squares
