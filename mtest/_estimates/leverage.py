"""How far a row or a cluster pulls the fit towards itself, and so hides its own error.

Let X (n, p) be a model's regressors and w (n,) its working weights. H is the projection on the
columns of sqrt(w) X, and on those of any fixed effects. A coefficient is, to first order, a'z for
the weighted outcome z. If a_g is `a` with zeros outside unit g, that unit has the leverage

    L_g = a_g' H a_g / a_g' a_g.

Its residuals show only the share 1 - L_g of its variance. For one row L_g is the usual h_ii, and
the influence divided by 1 - h_ii is the change in the estimate without that row, as in HC3. For a
cluster this is CR3 along the one direction that matters. An effect that is nested in the clusters
adds nothing, since `a` is orthogonal to it.

The unit carries the share a_g' a_g / a'a of the estimate's variance.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, sparse

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._models.fit import ModelFit

_COLLINEAR = 1e-10


def compares(weights: Array) -> Array:
    """Whether rows' weights, (n, ...), set some against others, as an intercept's do not."""
    return np.asarray(abs(weights.sum(axis=0)) < 1e-6 * abs(weights).sum(axis=0))


@dataclass(frozen=True)
class Leverage:
    """What the leverages of t coefficients need, whichever units `fit` is later given."""

    #: (n, rank): an orthonormal basis of sqrt(w) X.
    basis: Array
    #: (n, t): `a` for each coefficient.
    directions: Array
    #: (n,): sqrt(w).
    root_weights: Array
    #: (n,) codes for each factor of fixed effects.
    absorbed: tuple[Array, ...]

    @classmethod
    def of(cls, fit: ModelFit, slopes: Array) -> Self:
        """`slopes` (n, t) is X times the coefficients' columns of the inverse information."""
        root_weights = np.sqrt(fit.weights)
        weighted = root_weights[:, None] * fit.regressors
        lengths = np.linalg.norm(weighted, axis=0)
        unit_columns = weighted[:, lengths > 0] / lengths[lengths > 0]
        axes, singular_values, _ = linalg.svd(unit_columns, full_matrices=False)
        basis = axes[:, singular_values > _COLLINEAR * singular_values.max(initial=0)]
        return cls(basis, root_weights[:, None] * slopes, root_weights, fit.absorbed)

    @property
    def row_weights(self) -> Array:
        """(n, t): how far each estimate moves with each row's outcome, which is sqrt(w) a."""
        return self.root_weights[:, None] * self.directions

    def shown_shares(self, units: Design) -> Array:
        """Return 1 - L, with a row for each unit and a column for each coefficient."""
        return np.column_stack([self._shown(direction, units) for direction in self.directions.T])

    def shown_within(self, strata: Array, units: Design) -> Array:
        """Return 1 - L in the same shape, for a model with only an effect for each stratum."""
        alone = replace(self, basis=self.basis[:, :0], absorbed=(strata,))
        return alone.shown_shares(units).clip(0)

    def variance_shares(self, units: Design) -> Array:
        """Return the share of each coefficient's variance that each unit carries."""
        squares = units.unit_totals(self.directions**2)
        return squares / squares.sum(axis=0)

    def _shown(self, direction: Array, units: Design) -> Array:
        """Return 1 - L for one `a`, as (units,)."""
        squares = units.unit_totals(direction**2)
        squares[squares == 0] = np.inf  # a unit with no part in the estimate has no leverage
        # Exact for one factor, and for several in a balanced panel.
        shown = np.ones(units.n_units)
        for codes in self.absorbed:
            shown *= 1 - self._explained_by_factor(codes, direction, units) / squares
        explained = (units.unit_totals(self.basis * direction[:, None]) ** 2).sum(axis=1)
        return shown - explained / squares

    def _explained_by_factor(self, codes: Array, direction: Array, units: Design) -> Array:
        """Return a_g' H a_g for each unit, where H projects on the levels of one factor."""
        level_weights = np.bincount(codes, self.root_weights**2)
        level_weights[level_weights == 0] = np.inf  # a stratum without events
        along_level = direction * self.root_weights / np.sqrt(level_weights[codes])
        unit_of_row = units.to_rows(np.arange(units.n_units))
        by_unit_and_level = sparse.csr_array((along_level, (unit_of_row, codes)))
        return np.ravel(by_unit_and_level.power(2).sum(axis=1))
