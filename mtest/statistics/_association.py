"""The rank test of `SelectStepDown`: whether a column is related to y at all."""

from dataclasses import replace
from functools import partial

import numpy as np

from mtest._arithmetic.scores.ranking import midranks, ranks_within
from mtest._arithmetic.scores.score_tile import Scored, ScoreTile
from mtest._arithmetic.scores.unequal_clusters import UnequalClustersTile
from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.limits import refuse_large
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand
from mtest._primitives.risk_sets import RiskSets
from mtest._primitives.sparse import Block, sparse_where_possible
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest.statistics._randomized import Randomized

_FEW_CLASSES = 4


class Association(Randomized):
    """Each column's ranks times some scores of y, in units of the spread over all permutations.

        y                  its scores                              the test
        two classes        the second one's indicator              Mann-Whitney z
        more classes       an indicator for each                   Kruskal-Wallis H
        a measurement      its ranks                               Spearman's rho * sqrt(n - 1)
        events and times   the event less the cumulative hazard    log-rank z
        several targets    the ranks or indicators of each         the sum of their z^2

    A column has one hypothesis whatever y is: that it is independent of all of y. That is what a
    shuffle of the rows of y imitates. `classes` says how to read a y of one column.
    """

    def __init__(self, classes: bool = False) -> None:
        self.classes = classes

    def __repr__(self) -> str:
        return "SelectStepDown"  # under which its users know it, in the errors of the base class

    @property
    def _traits(self) -> Traits:
        return replace(super()._traits, takes_survival=True, uses_ranks=True)

    def _bind(self, design: Design, table: Table) -> Design:
        self._needs_rows(design, 2)
        assert design.target is not None
        target = design.target
        if len(target.labels) < 2:
            raise ValueError(
                f"y has only one class or value, {listing(target.labels)}, so nothing can be "
                "related to it."
            )
        if self.classes:
            _refuse_unsuitable_classes(target)
            return replace(design, classes=target.codes)
        return replace(design, y_scores=_scores(target, design.y_scores))

    def _estimand(self, design: Design) -> Estimand:
        vectors, df = y_vectors(design), None
        if len(vectors) > 1 and design.classes is not None:
            df = len(vectors) - 1
        elif len(vectors) > 1:
            # Satterthwaite: the chi-square that a sum of squares with these correlations resembles.
            df = round(len(vectors) ** 2 / (np.corrcoef(vectors) ** 2).sum())
        words = f"no relation of each column's ranks to y, read as {reading_of(design)}"
        return Estimand(words, df_between=df)

    def _keeps_sparse(self, design: Design, action: Action) -> bool:
        return True

    def _entries_per_draw(self, design: Design, width: int, rule: NullRule) -> int:
        n_further = 0 if design.y_scores is None else len(design.y_scores) - 1
        for_further = n_further * (design.n_rows + self._traits.copies * width)
        return super()._entries_per_draw(design, width, rule) + for_further

    def _tile(self, block: Block, design: Design, rule: NullRule) -> Tile:
        return sparse_where_possible(block, design, partial(_tile, rule=rule))


def y_vectors(design: Design) -> Array:
    """Return the scores of y, as (vectors, rows)."""
    if design.y_scores is not None:
        return design.y_scores
    return design.indicators[1:] if len(design.indicators) == 2 else design.indicators


def reading_of(design: Design) -> str:
    """Say what y was taken for."""
    assert design.target is not None
    labels = design.target.labels
    if design.y_scores is None:
        if len(labels) > 2:
            return f"{len(labels)} classes"
        return f"two classes, {listing(labels[1:])} against {listing(labels[:1])}"
    if design.target.censored:
        return "events and times"
    return "a measurement" if len(design.y_scores) == 1 else "several targets, taken together"


def _refuse_unsuitable_classes(target: Target) -> None:
    n_rows, n_classes = len(target.codes), len(target.labels)
    if n_classes > _FEW_CLASSES and (np.bincount(target.codes) == 1).sum() > n_rows / 2:
        raise ValueError(
            f"Most rows have a label of their own in y ({listing(target.labels, 3)}), so there are "
            "no classes to compare. For a measurement, pass numbers, with statistic='spearman'. "
            "For several targets, pass an array with a column for each."
        )
    refuse_large(n_rows, classes=n_classes)


def _scores(target: Target, several: Array | None) -> Array:
    """Return the scores of a y that is not classes, as (vectors, rows), with a mean of zero."""
    if target.censored:
        y = target.values
        every_row = np.ones(len(y), dtype=bool)
        return RiskSets(y["time"], y["event"], None, every_row).residuals()[None]
    ranks = midranks((target.codes[None] * 1.0 if several is None else several).T).T
    return ranks / (ranks.shape[1] + 1) - 0.5


def _tile(block: Block, design: Design, rule: NullRule) -> Tile:
    ranks, seen = ranks_within(block, None)
    make_tile = UnequalClustersTile if rule.own_variance else ScoreTile
    tile = make_tile(Scored(ranks, seen, y_vectors(design), needs_all_of_y=False), design, rule)
    # A slope of ranks on scores would tell a reader nothing that the statistic does not.
    tile.observed = replace(tile.observed, estimates=None)
    return tile
