"""Balance between pools of columns, such as the outcomes of one contrast in one subgroup.

A score becomes the normal score of its tail probability among all the draws of its pool. One pass
counts those in narrow bins of score / (|score| + 4), and the map is linear between the bins.

Few resamples reach the far tail, and a map that followed them would favour the observed value over
the very draws that it is compared with. So beyond the tenth largest of the resamples' maxima, the
map goes on as the power law that it had reached. That also keeps the order beyond all draws.

In symbols, for a score x whose usual size is `unit`:

    place(x) = 512 (1 + x / (|x| + 4 unit))     from 0 to 1024; x's bin is the nearest whole place
    tail[i]  = (draws in the bins above i + half of those in bin i) / all the pool's draws
    z[i]     = -Phi^-1(tail[i]), or -Phi^-1(tail[i] / 2) for two-sided scores

The *knots* are the bins that hold draws, up to that tenth largest maximum. The map takes the value
z[i] at each knot, and between them is linear in asinh(x / unit). Beyond the last knot x_n,

    asinh(z) = asinh(z_n) + power (asinh(x / unit) - asinh(x_n / unit)),

which for large values says that z grows as x^power. Below the first knot the power is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import ndtri

from mtest._common.typing import Array
from mtest.control._matrix import Matrix

#: The number of bins on either side of zero.
_HALF = 512
#: Half of the bins lie within this many units of zero.
_MIDDLE = 4.0
_PLACES = np.arange(2 * _HALF + 1)
#: An infinite score counts as this.
_LARGEST = 1e100
#: The counts are followed as far as this many resamples reach.
_FEWEST_RESAMPLES = 10
#: The power is measured over this last stretch of normal scores.
_STRETCH = 1.0
_POWER_LIMITS = (0.1, 2.0)


@dataclass(frozen=True)
class PoolMaps:
    """An increasing function for each pool, as its values at `_PLACES`."""

    #: (pools, places)
    table: Array
    #: The usual size of a score.
    unit: float

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        scores_of: Callable[[Array, Array], Array],
        traits: Array,
        observed: Array | None,
        *,
        unit: float,
        two_sided: bool,
        exact: bool,
    ) -> Self:
        """Measure the pools. ``scores_of(block, its traits)`` makes scores of some draws.

        `traits` has a record for each column, whose "pool" is negative if it takes no part. In an
        `exact` test, the `observed` statistics count as one more resample, unless they are None.
        The most extreme resample then takes no part, for it would be theirs if there are effects.
        """
        n_pools = int(traits["pool"].max()) + 1
        n_resamples = matrix.shape[0] if observed is None else matrix.shape[0] + 1
        tally = partial(_tally, scores_of=scores_of, n_pools=n_pools, unit=unit)
        # The highest bin that each resample reaches in each pool. The observed data come last.
        maxima = np.empty((n_resamples, n_pools), dtype=int)

        def count_piece(rows: slice) -> Array:
            counts_by_block, maxima_by_block = zip(*matrix.apply(rows, tally, traits), strict=True)
            maxima[rows] = np.max(maxima_by_block, axis=0)
            return np.sum(counts_by_block, axis=0)

        counts = matrix.sum_rows(count_piece)  # (pools, places)
        if observed is not None:
            observed_counts, observed_maxima = tally(observed[None], traits)
            maxima[-1:] = observed_maxima
            counts += observed_counts
        if exact:
            counts -= _extreme_counts(matrix, tally, traits, observed, maxima)
        n_reaching = min(_FEWEST_RESAMPLES, (n_resamples + 1) // 2)
        last_bins = np.sort(maxima, axis=0)[-n_reaching]
        maps = [
            _map(pool_counts, last_bin, two_sided)
            for pool_counts, last_bin in zip(counts, last_bins, strict=True)
        ]
        return cls(np.array(maps), unit)

    @cached_property
    def _slopes(self) -> Array:
        return np.diff(self.table.ravel())

    def __call__(self, scores: Array, pools: Array) -> Array:
        """Map scores of shape (rows, columns), given each column's pool."""
        # One array goes from the place, to its fraction beyond a whole place, to the result.
        result = _places(scores, self.unit)
        below = result.astype(np.intp).clip(0, 2 * _HALF - 1)
        result -= below
        below += pools.clip(0) * len(_PLACES)  # now a position in the flattened table
        result *= self._slopes.take(below)
        result += self.table.take(below)
        return result

    def inverse(self, level: float) -> Array:
        """Return the score that each pool maps to a level."""
        if np.isinf(level):
            return np.full(len(self.table), level)
        places = np.array([np.interp(level, pool_map, _PLACES) for pool_map in self.table])
        return _scores_at(places) * self.unit


