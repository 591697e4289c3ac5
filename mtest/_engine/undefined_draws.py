"""The guard against NaN among the draws.

A NaN is never as large as a statistic, so every algorithm would count it for a rejection.
"""

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._estimation.family import Family
from mtest._resources.parallel import slices

_PIECE = 2**24


def without_nan(null: Array, family: Family) -> Array:
    """Refuse NaN in a hypothesis that is tested, and make zeros of it in one that is left out."""
    if not (undefined := _columns_with_nan(null)).any():
        return null
    if (faulty := undefined & family.tested).any():
        raise ValueError(
            f"Some resamples of {listing(family.names[faulty])} are NaN, so no decision can rest "
            "on them. If they were stored, discard their results and fit the data again. If this "
            "is a new fit, leave those outcomes out or choose another resampler."
        )
    return np.where(undefined, 0.0, null)


def _columns_with_nan(null: Array) -> Array:
    # A maximum is NaN if any entry is, and needs no temporary. Dask takes it where the blocks are.
    step = _PIECE // null.shape[1] if isinstance(null, np.ndarray) else len(null)
    undefined = np.zeros(null.shape[1], dtype=bool)
    for rows in slices(len(null), step):
        undefined |= np.isnan(np.asarray(null[rows].max(axis=0)))
    return undefined
