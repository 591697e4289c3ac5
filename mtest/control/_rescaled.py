"""Evidence under `drop_inferior` and `balance`, which are applied in one pass over the cache.

A signed value, whether observed or drawn, becomes a score in up to four steps:

    1. `_inferior.recentred`     by its column's "shift"                  for drop_inferior
    2. `_even_columns.evened`    by its column's "scale" and "skewness"   for balance
    3. `_evidence.oriented`      by its column's "sign"                   always
    4. `_even_pools.PoolMaps`    by its column's "pool"                   for balance

An observed statistic has the sign of its shift, so the first step leaves it alone. The statistics
and the traits have shape (columns,), and the draws (B, columns).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from mtest._common.typing import Array
from mtest.control._even_columns import Evening, evened
from mtest.control._even_pools import PoolMaps
from mtest.control._evidence import Evidence, oriented
from mtest.control._inferior import recentred
from mtest.control._matrix import Matrix

_TRAITS = [
    ("sign", np.int8),
    ("shift", float),
    ("scale", float),
    ("skewness", float),
    ("pool", int),
]


@dataclass(frozen=True)
class Rescaling:
    """Signed statistics and draws, with the steps that make scores of them."""

    statistics: Array
    matrix: Matrix
    #: A record of `_TRAITS` for each column. One array, so that it is cut as the columns are.
    traits: Array
    #: The usual size of a score.
    unit: float
    #: The numerator's degrees of freedom, if the statistics are like an F and have no sign.
    df_between: int | None
    evens_columns: bool = False
    maps: PoolMaps | None = None

    @classmethod
    def plain(
        cls, statistics: Array, matrix: Matrix, signs: Array, unit: float, df_between: int | None
    ) -> Self:
        traits = np.zeros(len(statistics), dtype=_TRAITS)
        traits["sign"] = signs if df_between is None else 1
        # Rounded as the draws are, so that a steep map cannot part a tie.
        return cls(statistics.astype(matrix.values.dtype), matrix, traits, unit, df_between)

    def _with(self, **changed: Array) -> Self:
        traits = self.traits.copy()
        for name, by_column in changed.items():
            traits[name] = by_column
        return replace(self, traits=traits)

    def with_even_columns(self, holds_observed: bool, studentized: bool) -> Self:
        observed = None
        if not holds_observed:
            # Only NaN, which marks a column that is not tested, becomes 0.
            observed = np.nan_to_num(self.statistics, posinf=np.inf, neginf=-np.inf)
        scales, skewness = Evening.of(observed, self.matrix, self.df_between, studentized)
        return replace(self._with(scale=scales, skewness=skewness), evens_columns=True, unit=1.0)

    def with_even_pools(self, pools: Array, *, exact: bool, holds_observed: bool) -> Self:
        tested = ~np.isnan(self.statistics)
        pooled = self._with(pool=np.where(tested, pools, -1))
        maps = PoolMaps.of(
            self.matrix,
            self._scorer(),
            pooled.traits,
            self.statistics if exact and not holds_observed else None,
            unit=self.unit,
            two_sided=not self.traits["sign"][tested].any(),
            exact=exact,
        )
        return replace(pooled, maps=maps, unit=1.0)

    def without(self, inferior: Array) -> Self:
        """Recentre some columns. This comes last, so that the maps describe the plain draws."""
        return self._with(shift=np.where(inferior, self.statistics, 0.0))

    def _scorer(self) -> Callable[[Array, Array], Array]:
        """Return a function of a block and its traits. It holds no cache, so Dask can send it."""
        return partial(_scores, self.evens_columns, self.df_between, self.maps)

    @cached_property
    def evidence(self) -> Evidence:
        scores_of = self._scorer()
        matrix = self.matrix.transform_columns(scores_of, self.matrix.values.dtype, self.traits)
        observed_scores = scores_of(self.statistics[None], self.traits)[0]
        return Evidence(observed_scores, matrix, "greater", self.unit)

    def scores(self, block: Array) -> Array:
        """Make scores of any rows of signed values."""
        return self._scorer()(block, self.traits)

    def critical_statistics(self, level: float) -> Array | float:
        """Turn a critical score back into one for each column, if those were not evened."""
        return level if self.maps is None else self.maps.inverse(level)[self.traits["pool"]]


def _scores(
    evens_columns: bool, df_between: int | None, maps: PoolMaps | None, block: Array, traits: Array
) -> Array:
    values = recentred(block.astype(float, copy=False), traits["shift"])
    with np.errstate(invalid="ignore", over="ignore"):
        if evens_columns:
            values = evened(values, traits["scale"], traits["skewness"], df_between)
        values = oriented(values, traits["sign"])
        return values if maps is None else maps(values, traits["pool"])
