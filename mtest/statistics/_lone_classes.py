"""Classes of a single unit, and the contrasts that are left out for them."""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import Draws
from mtest._primitives.tiles import Tile


def lone_classes(design: Design) -> Array:
    """Return whether each class has only one unit. It never builds a table of classes by rows."""
    assert design.classes is not None
    classes = design.classes
    if design.groups is None:
        return np.bincount(classes) < 2
    some_cluster = np.zeros(classes.max() + 1, dtype=design.groups.dtype)
    some_cluster[classes] = design.groups  # of a class's rows, any one prevails
    rows_in_other_clusters = np.bincount(classes, weights=design.groups != some_cluster[classes])
    return rows_in_other_clusters == 0


def lone_contrasts(design: Design) -> Array:
    """Return whether each contrast has such a class as one of its sides."""
    assert design.contrasts is not None
    lone = lone_classes(design)
    if design.contrasts.rest:  # each class has one contrast
        return lone
    return abs(design.contrasts.weights[:, lone]).sum(axis=1) > 0


def without_lone_contrasts(tile: Tile, design: Design) -> Tile:
    """Leave those contrasts out of the family."""
    if design.contrasts is None:
        return tile
    lone = lone_contrasts(design)
    if not lone.any():
        return tile
    of_an_outcome = lone.repeat(design.per_outcome // len(lone))
    # numpy.resize repeats it for each of the tile's outcomes.
    return _Partial(tile, np.resize(of_an_outcome, len(tile.observed.statistics)))


class _Partial(Tile):
    """A tile in which some hypotheses have no observed values, and draws of zero."""

    def __init__(self, tile: Tile, left_out: Array) -> None:
        self._tile = tile
        self._left_out = left_out
        blanked = {}
        for name, values in tile.observed.arrays().items():
            if name not in ("n_rows", "support", "df"):
                blank = False if values.dtype == bool else np.nan
                blanked[name] = np.where(left_out, blank, values)
        self.observed = replace(tile.observed, **blanked)

    def fill(self, draws: Draws, out: Array) -> None:
        self._tile.fill(draws, out)
        out[:, self._left_out] = 0.0

    def guide(self, multipliers: Array, out: Array) -> None:
        self._tile.guide(multipliers, out)
