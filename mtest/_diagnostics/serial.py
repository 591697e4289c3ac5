"""Rows that are not independent, where nothing in the design says so.

An estimate's error is sum_i c_i r_i, with the `contrast` and the `residuals` of `Sample`. If
neighbouring c have the correlation rho_c, and neighbouring r have rho_r, then the *scores* c_i r_i
have about rho_c rho_r. That raises the variance by twice as large a share. If y was assigned to the
rows at random, rho_c is near 0, and the dependence does no harm.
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
    residuals = _unsorted_residuals(sample, sorted_by_y)
    if not residuals.size:
        return None
    products = with_pooled(residuals[1:] * residuals[:-1])
    correlations = products.sum(axis=0)  # rho_r, since the residuals have length 1
    # The first limit of each pair is for the columns, and the second for their pooled entry.
    repeats = [residuals.shape[1], 1]
    material = correlations * of_contrast > np.repeat(_MATERIAL, repeats)
    if sorted_by_y:
        material &= correlations > np.repeat(_CLEAR, repeats)
    # Scaled by their own size, so that two rare events in a row prove nothing.
    if not significant(ndtr(-correlations / np.linalg.norm(products, axis=0)), material):
        return None
    return Finding(
        "The rows are plainly serially dependent: neighbours have an autocorrelation of up to "
        f"{correlations.max():.2f}. A test that takes the rows as independent rejects far too "
        "often.",
        Mend.DEPENDENCE,
    )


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


def _unsorted_residuals(sample: Sample, sorted_by_y: bool) -> Array:
    """Return residuals of unit length, free of any column that the rows were sorted by."""
    design, steps = sample.design, np.diff(sample.values, axis=0)
    if design.classes is not None and sorted_by_y:
        steps = steps[np.diff(design.classes) == 0]
    is_sort_key = _monotone(steps)
    more = [np.nan_to_num(column) for column in sample.values[:, is_sort_key].T[:3]]
    if sorted_by_y and design.classes is None:  # the columns need not be linear in y
        more.append(sample.bins(min(20, design.n_rows // 10)))
    residuals = sample.residuals_beyond(more) if more else sample.residuals
    residuals = np.nan_to_num(residuals[:, ~is_sort_key])
    sizes = np.linalg.norm(residuals, axis=0)
    return residuals[:, sizes > 0] / sizes[sizes > 0]
