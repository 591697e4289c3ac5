"""From outcomes, contrasts and subgroups to one family, for every statistic.

The hypotheses run over the subgroups fastest, then the contrasts, then the outcomes.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from mtest._estimation.draws import Action, Draws, NullRule
from mtest._estimation.sparse import Block, within
from mtest._estimation.tiles import JoinedTile, Tile
from mtest._input.contrasts import Contrasts
from mtest._input.design import Design
from mtest._input.target import Target
from mtest._input.vectors import hypothesis_names
from mtest._typing import Array

MakeTile = Callable[[Block, Design, NullRule], Tile]


def name_hypotheses(outcomes: Array, design: Design) -> tuple[Array, tuple[str, ...]]:
    """Return the hypotheses' names, and the names of their parts if they have any."""
    parts = {"outcome": outcomes.tolist()}
    if design.contrasts is not None and design.contrasts.labels is not None:
        parts["contrast"] = list(design.contrasts.labels)
    if design.subgroups is not None:
        parts["subgroup"] = design.subgroups.labels.tolist()
    if len(parts) == 1:
        return outcomes, ()
    names = list(product(*parts.values()))
    return hypothesis_names(names, len(names)), tuple(parts)


def family_tile(
    make_tile: MakeTile, block: Block, design: Design, rule: NullRule, *, together: bool
) -> Tile:
    """Prepare all hypotheses of some columns. If `together`, one tile takes several contrasts."""
    contrasts, subgroups = design.contrasts, design.subgroups
    in_pairs = rule.action is Action.LABELS and contrasts and contrasts.leave_classes_out
    views = [design]
    if contrasts is not None and (in_pairs or contrasts.rest or not together):
        views = [_one_contrast(design, contrasts, weights) for weights in contrasts.weights]
    if design.per_outcome == 1 or (len(views) == 1 and subgroups is None):
        tile = make_tile(block, views[0], rule)
        return _OwnShuffle(tile, 0) if in_pairs else tile
    masks = np.ones((1, design.n_rows), dtype=bool) if subgroups is None else subgroups.indicators
    width, tiles, places = block.shape[-1], [], []
    every = np.arange(width * design.per_outcome).reshape(width, len(views), -1, len(masks))
    for (number, view), (subgroup, mask) in product(enumerate(views), enumerate(masks)):
        tile = make_tile(within(block, mask), view, rule)
        tiles.append(_OwnShuffle(tile, number) if in_pairs else tile)
        places.append(every[:, number, :, subgroup].ravel())
    return JoinedTile(tiles, places)


def _one_contrast(design: Design, contrasts: Contrasts, weights: Array) -> Design:
    if not contrasts.rest:
        return replace(design, contrasts=contrasts.only(weights))
    codes = (weights[design.classes] > 0) * 1
    target, two = Target(codes, np.arange(2), numeric=True), contrasts.only(np.array([-1.0, 1.0]))
    return replace(design, target=target, classes=codes, contrasts=two)


class _OwnShuffle(Tile):
    """A contrast whose two classes are shuffled apart from the others."""

    def __init__(self, tile: Tile, number: int) -> None:
        self._tile, self._number, self.observed = tile, number, tile.observed

    def fill(self, draws: Draws, out: Array) -> None:
        assert draws.pair_orders is not None
        self._tile.fill(Draws(order=draws.pair_orders(self._number)), out)
