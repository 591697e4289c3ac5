"""The tiles of a long table, one subgroup and a few columns at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mtest._arithmetic.totals.class_sums import Guess, sum_rows
from mtest._arithmetic.totals.summed_tile import SummedTile
from mtest._common.typing import Array
from mtest._input.design import Buckets, Design
from mtest._input.table import Table
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.tiles import Tile
from mtest._resources.parallel import slices

#: With fewer rows, in all or for each class of each subgroup, too few columns are proved ordinary.
_FEWEST_ROWS, _FEWEST_IN_A_CELL = 20_000, 1_000
_WIDTH = 32
#: The entries of a tile that holds its rows.
_HELD_ENTRIES = 2**20

#: From a block of columns and its design to the tile that applies every rule.
FullTile = Callable[[Array, Design, NullRule], Tile]


def is_long(table: Table, design: Design, rule: NullRule) -> bool:
    """Whether sums can serve this design, and are worth taking."""
    if not (rule.parametric or design.buckets is not None) or not rule.studentize:
        return False
    if not isinstance(table.values, np.ndarray) or design.pairs is not None:
        return False
    if design.weights is not None or design.strata is not None:
        return False
    if design.contrasts is not None and design.contrasts.rest:
        return False
    n_cells = len(design.indicators) * design.n_subgroups
    if design.n_rows < max(_FEWEST_ROWS, _FEWEST_IN_A_CELL * n_cells):
        return False
    return design.classes is None or design.by_unit(design.classes) is not None


def long_tiles(
    table: Table, design: Design, rule: NullRule, full_tile: FullTile, n_threads: int
) -> Iterator[tuple[Array, Tile]]:
    """Yield positions in the family, with the tile of those hypotheses.

    Every hypothesis is covered once. Only one tile at a time need be kept.
    """
    # The hypotheses' positions, of shape (columns, contrasts, subgroups).
    n_hypotheses = table.shape[1] * design.per_outcome
    places: Array = np.arange(n_hypotheses).reshape(table.shape[1], -1, design.n_subgroups)
    for subgroup, by_class in enumerate(_rows_of_cells(design)):
        rows, ordinary = np.concatenate(by_class), np.zeros(table.shape[1], dtype=bool)
        for columns in slices(table.shape[1], _WIDTH) if all(map(len, by_class)) else ():
            values = table.values[..., columns]
            with np.errstate(all="ignore"):
                guess = Guess.of(values, rows)
                sums = [sum_rows(values, members, guess, design, n_threads) for members in by_class]
                tile = SummedTile(sums, guess, design.for_columns(columns), rule, subgroup)
            ordinary[columns] = tile.ordinary
            if tile.ordinary.any():
                yield places[columns, :, subgroup][tile.ordinary].ravel(), tile
        others = np.flatnonzero(~ordinary)
        for piece in slices(len(others), _HELD_ENTRIES // (len(rows) * places.shape[1])):
            with np.errstate(all="ignore"):
                full = _in_subgroup(table, others[piece], rows, design, rule, full_tile)
            yield places[others[piece], :, subgroup].ravel(), full


def _rows_of_cells(design: Design) -> list[list[Array]]:
    """Return the rows of each class in each subgroup, with those of a cluster side by side."""
    n_classes = len(design.indicators)
    n_cells = n_classes * design.n_subgroups
    cells = np.zeros(design.n_rows, dtype=int) if design.classes is None else design.classes
    if design.subgroups is not None:
        cells = cells + n_classes * design.subgroups.codes
    if design.groups is None:
        # NumPy sorts small integers by counting them.
        order = np.argsort(cells.astype(np.min_scalar_type(n_cells)), kind="stable")
    else:
        order = np.argsort(cells * design.n_units + design.groups, kind="stable")
    by_cell = np.split(order, np.bincount(cells, minlength=n_cells).cumsum()[:-1])
    return [by_cell[start : start + n_classes] for start in range(0, n_cells, n_classes)]


def _in_subgroup(
    table: Table, columns: Array, rows: Array, design: Design, rule: NullRule, full_tile: FullTile
) -> Tile:
    """Prepare the full tile of some columns, on no more rows than a subgroup needs."""
    block, design = table.columns(columns), design.for_columns(columns)
    if design.subgroups is None:
        return full_tile(block, design, rule)
    # One row of each class comes along as a missing value, so that no class vanishes.
    held = np.union1d(rows, design.indicators.argmax(axis=1))
    block = block[..., held, :]
    block[..., ~np.isin(held, rows), :] = np.nan
    target = design.target and replace(design.target, codes=design.target.codes[held])
    subgroup = design.subgroups.codes[rows[:1]]
    narrowed = replace(
        design,
        n_rows=len(held),
        target=target,
        classes=None if design.classes is None else design.classes[held],
        groups=design.among(held)[1].groups,
        subgroups=None,
        steadying=None if design.steadying is None else design.steadying[subgroup],
    )
    if design.buckets is None:
        return full_tile(block, narrowed, rule)
    buckets, of_row = np.unique(design.buckets.of_row[held], return_inverse=True)
    narrowed = replace(narrowed, buckets=Buckets(of_row, len(buckets)))
    return _AmongBuckets(full_tile(block, narrowed, rule), buckets)


class _AmongBuckets(Tile):
    """A tile that knows only some of the buckets."""

    def __init__(self, tile: Tile, buckets: Array) -> None:
        self._tile, self._buckets, self.observed = tile, buckets, tile.observed

    def fill(self, draws: Draws, out: Array) -> None:
        def normals() -> Array:
            assert draws.normals is not None
            return draws.normals()[:, self._buckets]

        self._tile.fill(replace(draws.among(self._buckets), normals=normals), out)

    def guide(self, multipliers: Array, out: Array) -> None:
        self._tile.guide(multipliers[:, self._buckets], out)
