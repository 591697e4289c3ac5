"""The normal draws that stand in for a thin column's own."""

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.draws import Draws
from mtest._estimation.thin.deviations import Deviations
from mtest._estimation.thin.linear_form import LinearForm


class NormalDraws:
    """Standard normal draws that are correlated as the columns' scores are."""

    def __init__(self, form: LinearForm, scores: list[Deviations]) -> None:
        self._units, self._scores = form.units, Deviations.join(scores)
        if (buckets := form.design.buckets) is not None:
            adder = buckets.adder(form.design.first_rows[form.units])
            self._units, self._scores = slice(None), self._scores.added_up(adder)
        self._lengths = np.sqrt(self._scores.squares())

    def __call__(self, draws: Draws) -> Array:
        assert draws.normals is not None
        return self._scores.after(draws.normals()[:, self._units]) / self._lengths


def stand_in(values: Array, columns: Array, out: Array, keep_larger: Array | bool) -> None:
    """Put the draws of thin columns in their places. Some keep their own where that is larger."""
    if np.any(keep_larger):
        own = out[:, columns]
        values = np.where(keep_larger & (abs(own) >= abs(values)), own, values)
    out[:, columns] = values
