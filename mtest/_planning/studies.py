"""Simulated studies of any size, with the pilot's errors and dependence and normal tails.

At n units, hypothesis j has the statistic

    T_j = c_j (d_j sqrt(n / n0) + Z_j) / S_j,

where n0 is the pilot's size, d_j the effect in the pilot's errors and c_j the statistic's spread.
Z is normal, with the correlations r of the normal scores of the pilot's draws. S_j^2 is chi-squared
over its degrees of freedom at n, and two of them are correlated as two variances are, by r^2.
A study's own draws are other such Z, turned into t statistics with the same tail probabilities.
Where a standard error moves with its estimate, S_j is multiplied by exp(L_j Z_j): see `spreads`.
Where rates or areas may be thin, their own model gives T_j from the same Z_j.

The same random numbers serve every n. Those of each hypothesis are replaced by evenly spaced
quantiles, in their own order, which takes most of the noise out of a plan.

For s hypotheses, Z, S and T are (studies, s), the draws are (draws, s), and d, c and the degrees of
freedom are (s,). The correlations are held as a `root` with s columns, so that r = root' root.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from mtest._common.typing import Array
from mtest._planning.effects import Effects
from mtest._planning.pilot import Pilot

#: A plan has no seed of its own: it follows from the fit.
_SEED = 2007
#: Makes a singular correlation matrix, as of all pairs, fit for Cholesky's method.
_JITTER = 1e-8
#: This many squares of normal numbers are added, for the order of the chi-squared ones.
_SQUARES = 4
_LARGEST_SHIFT, _LARGEST_SCORE, _SMALLEST_ROOT = 1e6, 7.0, 0.05


@dataclass(frozen=True)
class Dependence:
    """A matrix whose columns have length 1, and whose products are the correlations."""

    root: Array
    #: The variance that the finite number of draws adds to a correlation.
    noise: float = 0.0

    @classmethod
    def of(cls, draws: Array) -> "Dependence":
        scores = ndtri((rankdata(draws, axis=0) - 0.5) / len(draws))
        scores -= scores.mean(axis=0)
        # Constant draws say nothing of the dependence, so such a column gets random ones.
        flat = np.ptp(scores, axis=0) == 0
        scores[:, flat] = np.random.default_rng(_SEED).standard_normal((len(draws), flat.sum()))
        scores /= np.linalg.norm(scores, axis=0)
        if (size := scores.shape[1]) < len(scores):
            scores = np.linalg.cholesky(scores.T @ scores + _JITTER * np.eye(size)).T
        return cls(scores.astype(np.float32), 1 / len(draws))

    @cached_property
    def mean_square(self) -> float:
        """The mean of r^2 over all pairs of hypotheses."""
        # root root' has the same sum of squares as r, and is never larger. r's diagonal adds s.
        size, gram = self.root.shape[1], (self.root @ self.root.T).astype(float)
        return float(np.square(gram).sum() - size) / (size * (size - 1)) if size > 1 else 0.0


class Studies:
    """The random numbers of `n_studies` studies, and of the `n_draws` draws that they share."""

    def __init__(self, dependence: Dependence, n_studies: int, n_draws: int) -> None:
        self._dependence, self._n_draws = dependence, n_draws
        self._normals = _correlated(dependence.root, n_studies, stream=0)
        # Other rows are independent of a row, and their squares have the correlations r^2.
        squares = np.square(self._normals)
        others = (np.roll(squares, 1 + lag, axis=0) for lag in range(_SQUARES))
        self._for_errors = _evenly_spaced(reduce(np.add, others))

    @cached_property
    def _of_draws(self) -> Array:
        return _correlated(self._dependence.root, self._n_draws, stream=1)

    @cached_property
    def _independent(self) -> Array:
        shape = self._n_draws, self._dependence.root.shape[1]
        return _evenly_spaced(np.random.default_rng([_SEED, 2]).random(shape, dtype=np.float32))

    def t_statistics(self, pilot: Pilot, effects: Effects, n: float) -> Array:
        """Return T / c for every study."""
        shifts = (effects.shifts * np.sqrt(n / pilot.size)).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        ratios = _error_ratios(self._for_errors, pilot.df_at(n))
        if effects.leans.any():
            ratios *= np.exp(self._normals * (effects.leans * np.sqrt(pilot.size / n)).clip(-1, 1))
        t = (self._normals + shifts.astype(np.float32)) / ratios
        if effects.model and pilot.has_thin_rule:
            thin = effects.model.amend(t, self._normals, self._for_errors, n)
            # A thin column's draws are normal, but here it shares those of a t.
            df = np.broadcast_to(pilot.df_at(n), t.shape)[thin]
            t[thin] = _t_values(t[thin].clip(-_LARGEST_SCORE, _LARGEST_SCORE), df)
        return t

    def t_draws(self, pilot: Pilot, n: float) -> Array:
        """Return T / c for every draw."""
        normals = self._of_draws
        if (kept := self._kept_correlation(pilot.size, n)) < 1:
            normals = kept**0.5 * normals + (1 - kept) ** 0.5 * self._independent
        return _t_values(normals, pilot.df_at(n))

    def _kept_correlation(self, n_pilot: int, n: float) -> float:
        """Return the factor on the correlations that leaves as much noise in them as n units do.

        Chance adds about (1 - r^2)^2 / n to every r^2. Among many hypotheses that moves the
        critical values, and a larger study has less of it than its pilot.
        """
        if (mean_square := self._dependence.mean_square) <= 0:
            return 1.0
        excess = (1 - mean_square) ** 2 * max(0.0, self._dependence.noise + 1 / n_pilot - 1 / n)
        return float(np.sqrt(max(0.0, 1 - excess / mean_square)))


def _correlated(root: Array, count: int, stream: int) -> Array:
    rng = np.random.default_rng([_SEED, stream])
    return _evenly_spaced(rng.standard_normal((count, len(root)), dtype=np.float32) @ root)


def _evenly_spaced(values: Array) -> Array:
    """Replace each column by the normal quantiles, in the order of its values."""
    columns, count = np.ascontiguousarray(values.T), len(values)
    quantiles = ndtri((np.arange(count) + 0.5) / count).astype(np.float32)
    result = np.empty_like(columns)
    np.put_along_axis(result, np.argsort(columns, axis=1), quantiles, axis=1)
    return np.ascontiguousarray(result.T)


def _error_ratios(normals: Array, df: Array) -> Array:
    """Return S, by Wilson and Hilferty's rule that the cube root of S^2 is normal.

    That root has the variance v = 2 / (9 df), and the mean 1 - v.
    """
    variance = (2 / (9 * df)).astype(np.float32)
    cube_roots = np.maximum(1 - variance + normals * np.sqrt(variance), _SMALLEST_ROOT)
    return cube_roots * np.sqrt(cube_roots)


def normal_scores(t: Array, df: Array) -> Array:
    """Return the z with the tail probability of each t, by Wallace's approximation.

    That is |z| = (8 df + 1) / (8 df + 3) * sqrt(df log(1 + t^2 / df)).
    """
    df = df.astype(np.float32)
    return np.copysign((8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(t * t / df)), t)


def _t_values(z: Array, df: Array) -> Array:
    """Undo `normal_scores`."""
    df = df.astype(np.float32)
    roots = z * ((8 * df + 3) / (8 * df + 1))
    return np.copysign(np.sqrt(df * np.expm1(roots * roots / df)), z)
