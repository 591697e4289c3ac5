"""The distribution of the columns' true variances, by Smyth's (2004) method of moments.

A column has the residual variance s^2 on d degrees of freedom. Its true variance is taken to be
s0^2 d0 / chi^2(d0). Then, with psi for the digamma function and g(d) = psi(d / 2) - log(d / 2),

    e = log s^2 - g(d)    has the mean  log s0^2 - g(d0)
                          and the variance  psi'(d / 2) + psi'(d0 / 2).

d0 and s0 are chosen to match both over the columns. If e varies no more than chance explains, d0 is
infinite, and s0^2 is the mean of s^2. Constant columns play no part.
"""

from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, logsumexp, polygamma

from mtest._arithmetic.hypotheses import one_contrast
from mtest._arithmetic.moderated.linear_fit import LinearFit, Treatments
from mtest._common.typing import Array
from mtest._input.design import Design, Prior
from mtest._input.table import Table
from mtest._resources.parallel import slices, stop_if_asked

#: Fewer columns than this say too little about the distribution of the variances.
FEWEST_COLUMNS = 10
#: As in limma, no variance counts as less than this share of the median: 0 has no logarithm.
_LEAST_SHARE = 1e-5
_PIECE = 2**20


def fit_prior(treatments: Treatments, table: Table, design: Design) -> Prior:
    """Fit one prior to all columns, in all subgroups."""
    with np.errstate(all="ignore"):
        logs, df, columns = _log_variances(treatments, table, design)
    is_positive = np.isfinite(logs)
    if (count := len(np.unique(columns[is_positive]))) < FEWEST_COLUMNS:
        raise ValueError(
            f"moderated=True learns how large variances usually are from all the columns, and "
            f"needs at least {FEWEST_COLUMNS} that vary beyond what y and any covariates explain. "
            f"X has {count}. Pass all the columns that you measured, or use moderated=False."
        )
    logs = logs.clip(np.median(logs[is_positive]) + np.log(_LEAST_SHARE))
    # Sorted, so that not even the rounding of the sums depends on the order of the columns.
    rising = np.lexsort([df, logs])
    return Prior(*_matching(logs[rising], df[rising]), pooled_df=float(df.sum()))


def _log_variances(treatments: Treatments, table: Table, design: Design) -> tuple[Array, ...]:
    """Return log s^2, d and the column's position, for each model of each column that has them."""
    models = [design]
    if (contrasts := design.contrasts) is not None:
        # Contrasts share one model, except that each class against the rest has its own.
        distinct = contrasts.weights if contrasts.rest else contrasts.weights[:1]
        models = [one_contrast(design, contrasts, weights) for weights in distinct]
    masks = (
        [np.ones(design.n_rows, bool)] if design.subgroups is None else design.subgroups.indicators
    )
    found = []
    for columns in _pieces(table, design):
        block = table.columns(columns)
        for model, mask in product(models, masks):
            stop_if_asked()
            narrowed = model.for_columns(columns)
            usable = mask[:, None] & narrowed.usable_rows()
            fit = LinearFit(treatments, np.where(usable, block, np.nan), narrowed)
            logs = np.log(fit.observed.squares / fit.df) + 2 * np.log(fit.columns.scale)
            found.append(np.array([logs, fit.df, columns])[:, fit.columns.varies & (fit.df > 0)])
    return tuple(np.hstack(found))


def _pieces(table: Table, design: Design) -> list[Array]:
    """Cut the columns into sets that have the same covariates, and are small enough to fit."""
    kinds: Array = np.zeros(table.shape[1], dtype=int)
    if design.uses is not None:
        kinds = np.unique(design.uses, axis=1, return_inverse=True)[1].ravel()
    width = _PIECE // (design.n_rows * (len(design.indicators) + design.n_covariates))
    alike = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
    return [columns[piece] for columns in alike for piece in slices(len(columns), width)]


def _matching(logs: Array, df: Array) -> tuple[float, float]:
    """Return d0 and s0."""
    centred = logs - _log_bias(df)
    excess = centred.var(ddof=1) - polygamma(1, df / 2).mean()
    if excess <= 0:
        return np.inf, float(np.exp((logsumexp(logs) - np.log(len(logs))) / 2))
    # psi'(y) lies between 1 / y and 1 / y + 1 / y^2, which brackets the root with room to spare.
    half = brentq(lambda y: polygamma(1, y) - excess, 0.5 / excess, 2 / excess + 1, xtol=1e-14)
    return 2 * half, float(np.exp((centred.mean() + _log_bias(2 * half)) / 2))


def _log_bias(df: Array | float) -> Array:
    """Return g(d), the mean logarithm of chi^2(d) / d."""
    return digamma(df / 2) - np.log(df / 2)
