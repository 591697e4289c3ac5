"""The engine that fills the cache for column statistics, one tile at a time."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from math import ceil

import numpy as np

from mtest._common.stream import STAND_IN_STREAM, normals, uniforms
from mtest._common.typing import Array
from mtest._engine.workers import Report, Workers
from mtest._estimation.dependence import reorder
from mtest._estimation.draws import Draws
from mtest._estimation.family import ObservedStatistics
from mtest._estimation.tiles import Tile
from mtest._input.table import Table
from mtest._resources.parallel import count_threads, slices, stop_if_asked, thread_map
from mtest._resources.storage import build_by_columns
from mtest.resampling._plan import RowPlan
from mtest.statistics._base import ColumnStatistic

#: A tile of this shape keeps BLAS efficient and the elementwise work in the CPU's cache.
_TILE_COLUMNS = 1024
_TILE_RESAMPLES = 256
#: The entries of one thread's temporaries that grow with the rows, and with the columns. Smaller
#: batches would leave the threads waiting for the GIL.
_ROW_ENTRIES, _COLUMN_ENTRIES = 3 * 2**19, 2**22
_FEWEST_RESAMPLES = 16
_NARROWEST = 64
_HEAP_BYTES = 2**25 - 2**16
_MOST_WIDENED = 8
_ENTRIES_PER_STORED = 9
#: Draws up to this many entries are kept for all tiles, not drawn again for each.
_KEPT_DRAWS = 2**22


@dataclass(frozen=True)
class TileFiller:
    """One statistic and one plan, to be run on any block of columns."""

    statistic: ColumnStatistic
    plan: RowPlan
    seed: int
    dtype: str
    workers: Workers

    def run(self, table: Table) -> tuple[ObservedStatistics, Array]:
        each = self.plan.design.per_outcome
        shape = (self.plan.n_resamples, table.shape[1] * each)
        parts: list[ObservedStatistics] = []
        if shape[0] * shape[1] > _HEAP_BYTES // 8:
            # Once glibc has freed a block this large, it stops handing each batch's temporaries
            # back to the system. Otherwise a process's first fit takes twice as long.
            np.empty(_HEAP_BYTES, dtype=np.uint8)

        def fill(columns: slice, out: Array) -> None:
            parts.extend(self._fill(table, columns.start // each, out, report))

        with self.workers.progress(shape[0] * shape[1]) as report:
            null = build_by_columns(shape, self.dtype, fill, self.workers.working_memory // 2, each)
        return ObservedStatistics.join(parts), null

    def _fill(
        self, table: Table, first: int, out: Array, report: Report
    ) -> list[ObservedStatistics]:
        """Fill `out` with the hypotheses of the outcomes from `first` on."""
        plan, n_threads = self.plan, count_threads(self.workers.n_jobs)
        each = plan.design.per_outcome
        width, batch_size, by_tile = self._layout(table, out.shape[1] // each, n_threads)
        tiles, batches = slices(out.shape[1] // each, width), slices(len(out), batch_size)
        kept = len(out) * plan.design.n_rows <= min(_KEPT_DRAWS, self.workers.working_memory // 128)
        draw = lru_cache(None if kept and len(tiles) > 1 else 0)(lambda at: self._draw(batches[at]))

        def run_batch(tile: Tile, target: Array, number: int) -> None:
            # Zero variances and empty classes are expected, and mended by the tile.
            with np.errstate(all="ignore"):
                tile.fill(draw(number), part := target[batches[number]])
            report(part.size)

        def guide(tile: Tile, target: Array) -> None:
            guides = np.full(target.shape, np.nan, dtype=np.float32)
            with np.errstate(all="ignore"):
                for number, rows in enumerate(batches):
                    stop_if_asked()
                    tile.guide(draw(number).row_multipliers(plan.design), guides[rows])
            reorder(target, guides)

        def run_tile(number: int) -> ObservedStatistics:
            start, stop = tiles[number].start, tiles[number].stop
            columns = slice(first + start, first + stop)
            with np.errstate(all="ignore"):
                tile = self.statistic._read(table, columns, plan.design, plan.rule)
            # Threads begin at different batches, or each would draw it and fault its pages in.
            order = np.roll(range(len(batches)), number * len(batches) // n_threads).tolist()
            run = partial(run_batch, tile, out[:, start * each : stop * each])
            thread_map(run, order, 1 if by_tile else n_threads)
            if len(plan.rule.guided(np.asarray(tile.observed.thin))):
                guide(tile, out[:, start * each : stop * each])
            return tile.observed

        return thread_map(run_tile, range(len(tiles)), n_threads if by_tile else 1)

    def _layout(self, table: Table, n_columns: int, n_threads: int) -> tuple[int, int, bool]:
        """Return a tile's width, a batch's size, and whether threads take whole tiles."""
        design = self.plan.design
        # In entries. Most goes to the prepared columns, since each further tile may draw again.
        for_batches = self.workers.working_memory // 32
        allowance = 3 * for_batches
        rows = self.statistic._rows_held(table, design, self.plan.rule.action)
        if rows < design.n_rows:
            # Every tile draws all the rows anew, so more stored values must not mean more tiles.
            allowance = max(allowance, _ENTRIES_PER_STORED * table.values.nnz)
        uses = self.statistic._uses_of_a_row(design, self.plan.rule.action)
        per_column = rows * self.statistic._copies * uses
        entries = partial(self.statistic._entries_per_draw, design, rule=self.plan.rule)
        first = entries(1)
        per_entry = entries(2) - first
        most = int(np.clip(_ROW_ENTRIES // first, _FEWEST_RESAMPLES, _TILE_RESAMPLES))
        # Each tile repeats the work on the rows, so the more of that there is, the wider they are.
        factor = int(np.clip(first // (4 * rows), 1, _MOST_WIDENED))
        widest = max(_NARROWEST, factor * _COLUMN_ENTRIES // (most * per_entry))
        width = max(1, min(allowance // per_column, widest, factor * _TILE_COLUMNS, n_columns))
        by_tile = n_columns / width > n_threads - 1 and n_threads * width * per_column <= allowance
        if by_tile:  # as many tiles for each thread, and all as wide
            width = ceil(n_columns / (n_threads * ceil(n_columns / (n_threads * width))))
        size = int(np.clip(_COLUMN_ENTRIES // (width * per_entry), _FEWEST_RESAMPLES, most))
        per_draw = first + per_entry * (width - 1)
        return width, max(1, min(size, for_batches // (n_threads * per_draw))), by_tile

    def _draw(self, rows: slice) -> Draws:
        uniform = partial(uniforms, self.seed + STAND_IN_STREAM, rows, self.plan.design.n_units)
        # Most batches never need these numbers.
        return replace(self.plan.draw(rows), normals=cache(lambda: normals(uniform())))