def _places(scores: Array, unit: float) -> Array:
    """Return place(x), in a new array."""
    places = scores.clip(-_LARGEST, _LARGEST)
    places /= abs(places) + _MIDDLE * unit
    places += 1
    places *= _HALF
    return places


def _scores_at(places: Array) -> Array:
    """Undo `_places`, for a unit of 1. The outermost places stand for large finite scores."""
    shares = places / _HALF - 1
    return _MIDDLE * shares / (1 - abs(shares)).clip(1e-6)


def _tally(
    block: Array, traits: Array, scores_of: Callable[..., Array], n_pools: int, unit: float
) -> tuple[Array, Array]:
    """Return the counts by (pool, bin), and the highest bin by (resample, pool)."""
    # The columns that take part, pool after pool. The others' negative pools sort first.
    n_left_out = (traits["pool"] < 0).sum()
    order = np.argsort(traits["pool"], kind="stable")[n_left_out:]
    pools = traits["pool"][order]
    places = _places(scores_of(block.take(order, axis=1), traits[order]), unit)
    bins = (places + 0.5).astype(np.intp)
    highest = np.zeros((len(block), n_pools), int)
    pool_starts = np.flatnonzero(np.diff(pools, prepend=-1))
    if len(pool_starts):
        highest[:, pools[pool_starts]] = np.maximum.reduceat(bins, pool_starts, axis=1)
    bins += pools * len(_PLACES)  # so that one count serves all the pools
    counts = np.bincount(bins.ravel(), minlength=n_pools * len(_PLACES))
    return counts.reshape(n_pools, -1), highest


def _extreme_counts(
    matrix: Matrix,
    tally: Callable[[Array, Array], tuple[Array, Array]],
    traits: Array,
    observed: Array | None,
    maxima: Array,
) -> Array:
    """Count the scores of each pool's one most extreme resample. In a tie there is none."""
    is_untied = (maxima == maxima.max(axis=0)).sum(axis=0) == 1
    columns = np.arange(len(traits))
    extreme_rows, row_of_pool = np.unique(maxima.argmax(axis=0), return_inverse=True)
    # The row after the cache's last stands for the observed data.
    values = matrix.take(extreme_rows.clip(max=matrix.shape[0] - 1), columns)
    if observed is not None:
        values[extreme_rows == matrix.shape[0]] = observed
    # One row, in which each column has its value from its pool's most extreme resample.
    extremes = values[row_of_pool[traits["pool"]], columns]
    counts, _ = tally(extremes[None], traits)
    return np.where(is_untied[:, None], counts, 0)


def _map(counts: Array, last_bin: int, two_sided: bool) -> Array:
    """Return one pool's map at `_PLACES`. Its counts are followed up to `last_bin`."""
    at_or_above = counts[::-1].cumsum()[::-1]
    tails = (at_or_above - counts / 2) / max(1, counts.sum())
    knots = np.flatnonzero(counts[: last_bin + 1])
    if len(knots) < 2:  # such draws say nothing of a tail
        return _scores_at(_PLACES)
    # In asinh, which is a logarithm for large scores, a power law is a straight line.
    grid = np.arcsinh(_scores_at(_PLACES))
    knot_x = grid[knots]
    n_sides = 2 if two_sided else 1
    knot_z = -ndtri(tails[knots] / n_sides)

    # The power is the slope of that line over the last stretch of the knots.
    start_z = max(knot_z[0], knot_z[-1] - _STRETCH)
    start_x = np.interp(start_z, knot_z, knot_x)
    power = (np.arcsinh(knot_z[-1]) - np.arcsinh(start_z)) / (knot_x[-1] - start_x)

    # Interpolation is flat outside the knots, and these two continue it.
    above = np.clip(power, *_POWER_LIMITS) * (grid - knot_x[-1]).clip(min=0)
    below = (grid - knot_x[0]).clip(max=0)
    return np.sinh(np.arcsinh(np.interp(grid, knot_x, knot_z)) + (above + below))
