"""The quantile regression of statsmodels.

At the quantile q, a row with the residual e has the score (q - [e < 0]) x. The information is
sum f_i x_i x_i', where f_i is the density of that row's residual at zero. statsmodels takes one
density for all rows, even for its robust errors, which are then wrong if the arms differ in spread.
Here it is Powell's estimate f_i = K(e_i / h) / h, with Epanechnikov's K and the fit's bandwidth h.

Few rows lie within h of the fit, so that estimate is noisy, and no resample of the influences shows
this. With d for X times a coefficient's column of the inverse information, the coefficient rests on
the density sum f d^2, which has about the relative variance

    v = sum (f d^2)^2 / (sum f d^2)^2 - sum d^4 / (sum d^2)^2.

A statistic with such a denominator is like Student's t on 1 / (2 v) degrees of freedom. Where a
normal one has the quantile z, it has about z (1 + v (z^2 + 1) / 2), or z (1 + 4 v) at a p-value of
0.01. The coefficient's influences are raised by 1 + 2 v, by dividing its column of the information.
"""

import numpy as np

from mtest._common.typing import Array
from mtest._models.fit import ModelFit
from mtest._models.refusals import Unreadable, inverse
from mtest._models.statsmodels_scores import Sample

#: Half of Student's allowance is enough, since a small arm's resamples have long tails already and
#: the kernel flattens the density. With none, a small arm of large spread is rejected too often.
_TAIL = 2.0
#: The rows that may share a value, in standard deviations of the number of rows below a quantile.
_MOST_TIED = 1.5
#: The fit may miss its solution by this many standard errors, which is slight beside its steps.
_SLACK = 0.2


def quantile(sample: Sample) -> ModelFit:
    """Read a QuantReg."""
    X, q, bandwidth = sample.X, sample.results.q, sample.results.bandwidth
    (n, p), residuals = X.shape, sample.y - sample.eta
    _refuse_ties(sample.y[~(abs(residuals) > bandwidth)], n, q)
    # The fit passes through p rows, which say nothing of the density and lie on neither side.
    on_the_fit = np.argpartition(abs(residuals), p - 1)[:p]
    signs = q - (residuals < 0)
    densities = 0.75 * (1 - (residuals / bandwidth) ** 2).clip(0) / bandwidth
    signs[on_the_fit] = 0
    # They stand in as average rows, so that no direction is left without information.
    densities[on_the_fit] = np.delete(densities, on_the_fit).mean()
    information = sample.gram(densities)

    # At a solution, scores within q - 1 and q for those p rows would make all sum to zero.
    basis = np.linalg.qr(X)[0]
    allowed = np.linalg.norm(basis[on_the_fit], axis=1).sum() + _SLACK * np.sqrt(q * (1 - q))
    converged = bool(np.linalg.norm(signs @ basis) <= allowed)

    squares = (X @ inverse(information)) ** 2
    noise = (_concentration(densities[:, None] * squares) - _concentration(squares)).clip(0)
    return sample.fit(
        (signs - basis @ (signs @ basis))[:, None] * X,
        information / (1 + _TAIL * noise),
        np.full(n, densities.mean()),
        kind="quantile",
        events=1.0 * (signs >= 0),
        non_events=1.0 * (signs <= 0),
        converged=converged,
    )


def _concentration(parts: Array) -> Array:
    return np.asarray((parts**2).sum(axis=0) / parts.sum(axis=0) ** 2)


def _refuse_ties(nearby: Array, n: int, q: float) -> None:
    """Refuse outcomes near the fit whose steps are wider than the error of their quantile."""
    counts = np.unique(nearby, return_counts=True)[1]
    if counts @ (counts - 1) > _MOST_TIED * np.sqrt(n * q * (1 - q)) * len(nearby):
        raise Unreadable(
            "is a quantile regression of an outcome with many equal values near that quantile. "
            "The estimate then moves in jumps, and no standard error describes it. Use an "
            "OrderedModel or least squares. Or, if the outcome is rounded, add uniform noise as "
            "wide as its steps, and fit it again."
        )
