"""`balance="auto"`: handing a cache to the safeguard for wild draws, and taking back its scales."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._engine.cache import Cache
from mtest._primitives.family import Family
from mtest._safeguards import balance
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Drawn
from mtest.control._evidence import Evidence
from mtest.control._matrix import Matrix, Transform

#: The share of the resamples whose maxima lie below the critical value that is compared.
_LEVEL = 0.95


class Evened(NamedTuple):
    """Signed statistics and draws on a common scale."""

    statistics: Array
    matrix: Matrix
    #: (2, s): what multiplies a statistic that is above its null value, and one that is below.
    scales: Array

    @property
    def marks(self) -> dict[str, Array]:
        changed = (self.scales != 1).any(axis=0) & ~np.isnan(self.statistics)
        return {balance.SAFEGUARD.name: changed}


def can_be_wild(cache: Cache) -> bool:
    """Whether the draws are a bootstrap's t or F. A randomization test must stay exact."""
    family = cache.family
    has_errors = family.estimand.studentized and family.observed.pivots is not None
    return has_errors and cache.properties.bootstrapped


def evened(family: Family, matrix: Matrix, two_sided: Evidence) -> Evened | None:
    """Return None if the draws in `matrix`, whose plain evidence is given, can stay as they are."""
    drawn = Drawn(
        family.observed,
        family.estimand.df_between,
        matrix.shape[0],
        _critical_value(two_sided.tails.kth(0, 1)),
        partial(_critical_value_under, matrix),
        matrix.reduce_columns,
    )
    with np.errstate(all="ignore"):
        guarded(drawn)
    if drawn.scales is None or drawn.transform is None or drawn.traits is None:
        return None
    statistics = family.observed.statistics
    return Evened(
        statistics * np.where(statistics > 0, *drawn.scales),
        matrix.transform_columns(drawn.transform, matrix.values.dtype, drawn.traits),
        drawn.scales,
    )


def _critical_value(maxima: Array) -> float:
    return float(np.quantile(maxima, _LEVEL, method="higher"))


def _critical_value_under(matrix: Matrix, transform: Transform, traits: Array) -> float:
    def of_rows(rows: slice) -> Array:
        return np.max(matrix.apply(rows, partial(_maxima, transform), traits), axis=0)

    return _critical_value(np.concatenate(matrix.map_rows(of_rows)))


def _maxima(transform: Transform, block: Array, traits: Array) -> Array:
    return abs(transform(block, traits)).max(axis=1)
