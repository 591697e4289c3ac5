"""Rows that are not independent, where nothing in the design says so.

An estimate's error is sum_i c_i r_i, with the `contrast` and the `residuals` of `Sample`. If
neighbouring c have the correlation rho_c, and neighbouring r have rho_r, then the *scores* c_i r_i
have about rho_c rho_r. That raises the variance by twice as large a share. If y was assigned to the
rows at random, rho_c is near 0, and the dependence does no harm.

Sorting a trial by arm afterwards takes rho_c to 1, and still does no harm. Two signs show that:

- Every arm runs the same course, through the same clinics or dates. Let rho_x be the correlation
  between rows that are equally far through different arms. That part cancels in a comparison, and
  what is left has the autocorrelation (rho_r - rho_x) / (1 - rho_x).
- Every arm is sorted further by some column, so that the order is not one of time at all.

Without either sign such a trial looks just like a series with a before and an after, or like a
trial of clusters. The warning then says so.
"""

import numpy as np
from scipy.special import ndtr

from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit, Finding, Mend
from mtest._diagnostics.sample import Sample, significant, with_pooled
from mtest.resampling._plan import Approach

_FEWEST_ROWS = 20
#: The scores' autocorrelation that does harm: in one column, and in all together.
_MATERIAL = 0.15, 0.06
#: Rows that are sorted by y are seldom in time order, so there the residuals' must be this high.
_CLEAR = 0.45, 0.3
#: Arms never keep quite in step, so this much is left of a course that they share.
_OUT_OF_STEP = 0.25
#: Fewer rows than this come first or last in their class by chance.
_FEWEST_SORTED = 5

_IF_RANDOMIZED = (
    "Sorting can give the same picture, and these rows are sorted by y. So if y was assigned to "
    "each row at random, the test is sound: shuffle the rows, and this warning goes."
)


def serial_dependence(fit: CheckedFit) -> Finding | None:
    """Find neighbouring rows that are alike, beyond what y, covariates and sorting explain."""
    sample, design = fit.sample, fit.design
    undeclared = design.groups is None and fit.approach not in (Approach.SERIES, Approach.SAMPLER)
    if not undeclared or design.sorted_by_outcome or design.n_rows < _FEWEST_ROWS:
        return None
    # Dependence does harm only as far as neighbours also weigh alike in the estimate.
    of_contrast = _autocorrelation(sample.contrast[:, None])[0]
    if not of_contrast > min(_MATERIAL):
        return None
    sorted_by_y = sample.y is not None and _is_sorted(sample)
    sorted_by_class = sorted_by_y and design.classes is not None
    if sorted_by_class and _is_sorted_within_classes(sample):
        return None
    residuals, kept = _unsorted_residuals(sample, sorted_by_y)
    if not residuals.size:
        return None
    products = with_pooled(residuals[1:] * residuals[:-1])
    correlations = products.sum(axis=0)  # rho_r, since the residuals have length 1
    # The first limit of each pair is for the columns, and the second for their pooled entry.
    repeats = [residuals.shape[1], 1]
    material = correlations * of_contrast > np.repeat(_MATERIAL, repeats)
    if sorted_by_y:
        shared = with_pooled(_shared_course(sample)[kept]) if sorted_by_class else 0.0
        # Unrelated series show a weak one by chance.
        shared = np.where(shared > correlations / 2, shared, 0.0)
        least = np.maximum(np.repeat(_CLEAR, repeats) * (1 - shared), _OUT_OF_STEP)
        material &= correlations - shared > least
    # Scaled by their own size, so that two rare events in a row prove nothing.
    if not significant(ndtr(-correlations / np.linalg.norm(products, axis=0)), material):
        return None
    problem = (
        "The rows are plainly serially dependent: neighbours have an autocorrelation of up to "
        f"{correlations.max():.2f}. A test that takes the rows as independent rejects far too "
        "often."
    )
    return Finding(f"{problem} {_IF_RANDOMIZED}" if sorted_by_y else problem, Mend.DEPENDENCE)


def hidden_from_errors(fit: CheckedFit) -> Finding | None:
    """Find draws that know of a dependence between the rows which the standard errors ignore."""
    if not (fit.row_plan and fit.row_plan.rule.hidden_dependence):
        return None
    return Finding(
        "The standard errors take the rows of the series as independent. Only the resamples allow "
        "for their dependence."
    )


def _autocorrelation(columns: Array) -> Array:
    return (columns[1:] * columns[:-1]).sum(axis=0) / (columns**2).sum(axis=0)


def _is_sorted(sample: Sample) -> bool:
    assert sample.y is not None
    if sample.design.classes is not None:
        return bool(np.count_nonzero(np.diff(sample.y)) < len(sample.design.indicators))
    return bool(_monotone(np.diff(sample.y)))


def _monotone(steps: Array) -> Array:
    return np.asarray(~((steps > 0).any(axis=0) & (steps < 0).any(axis=0)))


def _is_sorted_within_classes(sample: Sample) -> bool:
    """Whether the rows with some column's lowest value come first in every class, or last."""
    classes, values = sample.design.classes, sample.values
    assert classes is not None
    is_lowest, seen = values == np.fmin.reduce(values), ~np.isnan(values)
    for column in np.flatnonzero(is_lowest.sum(axis=0) >= 2 * _FEWEST_SORTED):
        lowest, its_classes = is_lowest[seen[:, column], column] * 1, classes[seen[:, column]]
        steps = np.diff(lowest)[np.diff(its_classes) == 0]
        counts = np.bincount(2 * its_classes + lowest, minlength=2 * classes.max() + 2)
        if counts.min() >= _FEWEST_SORTED and _monotone(steps):
            return True
    return False


def _shared_course(sample: Sample) -> Array:
    """Return rho_x for each column.

    The classes' means stay in, since without them one steady trend would look like a shared course.
    """
    classes = sample.design.classes
    assert classes is not None
    starts = np.unique(classes, return_index=True)[1]
    progress = (np.arange(len(classes)) - starts[classes] + 0.5) / np.bincount(classes)[classes]
    order = np.argsort(progress, kind="stable")
    values = np.nan_to_num(sample.residuals_within(None))[order]
    across = np.flatnonzero(np.diff(classes[order]))
    first, second = values[across], values[across + 1]
    return np.nan_to_num(2 * (first * second).sum(axis=0) / (first**2 + second**2).sum(axis=0))


def _unsorted_residuals(sample: Sample, sorted_by_y: bool) -> tuple[Array, Array]:
    """Return residuals of unit length, and which columns they are of.

    They are free of any column that the rows were sorted by.
    """
    design, steps = sample.design, np.diff(sample.values, axis=0)
    if design.classes is not None and sorted_by_y:
        steps = steps[np.diff(design.classes) == 0]
    is_sort_key = _monotone(steps)
    more = [np.nan_to_num(column) for column in sample.values[:, is_sort_key].T[:3]]
    if sorted_by_y and design.classes is None:  # the columns need not be linear in y
        more.append(sample.bins(min(20, design.n_rows // 10)))
    residuals = sample.residuals_beyond(more) if more else sample.residuals
    residuals = np.nan_to_num(residuals)
    sizes = np.linalg.norm(residuals, axis=0)
    kept = ~is_sort_key & (sizes > 0)
    return residuals[:, kept] / sizes[kept], kept
