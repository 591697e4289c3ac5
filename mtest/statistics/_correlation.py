"""The correlation of each column with y."""

from dataclasses import replace

import numpy as np

from mtest._checks import check_option
from mtest._estimation.draws import NullRule
from mtest._estimation.family import Estimand
from mtest._estimation.rounding import clear_residues, levelled, varies
from mtest._estimation.scores.ranking import midranks
from mtest._estimation.tiles import Tile, by_pattern
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._settings import parameters
from mtest._typing import Array
from mtest.statistics._smooth import SmoothStatistic


@parameters()
class Correlation(SmoothStatistic):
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

    _moments = ("xx", "xy", "yy")

    method: str = "pearson"

    @property
    def _uses_ranks(self) -> bool:
        return self.method == "spearman"

    @property
    def _adjusted_form(self) -> str:
        return (
            "statistic=Regression(), which estimates a slope and no correlation, but tests "
            "whether the partial correlation is 0"
        )

    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        xx, xy, yy = moments
        on_xy = 1 / np.sqrt(xx * yy)
        r = np.clip(xy * on_xy, -1, 1)
        return r, (r * (-0.5 / xx), on_xy, r * (-0.5 / yy))

    def _bind(self, design: Design, table: Table) -> Design:
        check_option(self.method, "method", ("pearson", "spearman"))
        if self.method == "spearman" and design.weights is not None:
            raise ValueError("Spearman's correlation cannot honour weights; use Pearson's.")
        design = super()._bind(design, table)
        if not varies(self._numeric_target(design)):
            raise ValueError("y is constant but for rounding, so nothing can correlate with it.")
        return design

    def _estimand(self, design: Design) -> Estimand:
        return Estimand(f"{self.method.title()}'s correlation of each column with y", limit=1.0)

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        pearson = super()._tile
        if self.method == "pearson":
            return pearson(block, design, rule)
        y = levelled(clear_residues(self._numeric_target(design)[:, None])[:, 0])

        def ranked(part: Array, design: Design) -> Tile:
            seen = np.sort(y[~np.isnan(part[:, 0])])
            y_ranks = (np.searchsorted(seen, y, "left") + np.searchsorted(seen, y, "right")) / 2
            x_ranks = np.add(midranks(clear_residues(part)), 0 * part, order="C")
            target = Target(np.arange(len(y)), y_ranks, numeric=True)
            return pearson(x_ranks, replace(design, target=target), rule)

        return by_pattern(block, design, ranked)
