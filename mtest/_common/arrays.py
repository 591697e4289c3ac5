"""Totals and means that several stages take alike."""

import numpy as np
from scipy import sparse

from mtest._common.typing import Array


def adder(
    codes: Array, n_codes: int | None = None, counted: Array | None = None
) -> sparse.csr_array:
    """Return A, of (codes, rows), where ``A @ values`` adds up the `counted` rows of each code."""
    entries = np.ones(len(codes)) if counted is None else counted * 1.0
    shape = None if n_codes is None else (n_codes, len(codes))
    return sparse.csr_array((entries, (codes, np.arange(len(codes)))), shape=shape)


def observed_mean(values: Array, axis: int = 0) -> Array:
    """Return the mean of what is not NaN. Unlike `numpy.nanmean`, it heeds `numpy.errstate`."""
    return np.nansum(values, axis=axis) / (~np.isnan(values)).sum(axis=axis)
