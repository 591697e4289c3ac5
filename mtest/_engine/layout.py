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

from mtest._input.table import Table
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
    design, rule = plan.design, plan.rule
    for_batches = working_memory // 8 // 4
    for_tiles = 3 * for_batches
    rows_held = statistic._rows_held(table, design, rule.action)
    if rows_held < design.n_rows:
        # Every tile draws all the rows anew, so more stored values must not mean more tiles.
        for_tiles = max(for_tiles, _ENTRIES_PER_STORED * table.values.nnz)
    per_column = rows_held * statistic._copies * statistic._uses_of_a_row(design, rule.action)
    for_first = statistic._entries_per_draw(design, 1, rule)
    per_further = statistic._entries_per_draw(design, 2, rule) - for_first
    largest_batch = _clip(_ROW_ENTRIES // for_first, _FEWEST_RESAMPLES, _TILE_RESAMPLES)

    # Each tile repeats the work on the rows, so the more of that there is, the wider they are.
    widening = _clip(for_first // (4 * rows_held), 1, _MOST_WIDENED)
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


def _clip(number: int, lowest: int, highest: int) -> int:
    return int(min(max(number, lowest), highest))
