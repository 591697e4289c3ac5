"""Turn a model whose rows are correlated within groups into one of uncorrelated rows.

A group of m rows has the regressors X (m, p) and the residuals e (m,), both times the root of the
working weights, and the working correlation R (m, m). Its score is X' R^-1 e, and its information
X' R^-1 X. Those are the sums of least squares on T X and T e, for any T with T'T = R^-1.

T is needed only on the columns of [X e]. With an orthonormal basis Q of those, it is
Q (Q' R^-1 Q)^(1/2) Q', so a large group needs no (m, m) matrix. The new rows mix those of their
group, which must therefore lie within one cluster.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtest._common.typing import Array
from mtest._models.fit import Correlated, ModelFit

#: Takes the numbers of g groups of one size and a (g, m, k) array, and returns R^-1 times each.
Solver = Callable[[Array, Array], Array]


def decorrelated_fit(
    X: Array,
    residuals: Array,
    weights: Array,
    groups: Sequence[Array],
    solve: Solver,
    **fields: Any,
) -> ModelFit:
    """Return the fit. `groups` lists the rows of each, and `fields` go to `ModelFit`."""
    root_weights = np.sqrt(weights)[:, None]
    columns = root_weights * np.column_stack([X, residuals])
    # An estimated R may have a negative eigenvalue. Its sign goes to one side of each product.
    left, right, solved = np.full((3, *columns.shape), np.nan)
    sizes = np.array([len(rows) for rows in groups])
    # A fit that has diverged has nothing to decompose, and is left as NaN.
    for size in np.unique(sizes) if np.isfinite(columns).all() else ():
        numbers = np.flatnonzero(sizes == size)
        rows = np.array([groups[number] for number in numbers])
        basis, coordinates = np.linalg.qr(columns[rows])
        solved_basis = solve(numbers, basis)
        solved[rows] = solved_basis @ coordinates
        inverse_correlation = basis.swapaxes(1, 2) @ solved_basis
        if np.isfinite(inverse_correlation).all():
            values, axes = np.linalg.eigh(inverse_correlation)
            scaled = np.sqrt(abs(values))[..., None] * (axes.swapaxes(1, 2) @ coordinates)
            directions = basis @ axes
            left[rows] = directions @ scaled
            right[rows] = directions @ (np.sign(values)[..., None] * scaled)
    regressors = left[:, :-1]
    return ModelFit(
        scores=regressors * right[:, -1:],
        information=regressors.T @ right[:, :-1],
        regressors=regressors / root_weights,
        weights=weights,
        correlated=Correlated(X, residuals, root_weights * solved[:, :-1]),
        **fields,
    )
