"""One question to a pilot: these effects, on these sides, found by this rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mtest._common.typing import Array
from mtest._planning.curve import PowerCurve, measure
from mtest._planning.effects import Effects
from mtest._planning.pilot import Pilot
from mtest._planning.studies import Studies, normal_scores
from mtest.control._evidence import oriented

#: The studies, and the draws, hold about this many statistics, within these limits on their count.
_ENTRIES, _FEWEST, _MOST = 10**5, 1000, 2**15
_MOST_TO_STEP_DOWN = 1500, 4000
#: A critical value should have this many draws beyond it, and must have this many.
_WANTED_BEYOND, _FEWEST_BEYOND = 50, 10
_MOST_DRAWS, _MOST_ENTRIES = 2**18, 5 * 10**7


class Effort(NamedTuple):
    """How much is simulated."""

    n_studies: int
    n_draws: int

    @classmethod
    def for_pvalues(cls, size: int) -> "Effort":
        if size * _FEWEST > _MOST_ENTRIES:
            raise ValueError(
                f"A plan can simulate up to {_MOST_ENTRIES // _FEWEST:,} hypotheses, but this fit "
                f"has {size:,}. Fit the pilot on a share of them, and plan with that share of "
                "alpha."
            )
        return cls(int(np.clip(_ENTRIES // size, _FEWEST, _MOST)), 0)

    @classmethod
    def for_resamples(cls, size: int, alpha: float, most: "Effort | None" = None) -> "Effort":
        count = cls.for_pvalues(size).n_studies
        # After the first step, every study is compared with every draw.
        most = most or (cls(count, count) if size == 1 else cls(*_MOST_TO_STEP_DOWN))
        wanted = min(ceil(_WANTED_BEYOND / alpha), _MOST_DRAWS, _MOST_ENTRIES // size)
        if (n_draws := max(min(count, most.n_draws), wanted)) * alpha < _FEWEST_BEYOND:
            raise ValueError(
                f"alpha={alpha:g} is too small to plan for by resampling, with {size:,} "
                "hypotheses. Plan with GeneralizedHolm, fitted on this fit's resamples_."
            )
        return cls(min(count, most.n_studies), n_draws)


@dataclass(frozen=True)
class Simulated:
    """The studies at one size, as a procedure's rule sees them.

    Statistics are (studies, s) and draws are (draws, s), for s tested hypotheses. `signs` (s,) is
    +1 or -1 for a one-sided test, and 0 for a two-sided one.
    """

    pilot: Pilot
    effects: Effects
    signs: Array
    studies: Studies
    n: float

    @cached_property
    def t(self) -> Array:
        """The statistics of the studies, each over its own spread."""
        return self.studies.t_statistics(self.pilot, self.effects, self.n)

    @cached_property
    def t_draws(self) -> Array:
        return self.studies.t_draws(self.pilot, self.n)

    @property
    def statistics(self) -> Array:
        return self.t * self.pilot.spreads

    @property
    def draws(self) -> Array:
        return self.t_draws * self.pilot.spreads

    def pvalues(self, t: Array) -> Array:
        """Return p-values from the t distribution."""
        z = oriented(normal_scores(t, self.pilot.df_at(self.n)), self.signs)
        n_tails = np.where(self.signs == 0, 2, 1)
        return ndtr(-z.astype(float)) * n_tails


def power_curve(
    pilot: Pilot,
    effects: Effects,
    signs: Array,
    studies: Studies,
    reject: Callable[[Simulated], Array],
    alpha_alone: float | None = None,
) -> PowerCurve:
    """Return the power of a rule, which says for each study which hypotheses it rejects.

    With `alpha_alone`, the goals are followed by the chance of finding each effect, and then by
    that of finding it with a test of its own at that level.
    """
    wanted = effects.wanted

    def simulate(n: float) -> Array:
        simulated = Simulated(pilot, effects, signs, studies, n)
        # A rejection that points the wrong way has not found the effect.
        right_way = (simulated.t[:, wanted] > 0) == (effects.shifts[wanted] > 0)
        right_way |= signs[wanted] != 0
        found = reject(simulated)[:, wanted] & right_way
        if alpha_alone is None:
            return measure(found)
        alone = (simulated.pvalues(simulated.t)[:, wanted] <= alpha_alone) & right_way
        return np.r_[measure(found), found.mean(axis=0), alone.mean(axis=0)]

    return PowerCurve(simulate)
