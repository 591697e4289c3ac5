"""Covariates as centred regressors, made orthonormal over the units.

A number z becomes z - mean(z). A ratio p / q becomes p - q * sum(p) / sum(q): a class's total of
that is zero exactly if its own ratio is the pooled one. A factor has an indicator for each level.
A missing value becomes 0, the centre, and the rows that lack it get an indicator of their own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtest._arithmetic.adjustment.rows import Rows
from mtest._common.typing import Array
from mtest._input.covariates import Covariates, is_factor
from mtest._input.ratio_covariates import Predictor
from mtest._primitives.rounding import apart

#: A direction with less than this share of a regressor's squares follows from the others.
_REDUNDANT = 1e-10
#: Of a ratio that is the same in all rows, rounding leaves less than this share of its numerator.
_ROUNDING = 1e-12


class Basis(NamedTuple):
    """Combinations of the regressors, one a row."""

    #: (rank, rows), and their weighted totals, (rank, units), which are orthonormal.
    by_row: Array
    by_unit: Array
    leverage: Array
    #: The predictors that vary in these rows.
    varying: frozenset[Predictor]


def basis_of(
    predictors: list[Predictor], covariates: Covariates, rows: Rows, beyond: Basis | None = None
) -> Basis | None:
    """Span what some predictors add to another basis. Return None if all are constant."""
    found = {predictor: list(_regressors(predictor, covariates, rows)) for predictor in predictors}
    if not (regressors := [one for some in found.values() for one in some]):
        return None
    varying = frozenset(predictor for predictor, vectors in found.items() if vectors)
    by_row = regressors[0][None] if len(regressors) == 1 else np.array(regressors)
    del found, regressors  # a whole copy
    by_unit = rows.by_unit(by_row)
    # The rows count too, so that totals which cancel in every cluster are not blown up.
    sizes = np.sqrt(np.maximum(*(np.einsum("pu,pu->p", part, part) for part in (by_row, by_unit))))
    if beyond is not None:
        by_row = by_row - (by_unit @ beyond.by_unit.T) @ beyond.by_row
        by_unit = rows.by_unit(by_row)
    squares, directions = np.linalg.eigh(by_unit @ by_unit.T / np.outer(sizes, sizes))
    kept = squares > _REDUNDANT
    by_row = np.dot(directions[:, kept].T / sizes / np.sqrt(squares[kept, None]), by_row)
    by_unit = rows.by_unit(by_row)
    return Basis(by_row, by_unit, rows.leverage(by_unit), varying)


def _regressors(predictor: Predictor, covariates: Covariates, rows: Rows) -> Iterator[Array]:
    """Yield centred columns of a size of about 1, and none that is constant."""
    top = covariates.encoded[predictor.top][rows.index]
    if is_factor(top):
        for level in np.flatnonzero(np.bincount(top + 1))[1:] - 1:  # -1 is missing
            yield _centred((top == level) * 1.0, rows)
        return
    bottom = None if predictor.bottom is None else covariates.encoded[predictor.bottom][rows.index]
    missing = np.isnan(top) if bottom is None else np.isnan(top) | np.isnan(bottom)
    if missing.all():
        return
    if lacks := missing.any():
        yield _centred(missing * 1.0, rows)
    if bottom is None:
        low, high = np.fmin.reduce(top), np.fmax.reduce(top)
        if not apart(np.array([low]), np.array([high]))[0]:
            return
        top = (top - low) / (high - low)
        if not lacks:
            yield _centred(top, rows)
            return
        bottom = np.ones(len(top))
    if lacks:
        top, bottom = np.where(missing, 0.0, top), np.where(missing, 0.0, bottom)
    if (total := rows.total(bottom)) != 0:
        linear = top - bottom * (rows.total(top) / total)
        if (size := largest(linear)) > _ROUNDING * largest(top):
            yield np.divide(linear, size, out=linear)


def _centred(values: Array, rows: Rows) -> Array:
    values -= rows.total(values) / len(values)
    return values


def largest(values: Array) -> float:
    return max(values.max(), -values.min())
