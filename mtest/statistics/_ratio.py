"""Totals over totals."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mtest._arithmetic.adjustment.table import adjusted
from mtest._arithmetic.adjustment.tile import AdjustedTile
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.ratio_covariates import SpentCovariates, read_predictors, refuse_large_adjustment
from mtest._input.ratios import ratio_table, settle_empty_denominators
from mtest._input.table import Table
from mtest._input.vectors import NullValues
from mtest._primitives.columns import Columns
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest._safeguards.interface import with_marks
from mtest.statistics._comparison import Comparison
from mtest.statistics._smooth import SmoothStatistic


class Ratio(SmoothStatistic, Comparison):
    """The total of one column over that of another, such as revenue an order, between classes.

    The standard errors are those of the delta method. With no y, each ratio itself is tested.

    In a randomized experiment, ``covariates`` from before it make the comparisons more precise
    (CUPED). They must not be affected by the treatment. See docs/cuped.md.

    Parameters
    ----------
    ratios : mapping
        From each outcome's name to the columns of X that are its numerator and its denominator.
        A denominator of None gives the plain mean.
    {control}
    {contrasts}
    {null}
    {relative}
    own_covariates : mapping, optional
        From an outcome to the covariates that serve only it: a column of ``covariates``, a tuple
        (numerator, denominator) of two of them, or a list of either. Columns that it never names
        serve all outcomes.

    Examples
    --------
    >>> import pandas as pd
    >>> from mtest import StepDown
    >>> from mtest.statistics import Ratio
    >>> X = pd.DataFrame({"revenue": [10, 25, 15, 50] * 25, "orders": [1, 1, 2, 1] * 25})
    >>> ratios = Ratio({"basket": ("revenue", "orders"), "spend": ("revenue", None)})
    >>> StepDown(statistic=ratios, random_state=0).fit(X).summary()["estimate"].round(1).tolist()
    [20.0, 25.0]

    Last month's spending explains most of this month's, and so shrinks the standard error:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> before = pd.DataFrame({"earlier": rng.gamma(4, 5, 1000)})
    >>> arm = rng.integers(0, 2, 1000)
    >>> X = pd.DataFrame({"revenue": before["earlier"] + rng.gamma(4, 1, 1000) + arm})
    >>> spend = Ratio({"spend": ("revenue", None)}, own_covariates={"spend": "earlier"})
    >>> test = StepDown(statistic=spend, random_state=0).fit(X, arm, covariates=before)
    >>> test.summary()["se"].round(2).item()
    0.13
    >>> test.set_params(statistic__own_covariates=None).fit(X, arm).summary()["se"].round(2).item()
    0.65
    """

    _moments = ("x", "d")

    def __init__(
        self,
        ratios: Mapping[Any, tuple[Any, Any]],
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
        null: NullValues = 0.0,
        relative: bool = False,
        own_covariates: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.ratios = ratios
        self.null = null
        self.relative = relative
        self.own_covariates = own_covariates

    @property
    def _traits(self) -> Traits:
        smooth = super()._traits
        no_sampler = "a sampler's columns are not its outcomes; use the bootstrap"
        return replace(
            smooth,
            refuses={**smooth.refuses, Action.DATASETS: no_sampler},
            averages=True,
            divides_totals=True,
        )

    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return the ratio of two means, and its derivatives by each, entry by entry."""
        top, bottom = moments
        return top / bottom, (1 / bottom, -top / bottom**2)

    def _unit(self, columns: Columns) -> Array | float:
        assert columns.denominators is not None
        return columns.scale / columns.denominators.scale

    def _outcomes(self, table: Table, design: Design) -> Table:
        return ratio_table(table, self.ratios)

    def _prepare(self, table: Table, design: Design) -> tuple[Table, Design]:
        table, design = super()._prepare(table, design)
        if design.covariates is None and self.own_covariates is None:
            return table, design
        predictors = read_predictors(self.own_covariates, design.covariates, table.names)
        if design.target is None:
            raise ValueError(
                f"{self!r} cannot adjust for covariates with no y: they only remove chance "
                "differences between classes. Leave them out, or pass a categorical one as by= to "
                "test within each level."
            )
        refuse_large_adjustment(predictors, design)
        return adjusted(table, design, predictors)

    def _bind(self, design: Design, table: Table) -> Design:
        self._needs_rows(design, 2)
        if design.target is not None or self._has_contrasts or self.relative:
            design = self._with_contrasts(design)
        if design.weights is not None and design.weighs_outcomes and table.sources is not None:
            numerators = table.sources[0]  # a ratio takes the weights of its numerator's column
            design = replace(design, weights=design.weights[:, numerators])
        settle_empty_denominators(table, design)
        return self._with_nulls(design, table.names)

    def _estimand(self, design: Design) -> Estimand:
        compared = "each outcome" if design.contrasts is None else design.contrasts.description
        estimand = self._describe(f"the ratio of totals of {compared}", design)
        spent = design.covariates
        if not isinstance(spent, SpentCovariates):
            return estimand
        return Estimand(f"{estimand.description}, {spent.description}")

    def _family(self, outcomes: Array, observed: ObservedStatistics, design: Design) -> Family:
        family = super()._family(outcomes, observed, design)
        spent = design.covariates
        if not isinstance(spent, SpentCovariates):
            return family
        observed = family.observed
        for name in set(chain(*spent.unadjusted.values())):
            where = np.zeros((len(outcomes), len(design.contrasts or ()), design.n_subgroups), bool)
            for (outcome, subgroup), acted in spent.unadjusted.items():
                where[outcome, :, subgroup] = name in acted
            observed = with_marks(observed, [name], where.ravel() & family.tested)
        notes = family.notes + spent.notes
        return replace(family, observed=observed, notes=notes, cautions=spent.cautions)

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        if design.covariates is None:
            return super()._tile(block, design, rule)
        return AdjustedTile(self._smooth(), block, design, rule)
