"""A covariance matrix that a user passes."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.vectors import numbers, refuse_reordered

_INVALID = "cov must be symmetric and positive semidefinite"


def read_covariance(cov: ArrayLike | None, names: Array, of_what: str) -> Array:
    """Return a finite copy, with a row and a column for each name."""
    matrix = numbers(cov, "cov", ndim=2)
    if matrix.shape != (len(names), len(names)):
        raise ValueError(f"cov must have shape {(len(names),) * 2}; got {matrix.shape}.")
    if isinstance(cov, pd.DataFrame):
        refuse_reordered(cov.columns, pd.Index(names.tolist()), "cov", of_what)
    return matrix


def correlation_root(cov: Array, names: Array) -> tuple[Array, Array]:
    """Return the symmetric root of the correlation matrix, and the standard deviations."""
    variances = cov.diagonal()
    covaries = (cov != 0).any(axis=0) | (cov != 0).any(axis=1)
    if (faulty := (variances <= 0) & covaries).any():
        raise ValueError(
            f"{_INVALID}, but gives {listing(names[faulty])} a negative variance, or covariances "
            "without a variance."
        )
    deviations = np.sqrt(variances)
    scales = np.where(deviations > 0, deviations, 1.0)
    correlation = cov / np.outer(scales, scales)
    if (uneven := ~np.isclose(correlation, correlation.T, atol=1e-8)).any():
        first, second = names[np.argwhere(uneven)[0]]
        raise ValueError(f"{_INVALID}, but its two entries for {first!r} and {second!r} differ.")
    sizes, axes = np.linalg.eigh(correlation)
    if sizes[0] < -1e-8 * sizes[-1]:
        raise ValueError(
            f"{_INVALID}, but its correlations have the eigenvalue {sizes[0]:.2g}, which no "
            "variables can have. If it was rounded, pass it with all its digits."
        )
    return (axes * np.sqrt(np.where(sizes > 1e-14 * sizes[-1], sizes, 0))) @ axes.T, deviations
