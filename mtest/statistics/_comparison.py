"""What the statistics that compare classes, or columns, share: their keywords."""

from dataclasses import replace
from inspect import cleandoc
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from mtest._arithmetic.paired.table import PairTable
from mtest._common.checks import check_flag
from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.column_pairs import read_column_contrasts
from mtest._input.contrasts import read_contrasts
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import NullValues, one_each
from mtest._primitives.draws import NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.sparse import Block
from mtest._primitives.tiles import Tile
from mtest.statistics._base import ColumnStatistic
from mtest.statistics._classes import (
    lone_contrasts,
    refuse_lone_classes,
    with_classes,
    without_lone_contrasts,
)

_KEYWORDS = {
    "control": """label, optional
    The value of y to compare every other class with, such as the placebo. It is the one that is
    subtracted, so with two classes it sets the sign.""",
    "contrasts": """{"pairwise", "rest"} or DataFrame, optional
    Which classes to compare, in place of ``control``. "pairwise" takes every pair, as the later
    class in sorted order minus the earlier one. "rest" takes each class minus all the other rows
    together. For your own comparisons, give a DataFrame with a row for each and a column for each
    class. Each row holds weights that sum to zero.""",
    "control_column": """column name, optional
    The column of X to compare every other column with, such as a baseline. If X has no names, give
    its position.""",
    "null": """float, array-like or mapping, default=0.0
    The value under the null hypothesis: one for all outcomes, or one for each. Use it to test
    against a margin, as in a test of non-inferiority. Estimates and intervals stay in the data's
    units, with no margin subtracted.""",
    "relative": """bool, default=False
    Test each difference as a share of the value that is subtracted, so that 0.05 means a lift of 5%
    over the control. ``null`` is then such a share too.""",
    "moderated": """bool, default=False
    Use limma's moderated t, for many columns of one kind and few rows, as with the logarithms of
    gene expression in 3 to 10 samples a class. All classes then share one variance in each column,
    which is shrunk towards what is usual among the columns. The default resampler becomes the
    permutation. It cannot be combined with ``groups`` or ``weights``. See docs/moderated.md.""",
}
_REST = (
    "The rest is the other classes as this sample happens to mix them. If their shares were left "
    "to chance, the guarantee is not about the population's mix: for that, give contrasts a table "
    "with the population's shares as weights."
)


class Comparison(ColumnStatistic):
    """A statistic with keywords for contrasts. A subclass may also take `null` and `relative`."""

    null = cast(NullValues, 0.0)
    relative = False

    def __init__(
        self, *, control: object = None, contrasts: str | pd.DataFrame | None = None
    ) -> None:
        self.control = control
        self.contrasts = contrasts

    def __init_subclass__(cls, **options: Any) -> None:
        """Write out the shared parameters in the docstring, where it has "{control}" and so on."""
        super().__init_subclass__(**options)
        if not cls.__doc__:
            return
        for placeholder, description in _KEYWORDS.items():
            parameter = placeholder.removesuffix("_column")
            entry = f"{parameter} : {description}"
            cls.__doc__ = cleandoc(cls.__doc__).replace("{" + placeholder + "}", entry)

    @property
    def _has_contrasts(self) -> bool:
        return self.control is not None or self.contrasts is not None

    def _with_nulls(self, design: Design, outcomes: Array) -> Design:
        nulls = one_each(self.null, "null", outcomes)
        return replace(design, nulls=nulls if nulls.any() else None)

    def _with_contrasts(self, design: Design) -> Design:
        """Treat y as classes, and read which of them to compare."""
        target = self._needs_target(design)
        labels = target.labels
        if len(labels) > 2 and not self._has_contrasts:
            advice = "Say which to compare with control= or contrasts=, or use statistic='anova'"
            if target.numeric:
                advice += " or 'correlation'"
            if target.holds_classes is False:
                advice = (
                    "It looks like a measurement: use statistic='correlation', or cut it in two, "
                    "as with pandas.qcut(y, 2)"
                )
            raise ValueError(
                f"{self!r} needs two classes, but y has {len(labels)}: {listing(labels)}. {advice}."
            )
        # Only a permutation is sure to get by a class of one unit: the bootstrap cannot redraw it.
        allows_lone_classes = self._traits.tests_distributions
        design = with_classes(design, target, allows_lone=allows_lone_classes)
        contrasts = read_contrasts(labels, self.control, self.contrasts)
        relative = check_flag(self.relative, "relative")
        design = replace(design, contrasts=replace(contrasts, relative=relative))
        if allows_lone_classes and lone_contrasts(design).all():
            refuse_lone_classes(design, target)
        return design

    def _hypotheses(self, block: Block, design: Design, rule: NullRule) -> Tile:
        tile = super()._hypotheses(block, design, rule)
        return without_lone_contrasts(tile, design) if self._traits.tests_distributions else tile

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        family = super()._family(outcomes, observed, design)
        contrasts = design.contrasts
        if design.target is None or contrasts is None:
            return family
        if design.classes is not None:
            family = replace(family, items=tuple(plain(label) for label in design.target.labels))
        if contrasts.labels is None:
            return family
        if contrasts.rest and len(contrasts) > 2 and not self._traits.tests_distributions:
            family = replace(family, notes=(_REST,))
        # The hypotheses run by outcome, within it by contrast, and within that by subgroup.
        pairs_of_an_outcome = contrasts.pairs.repeat(design.n_subgroups, axis=1)
        pairs = np.tile(pairs_of_an_outcome.astype(np.int32), len(outcomes))  # (2, hypotheses)
        return replace(
            family,
            observed=replace(observed, pairs=pairs),
            estimand=replace(family.estimand, pairing="difference"),
        )

    def _describe(self, words: str, design: Design) -> Estimand:
        """Add the lift and the margin to the words for a difference."""
        if self.relative:
            words += ", as a share of the latter"
        if design.nulls is not None:
            all_alike = (design.nulls == design.nulls[0]).all()
            null = f"{design.nulls[0]:g}" if all_alike else "its null value"
            words += f", against {null}"
        return Estimand(words)


class BetweenColumns(Comparison):
    """If `design.pairs` is set, `_tile` gets stacked parts, and returns a `DifferenceTile`."""

    #: The kind of table that holds the pairs.
    _pair_table: ClassVar[type[PairTable]] = PairTable

    def _compares_columns(self, has_y: bool) -> bool:
        return self._has_contrasts and not has_y

    def _outcomes(self, table: Table, design: Design) -> Table:
        if not self._compares_columns(design.target is not None):
            return table
        pairs = read_column_contrasts(table, self.control, self.contrasts)
        return self._pair_table.of(table, pairs)
