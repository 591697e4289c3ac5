"""Resampling a Dask array where its column blocks live."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np

from mtest._input.table import Table
from mtest._typing import Array
from mtest.resampling._engine import Job
from mtest.statistics._base import Observed


def run_on_blocks(job: Job, table: Table, null_values: Array) -> tuple[Observed, da.Array]:
    """Run the job on each block. Only its seed travels out, and only the statistics come back."""
    workers = job.workers
    # Dask runs the blocks side by side, so each takes one thread.
    shared = dask.delayed(
        replace(job, workers=replace(workers, n_jobs=1, verbose=False)), traverse=False
    )
    widths, n_resamples = table.values.chunks[1], job.plan.n_resamples
    shares = np.split(null_values, np.cumsum(widths)[:-1])
    blocks = zip(table.values.to_delayed().ravel(), shares, strict=True)
    results = dask.persist(
        *(dask.delayed(_run)(shared, block, share) for block, share in blocks if len(share))
    )
    widths = [width for width in widths if width]
    parts = []
    with workers.progress(sum(widths)) as report:
        for result, width in zip(results, widths, strict=True):
            parts.append(result[0].compute())
            report(width)
    null = [
        da.from_delayed(result[1], (n_resamples, width), dtype=job.dtype)
        for result, width in zip(results, widths, strict=True)
    ]
    return Observed.join(parts), da.concatenate(null, axis=1)


def _run(job: Job, block: Array, null_values: Array) -> tuple[Observed, Array]:
    if np.ma.isMaskedArray(block):
        raise ValueError("X has masked Dask chunks: fill them with NaN first.")
    return job.run(Table(block, names=np.empty(0)), null_values)
