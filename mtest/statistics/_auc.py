"""The area under the ROC curve."""

from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from mtest._arithmetic.areas.area_tile import area_tile
from mtest._arithmetic.paired.table import PairTable, row_differences, sides_of
from mtest._arithmetic.scores.ranking import midranks_with_gaps
from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.vectors import NullValues, one_each
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.tiles import Tile, by_pattern
from mtest._primitives.traits import Traits
from mtest.statistics._classes import with_classes
from mtest.statistics._comparison import BetweenColumns

_NO_RESIDUALS = "it has no residuals to multiply; use the bootstrap"
_REFUSES = {
    Action.SIGNS: _NO_RESIDUALS,
    Action.MULTIPLIERS: _NO_RESIDUALS,
    Action.DATASETS: "the rule for a rare class or an area near 1 needs the rows themselves; "
    "use the bootstrap",
}
#: The most columns that one tile of contrasts is planned to hold.
_MOST_COLUMNS = 2048


class _RankedPairs(PairTable):
    """The checks see differences of ranks, since the columns' scales need not be alike."""

    def summarized(self, which: Array) -> Array:
        pairs = self.pairs[which]
        ranks = np.array([midranks_with_gaps(part) for part in self.columns(which)])
        return row_differences(sides_of(ranks, pairs), pairs)


class Auc(BetweenColumns):
    """Each column's area under the ROC curve, for a y of two classes.

    X holds the scores of markers or models. The area is the chance that a random row of the second
    class, in sorted order, scores higher than a random row of the first. A tie counts half.

    The standard error is DeLong's, or Obuchowski's if you give ``groups``. An area that rests on
    few rows, because a class is rare or the area is near 1, gets a more cautious test. See
    docs/auc.md.

    Parameters
    ----------
    {control_column}
    contrasts : {"pairwise", "rest"} or DataFrame, optional
        Which columns to compare, in place of ``control``. "pairwise" takes every pair, as the later
        column's area minus the earlier one's. "rest" takes each area minus the average of the
        others. For your own comparisons, give a DataFrame with a row for each, under the names of
        X's columns. Each row holds weights that sum to zero.
    null : float, array-like or mapping, optional
        The value under the null hypothesis: one for all hypotheses, or one for each. By default it
        is 0.5 for an area, and 0 for a difference between areas.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import StepDown
    >>> from mtest.statistics import Auc
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> X, malignant = X[["mean radius", "mean texture"]], y == 0
    >>> test = StepDown(statistic="auc", random_state=0).fit(X, malignant)
    >>> test.summary()["estimate"].round(3).tolist()
    [0.938, 0.776]
    >>> test = StepDown(statistic=Auc(control="mean texture"), random_state=0).fit(X, malignant)
    >>> test.decision_.rejected_names
    ['mean radius - mean texture']
    """

    _pair_table = _RankedPairs

    def __init__(
        self,
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
        null: NullValues | None = None,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.null = null  # type: ignore[assignment]

    @property
    def _traits(self) -> Traits:
        return Traits(
            uses_ranks=True, ignores_scale=True, refuses=_REFUSES, always_couples=True, copies=12
        )

    def _compares_columns(self, has_y: bool) -> bool:
        return self._has_contrasts

    def _refusal(self, action: Action, design: Design) -> str | None:
        if action is not Action.LABELS:
            return super()._refusal(action, design)
        if self._has_contrasts:
            return "shuffling y makes every column useless, not equally good; use the bootstrap"
        return (
            "shuffling y tests for equal distributions, and not for an area; use the bootstrap, "
            "or statistic='ranks', whose estimate is the same area"
        )

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        labels = self._needs_target(design).labels
        if len(labels) > 2:
            raise ValueError(
                f"{self!r} needs two classes, but y has {len(labels)} values: {listing(labels)}. "
                "Pass the true classes as y and the scores as X. For one class against all the "
                f"others, pass y == {plain(labels[-1])!r}."
            )
        design = with_classes(design, self._needs_target(design))
        low, high, neutral = np.array(0.0), np.array(1.0), 0.5
        if design.pairs is not None:
            low, high, neutral = -design.pairs.sizes, design.pairs.sizes, 0.0
        nulls = one_each(neutral if self.null is None else self.null, "null", table.names)
        beyond = (nulls <= low) | (nulls >= high)
        if beyond.any():
            span = "0 and 1" if design.pairs is None else "the ends of a contrast's range"
            raise ValueError(
                f"null must lie strictly between {span}, but is {nulls[beyond][0]:g} for "
                f"{listing(table.names[beyond])}. Leave it out to test against {neutral:g}."
            )
        return replace(design, nulls=nulls if nulls.any() else None)

    def _estimand(self, design: Design) -> Estimand:
        compared, neutral = "each column", 0.5
        if design.pairs is not None:
            compared, neutral = design.pairs.description, 0
        null = neutral if self.null is None else self.null
        against = f"{null:g}" if isinstance(null, Real) else "its null value"
        positive = plain(self._needs_target(design).labels[1])
        return Estimand(f"the AUC of {compared}, for class {positive!r}, against {against}")

    def _entries_per_draw(self, design: Design, width: int, rule: NullRule) -> int:
        per_column = design.n_rows * (2 if design.groups is None else 8)
        if design.pairs is None:
            return 8 * design.n_rows + per_column * width
        # Contrasts share their columns, so a wide tile costs little more than a narrow one.
        columns = min(design.pairs.n_columns, _MOST_COLUMNS)
        return 8 * design.n_rows + columns * (per_column + columns + 3 * width)

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        return by_pattern(block, design, partial(area_tile, rule=rule))
