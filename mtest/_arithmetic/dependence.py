"""Giving draws that were made one hypothesis at a time the dependence of the statistics.

To first order an estimate is a sum over the rows, sum_i a_i r_i, of sensitivities times residuals.
With one multiplier m_bi for each resample and row, the *guides* sum_i m_bi a_i r_i are correlated
as the estimates are. Each column of draws is then put in the order of its guide, as Iman and
Conover (1982) do. That keeps the column's own distribution, and so its unadjusted p-value.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._primitives.linear_form import LinearForm
from mtest._resources.parallel import slices

_PIECE = 2**18
#: Enough of the draws is added to the guides to order those that are tied.
_TIE_BREAK = 1e-5


class Guide:
    """From multipliers, (resamples, rows), to guides of unit variance for some columns."""

    def __init__(self, form: LinearForm, columns: Array) -> None:
        form = form.narrowed(columns)
        self._rows: Array | slice = form.rows
        residuals, _ = form.null_residuals()
        #: a_i r_i, for each row apart and not added up by cluster.
        self._scores = residuals.by_unit(form.sensitivity, lambda rows: rows)
        if (buckets := form.design.buckets) is not None:  # whose rows share one multiplier
            self._rows, self._scores = slice(None), self._scores.added_up(buckets.adder(form.rows))
        self._lengths = np.sqrt(self._scores.squares())

    def __call__(self, multipliers: Array) -> Array:
        return np.nan_to_num(self._scores.combined_by(multipliers[:, self._rows]) / self._lengths)


def reorder(draws: Array, guides: Array) -> None:
    """Put each column of the draws in its guide's order, in place.

    Both arrays are (resamples, hypotheses). A guide of NaN leaves its column as it is.
    """
    guided = np.flatnonzero(~np.isnan(guides[0]))
    for piece in slices(len(guided), _PIECE // len(draws)):
        columns = guided[piece]
        # Transposed to (columns, resamples), so that each sort runs along memory.
        values = np.ascontiguousarray(draws[:, columns].T)
        order = np.argsort(guides[:, columns].T + _TIE_BREAK * np.arctan(values), axis=1)
        # The smallest draw goes where the guide is smallest, and so on.
        np.put_along_axis(values, order, np.sort(values, axis=1), axis=1)
        draws[:, columns] = values.T
