"""Beran's prepivoting (Remark 3.1): every value becomes its rank within its own column."""

from functools import partial

import numpy as np

from mtest._common.typing import Array
from mtest.control._evidence import Evidence, Orientation, lowered


def prepivot(raw: Evidence, holds_observed: bool) -> Evidence:
    """Return evidence whose scores are one minus the unadjusted p-values.

    The observed statistic is ranked along with its resamples, unless they already hold it.
    Otherwise a statistic beyond all its own resamples would beat those of every other column too,
    and be rejected however many hypotheses there are.
    """
    n_ranked = raw.n_resamples + (not holds_observed)
    rank = partial(_ranks, orient=raw.orient, unit=raw.unit, pool=not holds_observed)
    dtype = np.min_scalar_type(n_ranked)
    matrix = raw.matrix.transform_columns(rank, dtype, raw.by_column(raw.scores))
    scores = raw.by_column((raw.n_resamples - raw.marginal_counts) / n_ranked)
    return Evidence(scores, matrix, 1 / n_ranked, unit=1.0)


def _ranks(strip: Array, observed: Array, orient: Orientation, unit: float, pool: bool) -> Array:
    """Count the values clearly below each entry in its column."""
    columns = np.ascontiguousarray(orient(strip).T, dtype=float)
    order = np.argsort(columns, axis=1)
    rising = np.take_along_axis(columns, order, axis=1)
    below = np.zeros(columns.shape, dtype=np.min_scalar_type(len(strip) + pool))
    clearly_below = lowered(rising, unit, strip.dtype)
    rises = rising[:, :-1] < clearly_below[:, 1:]
    below[:, 1:] = np.maximum.accumulate(rises * np.arange(1, len(strip)), axis=1)
    if pool:
        below += observed[:, None] < clearly_below
    result = np.empty_like(below)
    np.put_along_axis(result, order, below, axis=1)
    return result.T


def column_quantiles(raw: Evidence, level: float) -> Array:
    """Turn a prepivoted critical value back into one for each column."""
    position = np.rint(level * (raw.n_resamples + 1))
    if position >= raw.n_resamples:
        return np.full(raw.n_columns, np.inf)
    pick = partial(_order_statistic, position=int(position), orient=raw.orient)
    return raw.matrix.reduce_columns(pick)


def _order_statistic(strip: Array, position: int, orient: Orientation) -> Array:
    return np.partition(orient(strip), position, axis=0)[position].copy()
