"""The score residuals and the information of a Cox model, in O(n log n).

Row i has covariates x_i, a weight w_i and the risk r_i = w_i exp(x_i'b + offset_i). Within a
stratum, the d events that share a time are taken as d steps l = 0, ..., d - 1, each with their mean
weight v. At a step, row i is at risk with the share c_i: 1 if it is under observation, else 0. By
Efron's rule, the tied rows themselves have c_i = 1 - l/d; by Breslow's, they keep 1. A step has

    the hazard h = v / sum_i c_i r_i,  and the mean m = sum_i c_i r_i x_i / sum_i c_i r_i.

Summing over steps, row i expects e_i = r_i sum c_i h events, and its score is

    s_i = w_i [i has an event] (x_i - the average m of its time's steps) - r_i sum c_i h (x_i - m).

The information is sum_i e_i x_i x_i' - sum v m m'. A row is under observation for a run of
consecutive times, so each sum is a difference of two cumulative sums.

For n rows and p covariates, and with a step for each event:

    x_i   `X`             (n, p)          v   `step_weight`      (steps, 1)
    r_i   `risk`          (n,)            l/d `share_gone`       (steps, 1)
    e_i   `expected`      (n,)            m   `means`            (steps, p)
    s_i   `scores`        (n, p)          h   `hazards[:, 0]`    (steps,)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._models.refusals import check_errors, inverse

#: A fit has converged if one more Newton step would move it by less than this, in standard errors.
_CONVERGED = 0.02
#: Only a separated fit has log hazards so far apart, and then its own errors are rounding noise.
_WIDEST_CHECKED = 25


@dataclass(frozen=True)
class FollowUp:
    """Each row is observed after its `entry`, up to and at its `time`. All arrays are (n,)."""

    time: Array
    event: Array
    entry: Array
    weight: Array
    #: Integer codes.
    stratum: Array

    def take(self, rows: Array) -> "FollowUp":
        return FollowUp(**{name: values[rows] for name, values in vars(self).items()})


def cox_fit(
    follow_up: FollowUp,
    X: Array,
    coefficients: Array,
    reported_covariance: Array,
    *,
    efron: bool,
    offset: Array | float = 0.0,
    **fields: Any,
) -> ModelFit:
    """Return the fit, checked against its own plain covariance. `fields` go to `ModelFit`."""
    log_hazard = X @ coefficients + offset
    scores, centred, expected = np.zeros(X.shape), np.zeros(X.shape), np.zeros(len(X))
    information = np.zeros((X.shape[1], X.shape[1]))
    for rows in pd.Series(follow_up.stratum).groupby(follow_up.stratum).indices.values():
        if follow_up.event[rows].any():
            scores[rows], centred[rows], expected[rows], stratum_information = _one_stratum(
                follow_up.take(rows), X[rows], log_hazard[rows], efron
            )
            information += stratum_information

    covariance, total_score = inverse(information), scores.sum(axis=0)
    if np.ptp(log_hazard) < _WIDEST_CHECKED:
        check_errors(covariance, reported_covariance)
    squared_step = abs(total_score @ covariance @ total_score)
    return ModelFit(
        coefficients=coefficients,
        scores=scores,
        information=information,
        regressors=centred,
        weights=expected,
        kind="survival",
        logarithmic=True,
        events=follow_up.event.astype(float),
        strata=follow_up.stratum if follow_up.stratum.any() else None,
        converged=bool(squared_step < _CONVERGED**2 * follow_up.weight.mean()),
        **fields,
    )


def _one_stratum(
    follow_up: FollowUp, X: Array, log_hazard: Array, efron: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the scores, the centred covariates, the expected events and the information."""
    event, weight = follow_up.event, follow_up.weight
    X = X - X.mean(axis=0)
    risk = weight * np.exp(log_hazard - log_hazard.max())
    times, time_of_event, n_tied = np.unique(
        follow_up.time[event], return_inverse=True, return_counts=True
    )
    # A row is at risk at times[first:stop].
    first = np.searchsorted(times, follow_up.entry, side="right")
    stop = np.searchsorted(times, follow_up.time, side="right")

    def by_time(values: Array, time: Array) -> Array:
        """Add up the rows of `values` at each `time`, which may be one past the last."""
        totals = np.zeros((len(times) + 1, values.shape[1]))
        np.add.at(totals, time, values)
        return totals

    # A leading column of ones carries the sums without x beside those with it.
    moments = risk[:, None] * np.column_stack([np.ones(len(X)), X])
    # Going back in time, a row joins the risk set at `stop` and leaves it at `first`.
    changes = by_time(moments, stop) - by_time(moments, first)
    at_risk = np.cumsum(changes[:0:-1], axis=0)[::-1]
    of_tied_rows = by_time(moments[event], time_of_event)

    time_of_step = np.repeat(np.arange(len(times)), n_tied)
    step_in_tie = np.arange(len(time_of_step)) - (np.cumsum(n_tied) - n_tied)[time_of_step]
    share_gone = np.zeros((len(time_of_step), 1))
    if efron:
        share_gone[:, 0] = step_in_tie / n_tied[time_of_step]
    # For each step, sum c r and sum c r x. So `means` holds 1 and m, and `hazards` h and h m.
    risk_sums = at_risk[time_of_step] - share_gone * of_tied_rows[time_of_step]
    step_weight = (np.bincount(time_of_event, weight[event]) / n_tied)[time_of_step, None]
    means = risk_sums / risk_sums[:, :1]
    hazards = step_weight / risk_sums[:, :1] * means

    # For each row, sum c h and sum c h m over the steps.
    cumulative = np.cumsum(by_time(hazards, time_of_step + 1), axis=0)
    exposure = cumulative[stop] - cumulative[first]
    exposure[event] -= by_time(share_gone * hazards, time_of_step)[time_of_event]
    expected = risk * exposure[:, 0]
    centred = np.where(exposure[:, :1] > 0, X - exposure[:, 1:] / exposure[:, :1], 0.0)

    means = means[:, 1:]
    mean_at_event = by_time(means, time_of_step)[time_of_event] / n_tied[time_of_event, None]
    scores = -expected[:, None] * centred
    scores[event] += weight[event, None] * (X[event] - mean_at_event)
    information = (X.T * expected) @ X - (step_weight * means).T @ means
    return scores, centred, expected, information
