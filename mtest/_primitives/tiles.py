"""A statistic on some columns, ready to be evaluated on any batch of resamples."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.family import ObservedStatistics


class Tile(ABC):
    """The hypotheses of some columns."""

    observed: ObservedStatistics

    @abstractmethod
    def fill(self, draws: Draws, out: Array) -> None:
        """Write the batch's null statistics into `out`, which is (resamples, hypotheses)."""

    @abstractmethod
    def guide(self, multipliers: Array, out: Array) -> None:
        """Write the guides that the rule asks for (see `dependence`), and leave the rest."""


class OnePassTile(Tile):
    """A tile that takes its variances from sums of squares, and redoes what that spoils.

    A randomization test is exact only if each arrangement is scored as the observed one would be.
    So an entry whose variance has lost its digits is observed afresh, on the rearranged data.
    """

    design: Design
    #: Makes the same statistic on other data.
    _remake: Callable[[Array, Design, NullRule], Tile]

    @abstractmethod
    def _fill(self, draws: Draws, out: Array) -> Array | None:
        """Fill `out`, and return which resamples of which columns are in doubt, if any."""

    @abstractmethod
    def _null_data(self, columns: Array) -> Array:
        """Return the values that are permuted or flipped, with NaN where they are missing."""

    def fill(self, draws: Draws, out: Array) -> None:
        doubtful = self._fill(draws, out)
        if doubtful is None or not doubtful.any():
            return
        for row in np.flatnonzero(doubtful.any(axis=1)):
            columns = np.flatnonzero(doubtful[row])
            design = replace(self.design.for_columns(columns), nulls=None)
            block, design = draws[row : row + 1].rearranged(self._null_data(columns), design)
            found = self._remake(block, design, NullRule()).observed.statistics
            places = places_of(columns, out.shape[1] // doubtful.shape[1])
            left_out = np.isnan(found) | np.isnan(self.observed.statistics[places])
            out[row, places] = np.where(left_out, 0.0, found)


class WrappedTile(Tile):
    """Another tile, with a step of its own around that one's `fill`."""

    def __init__(self, tile: Tile) -> None:
        self._tile, self.observed = tile, tile.observed

    def guide(self, multipliers: Array, out: Array) -> None:
        self._tile.guide(multipliers, out)


class ZeroedTile(WrappedTile):
    """A tile in which the draws of the `zeroed` hypotheses are 0, and `observed` says why."""

    def __init__(self, tile: Tile, zeroed: Array, observed: ObservedStatistics) -> None:
        super().__init__(tile)
        self._zeroed, self.observed = np.flatnonzero(zeroed), observed

    def fill(self, draws: Draws, out: Array) -> None:
        self._tile.fill(draws, out)
        out[:, self._zeroed] = 0.0


class JoinedTile(Tile):
    """Several tiles as one. Each has its own places among the hypotheses."""

    def __init__(self, tiles: list[Tile], places: list[Array]) -> None:
        self._tiles, self._places = tiles, places
        observed = (tile.observed for tile in tiles)
        self.observed = ObservedStatistics.placed(zip(places, observed, strict=True))

    def fill(self, draws: Draws, out: Array) -> None:
        for places, tile in zip(self._places, self._tiles, strict=True):
            part = np.empty((len(out), len(places)))
            tile.fill(draws, part)
            out[:, places] = part

    def guide(self, multipliers: Array, out: Array) -> None:
        for places, tile in zip(self._places, self._tiles, strict=True):
            part = out[:, places]  # a copy, which has to be written back
            tile.guide(multipliers, part)
            out[:, places] = part


def places_of(columns: Array, each: int) -> Array:
    """Return where the hypotheses of some columns are, if every column has `each`."""
    return (each * columns[:, None] + np.arange(each)).ravel()


def by_pattern(block: Array, design: Design, make_tile: Callable[[Array, Design], Tile]) -> Tile:
    """Make a tile for each set of columns with the same rows, weights and covariates."""
    # Each trait is an array with a column for each of the block's.
    traits = [np.packbits(missing_in(block), axis=0), design.uses]
    if design.weighs_outcomes:
        traits.append(design.weights)
    differing = [trait for trait in traits if trait is not None and (trait != trait[:, :1]).any()]
    if not differing:
        return make_tile(block, design)
    patterns = defaultdict(list)
    for column in range(block.shape[-1]):
        patterns[tuple(trait[:, column].tobytes() for trait in differing)].append(column)
    members = [np.array(columns) for columns in patterns.values()]
    tiles = [make_tile(block[..., columns], design.for_columns(columns)) for columns in members]
    each = len(tiles[0].observed.statistics) // len(members[0])
    return JoinedTile(tiles, [places_of(columns, each) for columns in members])


def missing_in(block: Array) -> Array:
    """Return where values are missing. The parts of a ratio are missing together."""
    return np.isnan(block if block.ndim == 2 else block[0])
