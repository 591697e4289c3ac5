"""Resampling a Dask array where its column blocks live."""

from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np

from mtest._common.typing import Array, TableLike
from mtest._engine.tiling import TileFiller
from mtest._input.table import Table
from mtest._primitives.family import ObservedStatistics
from mtest._resources.pace import Report
from mtest._resources.parallel import Stop, interruptibly, stop_if_asked


def run_on_blocks(filler: TileFiller, table: Table) -> tuple[ObservedStatistics, TableLike]:
    """Run on each block. Only the plan travels out, and only the statistics come back."""
    workers = filler.workers
    # Dask runs the blocks side by side, so each takes one thread.
    quiet = replace(filler, workers=replace(workers, n_jobs=1, silent=True))
    shared, stop = dask.delayed(quiet, traverse=False), Stop()
    widths, each = table.values.chunks[1], filler.plan.design.per_outcome
    blocks = zip(table.values.to_delayed().ravel(), np.cumsum(widths), widths, strict=True)
    run = dask.delayed(partial(stop.run, _run))
    tasks = [run(shared, block, end - width) for block, end, width in blocks if width]
    parts, null = [], []

    def collect(report: Report) -> None:
        for result, width in zip(dask.persist(*tasks), filter(None, widths), strict=True):
            stop_if_asked()
            parts.append(result[0].compute())
            shape = (filler.plan.n_resamples, width * each)
            null.append(da.from_delayed(result[1], shape, dtype=filler.dtype))
            report(width)

    try:
        with workers.progress(sum(widths)) as report:
            interruptibly(partial(stop.run, collect, report))
    except BaseException:
        stop.ask()  # Dask's own threads would finish their blocks, and hold up the exit
        raise
    return ObservedStatistics.join(parts), da.concatenate(null, axis=1)


def _run(filler: TileFiller, block: Array, first: int) -> tuple[ObservedStatistics, Array]:
    if np.ma.isMaskedArray(block):
        raise ValueError("X has masked Dask chunks: fill them with NaN first.")
    design = filler.plan.design.for_columns(slice(first, first + block.shape[1]))
    for_block = replace(filler, plan=replace(filler.plan, design=design))
    return for_block.run(Table(block, names=np.empty(0)))
