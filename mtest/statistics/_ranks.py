"""Mann-Whitney, Kruskal-Wallis and signed ranks."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mtest._arithmetic.paired.differences import DifferenceTile, find_ties
from mtest._arithmetic.paired.table import SidesTable, row_differences
from mtest._arithmetic.scores.ranking import ranks_within, signed_ranks
from mtest._arithmetic.scores.score_tile import Scored, ScoreTile
from mtest._arithmetic.scores.unequal_clusters import UnequalClustersTile
from mtest._common.messages import listing
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import NullValues, is_shifted
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.rounding import difference
from mtest._primitives.sparse import Block, sparse_where_possible, within
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest.statistics._classes import with_classes
from mtest.statistics._comparison import BetweenColumns
from mtest.statistics._randomized import Randomized


class Ranks(Randomized, BetweenColumns):
    """Rank tests, for small samples and for skewed or sparse data.

    Their null hypothesis is that the classes have the same distribution. They do not test equal
    means: unequal spreads alone can make them reject. Which test you get depends on y:

    - Two classes, or a contrast between classes, get the Mann-Whitney test. The statistic is its z,
      corrected for ties. The estimate is the chance that a row of the second class is higher than a
      row of the first, where a tie counts half.
    - More classes get Kruskal and Wallis' test, whose statistic is H.
    - With no y, each column gets Wilcoxon's signed-rank test, which drops the zeros. With
      ``control`` or ``contrasts``, the differences between columns get it.

    With ``strata``, rows are ranked within each stratum, as in van Elteren's test. See
    docs/ranks.md.

    Parameters
    ----------
    control : label, optional
        The class to compare every other class with. If there is no y, it is the column to compare
        every other column with.
    contrasts : {"pairwise", "rest"} or DataFrame, optional
        "pairwise" compares every pair of classes, and "rest" each class with all the other rows. If
        there is no y, columns are compared as in `Mean`, and only then can you give a DataFrame of
        weights.
    null : float, array-like or mapping, default=0.0
        Only for a test with no y. The null hypothesis is that the columns, or their differences,
        are symmetric about this value, which is in the data's units.

    Examples
    --------
    >>> from mtest import StepDown
    >>> from mtest.statistics import Ranks
    >>> X, y = [[0], [0], [1], [3], [2], [7], [40], [900]], [0, 0, 0, 0, 1, 1, 1, 1]
    >>> StepDown(statistic=Ranks()).fit(X, y).summary()[["estimate", "pvalue"]].round(3)
        estimate  pvalue
    x0     0.938   0.057
    """

    _pair_table = SidesTable

    def __init__(
        self,
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
        null: NullValues = 0.0,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.null = null

    @property
    def _traits(self) -> Traits:
        return replace(super()._traits, shares_contrasts=False)

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_what_cannot_move(design)
        if design.target is None:
            return self._with_nulls(design, table.names)
        if is_shifted(self.null):
            raise ValueError(
                "Ranks takes null= only for signed ranks, with no y. For a margin between classes, "
                "use MeanDifference(null=...)."
            )
        target = self._needs_target(design)
        if not isinstance(self.contrasts, str | None):
            raise ValueError("Ranks cannot weigh classes: contrasts must be 'pairwise' or 'rest'.")
        if target.holds_classes is False and not (target.labels % 1 == 0).all():
            raise ValueError(
                "Ranks compares classes, but y looks like a measurement "
                f"({listing(target.labels, 3)}). Use Correlation('spearman')."
            )
        if self._has_contrasts or len(target.labels) == 2:
            return self._with_contrasts(design)
        return with_classes(design, target)

    def _estimand(self, design: Design) -> Estimand:
        if design.classes is None:
            centre = "0" if design.nulls is None else "its null value"
            where = "each column"
            if design.pairs is not None:
                where = f"the value of {design.pairs.description}"
            return Estimand(f"a distribution symmetric about {centre} in {where} (signed ranks)")
        if design.contrasts is None:
            n_classes = len(design.indicators)
            words = f"equal distributions in {n_classes} classes (Kruskal-Wallis), not equal means"
            return Estimand(words, df_between=n_classes - 1)
        words = "equal distributions (Mann-Whitney), not equal means"
        return Estimand(f"{words}, by the rank of {design.contrasts.description}")

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        return design.nulls is None

    def _tile(self, block: Block, design: Design, rule: NullRule) -> Tile:
        if design.pairs is not None:
            assert isinstance(block, np.ndarray)
            differences = row_differences(block, design.pairs)
            tied = find_ties(differences, design)
            tile = _tile(differences, design, self._checked(rule))
            return DifferenceTile(tile, tied, neutral=0.5)
        if design.contrasts is not None:
            # Each contrast gets a tile of its own, which ranks only the rows that it compares.
            is_compared = design.contrasts.weights[0][design.classes] != 0
            block = within(block, is_compared)
        return sparse_where_possible(block, design, partial(_tile, rule=self._checked(rule)))


def _tile(block: Block, design: Design, rule: NullRule) -> Tile:
    """Turn a block of shape (rows, s) into scores, from which a `ScoreTile` makes the statistic.

    The tile sums the scores to S, and gives the estimate as 1/2 + S / size. The sizes, of
    shape (s,), make that a chance:

    - Signed ranks, of m values that are not zero: size = m (m + 1). The estimate is the share of
      the sum of all ranks that the positive values have.
    - A contrast, where a stratum has n values, n2 of them in the class that is added. The scores
      are rank / (n + 1) less their mean, so with Mann and Whitney's U, and sums over the strata,

          S = sum of (U - n2 (n - n2) / 2) / (n + 1),      size = sum of n2 (n - n2) / (n + 1).

    With several classes and no contrast, the sizes are each class's number of values.
    """
    if design.classes is None:
        if design.nulls is not None:
            assert isinstance(block, np.ndarray)
            block = difference(block, design.nulls)
        ranks, n_nonzero, seen = signed_ranks(block)
        size = n_nonzero * (n_nonzero + 1.0)
        return ScoreTile(Scored(ranks, seen, y=None, null=0.5, size=size), design, rule)
    ranks, seen = ranks_within(block, design.strata)
    make_tile = UnequalClustersTile if rule.own_variance else ScoreTile
    if design.contrasts is None:
        class_sizes = design.indicators @ seen.astype(float)
        return make_tile(Scored(ranks, seen, y=design.indicators, size=class_sizes), design, rule)
    is_added = design.contrasts.weights[0][design.classes] > 0
    # Both are (strata, s), or (strata, 1) if all columns have values in the same rows.
    n_values = design.stratum_totals(seen.astype(float))
    n_added = design.stratum_totals((seen & is_added[:, None]).astype(float))
    size = (n_added * (n_values - n_added) / (n_values + 1)).sum(axis=0)
    return make_tile(Scored(ranks, seen, y=is_added[None], null=0.5, size=size), design, rule)
