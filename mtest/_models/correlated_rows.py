"""The scores of a model whose rows are correlated within groups, and regressors for its leverage.

A group of m rows has the regressors X (m, p) and the residuals e (m,), both times the root of the
working weights, and the working correlation R (m, m). Its score is X' R^-1 e, which has a term for
each row, and its information is X' R^-1 X. Its leverage is that of least squares on the
decorrelated regressors T X, for a T with T'T = R^-1.

T is needed only on the columns of X. With an orthonormal basis Q of those, it is
Q (Q' R^-1 Q)^(1/2) Q', so a large group needs no (m, m) matrix. It mixes the rows of a group, which
must therefore lie within one cluster.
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
    weighted = root_weights * X
    decorrelated, solved = np.full((2, *X.shape), np.nan)
    sizes = np.array([len(rows) for rows in groups])
    # A fit that has diverged has nothing to decompose, and is left as NaN.
    for size in np.unique(sizes) if np.isfinite(weighted).all() else ():
        numbers = np.flatnonzero(sizes == size)
        rows = np.array([groups[number] for number in numbers.tolist()])
        basis, coordinates = np.linalg.qr(weighted[rows])
        solved_basis = solve(numbers, basis)
        if np.isfinite(solved_basis).all():
            solved[rows] = solved_basis @ coordinates
            values, axes = np.linalg.eigh(basis.swapaxes(1, 2) @ solved_basis)
            # An estimated R may have a negative eigenvalue.
            root = axes * np.sqrt(abs(values))[:, None] @ axes.swapaxes(1, 2)
            decorrelated[rows] = basis @ root @ coordinates
    multipliers = root_weights * solved
    return ModelFit(
        scores=multipliers * residuals[:, None],
        information=multipliers.T @ X,
        regressors=decorrelated / root_weights,
        weights=weights,
        correlated=Correlated(X, residuals, multipliers),
        **fields,
    )
