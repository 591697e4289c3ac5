"""Totals over totals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from mtest._common.typing import Array
from mtest._estimation.columns import Columns
from mtest._estimation.draws import Action
from mtest._estimation.family import Estimand
from mtest._input.design import Design
from mtest._input.ratios import ratio_table, refuse_empty_denominators
from mtest._input.table import Table
from mtest._input.vectors import NullValues
from mtest.statistics._comparison import Comparison
from mtest.statistics._smooth import SmoothStatistic


class Ratio(SmoothStatistic, Comparison):
    """The total of one column over that of another, such as revenue an order, between classes.

    The standard errors are those of the delta method. With no y, each ratio itself is tested.

    Parameters
    ----------
    ratios : mapping
        From each outcome's name to the columns of X that are its numerator and its denominator.
        A denominator of None gives the plain mean.
    {control}
    {contrasts}
    {null}
    {relative}

    Examples
    --------
    >>> import pandas as pd
    >>> from mtest import StepDown
    >>> from mtest.statistics import Ratio
    >>> X = pd.DataFrame({"revenue": [10, 25, 15, 50] * 25, "orders": [1, 1, 2, 1] * 25})
    >>> ratios = Ratio({"basket": ("revenue", "orders"), "spend": ("revenue", None)})
    >>> StepDown(statistic=ratios, random_state=0).fit(X).summary()["estimate"].round(1).tolist()
    [20.0, 25.0]
    """

    _moments = ("x", "d")
    _refuses: ClassVar = SmoothStatistic._refuses | {
        Action.DATASETS: "a sampler's columns are not its outcomes; use the bootstrap"
    }

    def __init__(
        self,
        ratios: Mapping[Any, tuple[Any, Any]],
        *,
        control: object = None,
        contrasts: str | pd.DataFrame | None = None,
        null: NullValues = 0.0,
        relative: bool = False,
    ) -> None:
        super().__init__(control=control, contrasts=contrasts)
        self.ratios = ratios
        self.null = null
        self.relative = relative

    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        top, bottom = moments
        return top / bottom, (1 / bottom, -top / bottom**2)

    @property
    def _divides_totals(self) -> bool:
        return True

    def _unit(self, columns: Columns) -> Array | float:
        assert columns.denominators is not None
        return columns.scale / columns.denominators.scale

    def _outcomes(self, table: Table) -> Table:
        return ratio_table(table, self.ratios)

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        self._needs_rows(design, 2)
        if design.target is not None or self._has_contrasts or self.relative:
            design = self._with_contrasts(design)
        if design.weights is not None and design.weighs_outcomes and table.sources is not None:
            design = replace(design, weights=design.weights[:, table.sources[0]])
        refuse_empty_denominators(table, design)
        return self._with_nulls(design, table.names)

    def _estimand(self, design: Design) -> Estimand:
        compared = "each outcome" if design.contrasts is None else design.contrasts.description
        return self._describe(f"the ratio of totals of {compared}", design)
