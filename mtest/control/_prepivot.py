"""Beran's prepivoting (Remark 3.1): every value becomes its rank within its own column.

Pool a hypothesis' observed score T with its B draws T*[b], which makes n = B + 1 values. If the
draws already hold the observed score, n = B. Each value x is then replaced by

    #{pooled values that are below x by more than rounding} / n,

which for x = T is one minus the unadjusted p-value. The new cache, of shape (B, columns), stores
only the numerators, in the smallest type of integer that holds them.
"""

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
    n_ranked = raw.n_resamples if holds_observed else raw.n_resamples + 1
    count = partial(_count_below, orient=raw.orient, unit=raw.unit, add_observed=not holds_observed)
    dtype = np.min_scalar_type(n_ranked)
    matrix = raw.matrix.transform_columns(count, dtype, raw.by_column(raw.scores))
    scores = raw.by_column((raw.n_resamples - raw.marginal_counts) / n_ranked)
    return Evidence(scores, matrix, 1 / n_ranked, unit=1.0)


def _count_below(
    strip: Array, observed: Array, orient: Orientation, unit: float, add_observed: bool
) -> Array:
    """Count the values clearly below each entry in its column. `strip` is (B, columns)."""
    n_resamples = len(strip)
    n_ranked = n_resamples + 1 if add_observed else n_resamples
    columns = np.ascontiguousarray(orient(strip).T, dtype=float)  # (columns, B), to sort faster
    order = np.argsort(columns, axis=1)
    rising = np.take_along_axis(columns, order, axis=1)
    below = np.zeros(columns.shape, dtype=np.min_scalar_type(n_ranked))
    lowest_tie = lowered(rising, unit, strip.dtype)
    starts_group = rising[:, :-1] < lowest_tie[:, 1:]
    # The first of a group of ties has as many below it as its position says. The product is that
    # position there and 0 elsewhere, and the running maximum hands it on to the rest of the group.
    below[:, 1:] = np.maximum.accumulate(starts_group * np.arange(1, n_resamples), axis=1)
    if add_observed:
        below += observed[:, None] < lowest_tie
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
