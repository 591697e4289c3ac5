"""Statistics that are smooth functions of moments, with the delta method's standard error."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar

from mtest._arithmetic.moments.contrast_tile import ClassModel, ContrastTile
from mtest._arithmetic.moments.delta_method import DeltaMethod, Smooth
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.columns import Columns
from mtest._primitives.draws import Action, NullRule
from mtest._primitives.tiles import Tile
from mtest._primitives.traits import Traits
from mtest.statistics._base import ColumnStatistic

_NO_RESIDUALS = "it has no residuals to multiply; use the bootstrap, or statistic='regression'"


class SmoothStatistic(ColumnStatistic):
    """A subclass names its moments and gives the function; CONTRIBUTING.md shows one.

    Each variable arrives rescaled, so unless the function ignores scales, `_unit` must undo that.
    """

    #: One letter is a mean and two a covariance. x is the column, d its denominator, and y the
    #: numeric y, whose moments are left out if there is none.
    _moments: ClassVar[tuple[str, ...]]

    @property
    def _traits(self) -> Traits:
        refuses = {Action.SIGNS: _NO_RESIDUALS, Action.MULTIPLIERS: _NO_RESIDUALS}
        return Traits(refuses=refuses, no_buckets=None, copies=32)

    @abstractmethod
    def _estimate(self, *moments: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return the estimate, and its derivative by each moment.

        It must work entry by entry, since the moments may be those of many columns and resamples.
        """

    def _unit(self, columns: Columns) -> Array | float:
        """Return what turns an estimate into the data's units."""
        return 1.0

    def _uses_target(self) -> bool:
        return "y" in "".join(self._moments)

    def _bind(self, design: Design, table: Table) -> Design:
        self._refuse_covariates(design)
        self._needs_rows(design, 4)
        if self._uses_target():
            self._numeric_target(design)
        elif design.target is not None:
            raise ValueError(f"{self!r} cannot use y. Leave it out.")
        return design

    def _smooth(self) -> Smooth:
        return Smooth(self._moments, self._estimate, self._unit, self._uses_target())

    def _tile(self, block: Array, design: Design, rule: NullRule) -> Tile:
        smooth = self._smooth()
        slopes = 1 if smooth.uses_target and design.target is not None else 0
        model = ClassModel(partial(DeltaMethod, smooth), slopes=slopes)
        return ContrastTile(model, block, design, rule)
