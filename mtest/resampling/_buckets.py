"""Dealing the units of a long table into buckets, and saying when that would save much time.

A bucket of m independent units has a total with 1 / sqrt(m) of their skewness, and there are m
times fewer buckets than units. So the studentized mean of the buckets has the skewness of the
studentized mean of the units, and two columns' totals have the correlation of the columns. The
bootstrap of the buckets therefore has the same first terms as that of the units.
"""

import logging

import numpy as np

from mtest._common.stream import DEALING_STREAM, uniforms
from mtest._input.design import Buckets, Design
from mtest._primitives.cells import Cells
from mtest.resampling._plan import DrawRequest

FEWEST_BUCKETS, _USUAL_BUCKETS = 100, 1000
#: Buckets are suggested only if they leave at most this share of the units to redraw.
_WORTHWHILE_SHARE = 0.2
#: About the seconds that two cores take for a unit in a resample: to draw it, and for a hypothesis.
_TO_DRAW, _FOR_A_HYPOTHESIS = 2e-8, 2e-10
#: A value that a sparse table stores costs about as much as this many dense ones.
_SPARSE_COST = 3
_LONG_SECONDS = 10


def deal(design: Design, cells: Cells, count: int, seed: int) -> tuple[Buckets, Cells]:
    """Shuffle each cell's units and deal them like cards. Return the buckets, and their cells."""
    n_units, per_cell = design.n_units, np.minimum(cells.sizes, count)
    # Bucket after bucket in turn, so that their sizes differ by at most one unit.
    buckets_of_cells = np.split(np.arange(per_cell.sum()), per_cell.cumsum()[:-1])
    turns = list(map(np.resize, buckets_of_cells, cells.sizes))
    keys = uniforms(seed + DEALING_STREAM, slice(0, 1), n_units)
    of_unit = np.empty(n_units, dtype=np.intp)
    of_unit[cells.shuffled_members(keys)[0]] = np.concatenate(turns)
    buckets = Buckets(design.to_rows(of_unit), int(per_cell.sum()))
    return buckets, cells.resized(per_cell)


def suggest_buckets(request: DrawRequest, cells: Cells) -> None:
    """Point to buckets if the bootstrap of the units will be slow, and they would be much faster.

    It is logged and not warned of, as all else that is said about time.
    """
    design, statistic = request.design, request.statistic
    n_buckets = np.minimum(cells.sizes, _USUAL_BUCKETS).sum()
    if n_buckets > _WORTHWHILE_SHARE * design.n_units or statistic._why_no_buckets(design):
        return
    table = request.table
    width = _SPARSE_COST * table.values.nnz / design.n_rows if table.is_sparse else table.shape[1]
    for_a_unit = _TO_DRAW + _FOR_A_HYPOTHESIS * width * design.per_outcome
    seconds = request.n_resamples * design.n_units * for_a_unit
    if seconds > _LONG_SECONDS:
        logging.getLogger("mtest").warning(
            "This fit redraws %s %s in each of %s resamples, which is slow. With "
            "resampler=mtest.resampling.Bootstrap(buckets=%d) it would be many times faster, and "
            "give nearly the same p-values.",
            f"{design.n_units:,}",
            design.unit_name,
            f"{request.n_resamples:,}",
            _USUAL_BUCKETS,
        )
