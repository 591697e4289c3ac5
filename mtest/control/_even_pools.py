"""Balance between pools of columns, such as the outcomes of one contrast in one subgroup.

A score becomes the normal score of its tail probability among all the draws of its pool. One pass
counts those in narrow bins of score / (|score| + 4), and the map is linear between the bins.

Few resamples reach the far tail, and a map that followed them would favour the observed value over
the very draws that it is compared with. So beyond the tenth largest of the resamples' maxima, the
map goes on as the power law that it had reached. That also keeps the order beyond all draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import ndtri

from mtest._common.typing import Array
from mtest.control._matrix import Matrix

#: The bins on either side of zero, and the score that half of them lie within.
_HALF, _MIDDLE = 512, 4.0
_PLACES = np.arange(2 * _HALF + 1)
_LARGEST = 1e100
_FEWEST_RESAMPLES = 10
#: The power is measured over this stretch of normal scores, and kept within these limits.
_STRETCH, _POWERS = 1.0, (0.1, 2.0)


@dataclass(frozen=True)
class PoolMaps:
    """An increasing function for each pool, as its values at `_PLACES`."""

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
        n_pools, n_resamples = int(traits["pool"].max()) + 1, matrix.shape[0]
        tally = partial(_tally, scores_of=scores_of, n_pools=n_pools, unit=unit)
        maxima = np.empty((n_resamples + (observed is not None), n_pools), dtype=int)

        def count(rows: slice) -> Array:
            counts, highest = zip(*matrix.apply(rows, tally, traits), strict=True)
            maxima[rows] = np.max(highest, axis=0)
            return np.sum(counts, axis=0)

        counts = matrix.sum_rows(count)
        if observed is not None:
            own, maxima[-1:] = tally(observed[None], traits)
            counts += own
        if exact:
            counts -= _extreme_counts(matrix, tally, traits, observed, maxima)
        lasts = np.sort(maxima, axis=0)[-min(_FEWEST_RESAMPLES, (len(maxima) + 1) // 2)]
        return cls(
            np.array([_map(*own, two_sided) for own in zip(counts, lasts, strict=True)]), unit
        )

    @cached_property
    def _slopes(self) -> Array:
        return np.diff(self.table.ravel())

    def __call__(self, scores: Array, pools: Array) -> Array:
        places = _places(scores, self.unit)
        below = places.astype(np.intp).clip(0, 2 * _HALF - 1)
        places -= below
        below += pools.clip(0) * len(_PLACES)
        places *= self._slopes.take(below)
        places += self.table.take(below)
        return places

    def inverse(self, level: float) -> Array:
        """Return the score that each pool maps to a level."""
        if np.isinf(level):
            return np.full(len(self.table), level)
        return (
            _scores_at(np.array([np.interp(level, own, _PLACES) for own in self.table])) * self.unit
        )


def _places(scores: Array, unit: float) -> Array:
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
    order = np.argsort(traits["pool"], kind="stable")[(traits["pool"] < 0).sum() :]
    pools = traits["pool"][order]
    places = _places(scores_of(block.take(order, axis=1), traits[order]), unit)
    bins = (places + 0.5).astype(np.intp)
    highest, starts = (
        np.zeros((len(block), n_pools), int),
        np.flatnonzero(np.diff(pools, prepend=-1)),
    )
    if len(starts):
        highest[:, pools[starts]] = np.maximum.reduceat(bins, starts, axis=1)
    bins += pools * len(_PLACES)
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
    alone = (maxima == maxima.max(axis=0)).sum(axis=0) == 1
    rows, columns = maxima.argmax(axis=0), np.arange(len(traits))
    wanted, which = np.unique(rows, return_inverse=True)
    values = matrix.take(wanted.clip(max=matrix.shape[0] - 1), columns)
    if observed is not None:
        values[wanted == matrix.shape[0]] = observed
    return tally(values[which[traits["pool"]], columns][None], traits)[0] * alone[:, None]


def _map(counts: Array, last: int, two_sided: bool) -> Array:
    """Return one pool's map on the grid. Its counts are followed up to the bin `last`."""
    tails = (counts[::-1].cumsum()[::-1] - counts / 2) / max(1, counts.sum())
    knots = np.flatnonzero(counts[: last + 1])
    if len(knots) < 2:  # such draws say nothing of a tail
        return _scores_at(_PLACES)
    # In asinh, which is a logarithm for large scores, a power law is a straight line.
    grid = np.arcsinh(_scores_at(_PLACES))
    x, z = grid[knots], -ndtri(tails[knots] / (1 + two_sided))
    start = max(z[0], z[-1] - _STRETCH)
    power = (np.arcsinh(z[-1]) - np.arcsinh(start)) / (x[-1] - np.interp(start, z, x))
    beyond = np.clip(power, *_POWERS) * (grid - x[-1]).clip(0) + (grid - x[0]).clip(max=0)
    return np.sinh(np.arcsinh(np.interp(grid, x, z)) + beyond)
