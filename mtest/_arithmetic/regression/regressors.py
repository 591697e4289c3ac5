"""The right-hand side of a regression, with a factor of many levels absorbed and not expanded.

Only one coefficient is wanted: that of the last treatment, d. It does not change if the other
regressors are replaced by any with the same span, or if a combination of them is taken from d. So
the n rows' regressors are replaced by p orthogonal vectors, each with a mean square of 1:

    basis = [constant, covariates, other treatments, x],      shape (p, n)

    x = (d less its projection on all the others) / unit,

where `unit` is the root mean square of that remainder. Under any weights, and so in any resample,

    the coefficient of d = the coefficient of x / unit.

The Gram matrix of the basis is near a multiple of the identity, so it is safe to invert.

A factor becomes indicators, except that the one with the most levels may be *absorbed*: its levels'
weighted means are taken from the regressors and the outcomes alike. That gives the same
coefficients (Frisch, Waugh and Lovell), and leaves no need for the constant.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mtest._common.arrays import adder
from mtest._common.typing import Array
from mtest._input.covariates import REDUNDANT, is_factor

#: Up to this many levels, indicators are as fast as absorbing them anew in each resample.
MOST_EXPANDED = 32


class Levels:
    """A factor whose effects are removed by subtracting its levels' means."""

    def __init__(self, codes: Array) -> None:
        self.codes = np.unique(codes, return_inverse=True)[1]
        #: (levels, n): 1 where a row has the level.
        self._members = adder(self.codes)

    def count(self, weight: Array) -> int:
        """Count the levels that have any weight."""
        return int(np.count_nonzero(self._members @ weight))

    def within(self, values: Array, weight: Array) -> Array:
        """Take from `values`, of shape (n, columns), their weighted means in each level."""
        level_weights = self._members @ weight
        divisors = np.where(level_weights != 0, level_weights, 1)
        means = self._members @ (values * weight[:, None]) / divisors[:, None]
        return values - means[self.codes]

    def nested_in(self, groups: Array | None) -> bool:
        """Return whether each level lies within one group."""
        if groups is None:
            return False
        group_of_level = np.empty(self._members.shape[0], dtype=groups.dtype)
        group_of_level[self.codes] = groups  # of a level's rows, any one prevails
        return bool((group_of_level[self.codes] == groups).all())


