"""The engine for the mean differences of many pairs of columns.

`ManyMeans` gives most pairs' draws. The rest, such as thin pairs and those with missing values, go
through the tiles.

The cache is (resamples, pairs). It is filled a batch of resamples at a time: their counts, of
(resamples, units), are drawn once, and the threads then share out the pairs.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mtest._arithmetic.paired.many_means import ManyMeans
from mtest._arithmetic.paired.table import PairTable
from mtest._arithmetic.quotient import Effect
from mtest._common.typing import Array
from mtest._engine.observe import read_tile
from mtest._engine.tiling import TileFiller
from mtest._primitives.family import ObservedStatistics
from mtest._resources.parallel import count_threads, slices, thread_map
from mtest._resources.storage import allocate

#: The entries of a batch's counts, and of one thread's squares. Smaller ones would slow BLAS down.
_COUNTS, _SQUARES = 5 * 2**22, 2**22
#: With few units the product is cheap, and a narrow tile keeps the rest in the CPU's cache.
_NARROW, _MOST_PAIRS, _UNITS_A_PAIR = 64, 512, 4
#: The entries that are drawn, or looked at, together.
_PIECE = 2**18


def run_many_pairs(filler: TileFiller, table: PairTable) -> tuple[ObservedStatistics, Array]:
    """Return what ``filler.run(table)`` would."""
    plan, workers = filler.plan, filler.workers
    with np.errstate(all="ignore"):
        means = ManyMeans(table, plan.design)
    observed, precise = _observe(filler, table, means)
    suits = precise & ~np.isnan(observed.statistics) & ~observed.thin
    # The others' draws are held in two places for a while, so there must not be many.
    if suits.mean() < 0.5:
        return filler.run(table)
    covered, others = np.flatnonzero(suits), np.flatnonzero(~suits)
    draws_of_others = _by_tiles(filler, table, others)
    null = allocate((plan.n_resamples, table.shape[1]), filler.dtype)
    n_units, n_threads = plan.design.n_units, count_threads(workers.n_jobs)
    allowance = workers.working_memory // 32
    widest = min(_MOST_PAIRS, max(_NARROW, n_units // _UNITS_A_PAIR))
    width = min(widest, min(_SQUARES, allowance // n_threads) // n_units)
    tiles = [covered[piece] for piece in slices(len(covered), width)]

    def fill(effects: Callable[[Array], Effect], out: Array, pairs: Array) -> None:
        part = np.empty((len(pairs), len(out))).T  # in the order of the effects
        with np.errstate(all="ignore"):
            means.quotient(pairs, observed, plan.rule).write(effects(pairs), part)
        out[:, pairs] = part
        report(part.size)

    with workers.progress(len(null) * len(covered)) as report:
        for resamples in slices(len(null), min(_COUNTS, allowance) // max(n_units, 8 * width)):
            with np.errstate(all="ignore"):
                effects = means.effects(_counts(filler, resamples))
            thread_map(partial(fill, effects, null[resamples]), tiles, n_threads)
            null[resamples, others] = draws_of_others[resamples]
    return observed, null


def _observe(
    filler: TileFiller, table: PairTable, means: ManyMeans
) -> tuple[ObservedStatistics, Array]:
    """Return what the data say of all pairs, and which of them `means` can draw precisely."""
    plan, every = filler.plan, np.arange(table.shape[1])
    n_threads, width = count_threads(filler.workers.n_jobs), _PIECE // table.shape[0]

    def screen(pairs: slice) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            return means.screen(every[pairs])

    screened = thread_map(screen, slices(len(every), width), n_threads)
    squares, precise, ordinary = map(np.concatenate, zip(*screened, strict=True))
    doubtful, design = table.narrowed(every[~ordinary]), plan.design.for_columns(every[~ordinary])

    def observe(pairs: slice) -> ObservedStatistics:
        return read_tile(filler.statistic, doubtful, pairs, design, plan.rule).observed

    parts = thread_map(observe, slices(doubtful.shape[1], width), n_threads)
    if ordinary.any():
        parts.append(means.observe(every[ordinary], squares[ordinary]))
    order = np.argsort(np.concatenate([every[~ordinary], every[ordinary]]))
    return ObservedStatistics.join(parts, order), precise


def _by_tiles(filler: TileFiller, table: PairTable, pairs: Array) -> Array:
    """Return the draws of some pairs."""
    if not len(pairs):
        return np.empty((filler.plan.n_resamples, 0))
    plan = replace(filler.plan, design=filler.plan.design.for_columns(pairs))
    return replace(filler, plan=plan).run(table.narrowed(pairs))[1]


def _counts(filler: TileFiller, resamples: slice) -> Array:
    """Draw a large batch piece by piece, which keeps the temporaries small."""
    counts = np.empty((resamples.stop - resamples.start, filler.plan.design.n_units))

    def draw(piece: slice) -> None:
        among_all = slice(resamples.start + piece.start, resamples.start + piece.stop)
        counts[piece] = filler.plan.draw(among_all).counts

    pieces = slices(len(counts), _PIECE // counts.shape[1])
    thread_map(draw, pieces, count_threads(filler.workers.n_jobs))
    return counts
