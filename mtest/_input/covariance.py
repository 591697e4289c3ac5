"""A covariance matrix that a user passes."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.vectors import numbers, refuse_reordered

_INVALID = "cov must be symmetric and positive semidefinite"
_IF_TWO_WAYS = "If it is for two-way clusters, pass the fits to Estimates.from_models instead."


def read_covariance(cov: ArrayLike | None, names: Array, of_what: str) -> Array:
    """Return a finite copy, with a row and a column for each name."""
    matrix = numbers(cov, "cov", ndim=2)
    expected_shape = (len(names), len(names))
    if matrix.shape != expected_shape:
        raise ValueError(f"cov must have shape {expected_shape}; got {matrix.shape}.")
    if isinstance(cov, pd.DataFrame):
        refuse_reordered(cov.columns, pd.Index(names.tolist()), "cov", of_what)
    return matrix


def correlation_root(cov: Array, names: Array) -> tuple[Array, Array]:
    """Return the symmetric root of the correlation matrix, and the standard deviations.

    For `cov` of shape (s, s), with the eigenvalues L and eigenvectors V of the correlations,

        deviations[i]     = sqrt(cov[i, i])                                     (s,)
        correlation[i, j] = cov[i, j] / (deviations[i] deviations[j])           (s, s)
        root              = V diag(sqrt(L)) V'                                  (s, s)

    so that root @ root is the correlation matrix. Unlike Cholesky's, this root exists for a
    singular matrix too. A variable without variance has zeros in its row and column.
    """
    variances = cov.diagonal()
    covaries = (cov != 0).any(axis=0) | (cov != 0).any(axis=1)
    faulty = (variances <= 0) & covaries
    if faulty.any():
        raise ValueError(
            f"{_INVALID}, but gives {listing(names[faulty])} a negative variance, or covariances "
            f"without a variance. {_IF_TWO_WAYS}"
        )
    deviations = np.sqrt(variances)
    scales = np.where(deviations > 0, deviations, 1.0)
    correlation = cov / np.outer(scales, scales)
    asymmetric = ~np.isclose(correlation, correlation.T, atol=1e-8)
    if asymmetric.any():
        first, second = names[np.argwhere(asymmetric)[0]]
        raise ValueError(f"{_INVALID}, but its two entries for {first!r} and {second!r} differ.")
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    smallest, largest = eigenvalues[0], eigenvalues[-1]
    if smallest < -1e-8 * largest:
        raise ValueError(
            f"{_INVALID}, but its correlations have the eigenvalue {smallest:.2g}, which no "
            f"variables can have. If it was rounded, pass it with all its digits. {_IF_TWO_WAYS}"
        )
    # An eigenvalue that is only rounding error counts as zero.
    eigenvalues = np.where(eigenvalues > 1e-14 * largest, eigenvalues, 0)
    root = (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T
    return root, deviations
