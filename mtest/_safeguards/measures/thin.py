"""Which columns are thin, or tied and too skewed for a t distribution.

There are three kinds of column to find, by the figures in `limits`:

    flat         constant within some class, or fitted perfectly
    few events   at least half of it is one value, and under 10 events are expected on the
                 estimate's smaller side (`NoEffect.expected_events`)
    skewed       at least a quarter of it is one value, which comes three times or more, and the
                 estimate's skewness is above 0.1 (`NoEffect.skewness`)

The pivots of all three follow the rule for thin columns, since no t distribution suits them. Whose
statistics do depends on the resampler's guard:

    Guard.PVALUES   none, since the test is exact
    Guard.THIN      flat columns and those with few events
    Guard.SKEWED    all three, since the draws are symmetric
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mtest._common.typing import Array
from mtest._primitives.draws import Guard
from mtest._primitives.linear_form import LinearForm
from mtest._safeguards.measures.limits import MOSTLY_TIED, OFTEN_TIED, too_few, too_skewed
from mtest._safeguards.measures.no_effect import NoEffect, under_no_effect


def find_thin(
    form: LinearForm, tested: Array, perfect_fit: Array, guard: Guard
) -> Iterator[tuple[Array, NoEffect, Array, Array]]:
    """Yield the columns that may be thin, a few at a time. The arguments are masks of all columns.

    Each yield has their positions, their model, and two masks over them: whose statistic follows
    the rule, and whose pivot does.
    """
    if guard is Guard.OFF or not tested.any():
        return
    flat = tested & (perfect_fit | _has_constant_class(form))
    candidates = flat | (tested & _may_be_tied(form))
    for columns, model in under_no_effect(form, candidates):
        thin = flat[columns]
        mostly_tied = model.share >= MOSTLY_TIED
        if mostly_tied.any():
            thin |= mostly_tied & too_few(model.expected_events())
        often_tied = (model.share >= OFTEN_TIED) & (model.n_tied > 2)
        thin_or_skewed = thin | (often_tied & too_skewed(model.skewness()))
        if guard is Guard.SKEWED:
            statistic_follows = thin_or_skewed
        elif guard is Guard.THIN:
            statistic_follows = thin
        else:
            statistic_follows = np.zeros_like(thin)
        yield columns, model, statistic_follows, thin_or_skewed


def _has_constant_class(form: LinearForm) -> Array:
    """Return whether each column has only one value in some class."""
    if form.design.classes is None:
        return np.zeros(form.values.shape[1], dtype=bool)
    classes = form.design.classes[form.rows]
    members = classes == np.flatnonzero(np.bincount(classes))[:, None]  # (classes, rows)
    if sparse.issparse(form.values):  # a class of equal values other than zero is never kept sparse
        return np.logical_or.reduce(members @ abs(form.values) == 0)
    values = form.with_missing()
    by_class = (values[rows] for rows in members)
    return np.any([np.fmin.reduce(part) == np.fmax.reduce(part) for part in by_class], axis=0)


def _may_be_tied(form: LinearForm) -> Array:
    """Return False for the columns that surely have no value in a quarter of their rows.

    That spares most columns a sort. Join the last row to the first, to make a ring. A value that
    fills a quarter of the ring must recur somewhere within four rows.
    """
    if form.weight.shape[1] > 1 or sparse.issparse(form.values):
        return np.ones(form.values.shape[1], dtype=bool)
    values = form.values if form.weight.all() else form.values[form.weight[:, 0] > 0]
    n_rows = len(values)
    ring = np.vstack([values, values[:4]])
    recurs = [(ring[lag : lag + n_rows] == values).any(axis=0) for lag in range(1, min(5, n_rows))]
    return np.any(recurs, axis=0)
