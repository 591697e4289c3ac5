"""Estimates of which only the covariance is known, so that their draws are normal.

With the standard deviations d (m,), the root R (m, m) of the correlations and the hypotheses'
weights W (m, s), a draw is z' R diag(d) W for m standard normal numbers z. To
studentize it, each entry is divided by its standard error.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mtest._common.stream import normals, uniforms
from mtest._common.typing import Array, Matrix
from mtest._engine.cache import Cache
from mtest._estimates.contents import Contents, NormalErrors
from mtest._estimates.omissions import omissions
from mtest._primitives.family import Family, ObservedStatistics
from mtest._resources.parallel import slices
from mtest._resources.storage import allocate
from mtest.resampling._plan import DrawProperties

_PIECE = 2**20


class NormalFamily:
    """The hypotheses of such estimates, ready to be drawn for."""

    family: Family

    def __init__(self, contents: Contents, errors: NormalErrors, studentize: bool = True) -> None:
        self._root = errors.root
        weights = sparse.csc_array(sparse.diags(errors.deviations) @ contents.hypotheses.weights)
        tested_errors = self._lengths(weights)
        tested, cautions = omissions(contents, contents.faults, errors.deviations, tested_errors)
        tested_errors = np.where(tested, tested_errors, np.nan)
        divisors = tested_errors if studentize else np.where(tested, 1.0, np.nan)
        self._weights = weights @ sparse.diags(np.nan_to_num(1 / divisors))
        values = contents.tested_values
        family = contents.hypotheses.family(
            ObservedStatistics.normal(values, contents.effects, tested_errors, divisors)
        )
        estimand = replace(family.estimand, studentized=studentize)
        self.family = replace(family, estimand=estimand, cautions=cautions)

    def _lengths(self, weights: Matrix) -> Array:
        """Return the hypotheses' standard errors: the lengths of the columns of R diag(d) W."""
        if self._root is None:
            return np.sqrt(np.ravel(weights.power(2).sum(axis=0)))
        pieces = slices(weights.shape[1], _PIECE // len(self._root))
        return np.concatenate(
            [np.linalg.norm(self._root @ weights[:, piece], axis=0) for piece in pieces]
        )

    def draw(self, n_resamples: int, seed: int, dtype: str, recipe: dict[str, str]) -> Cache:
        n_estimates, n_hypotheses = self._weights.shape
        null = allocate((n_resamples, n_hypotheses), dtype)
        for rows in slices(n_resamples, _PIECE // max(n_estimates, n_hypotheses)):
            draws = normals(uniforms(seed, rows, n_estimates))
            null[rows] = (draws if self._root is None else draws @ self._root) @ self._weights
        given = "standard errors" if self._root is None else "covariance"
        shape = "independent and nearly normal" if self._root is None else "nearly normal"
        properties = DrawProperties(
            f"normal distribution with the {given} given",
            f"the estimates are {shape}, with the {given} given",
        )
        family = replace(self.family, estimand=replace(self.family.estimand, recipe=recipe))
        return Cache(family, null, properties)
