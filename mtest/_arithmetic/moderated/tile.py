"""One coefficient of some columns, over its moderated standard error.

With b, v, RSS and d from `linear_fit`, and the prior's variance s0^2 and degrees of freedom d0,

    t = (b - null value) / sqrt(v (d0 s0^2 + RSS) / (d0 + d)),

which in Smyth's model has a t distribution with d0 + d degrees of freedom. A permutation gives new
b, v and RSS, and keeps the prior.

No safeguard amends t. Those for rare events and perfect fits mend a standard error that is too
small by chance, which the prior already keeps from zero, and a permutation needs none of them.
"""

from functools import partial

import numpy as np

from mtest._arithmetic.moderated.linear_fit import LinearFit, Solution, Treatments
from mtest._arithmetic.regression.regression_tile import class_means, compared_classes
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import Draws, NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.tiles import Tile, by_pattern


def moderated_tile(treatments: Treatments, block: Array, design: Design, rule: NullRule) -> Tile:
    """Prepare one contrast of some columns."""
    if not rule.studentize:
        raise ValueError(
            "moderated=True changes only the standard errors, which studentize=False leaves out. "
            "Drop one of the two."
        )
    block = np.where(design.usable_rows(), block, np.nan)
    make = partial(_ModeratedTile, treatments, rule=rule)
    return make(block, design) if design.uses is None else by_pattern(block, design, make)


class _ModeratedTile(Tile):
    def __init__(
        self, treatments: Treatments, block: Array, design: Design, rule: NullRule
    ) -> None:
        assert design.prior is not None
        self._fit = fit = LinearFit(treatments, block, design)
        self._rule, self._prior = rule, design.prior
        estimates = fit.observed.coefficient * fit.scale
        errors = self._errors(fit.observed) * fit.scale
        effects = estimates if design.nulls is None else estimates - design.nulls
        t = np.where(fit.columns.varies, effects / errors, np.nan)
        # (classes that are compared, s): the rows that have values.
        counts = design.indicators[compared_classes(design)] @ fit.columns.weight
        counts = np.broadcast_to(counts, (len(counts), len(t)))
        self.observed = ObservedStatistics(
            t,
            estimates=estimates,
            divisors=errors,
            pivots=t,
            df=np.minimum(design.prior.df + fit.df, design.prior.pooled_df),
            effects=effects[None],
            errors=errors,
            support=counts.min(axis=0),
            n_rows=counts.sum(axis=0).astype(int),
            compared=class_means(fit.columns, design),
        )

    def _errors(self, solution: Solution) -> Array:
        prior, fit = self._prior, self._fit
        per_df = 1 / (prior.df + fit.df)
        from_prior = (1 - fit.df * per_df) * (prior.spread / fit.columns.scale) ** 2
        return np.sqrt(solution.unit_variance * (from_prior + per_df * solution.squares))

    def fill(self, draws: Draws, out: Array) -> None:
        assert draws.order is not None
        solution = self._fit.shuffled(draws.order)
        t = solution.coefficient / self._errors(solution)
        out[:] = np.where(np.isnan(t) | np.isnan(self.observed.statistics), 0.0, t)

    def guide(self, multipliers: Array, out: Array) -> None:
        guided = self._rule.guided(self.observed.thin)
        scores = (self._fit.tested * self._fit.residuals)[:, guided]
        out[:, guided] = np.nan_to_num(multipliers @ scores / np.linalg.norm(scores, axis=0))
