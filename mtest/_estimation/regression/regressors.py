"""The right-hand side of a regression, with a factor of many levels absorbed and not expanded."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from mtest._common.typing import Array
from mtest._input.covariates import REDUNDANT, is_factor

#: Up to this many levels, indicators are as fast as absorbing them anew in each resample.
MOST_EXPANDED = 32


class Levels:
    """A factor whose effects are removed by subtracting its levels' means."""

    def __init__(self, codes: Array) -> None:
        self.codes = np.unique(codes, return_inverse=True)[1]
        self._members = sparse.csr_array((np.ones(len(codes)), (self.codes, np.arange(len(codes)))))

    def count(self, weight: Array) -> int:
        return int(np.count_nonzero(self._members @ weight))

    def within(self, values: Array, weight: Array) -> Array:
        totals = self._members @ weight
        means = self._members @ (values * weight[:, None]) / np.where(totals, totals, 1)[:, None]
        return values - means[self.codes]

    def nested_in(self, groups: Array | None) -> bool:
        if groups is None:
            return False
        group_of_level = np.empty(self._members.shape[0], dtype=groups.dtype)
        group_of_level[self.codes] = groups
        return bool((group_of_level[self.codes] == groups).all())


class Regressors:
    """Covariates and treatments on some rows. The last treatment is the one that is tested.

    `clusters` are given if resamples keep them whole: a factor nested in them is then removed once
    and for all.
    """

    def __init__(
        self,
        covariates: Sequence[Array],
        treatments: Array,
        weight: Array,
        clusters: Array | None = None,
        intercept: bool = True,
    ) -> None:
        self.weight, n_rows = weight, len(weight)
        factors = sorted(map(Levels, filter(is_factor, covariates)), key=lambda f: f.codes.max())
        #: Whether the absorbed factor's means are the same in every resample.
        self.settled = bool(factors) and factors[-1].nested_in(clusters)
        absorbs = self.settled or (bool(factors) and factors[-1].codes.max() >= MOST_EXPANDED)
        self.levels = factors.pop() if absorbs else None
        numbers = [np.nan_to_num(own)[:, None] for own in covariates if not is_factor(own)]
        indicators = [own.codes[:, None] == np.arange(1, own.codes.max() + 1) for own in factors]
        raw = np.hstack([*numbers, *indicators, treatments], dtype=float)
        if intercept:
            raw = np.where(np.ptp(raw, axis=0) > 0, raw - raw.mean(axis=0), 0.0)
        sizes = np.where(raw.any(axis=0), abs(raw).max(axis=0), 1.0)
        raw /= sizes * np.sqrt(n_rows)
        own = raw if self.levels is None else self.levels.within(raw, weight)
        count = treatments.shape[1]
        constant = [np.full(n_rows, n_rows**-0.5)] * (intercept and self.levels is None)
        columns, norms = [*constant, *_orthonormal(own[:, :-count], raw[:, :-count]).T], []
        # One by one, so that each stays in its place when a permutation reassigns them.
        for treatment, whole in zip(own[:, -count:].T, raw[:, -count:].T, strict=True):
            earlier = np.reshape(columns, (-1, n_rows))
            left = treatment - (earlier @ treatment) @ earlier
            left -= (earlier @ left) @ earlier
            size = np.linalg.norm(left)
            norms.append(size if size > REDUNDANT * np.linalg.norm(whole) else np.inf)
            columns.append(left / norms[-1])
        #: Orthogonal vectors, one a row, whose last is the part of the treatment that is its own.
        self.basis = np.array(columns) * np.sqrt(n_rows)
        #: The whole treatments, in the units of the last vectors.
        self.treatments = (raw[:, -count:] / norms).T * np.sqrt(n_rows)
        #: The change in the treatment for a step of 1 in the last vector; inf if that is zero.
        self.unit = norms[-1] * sizes[-1]

    @property
    def rank(self) -> int:
        return len(self.basis) + (0 if self.levels is None else self.levels.count(self.weight))

    def residuals(self, values: Array, *, restricted: bool = False) -> tuple[Array, Array, int]:
        """Return the residuals, what gives the last coefficient, and the rank.

        The restricted model lacks the tested treatment.
        """
        root, basis = np.sqrt(self.weight), self.basis[:-1] if restricted else self.basis
        rank = 0
        if self.levels is not None:
            values, rank = self.levels.within(values, self.weight), self.levels.count(self.weight)
        left, sizes, right = np.linalg.svd((basis * root).T, full_matrices=False)
        kept = sizes > 3e-6 * np.sqrt(self.weight.sum())
        solver = (right[kept].T / sizes[kept]) @ left[:, kept].T * root
        residuals = (values - basis.T @ (solver @ values)) * (root > 0)[:, None]
        return residuals, solver[-1:].sum(axis=0), rank + int(kept.sum())


def count_nested(covariates: Sequence[Array], weight: Array, clusters: Array) -> int:
    """Count the coefficients, beside the intercept, of the factors nested in the clusters."""
    seen = weight > 0
    factors = [own[seen] for own in covariates if is_factor(own)] if seen.any() else []
    if not (nested := [own for own in factors if Levels(own).nested_in(clusters[seen])]):
        return 0
    model = Regressors(nested, np.zeros((seen.sum(), 1)), weight[seen], clusters[seen])
    return model.residuals(np.empty((seen.sum(), 0)))[2] - 1


def _orthonormal(columns: Array, whole: Array) -> Array:
    """Return a basis of the columns, less any that are redundant or a mere trace of `whole`."""
    if not (sizes := np.linalg.norm(whole, axis=0)).any():
        return columns[:, :0]
    scaled = columns[:, sizes > 0] / sizes[sizes > 0]
    basis, triangle, _ = linalg.qr(scaled, mode="economic", pivoting=True)
    return basis[:, abs(triangle.diagonal()) > REDUNDANT]
