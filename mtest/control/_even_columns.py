"""Balance between columns: taking the skewness out of each column of a randomization test.

A rare event in a small class has a far heavier tail on one side than a normal statistic. Let g be
the skewness of a column's values z, and u = z g. On the heavy side, where u > 0, z is replaced by
the signed root deviance of a Poisson count of that skewness,

    sign(z) sqrt(2 ((1 + u) log(1 + u) - u)) / |g|.

g is taken over the draws and the observed value alike, so an exact test stays exact.

A Poisson count of mean m has the skewness 1 / sqrt(m). At z standard deviations above its mean it
is m (1 + u), so its deviance is 2 m ((1 + u) log(1 + u) - u), with m = 1 / g^2.

The code writes the map as (z / u) sqrt(2 ((1 + u) log(1 + u) - u)), since z / u = sign(z) / |g|.
As u falls to 0 that tends to z. So raising u to a tiny positive number leaves the light side all
but unchanged, and one expression serves both sides.

The values have shape (resamples, columns), and `scales` and `skewness` have shape (columns,).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._resources.parallel import slices
from mtest.control._matrix import Matrix

#: An infinite statistic counts as this in the moments.
_LARGEST = 1e50
#: At this u the root deviance is all but z itself, and below it the formula loses its digits.
_TINY = 1e-5
#: These reach the last digits even where level * g is in the thousands.
_NEWTON_STEPS = 6
#: Entries whose powers are taken at once, so that they stay in the CPU's cache.
_PIECE = 2**15


class Evening(NamedTuple):
    """How the values of each column are evened out."""

    #: What brings a column's values to the size of a t or an F statistic.
    scales: Array
    skewness: Array

    @classmethod
    def of(
        cls, observed: Array | None, matrix: Matrix, df_between: int | None, studentized: bool
    ) -> Self:
        """Measure the columns. `observed` is None if it is one of the draws."""

        def column_means(column_sums: Callable[[Array, Array], Array], scales: Array) -> Array:
            totals = matrix.reduce_columns(column_sums, scales)
            if observed is None:
                return totals / matrix.shape[0]
            return (totals + column_sums(observed[None], scales)) / (matrix.shape[0] + 1)

        scales = np.ones(matrix.shape[1])
        if not studentized:
            # An F has a mean near 1. A normal's deviation is sqrt(pi / 2) times its mean size.
            to_scale = 1 if df_between else np.sqrt(np.pi / 2)
            sizes = column_means(_total_size, scales) * to_scale
            scales = np.where(sizes > 0, sizes, 1.0)
        # The means of z, z^2 and z^3.
        mean, square, cube = column_means(partial(_power_sums, df_between=df_between), scales).T
        with np.errstate(all="ignore"):
            skewness = (cube - mean * (3 * square - 2 * mean**2)) / (square - mean**2) ** 1.5
        return cls(scales, np.where(np.isfinite(skewness), skewness, 0.0))


def evened(values: Array, scales: Array, skewness: Array, df_between: int | None) -> Array:
    """Map each column of values through its own increasing function."""
    z = _normal_scale(values, scales, df_between)
    u = np.fmin(np.fmax(z * skewness, _TINY), _LARGEST)
    z /= u
    z *= _root_deviance(u)
    return z


def unevened(levels: Array, scales: Array, skewness: Array, df_between: int | None) -> Array:
    """Return the value that `evened` maps to each column's level.

    On the heavy side, u solves r(u) = level * g, for the root deviance r, whose slope is
    log(1 + u) / r. Since r is concave and below u, Newton's method rises to it from u = level * g.
    """
    with np.errstate(all="ignore"):
        u = wanted = levels * skewness
        for _ in range(_NEWTON_STEPS):
            root = _root_deviance(u)
            u = u + (wanted - root) * root / np.log1p(u)
        light = levels * (_TINY / _root_deviance(np.full(1, _TINY)))
        z = np.where((wanted > _TINY) & np.isfinite(u), u / skewness, light)
    if df_between is not None:
        variance = 2 / (9 * df_between)
        z = (z * np.sqrt(variance) + 1 - variance) ** 3
    return z * scales


def _root_deviance(u: Array) -> Array:
    """Return sqrt(2 ((1 + u) log(1 + u) - u))."""
    deviance = np.log1p(u)
    deviance *= 1 + u
    deviance -= u
    deviance *= 2
    return np.sqrt(deviance, out=deviance)


def _normal_scale(values: Array, scales: Array, df_between: int | None) -> Array:
    """Return a new array, in which an F statistic has become Wilson and Hilferty's normal score.

    That is (F^(1/3) - (1 - v)) / sqrt(v), with v = 2 / (9 df_between). A t is only scaled.
    """
    values = values / scales
    if df_between is None:
        return values
    variance = 2 / (9 * df_between)
    return (np.cbrt(values) - 1 + variance) / np.sqrt(variance)


def _total_size(values: Array, scales: Array) -> Array:
    """Sum each column's absolute values, as they are before any `scales` are known."""
    return abs(values.astype(float)).clip(max=_LARGEST).sum(axis=0)


def _power_sums(values: Array, scales: Array, df_between: int | None) -> Array:
    """Return the sums of z, z^2 and z^3, as (columns, 3)."""
    is_normal = df_between is None and (scales == 1).all()

    def sums_within(limit: float | None) -> Array:
        sums = np.zeros((3, values.shape[1]))
        for rows in slices(len(values), _PIECE // values.shape[1]):
            z = values[rows].astype(float, copy=False)
            z = z if is_normal else _normal_scale(z, scales, df_between)
            z = z if limit is None else z.clip(-limit, limit)
            ones = np.ones(len(z))  # a product sums the rows faster than `sum` does
            sums[0] += ones @ z
            power = z * z
            sums[1] += ones @ power
            power *= z
            sums[2] += ones @ power
        return sums

    with np.errstate(over="ignore", invalid="ignore"):
        sums = sums_within(None)
    # Hardly any column needs clipping, and the sum of its squares gives it away.
    return (sums if (sums[1] < _LARGEST**2).all() else sums_within(_LARGEST)).T
