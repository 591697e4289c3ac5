"""From outcomes, contrasts and subgroups to one family, for every statistic.

The hypotheses run over the subgroups fastest, then the contrasts, then the outcomes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from mtest._common.typing import Array
from mtest._input.column_pairs import ColumnPairs
from mtest._input.contrasts import Contrasts
from mtest._input.design import Design
from mtest._input.target import Target
from mtest._input.vectors import hypothesis_names
from mtest._primitives.draws import Action, Draws, NullRule
from mtest._primitives.family import Family
from mtest._primitives.sparse import Block, SparseBlock, within
from mtest._primitives.tiles import JoinedTile, Tile, WrappedTile, by_pattern, missing_in
from mtest._resources.parallel import stop_if_asked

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


def about_pairs(family: Family, pairs: ColumnPairs) -> Family:
    """Record which columns each hypothesis is about."""
    per_pair = len(family.names) // len(pairs.names)
    plain = pairs.plain_pairs.repeat(per_pair, axis=1)
    sources = pairs.sources.repeat(per_pair, axis=1)
    return replace(
        family,
        observed=replace(family.observed, pairs=plain, sources=sources),
        estimand=replace(family.estimand, pairing=pairs.pairing, n_columns=pairs.n_columns),
        items=tuple(pairs.items.tolist()),
    )


def family_tile(
    make_tile: MakeTile, block: Block, design: Design, rule: NullRule, *, together: bool
) -> Tile:
    """Prepare all hypotheses of some columns. If `together`, one tile takes several contrasts."""
    contrasts, subgroups = design.contrasts, design.subgroups
    in_pairs = rule.action is Action.LABELS and contrasts and contrasts.leave_classes_out
    # The design as each tile sees it: with all the contrasts, or with one.
    views = [design]
    if contrasts is not None and (in_pairs or contrasts.rest or not together):
        views = [one_contrast(design, contrasts, weights) for weights in contrasts.weights]

    def shuffled(part: Block, view: Design, number: int) -> Tile:
        if rule.own_shuffles:
            written = part.dense() if isinstance(part, SparseBlock) else part
            return by_pattern(written, view, partial(_among_observed, make_tile, rule, number))
        tile = make_tile(part, view, rule)
        return _SeparateShuffle(tile, number) if in_pairs else tile

    if design.per_outcome == 1 or (len(views) == 1 and subgroups is None):
        return shuffled(block, views[0], 0)
    masks = design.subgroup_rows
    width, tiles, places = block.shape[-1], [], []
    # The hypotheses' positions, as (columns, views, contrasts of one view, subgroups).
    positions = np.arange(width * design.per_outcome).reshape(width, len(views), -1, len(masks))
    for (number, view), (subgroup, mask) in product(enumerate(views), enumerate(masks)):
        stop_if_asked()
        tiles.append(shuffled(within(block, mask), view, number))
        places.append(positions[:, number, :, subgroup].ravel())
    return JoinedTile(tiles, places)


def one_contrast(design: Design, contrasts: Contrasts, weights: Array) -> Design:
    """Return the design of one contrast. One against the rest gets just those two classes."""
    if not contrasts.rest:
        return design.with_contrasts(contrasts.only(weights))
    codes = (weights[design.classes] > 0).astype(int)
    target = Target(codes, np.arange(2), numeric=True)
    difference = contrasts.only(np.array([-1.0, 1.0]))
    return replace(design, target=target, classes=codes, contrasts=difference)


def _among_observed(
    make_tile: MakeTile, rule: NullRule, number: int, block: Array, design: Design
) -> Tile:
    """Prepare columns that have the same rows, to be shuffled among those."""
    seen = ~missing_in(block)[:, 0] & design.usable_rows()[:, 0]
    return _SeparateShuffle(
        make_tile(block, design, rule), number, design.unit_totals(seen * 1.0) > 0
    )


class _SeparateShuffle(WrappedTile):
    """Hypotheses that are shuffled apart from the others: among two classes, or some units."""

    def __init__(self, tile: Tile, number: int, units: Array | None = None) -> None:
        super().__init__(tile)
        self._contrast_number = number
        self._units = units

    def fill(self, draws: Draws, out: Array) -> None:
        assert draws.own_orders is not None
        stop_if_asked()
        order = draws.own_orders(self._contrast_number, self._units)
        self._tile.fill(Draws(order=order, normals=draws.normals), out)
