"""The engine that fills the cache for column statistics, one tile at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import TypeVar

import numpy as np

from mtest._arithmetic.dependence import reorder
from mtest._arithmetic.totals.long_table import long_tiles
from mtest._common.stream import STAND_IN_STREAM, normals, uniforms
from mtest._common.typing import Array
from mtest._engine.layout import choose_layout
from mtest._engine.observe import read_tile, works_from_sums
from mtest._engine.workers import Workers
from mtest._input.table import Table
from mtest._primitives.draws import Draws
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.tiles import Tile
from mtest._resources.pace import Report
from mtest._resources.parallel import count_threads, slices, stop_if_asked, thread_map
from mtest._resources.storage import allocate, build_by_columns
from mtest.resampling._plan import RowPlan
from mtest.statistics._base import ColumnStatistic

Result = TypeVar("Result")

_HEAP_BYTES = 2**25 - 2**16
#: Draws up to this many entries are kept for all tiles, not drawn again for each.
_KEPT_DRAWS = 2**22
#: The entries of one batch of the buckets' counts.
_BUCKET_BATCH = 2**18
#: The entries of a tile's draws that are reduced at once, if the rows are few.
_REDUCED_DRAWS = 2**20


@dataclass(frozen=True)
class TileFiller:
    """One statistic and one plan, to be run on any block of columns."""

    statistic: ColumnStatistic
    plan: RowPlan
    seed: int
    dtype: str
    workers: Workers

    def run(self, table: Table) -> tuple[ObservedStatistics, Array]:
        """Return what was observed, and the cache of shape (resamples, hypotheses)."""
        design = self.plan.design
        each = design.per_outcome
        shape = (self.plan.n_resamples, table.shape[1] * each)
        if max(shape[0] * shape[1], 16 * design.n_rows) > _HEAP_BYTES // 8:
            _keep_heap()
        parts: list[ObservedStatistics] = []

        def fill(columns: slice, out: Array) -> None:
            parts.extend(self._fill(table, columns.start // each, out, report))

        with self.workers.progress(shape[0] * shape[1]) as report:
            if works_from_sums(self.statistic, table, design, self.plan.rule):
                return self._fill_long(table, null := allocate(shape, self.dtype), report), null
            null = build_by_columns(shape, self.dtype, fill, self.workers.working_memory // 2, each)
        return ObservedStatistics.join(parts), null

    def _fill(
        self, table: Table, first: int, out: Array, report: Report
    ) -> list[ObservedStatistics]:
        """Fill `out` with the hypotheses of the outcomes from `first` on."""
        plan, n_threads = self.plan, count_threads(self.workers.n_jobs)
        each = plan.design.per_outcome
        n_columns = out.shape[1] // each
        layout = choose_layout(
            self.statistic,
            plan,
            table,
            n_columns=n_columns,
            n_threads=n_threads,
            working_memory=self.workers.working_memory,
        )
        tiles = slices(n_columns, layout.width)
        batches = _Batches(self, layout.batch_size, reused=len(tiles) > 1, report=report)

        def run_tile(number: int) -> ObservedStatistics:
            start, stop = tiles[number].start, tiles[number].stop
            columns = slice(first + start, first + stop)
            tile = read_tile(self.statistic, table, columns, plan.design, plan.rule)
            # Threads begin at different batches, or each would draw it and fault its pages in.
            lead = number * len(batches) // n_threads
            target = out[:, start * each : stop * each]
            batches.fill(tile, target, 1 if layout.by_tile else n_threads, lead)
            return tile.observed

        return thread_map(run_tile, range(len(tiles)), n_threads if layout.by_tile else 1)

    def run_and_reduce(
        self, table: Table, reduce: Callable[[Array, Array], Result], together: int
    ) -> tuple[ObservedStatistics, list[Result]]:
        """Call ``reduce(statistics, draws)`` on each tile in turn, and never hold the cache.

        The width of a tile is a multiple of `together`.
        """
        plan, n_threads = self.plan, count_threads(self.workers.n_jobs)
        # Each tile repeats the work on the rows, so many rows call for wide tiles.
        entries = max(_REDUCED_DRAWS, 2 * table.shape[0] * plan.n_resamples)
        entries = min(entries, self.workers.working_memory // (32 * n_threads))
        layout = choose_layout(
            self.statistic,
            plan,
            table,
            n_columns=min(table.shape[1], n_threads * max(1, entries // plan.n_resamples)),
            n_threads=n_threads,
            working_memory=self.workers.working_memory,
        )
        tiles = slices(table.shape[1], together * max(1, layout.width // together))
        _keep_heap()

        def run_tile(columns: slice) -> tuple[ObservedStatistics, Result]:
            with np.errstate(all="ignore"):
                tile = read_tile(self.statistic, table, columns, plan.design, plan.rule)
            draws = np.empty((plan.n_resamples, len(tile.observed.statistics)))
            batches.fill(tile, draws, 1 if layout.by_tile else n_threads)
            return tile.observed, reduce(tile.observed.statistics, draws)

        with self.workers.progress(plan.n_resamples * table.shape[1]) as report:
            batches = _Batches(self, layout.batch_size, reused=len(tiles) > 1, report=report)
            parts = thread_map(run_tile, tiles, n_threads if layout.by_tile else 1)
        return ObservedStatistics.join([part[0] for part in parts]), [part[1] for part in parts]

    def _fill_long(self, table: Table, out: Array, report: Report) -> ObservedStatistics:
        """Fill `out` from the sums of a long table."""
        design, n_threads = self.plan.design, count_threads(self.workers.n_jobs)
        size = _BUCKET_BATCH // design.as_drawn.n_units
        batches, parts = _Batches(self, size, reused=True, report=report), []
        full_tile = self.statistic._hypotheses
        for places, tile in long_tiles(table, design, self.plan.rule, full_tile, n_threads):
            batches.fill(tile, target := np.empty((len(out), len(places))), n_threads)
            out[:, places] = target
            parts.append((places, tile.observed))
        return ObservedStatistics.placed(parts)


class _Batches:
    """A plan's resamples, `size` at a time. If they are `reused` and few, they are drawn once."""

    def __init__(self, filler: TileFiller, size: int, *, reused: bool, report: Report) -> None:
        self._plan, self._report = filler.plan, report
        self._drawn = filler.plan.design.as_drawn
        self._rows = slices(self._plan.n_resamples, size)
        room = filler.workers.working_memory // 128
        if self._plan.design.buckets is None:
            room = min(room, _KEPT_DRAWS)
        kept = reused and self._plan.n_resamples * self._drawn.n_rows <= room
        self._draws = lru_cache(maxsize=None if kept else 0)(partial(_draw, filler, self._rows))

    def __len__(self) -> int:
        return len(self._rows)

    def fill(self, tile: Tile, out: Array, n_threads: int, lead: int = 0) -> None:
        """Write a tile's draws. The last `lead` batches are taken first."""

        def run_batch(number: int) -> None:
            # Zero variances and empty classes are expected, and mended by the tile.
            with np.errstate(all="ignore"):
                tile.fill(self._draws(number), part := out[self._rows[number]])
            self._report(part.size)

        thread_map(run_batch, np.roll(range(len(self)), lead).tolist(), n_threads)
        if len(self._plan.rule.guided(tile.observed.thin)):
            self._follow_guides(tile, out)

    def _follow_guides(self, tile: Tile, out: Array) -> None:
        guides = np.full(out.shape, np.nan, dtype=np.float32)
        with np.errstate(all="ignore"):
            for number, rows in enumerate(self._rows):
                stop_if_asked()
                tile.guide(self._draws(number).row_multipliers(self._drawn), guides[rows])
        reorder(out, guides)


def _keep_heap() -> None:
    # Once glibc has freed a block this large, it stops handing each batch's temporaries back to the
    # system. Otherwise a process's first fit takes twice as long.
    np.empty(_HEAP_BYTES, dtype=np.uint8)


def _draw(filler: TileFiller, batches: list[slice], number: int) -> Draws:
    rows, n_units = batches[number], filler.plan.design.as_drawn.n_units
    uniform = partial(uniforms, filler.seed + STAND_IN_STREAM, rows, n_units)
    # Most batches never need these numbers.
    return replace(filler.plan.draw(rows), normals=cache(lambda: normals(uniform())))
