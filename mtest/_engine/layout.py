"""How the cache is cut into tiles of columns and batches of resamples. No result depends on it.

Memory is counted in entries of 8 bytes. A tile holds its prepared columns, and each thread holds
the temporaries of one batch:

    tile:   width * per_column
    batch:  size * (for_first + per_further * (width - 1))

`per_column` is what a prepared column takes. `for_first` is what one resample of a tile's first
column takes, which includes the work on the rows that all columns share, and `per_further` is what
each further column adds. Of the working memory, three quarters go to the tiles, since each further
tile may have to draw the resamples again, and one quarter goes to the batches.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.draws import Action
from mtest._primitives.traits import Traits
from mtest.resampling._plan import RowPlan
from mtest.statistics._base import ColumnStatistic

#: A tile of this shape keeps BLAS efficient and the elementwise work in the CPU's cache.
_TILE_COLUMNS, _TILE_RESAMPLES = 1024, 256
#: The entries of one thread's temporaries that grow with the rows, and with the columns. Smaller
#: batches would leave the threads waiting for the GIL.
_ROW_ENTRIES, _COLUMN_ENTRIES = 3 * 2**19, 2**22
_FEWEST_RESAMPLES = 16
_NARROWEST = 64
_MOST_WIDENED = 8
#: What a tile may take for each stored value of a sparse table.
_ENTRIES_PER_STORED = 9


class Layout(NamedTuple):
    """The columns in a tile, the resamples in a batch, and how the threads share them."""

    width: int
    batch_size: int
    #: Whether each thread takes whole tiles. Otherwise they share the batches of one tile.
    by_tile: bool


def choose_layout(
    statistic: ColumnStatistic,
    plan: RowPlan,
    table: Table,
    *,
    n_columns: int,
    n_threads: int,
    working_memory: int,
) -> Layout:
    """Cut `n_columns` of the table so that the work fits into `working_memory` bytes."""
    design, rule, traits = plan.design, plan.rule, statistic._traits
    for_batches = working_memory // 8 // 4
    for_tiles = 3 * for_batches
    held = rows_held(statistic, table, design, rule.action)
    if held < design.n_rows:
        # Every tile draws all the rows anew, so more stored values must not mean more tiles.
        for_tiles = max(for_tiles, _ENTRIES_PER_STORED * table.values.nnz)
    per_column = held * traits.copies * uses_of_a_row(traits, design, rule.action)
    for_first = statistic._entries_per_draw(design, 1, rule)
    per_further = statistic._entries_per_draw(design, 2, rule) - for_first
    largest_batch = _clip(_ROW_ENTRIES // for_first, _FEWEST_RESAMPLES, _TILE_RESAMPLES)

    # Each tile repeats the work on the rows, so the more of that there is, the wider they are.
    widening = _clip(for_first // (4 * held), 1, _MOST_WIDENED)
    widest = max(_NARROWEST, widening * _COLUMN_ENTRIES // (largest_batch * per_further))
    width = max(1, min(for_tiles // per_column, widest, widening * _TILE_COLUMNS, n_columns))

    enough_tiles = n_columns / width > n_threads - 1
    by_tile = enough_tiles and n_threads * width * per_column <= for_tiles
    if by_tile:  # as many tiles for each thread, and all as wide
        tiles_per_thread = ceil(n_columns / (n_threads * width))
        width = ceil(n_columns / (n_threads * tiles_per_thread))

    in_cpu_cache = _clip(_COLUMN_ENTRIES // (width * per_further), _FEWEST_RESAMPLES, largest_batch)
    in_memory = for_batches // (n_threads * (for_first + per_further * (width - 1)))
    return Layout(width, max(1, min(in_cpu_cache, in_memory)), by_tile)


def rows_held(statistic: ColumnStatistic, table: Table, design: Design, action: Action) -> int:
    """Return how many entries a column takes."""
    if table.is_sparse and statistic._keeps_sparse(design, action):
        return min(design.n_rows, 1 + 2 * table.values.nnz // table.shape[1])
    return design.n_rows * table.n_parts


def uses_of_a_row(traits: Traits, design: Design, action: Action) -> int:
    """Return for how many of an outcome's hypotheses a tile may hold a row."""
    contrasts = design.contrasts
    if contrasts is None or contrasts.rest or not traits.shares_contrasts:
        return design.per_outcome
    if action is Action.LABELS:  # each contrast is shuffled in a tile of its own
        return design.per_outcome
    most_contrasts_of_a_class = int(np.count_nonzero(contrasts.weights, axis=0).max())
    return design.n_subgroups * most_contrasts_of_a_class


def _clip(number: int, lowest: int, highest: int) -> int:
    return int(min(max(number, lowest), highest))
