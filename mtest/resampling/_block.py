"""Block bootstraps for time series.

A resample is a new series of n times, each holding one of the n rows. If the block that covers time
t began at time t0, and starts at the random row r, then

    series[t] = (r + t - t0) mod n.

Blocks of a fixed length l begin at t0 = 0, l, 2 l, and so on. In the stationary bootstrap, each
time begins a block with the chance 1 / l. r is uniform over all rows, or for moving blocks over the
first n - l + 1, so that none wraps around. A batch of series has shape (resamples, n).
"""

from dataclasses import replace
from math import ceil

import numpy as np
from scipy import fft

from mtest._common.checks import check_count, check_option
from mtest._common.stream import uniforms
from mtest._common.typing import Array
from mtest._primitives.draws import Action, Draws, Guard, tally
from mtest._primitives.rounding import varies
from mtest.resampling._base import Resampler
from mtest.resampling._plan import Approach, DrawProperties, DrawRequest, RowPlan

FEWEST_BLOCKS = 8


class BlockBootstrap(Resampler):
    """Resample a time series by joining blocks of consecutive rows.

    The rows must be in time order. Neighbours stay together in a block, so the resamples keep their
    dependence. See docs/time-series.md.

    The standard errors allow for the dependence too. In the sample and in every resample, the
    series is cut into consecutive batches of ``block_length`` rows, which are treated as clusters.

    Parameters
    ----------
    kind : {"circular", "moving", "stationary"}, default="circular"
        A "circular" block may run past the end of the series and go on at its start. A "moving"
        block may not. "stationary" blocks are circular ones whose lengths are random, with a
        geometric distribution.
    block_length : int, optional
        The number of rows in a block, or their mean number for "stationary" blocks. By default it
        is chosen from the columns' autocorrelations, and the `Decision` reports it.

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> from mtest.resampling import BlockBootstrap
    >>> returns = np.random.default_rng(0).normal([0, 0, 0.5], size=(250, 3))
    >>> test = StepDown(resampler=BlockBootstrap("stationary", block_length=5), random_state=0)
    >>> test.fit(returns).decision_.rejected_names
    ['x2']
    """

    _action = Action.SERIES
    _approach = Approach.SERIES

    def __init__(self, kind: str = "circular", block_length: int | None = None) -> None:
        self.kind = kind
        self.block_length = block_length

    def _plan(self, request: DrawRequest) -> RowPlan:
        design = request.design
        seed = request.seed
        n_rows = design.n_rows
        kind = check_option(self.kind, "kind", ("circular", "moving", "stationary"))
        self._refuse(design, "blocks of a time series cut across them", "groups", "strata")
        length, wanted_length = self._length(request)
        is_fixed = kind != "stationary"
        n_starts = n_rows - length + 1 if kind == "moving" else n_rows
        n_batches = n_rows // length
        times = np.arange(n_rows)

        def draw_fixed(resamples: slice) -> Draws:
            n_blocks = ceil(n_rows / length)
            start_rows = (uniforms(seed, resamples, n_blocks) * n_starts).astype(np.intp)
            block_of_time, time_in_block = np.divmod(times, length)
            series = (start_rows[:, block_of_time] + time_in_block) % n_rows
            # Each batch but the last is one whole block.
            whole_block_starts = series[:, : (n_batches - 1) * length : length]
            return Draws(series=series, blocks=tally(whole_block_starts, n_rows))

        def draw_stationary(resamples: slice) -> Draws:
            # Each time has two numbers: whether a block begins there, and at which row if so.
            for_breaks, for_rows = np.hsplit(uniforms(seed, resamples, 2 * n_rows), 2)
            # The product is t where a block begins and 0 elsewhere, so its running maximum is t0.
            began = np.maximum.accumulate((for_breaks < 1 / length) * times, axis=1)
            start_rows = (np.take_along_axis(for_rows, began, axis=1) * n_starts).astype(np.intp)
            return Draws(series=(start_rows + (times - began)) % n_rows)

        # The last batch takes the times that are left over.
        batches = np.minimum(times // length, n_batches - 1)
        properties = DrawProperties(
            f"{kind} block bootstrap (block length {length})",
            "the rows are a stationary series whose dependence dies out well within a block",
        )
        draw = draw_fixed if is_fixed else draw_stationary
        plan = request.plan(draw, properties, guard=Guard.THIN, whole_blocks=is_fixed)
        return replace(plan, design=replace(design, groups=batches), block_length=wanted_length)

    def _length(self, request: DrawRequest) -> tuple[int, int]:
        """Return the length to use, and the one that is wanted."""
        n_rows = request.design.n_rows
        if self.block_length is not None:
            length = check_count(self.block_length, "block_length", 1, n_rows // 2)
            return length, length
        sample = request.table.sample()
        wanted = _suitable_length(sample[:, varies(sample)])
        return min(wanted, max(1, n_rows // FEWEST_BLOCKS)), wanted


def _suitable_length(columns: Array) -> int:
    """Return twice the length that would estimate the long-run variance best.

    A block of length l misses about memory / l of that variance. A test suffers from the bias
    far more than from noise, which the bootstrap reproduces: hence twice.

    With rho_k for a column's autocorrelation at lag k, and sums over all lags of either sign,

        memory = sum |k| rho_k / sum rho_k,

    and the best length is (1.5 n memory^2)^(1/3). The memory is estimated with no model, and as
    2 rho_1 / (1 - rho_1^2), which is that of an AR(1). The larger is taken, and its square is
    averaged over the columns.
    """
    n_rows = len(columns)
    if not columns.size or n_rows < 2 * FEWEST_BLOCKS:
        return 1
    centred = np.nan_to_num(columns - np.nanmean(columns, axis=0))
    # Padding to 2 n keeps the transform from wrapping the series around.
    spectrum = abs(fft.rfft(centred / abs(centred).max(axis=0), 2 * n_rows, axis=0)) ** 2
    covariances = fft.irfft(spectrum, axis=0)[: min(n_rows, 2 * int(np.sqrt(n_rows)) + 6)]
    correlations = covariances[1:] / covariances[0]  # (lags from 1, columns)
    rho_1 = np.clip(correlations[0], -0.5, 0.99)
    autoregressive_memory = abs(2 * rho_1 / (1 - rho_1**2))
    memory = np.maximum(autoregressive_memory, _flat_top_memory(correlations, n_rows))
    return max(1, round(2 * (1.5 * n_rows * np.mean(memory**2)) ** (1 / 3)))


def _flat_top_memory(correlations: Array, n_rows: int) -> Array:
    """Estimate sum |k| rho_k / sum rho_k with no model, after Politis and White (2004).

    A column's *correlated* lags are those before the first five in a row whose correlations could
    be noise. They count in full, and the weight then falls to 0 at twice their number.
    """
    small = abs(correlations) < 2 * np.sqrt(np.log10(n_rows) / n_rows)
    quiet = np.lib.stride_tricks.sliding_window_view(small, 5, axis=0).all(axis=-1)
    n_correlated = np.where(quiet.any(axis=0), quiet.argmax(axis=0), len(small) - 4)
    lags = np.arange(1, len(correlations) + 1)[:, None]
    tapered = correlations * np.clip(2 - lags / np.maximum(n_correlated, 0.5), 0, 1)
    return 2 * (lags * tapered).sum(axis=0) / np.maximum(1, 1 + 2 * tapered.sum(axis=0))
