"""The numerics that all column statistics share: scaling, missing values and zero variance."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from mtest._input.design import Design
from mtest._typing import Array
from mtest.statistics._base import Observed, Tile
from mtest.statistics._draws import OBSERVED, Draws, NullRule

#: On data scaled to [-1, 1], an effect or a residual this small is rounding noise.
NOISE = 1e-13
#: A resample's variance comes from one pass, so this share of the full sample's is zero.
LOST_VARIANCE = 1e-10
#: Under an imposed null, a variance below this share of the raw one has too few good digits to
#: tell a tie with the observed statistic.
CANCELLED_VARIANCE = 1e-5


class Columns:
    """Columns shifted and scaled into [-1, 1], so that no offset or unit costs precision."""

    def __init__(self, block: Array, design: Design) -> None:
        weight = np.ones((len(block), 1))
        if design.weights is not None:
            weight = design.weights[:, None] / design.weights.mean()
            block[design.weights == 0] = np.nan
        low, high = np.fmin.reduce(block) / 2, np.fmax.reduce(block) / 2
        #: False for a column with no values, or with values that differ only by rounding.
        self.varies = _apart(low, high)
        self.centre = low + high
        self.scale = np.where(self.varies, high - low, 1.0)
        block -= self.centre
        block /= self.scale
        missing = np.isnan(block)
        #: One column if all share their observed rows; zero for a missing value.
        self.weight = weight
        if missing.any():
            block[missing] = 0.0
            self.weight = weight * ~(
                missing[:, :1] if (missing == missing[:, :1]).all() else missing
            )
        self.values = block


def _apart(low: Array, high: Array) -> Array:
    return high - low > 4 * np.finfo(float).eps * np.maximum(abs(low), abs(high))


def varies(block: Array) -> Array:
    """Return whether each column has values that differ by more than rounding."""
    return _apart(np.fmin.reduce(block) / 2, np.fmax.reduce(block) / 2)


def varying(block: Array) -> Array:
    return block[:, varies(block)]


def raw_variance(values: Array, weight: Array) -> Array:
    """Return the mean square over n: the size of the terms that a variance is left over from."""
    return np.einsum("ij,ij->j", values, values) / np.count_nonzero(weight, axis=0) ** 2


class ContrastTile(Tile):
    """A signed estimate over its standard error."""

    def __init__(self, design: Design, rule: NullRule) -> None:
        self.design, self.rule = design, rule

    @abstractmethod
    def _evaluate(self, draws: Draws, *, corrected: bool = True) -> tuple[Array, Array]:
        """Return the estimates and their variances, with the small-sample correction or not."""

    def _observe(
        self,
        effect: Array,
        variance: Array,
        *,
        scale: Array,
        null: Array | float,
        df: Array,
        support: Array,
        varies: Array,
        raw: Array,
    ) -> None:
        """Record the observed effects (estimate less null value), given in units of `scale`."""
        rule, root_n = self.rule, np.sqrt(self.design.n_rows)
        exact = variance * self.design.n_rows < NOISE**2
        variance = np.where(exact, 0.0, variance)
        tested = varies & np.isfinite(variance) & ~(exact & (abs(effect) < 10 * NOISE))
        error = np.sqrt(variance)
        pivots = np.where(tested, effect / error, np.nan)
        divisors = error * scale if rule.studentize else np.full(len(effect), 1 / root_n)
        self.observed = Observed(
            pivots if rule.studentize else np.where(tested, effect * scale * root_n, np.nan),
            estimates=effect * scale + null,
            divisors=divisors,
            pivots=pivots,
            df=np.where(exact, 1.0, df),
            effects=(effect * scale)[None],
            errors=error * scale,
            support=np.broadcast_to(support, effect.shape),
        )
        self._effect, self._raw = effect, raw
        self._multiplier = scale * root_n * np.sqrt(rule.fraction)
        if not rule.restudentize:
            variance = self._evaluate(OBSERVED, corrected=False)[1][0]
        self._variance = variance
        self._floor = CANCELLED_VARIANCE * raw if rule.imposed else LOST_VARIANCE * variance
        # With no residuals, a centred resample is all rounding noise.
        self._silent = np.flatnonzero(~tested | (exact & (not rule.imposed)))

    def fill(self, draws: Draws, out: Array) -> None:
        rule = self.rule
        effect, variance = self._evaluate(draws)
        if not (rule.imposed or rule.centred):
            effect += self._effect
        if rule.inflation != 1:
            effect *= rule.inflation
        if not rule.studentize:
            np.multiply(np.nan_to_num(effect, copy=False), self._multiplier, out=out)
        elif not rule.restudentize:
            np.divide(effect, np.sqrt(self._variance), out=out)
        else:
            variance[:, self._silent] = np.inf
            self._mend_zero_variance(effect, variance)
            np.divide(effect, np.sqrt(variance, out=variance), out=out)
        out[:, self._silent] = 0.0

    def _mend_zero_variance(self, effect: Array, variance: Array) -> None:
        if variance.min() > self._floor.max():
            return
        columns = np.flatnonzero(~(variance.min(axis=0) > self._floor))
        own_effect, own_variance = effect[:, columns], variance[:, columns]
        lost = ~(own_variance > self._floor[columns])
        undefined = ~np.isfinite(own_effect)
        if self.rule.imposed:
            # A randomization test is exact only if each arrangement is scored as the observed one
            # would be: zero variance is then the strongest evidence, unless there is no effect.
            undefined |= ~np.isfinite(own_variance)
            undefined |= lost & (own_effect**2 < NOISE * self._raw[columns])
        fallback = 0.0 if self.rule.imposed else self._variance[columns]
        effect[:, columns] = np.where(undefined, 0.0, own_effect)
        variance[:, columns] = np.where(undefined, 1.0, np.where(lost, fallback, own_variance))


class PatternTile(Tile):
    """One tile for each pattern of missing rows, for statistics whose design depends on it."""

    def __init__(self, block: Array, make_tile: Callable[[Array], Tile]) -> None:
        packed = np.packbits(np.isnan(block), axis=0)
        pattern = np.unique(packed, axis=1, return_inverse=True)[1].ravel()
        order = np.argsort(pattern, kind="stable")
        self._members = np.split(order, np.bincount(pattern).cumsum()[:-1])
        self._tiles = [make_tile(block[:, members]) for members in self._members]
        self.observed = Observed.join([tile.observed for tile in self._tiles], np.argsort(order))

    @classmethod
    def if_needed(cls, block: Array, make_tile: Callable[[Array], Tile]) -> Tile:
        return cls(block, make_tile) if np.isnan(block).any() else make_tile(block)

    def fill(self, draws: Draws, out: Array) -> None:
        for members, tile in zip(self._members, self._tiles, strict=True):
            part = np.empty((len(out), len(members)))
            tile.fill(draws, part)
            out[:, members] = part
