"""Draws from a model: the multivariate normal (Examples 2.1 and 2.2), or the user's own."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mtest._common.messages import listing
from mtest._common.stream import normals, uniforms
from mtest._common.typing import Array
from mtest._input.covariance import correlation_root, read_covariance
from mtest._primitives.draws import Action, Draws, Guard
from mtest._primitives.family import ObservedStatistics
from mtest.resampling._base import Resampler
from mtest.resampling._plan import (
    Approach,
    DrawProperties,
    DrawRequest,
    KnownPlan,
    RowPlan,
    SamplerPlan,
    independence,
)


class Gaussian(Resampler):
    """Draw the statistics from a multivariate normal distribution.

    By default the distribution has the correlations that the estimates have in your data. It treats
    the standard errors as known, so it rejects too often in small samples. The full covariance
    matrix is never formed, so there can be many columns.

    Parameters
    ----------
    cov : array-like of shape (n_columns, n_columns), optional
        The covariance matrix of one row of X, if you know it beforehand. Only `Mean` can use it.
        The test is then exact for normal data, and one row of X is enough.

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> from mtest.resampling import Gaussian
    >>> test = StepDown(resampler=Gaussian(cov=np.eye(3)), random_state=0)
    >>> test.fit([[0.3, 4.0, -1.0]]).decision_.rejected_names
    ['x1']
    """

    _action = Action.MULTIPLIERS
    _fewest_rows = 1

    def __init__(self, cov: ArrayLike | None = None) -> None:
        self.cov = cov

    @property
    def _approach(self) -> Approach:
        return Approach.GAUSSIAN if self.cov is None else Approach.KNOWN

    def _plan(self, request: DrawRequest) -> RowPlan | KnownPlan:
        design = request.design
        seed = request.seed
        self._refuse(design, "no rows are redrawn", "strata")
        if self.cov is not None:
            return self._known(request)

        def draw(resamples: slice) -> Draws:
            return Draws(multipliers=normals(uniforms(seed, resamples, design.n_units)))

        words = "normal distribution with the estimated covariance"
        properties = DrawProperties(words, independence(design))
        return request.plan(draw, properties, restudentize=False, guard=Guard.SKEWED)

    def _known(self, request: DrawRequest) -> KnownPlan:
        """Plan the draws (z R) * errors / divisors, of shape (resamples, columns).

        z is a row of independent standard normal numbers, and R the symmetric root of the
        correlation matrix. A column's error is its known standard deviation over sqrt(n).
        """
        table = request.table
        design = request.design
        statistic = request.statistic
        if not statistic._traits.is_mean:
            raise ValueError(f"A known covariance works with Mean only; got {statistic!r}.")
        if design.pairs is not None:
            raise ValueError(
                "A known covariance cannot honour contrasts: use Gaussian() without cov."
            )
        self._refuse(design, "cov is that of independent, equal rows", "groups", "weights")
        if design.subgroups is not None:
            raise ValueError("A known covariance cannot honour by: use Gaussian() without cov.")
        n_rows, width = table.shape
        root, deviations = self._root(table.names)
        estimates = table.reduce_columns(lambda block: block.mean(axis=0))
        if np.isnan(estimates).any():
            raise ValueError(
                "A known covariance needs complete rows, but X has missing values in columns "
                f"{listing(table.names[np.isnan(estimates)])}."
            )
        effects = estimates - design.nulls
        errors = deviations / n_rows**0.5
        divisors = errors if request.studentize else np.full(width, n_rows**-0.5)

        def draw(resamples: slice) -> Array:
            return normals(uniforms(request.seed, resamples, width)) @ root * (errors / divisors)

        observed = ObservedStatistics.normal(estimates, effects, errors, divisors)
        assumption = "the rows are independent and normal with that covariance"
        words = "normal distribution with the known covariance"
        return KnownPlan(observed, draw, DrawProperties(words, assumption, exact=True))

    def _root(self, names: Array) -> tuple[Array, Array]:
        """Return the symmetric root of the correlation matrix, and the standard deviations."""
        cov = read_covariance(self.cov, names, "the columns of X")
        flat = cov.diagonal() <= 0
        if flat.any():
            raise ValueError(
                f"cov must have positive variances, not so for {listing(names[flat])}."
            )
        return correlation_root(cov, names)


class ParametricBootstrap(Resampler):
    """Simulate new data sets from a model of your own.

    The statistic is computed again on each of them. Simulate from the model *as fitted to your
    data*, with its effects, and not from the null hypothesis. mtest removes the effects itself, by
    subtracting the observed estimates.

    Parameters
    ----------
    sampler : callable
        It is called as ``sampler(X, rng)``, or as ``sampler(X, y, rng)`` if `fit` is given y, and
        returns a new X of the same shape. y and the other arguments of `fit` stay as they are. It
        must take all its random numbers from ``rng``, which is a NumPy Generator.

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> from mtest.resampling import ParametricBootstrap
    >>> from mtest.statistics import Mean
    >>> def poisson(X, rng):
    ...     return rng.poisson(X.mean(axis=0), size=X.shape)
    >>> counts = np.random.default_rng(0).poisson([2, 2, 4], size=(50, 3))
    >>> test = StepDown(statistic=Mean(2), resampler=ParametricBootstrap(poisson), random_state=0)
    >>> test.fit(counts).decision_.rejected_names
    ['x2']
    """

    _action = Action.DATASETS
    _approach = Approach.SAMPLER

    def __init__(self, sampler: Callable[..., ArrayLike]) -> None:
        self.sampler = sampler

    def _plan(self, request: DrawRequest) -> SamplerPlan:
        if not callable(self.sampler):
            raise TypeError(f"sampler must be callable; got {self.sampler!r}.")
        self._refuse(request.design, "the sampler alone decides how data are drawn", "strata")
        properties = DrawProperties("parametric bootstrap", "the sampler's model is right")
        return SamplerPlan(self.sampler, properties)