class Regressors:
    """Covariates and treatments on some rows. The last treatment is the one that is tested.

    Each covariate and `weight` have shape (n,), and `treatments` is (n, treatments).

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
        self.weight = weight
        n_rows, n_treatments = treatments.shape
        factors = [Levels(covariate) for covariate in covariates if is_factor(covariate)]
        factors.sort(key=lambda factor: factor.codes.max())
        #: Whether the absorbed factor's means are the same in every resample.
        self.settled = bool(factors) and factors[-1].nested_in(clusters)
        absorbs = self.settled or (bool(factors) and factors[-1].codes.max() >= MOST_EXPANDED)
        #: The absorbed factor, if any.
        self.levels = factors.pop() if absorbs else None

        whole, scales = _scaled_columns(covariates, factors, treatments, centre=intercept)
        within = whole if self.levels is None else self.levels.within(whole, weight)
        vectors = []
        if intercept and self.levels is None:
            vectors.append(np.full(n_rows, n_rows**-0.5))
        vectors.extend(_orthonormal(within[:, :-n_treatments], whole[:, :-n_treatments]).T)
        # One by one, so that each stays in its place when a permutation reassigns them.
        lengths = []
        for column in range(-n_treatments, 0):
            vector, length = _next_vector(within[:, column], whole[:, column], vectors)
            vectors.append(vector)
            lengths.append(length)

        #: (p, n): orthogonal vectors, of which the last is x.
        self.basis = np.array(vectors) * np.sqrt(n_rows)
        #: (treatments, n): those with nothing projected out, in the units of the last vectors.
        self.treatments = (whole[:, -n_treatments:] / lengths).T * np.sqrt(n_rows)
        #: The change in the tested treatment for a step of 1 in x; inf if x is zero.
        self.unit = lengths[-1] * scales[-1]

    @property
    def rank(self) -> int:
        return len(self.basis) + (0 if self.levels is None else self.levels.count(self.weight))

    def residuals(self, values: Array, *, restricted: bool = False) -> tuple[Array, Array, int]:
        """Fit `values`, of shape (n, s). Return the residuals, the sensitivity and the rank.

        The last coefficient is ``sensitivity @ values``. A row without weight has a residual of 0.
        The restricted model lacks the tested treatment.

        With the singular value decomposition sqrt(w) basis' = U D V', the coefficients are

            solver @ values,   where solver = V D^-1 U' sqrt(w),   of shape (p, n).

        Directions with a negligible D are left out: the rows that have weight do not span them.
        """
        basis = self.basis[:-1] if restricted else self.basis
        n_absorbed = 0
        if self.levels is not None:
            values = self.levels.within(values, self.weight)
            n_absorbed = self.levels.count(self.weight)
        root_weight = np.sqrt(self.weight)
        u, singular_values, v_transposed = np.linalg.svd(
            (basis * root_weight).T, full_matrices=False
        )
        kept = singular_values > 3e-6 * np.sqrt(self.weight.sum())
        solver = (v_transposed[kept].T / singular_values[kept]) @ u[:, kept].T * root_weight
        has_weight = root_weight > 0
        residuals = (values - basis.T @ (solver @ values)) * has_weight[:, None]
        sensitivity = solver[-1:].sum(axis=0)  # the last row, or zeros if the model is empty
        return residuals, sensitivity, n_absorbed + int(kept.sum())


def class_coding(weights: Array) -> Array:
    """Return C - 1 regressors for C classes, as (C, C - 1), whose last coefficient is a contrast.

    Let w, of shape (C,), be the contrast's weights, which sum to zero. The last column is
    w / (w'w). The others are orthogonal to w, as the intercept is. So for the classes' effects

        m = intercept + coding @ b,        w'm = b[-1],

    and all other differences between the classes are free.
    """
    indicators = np.eye(len(weights))
    involved = np.flatnonzero(weights)
    # The other contrasts among the classes that this one weighs.
    orthogonal = linalg.null_space([weights[involved], np.ones(len(involved))])
    among_involved = indicators[:, involved] @ orthogonal
    uninvolved = indicators[:, weights == 0]
    return np.column_stack([uninvolved, among_involved, weights / (weights @ weights)])


def count_nested(covariates: Sequence[Array], weight: Array, clusters: Array) -> int:
    """Count the coefficients, beside the intercept, of the factors nested in the clusters."""
    seen = weight > 0
    if not seen.any():
        return 0
    factors = [covariate[seen] for covariate in covariates if is_factor(covariate)]
    nested = [factor for factor in factors if Levels(factor).nested_in(clusters[seen])]
    if not nested:
        return 0
    # Such factors can overlap, so take the rank of a model with no treatment and no outcome.
    model = Regressors(nested, np.zeros((seen.sum(), 1)), weight[seen], clusters[seen])
    _, _, rank = model.residuals(np.empty((seen.sum(), 0)))
    return rank - 1


def _scaled_columns(
    covariates: Sequence[Array], factors: list[Levels], treatments: Array, *, centre: bool
) -> tuple[Array, Array]:
    """Write out the numeric covariates, the factors' indicators and the treatments, in that order.

    Returns them as (n, columns), each divided by its scale and by sqrt(n), and those scales. A
    column's scale is its largest absolute value, so that no column is longer than 1.
    """
    numbers = [np.nan_to_num(values)[:, None] for values in covariates if not is_factor(values)]
    indicators = [
        factor.codes[:, None] == np.arange(1, factor.codes.max() + 1) for factor in factors
    ]
    columns = np.hstack([*numbers, *indicators, treatments], dtype=float)
    if centre:  # a constant must become exactly 0, whatever the rounding of its mean
        columns = np.where(np.ptp(columns, axis=0) > 0, columns - columns.mean(axis=0), 0.0)
    scales = np.where(columns.any(axis=0), abs(columns).max(axis=0), 1.0)
    columns /= scales * np.sqrt(len(columns))
    return columns, scales


def _orthonormal(columns: Array, whole: Array) -> Array:
    """Return a basis of the columns, less any that are redundant or a mere trace of `whole`.

    `whole` has the same columns as they were before a factor was absorbed.
    """
    lengths = np.linalg.norm(whole, axis=0)
    if not lengths.any():
        return columns[:, :0]
    scaled = columns[:, lengths > 0] / lengths[lengths > 0]
    basis, triangle, _ = linalg.qr(scaled, mode="economic", pivoting=True)
    return basis[:, abs(triangle.diagonal()) > REDUNDANT]


def _next_vector(column: Array, whole: Array, vectors: list[Array]) -> tuple[Array, float]:
    """Take a step of Gram and Schmidt: return the new unit vector, and the length it had.

    If what remains of the column is a mere trace of `whole`, they are zeros and inf.
    """
    earlier = np.reshape(vectors, (-1, len(column)))
    remainder = column - (earlier @ column) @ earlier
    remainder -= (earlier @ remainder) @ earlier  # again, for what rounding left behind
    length = float(np.linalg.norm(remainder))
    if not length > REDUNDANT * np.linalg.norm(whole):
        length = np.inf
    return remainder / length, length
