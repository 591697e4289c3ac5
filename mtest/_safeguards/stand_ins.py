"""The normal draws that stand in for a thin column's resampled ones.

With a standard normal number N_bg for each resample b and unit g, the draw of column j is

    Z_bj = sum_g N_bg S_gj / sqrt(sum_g S_gj^2),                        (resamples, thin columns)

where the *score* S_gj is the unit's share in the estimate (`NoEffect.scores`). Each column of Z is
standard normal. All use the same N, so they are correlated as their scores are.
"""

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


def stand_in(values: Array, columns: Array, out: Array, keep_larger: Array | bool) -> None:
    """Write `values`, which is (resamples, columns), into those columns of `out`.

    In the columns that `keep_larger` marks, a draw that is already in `out` stays if it is at least
    as large in size.
    """
    if np.any(keep_larger):
        resampled = out[:, columns]
        values = np.where(keep_larger & (abs(resampled) >= abs(values)), resampled, values)
    out[:, columns] = values
