"""What `balance` and `drop_inferior` mean for a fit, and what the `Decision` says of them."""

from typing import NamedTuple

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._engine.cache import Cache
from mtest._primitives.family import Family
from mtest._safeguards.measures.limits import alike_in_size
from mtest.control._evidence import Evidence
from mtest.control._inferior import MANY_ROWS, inferior
from mtest.control._matrix import Matrix
from mtest.control._rescaled import Rescaling
from mtest.procedures._wild_draws import Evened

#: A bootstrap of fewer outcomes shows its own sample's luck rather than the shape of a tail.
_FEWEST_OUTCOMES = 10
#: The resamples cannot resolve the tails of more pools than this.
_MOST_POOLS = 200
#: On skewed data, classes below this size are too small to show their tails apart.
_FEWEST_IF_SKEWED = 30


class Rescaled(NamedTuple):
    """The evidence under some flags; `rescaling` is None if they changed nothing."""

    evidence: Evidence
    rescaling: Rescaling | None = None
    notes: tuple[str, ...] = ()
    #: What `balance="auto"` made of the statistics before that, if it stepped in.
    evened: Evened | None = None

    @property
    def balanced(self) -> bool:
        evens_columns = self.rescaling is not None and self.rescaling.evens_columns
        return self.pooled or evens_columns or self.evened is not None

    def critical_statistics(self, level: float) -> Array | float:
        """Turn a critical score into critical statistics: for each side, if they differ by side."""
        if self.evened is not None:
            return level / self.evened.scales
        return level if self.rescaling is None else self.rescaling.critical_statistics(level)

    @property
    def pooled(self) -> bool:
        return self.rescaling is not None and self.rescaling.maps is not None


def rescaled(
    cache: Cache, matrix: Matrix, plain: Rescaled, signs: Array, balance: bool, drop_inferior: bool
) -> Rescaled:
    """Apply the flags to the signed draws in `matrix`, whose evidence without them is `plain`."""
    family, draws, notes = cache.family, cache.properties, []
    statistics, estimand = family.observed.statistics, family.estimand
    if plain.evened is not None:
        statistics, matrix, _ = plain.evened
    unit = plain.evidence.unit
    rescaling = unchanged = Rescaling.plain(statistics, matrix, signs, unit, estimand.df_between)
    if balance:
        if draws.randomized:
            rescaling = rescaling.with_even_columns(draws.holds_observed, estimand.studentized)
        if (pools := pools_of(family, draws.randomized)).any():
            rescaling = rescaling.with_even_pools(
                pools, exact=draws.randomized, holds_observed=draws.holds_observed
            )
        notes.append(_on_balance(family, draws.randomized, bool(pools.any())))
    if drop_inferior:
        if (dropped := _inferior(family, matrix, signs)).any():
            rescaling = rescaling.without(dropped)
        notes.append(_on_inferior(family.names[dropped]))
    if rescaling is unchanged:
        return plain._replace(notes=tuple(notes))
    return Rescaled(rescaling.evidence, rescaling, tuple(notes), plain.evened)


def pools_of(family: Family, randomized: bool) -> Array:
    """Give each contrast and subgroup a pool; or those of like size one, where that is safer.

    Return each hypothesis's pool. They are numbered from 0, so all zeros means a single pool.
    Hypotheses that are left out have no say, so that a constant column changes nothing.
    """
    tested, support = family.tested, family.observed.support
    numbers = np.zeros(len(tested), dtype=int)
    if _are_scores(family):
        return numbers
    codes = np.unique(family.comparison_codes[tested], return_inverse=True)[1]
    # These have an entry for each comparison: a contrast in a subgroup.
    n_outcomes = np.bincount(codes)
    pools = np.arange(len(n_outcomes))
    if len(pools) > _MOST_POOLS or (n_outcomes.min() < _FEWEST_OUTCOMES and not randomized):
        sizes = np.bincount(codes, None if support is None else support[tested]) / n_outcomes
        if "prepivot" in family.later_cautions:  # which is a warning of skewness
            sizes = sizes.clip(_FEWEST_IF_SKEWED)
        pools = alike_in_size(sizes)
    numbers[tested] = pools[codes]
    return numbers


def _are_scores(family: Family) -> bool:
    """Whether all statistics have their exact variance, as ranks do, so that only shapes differ."""
    observed = family.observed
    normal = observed.df is not None and bool(np.isinf(observed.df[family.tested]).all())
    return normal and observed.divisors is None


def _inferior(family: Family, matrix: Matrix, signs: Array) -> Array:
    observed = family.observed
    t = observed.statistics
    if not family.estimand.studentized:
        with np.errstate(all="ignore"):
            t = t / matrix.reduce_columns(_spread)
    n_rows = np.full(1, MANY_ROWS) if observed.n_rows is None else observed.n_rows
    return inferior(np.where(signs, t, np.nan) * signs, n_rows)


def _spread(draws: Array) -> Array:
    return draws.std(axis=0, dtype=float)


def _on_balance(family: Family, columns: bool, pools: bool) -> str:
    parts = " and ".join(f"{level}s" for level in family.levels[1:])
    between = []
    if columns:
        between.append("the columns")
    if pools:
        between.append(f"the {parts}")
    if not between:
        why = "these are of like size, or all small" if parts else "this fit has neither"
        return (
            "balance=True changed nothing. Under this resampler it only evens out contrasts and "
            f"subgroups, and {why}."
        )
    return (
        f"The statistics and their resamples were balanced between {' and between '.join(between)}"
        ", so that the wildest resamples do not set the critical value for all."
    )


def _on_inferior(names: Array) -> str:
    if not len(names):
        return "drop_inferior=True changed nothing: no hypothesis is far enough on the wrong side."
    return (
        f"Far on the wrong side, and so no longer raising the critical value: {listing(names)}. "
        "They still count as hypotheses of the family."
    )
