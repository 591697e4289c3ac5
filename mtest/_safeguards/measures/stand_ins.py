"""The normal draws that stand in for a thin column's resampled ones.

With a standard normal number N_bg for each resample b and unit g, the draw of column j is

    Z_bj = sum_g N_bg S_gj / sqrt(sum_g S_gj^2),                        (resamples, thin columns)

where the *score* S_gj is the unit's share in the estimate (`NoEffect.scores`). Each column of Z is
standard normal. All use the same N, so they are correlated as their scores are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.deviations import Deviations
from mtest._primitives.draws import Draws
from mtest._primitives.linear_form import LinearForm


class NormalDraws:
    """Makes Z. `scores` holds S in pieces, each of some of the thin columns."""

    def __init__(self, form: LinearForm, scores: list[Deviations]) -> None:
        self._units = form.units
        self._scores = Deviations.join(scores)
        if (buckets := form.design.buckets) is not None:  # whose units share one normal number
            adder = buckets.adder(form.design.first_rows[form.units])
            self._units = slice(None)
            self._scores = self._scores.added_up(adder)
        self._lengths = np.sqrt(self._scores.squares())

    def __call__(self, draws: Draws) -> Array:
        assert draws.normals is not None
        return self._scores.combined_by(draws.normals()[:, self._units]) / self._lengths


class StandIns(NamedTuple):
    """The draws that take the place of the resampled ones in some columns."""

    columns: Array
    #: Makes a batch of them, as (resamples, columns).
    make: Callable[[Draws], Array]
    #: The columns in which a resampled draw stays if it is at least as large in size.
    keep_larger: Array | bool

    @property
    def replaced(self) -> Array:
        """The columns whose resampled draws are never used."""
        return self.columns[~np.broadcast_to(self.keep_larger, self.columns.shape)]

    def write(self, draws: Draws, out: Array) -> None:
        """Put them into `out`, which is (resamples, all columns)."""
        values = self.make(draws)
        if np.any(self.keep_larger):
            resampled = out[:, self.columns]
            values = np.where(self.keep_larger & (abs(resampled) >= abs(values)), resampled, values)
        out[:, self.columns] = values
