"""Which columns are thin, or tied and too skewed for a t distribution."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mtest._common.typing import Array
from mtest._estimation.draws import Guard
from mtest._estimation.thin.linear_form import LinearForm
from mtest._estimation.thin.no_effect import SKEWED, NoEffect, under_no_effect

FEW_EVENTS = 10
#: The share of the commonest value from which a column can be thin, or else too skewed.
MOSTLY_TIED, OFTEN_TIED = 0.5, 0.25


def find_thin(
    form: LinearForm, tested: Array, exact: Array, guard: Guard
) -> Iterator[tuple[Array, NoEffect, Array, Array]]:
    """Yield some columns, their model, and whose statistic and whose pivot follow the rule."""
    if guard is Guard.OFF or not tested.any():
        return
    flat = tested & (exact | _constant_class(form))
    for columns, tied in under_no_effect(form, flat | (tested & _may_be_tied(form))):
        thin, often = flat[columns], (tied.share >= OFTEN_TIED) & (tied.n_tied > 2)
        if (mostly := tied.share >= MOSTLY_TIED).any():
            thin |= mostly & (tied.expected_events() < FEW_EVENTS)
        skewed = thin | (often & (abs(tied.skewness()) > SKEWED))
        marked = skewed if guard is Guard.SKEWED else thin & (guard is Guard.THIN)
        yield columns, tied, marked, skewed


def _constant_class(form: LinearForm) -> Array:
    if form.design.classes is None:
        return np.zeros(form.values.shape[1], dtype=bool)
    classes = form.design.classes[form.rows]
    members = classes == np.flatnonzero(np.bincount(classes))[:, None]
    if sparse.issparse(form.values):  # a class of equal values other than zero is never kept sparse
        return np.logical_or.reduce(members @ abs(form.values) == 0)
    values = form.with_missing()
    parts = (values[own] for own in members)
    return np.any([np.fmin.reduce(own) == np.fmax.reduce(own) for own in parts], axis=0)


def _may_be_tied(form: LinearForm) -> Array:
    """Spare most columns a sort: a value that fills a quarter of a ring recurs within four rows."""
    if form.weight.shape[1] > 1 or sparse.issparse(form.values):
        return np.ones(form.values.shape[1], dtype=bool)
    values = form.values if form.weight.all() else form.values[form.weight[:, 0] > 0]
    ring = np.vstack([values, values[:4]])
    lags = range(1, min(5, len(values)))
    return np.any([(ring[lag : lag + len(values)] == values).any(axis=0) for lag in lags], axis=0)
