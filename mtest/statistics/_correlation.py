"""The correlation of each column with y, or with other columns."""

from dataclasses import replace

import numpy as np

from mtest._arithmetic.moments.correlation_tile import correlation_with_y
from mtest._arithmetic.moments.delta_method import Smooth
from mtest._arithmetic.paired.correlations import CorrelationTable, correlation_tile, permuted_tile
from mtest._arithmetic.scores.ranking import midranks_with_gaps
from mtest._common.checks import check_option
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.partners import correlated_pairs
from mtest._input.table import Table, has_missing
from mtest._input.target import Target
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.rounding import clear_residues, levelled, varies
from mtest._primitives.tiles import Tile, by_pattern
from mtest._primitives.traits import Traits
from mtest.statistics._smooth import SmoothStatistic


class Correlation(SmoothStatistic):
    """The correlation of each column with y, or with other columns.

    This is the default if y is a continuous measurement. With no y, it tests every pair of columns.
    With a table as y, it tests every column of X with every column of y. A pair is named
    ``"a ~ b"``, and uses the rows that have both of its columns. See docs/correlations.md.

    The standard error does not assume normal data: it comes from the delta method, with the data's
    own fourth moments. So the null hypothesis is only that the correlation is zero. The test stays
    valid if two variables are related in some other way, as when one affects the other's spread.

    Parameters
    ----------
    method : {"pearson", "spearman"}, default="pearson"
        Spearman's correlation is that of the ranks. The data are ranked once, and those ranks are
        resampled. It cannot be combined with ``weights``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mtest import StepDown
    >>> from mtest.statistics import Correlation
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> test = StepDown(statistic=Correlation("spearman"), random_state=0).fit(X, y)
    >>> float(test.decision_.to_frame().loc["bmi", "estimate"].round(3))
    0.561
    >>> test = StepDown(statistic="correlation", random_state=0).fit(X[["age", "s3", "bmi"]])
    >>> test.decision_.rejected_names
    ['age ~ bmi', 's3 ~ bmi']
    """

    _moments = ("xx", "xy", "yy")

    def __init__(self, method: str = "pearson") -> None:
        self.method = method

    @property
    def _traits(self) -> Traits:
        return replace(
            super()._traits,
            uses_ranks=self.method == "spearman",
            ignores_scale=True,
            takes_tables=True,
            adjusted_form="statistic=Regression(), which estimates a slope and no correlation, but "
            "tests whether the partial correlation is 0",
        )

    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return r and its derivatives by the variance xx, the covariance xy and the variance yy.

            r = xy / sqrt(xx yy)

            dr/dxx = -r / (2 xx)      dr/dxy = 1 / sqrt(xx yy)      dr/dyy = -r / (2 yy)

        All work entry by entry, on arrays whose last axis runs over the columns.
        """
        xx, xy, yy = moments
        by_xy = 1 / np.sqrt(xx * yy)
        r = np.clip(xy * by_xy, -1, 1)
        return r, (r * (-0.5 / xx), by_xy, r * (-0.5 / yy))

    def _compares_columns(self, has_y: bool) -> bool:
        return not has_y

    def _outcomes(self, table: Table, design: Design) -> Table:
        if design.target is not None:
            return table
        paired = CorrelationTable.of(table, correlated_pairs(table, design.partners))
        return replace(paired, partners=design.partners)

    def _refusal(self, action: Action, design: Design) -> str | None:
        if design.pairs is None:
            return super()._refusal(action, design)
        if action is Action.LABELS and design.partners is None:
            return (
                "shuffling a column would destroy its true correlations with the others too; use "
                "the bootstrap"
            )
        if action is Action.LABELS and (unlike := _unlike_rows(design)):
            return (
                f"with a table as y and {unlike}, the rows may not be exchangeable; use "
                "the bootstrap"
            )
        if action is Action.DATASETS:
            return "a sampler's columns are not its outcomes; use the bootstrap"
        if action in self._traits.refuses:
            return "it has no residuals to multiply; use the bootstrap"
        return None

    def _bind(self, design: Design, table: Table) -> Design:
        check_option(self.method, "method", ("pearson", "spearman"))
        if self.method == "spearman" and design.weights is not None:
            raise ValueError("Spearman's correlation cannot honour weights; use Pearson's.")
        if design.pairs is not None:
            self._refuse_covariates(design)
            self._needs_rows(design, 4)
            if design.partners is None:
                return design
            return replace(design, has_gaps=has_missing(table) or has_missing(design.partners))
        design = super()._bind(design, table)
        if not varies(self._numeric_target(design)):
            raise ValueError("y is constant but for rounding, so nothing can correlate with it.")
        return design

    def _refuse_covariates(self, design: Design) -> None:
        if design.pairs is None or design.covariates is None:
            return super()._refuse_covariates(design)
        raise ValueError(
            f"{self!r} cannot adjust pairs of columns for covariates: pass a categorical one as "
            "by= to test within each level, or leave them out."
        )

    def _estimand(self, design: Design) -> Estimand:
        what = "each column with y" if design.pairs is None else design.pairs.description
        return Estimand(f"{self.method.title()}'s correlation of {what}", limit=1.0)

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        smooth = Smooth(self._moments, self._estimate, self._unit, uses_target=True)
        if design.pairs is not None:
            return self._pairs_tile(smooth, block, design, rule)
        if self.method == "pearson":
            return correlation_with_y(smooth, block, design, rule)
        y = levelled(clear_residues(self._numeric_target(design)[:, None])[:, 0])

        def ranked(part: Array, design: Design) -> Tile:
            """Rank some columns that have values in the same rows, and y among those rows."""
            seen_y = np.sort(y[~np.isnan(part[:, 0])])
            n_below = np.searchsorted(seen_y, y, "left")
            n_at_or_below = np.searchsorted(seen_y, y, "right")
            # The midranks less 1/2, a shift that changes no correlation.
            y_ranks = (n_below + n_at_or_below) / 2
            x_ranks = midranks_with_gaps(clear_residues(part))
            target = Target(np.arange(len(y)), y_ranks, numeric=True)
            return correlation_with_y(smooth, x_ranks, replace(design, target=target), rule)

        return by_pattern(block, design, ranked)

    def _pairs_tile(self, smooth: Smooth, parts: Array, design: Design, rule: NullRule) -> Tile:
        if self.method == "spearman":
            parts = np.array([midranks_with_gaps(clear_residues(part)) for part in parts])
        make_tile = permuted_tile if rule.action is Action.LABELS else correlation_tile
        return make_tile(smooth, parts, design, rule)


def _unlike_rows(design: Design) -> str | None:
    """Name what could go with some column of y, although the values of X do not."""
    if design.groups is not None:
        return "groups"
    if design.weights is not None:
        return "weights"
    return "missing values" if design.has_gaps else None
