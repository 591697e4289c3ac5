"""Why a fit cannot be read, and the checks that a reading agrees with the fit's own figures."""

import sys
from collections import Counter
from collections.abc import Sequence
from itertools import compress

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._models.fit import ModelFit

#: Iterative fits report the errors of their last step but one, so these agree only roughly.
_ERROR_TOLERANCE = 0.02
#: The information squares the regressors' condition number. Past this, its inverse is noise.
_COLLINEAR = 1e-7
#: One more Newton step may move a coefficient by this share of its standard error.
_SETTLED = 0.02

PENALIZED = (
    "is penalized or constrained, so its coefficients are biased and the usual errors do not "
    "apply. Fit it without the penalty or constraint."
)
UNFITTED = "has not been fitted. Pass what its fit() returns."


class Unreadable(Exception):
    """The message continues a sentence that starts with the model's name."""


class Unsupported(Unreadable):
    """The object is of a class that no reader knows."""

    def __init__(self, found: object, supported: str) -> None:
        super().__init__(
            f"is of the class {type(found).__name__}, which is not supported. "
            f"Estimates.from_models reads {supported}."
        )


def package_of(thing: object) -> str:
    """Name the package that defines the object's own class. A subclass may be another estimator."""
    return type(thing).__module__.partition(".")[0]


def version_of(package: str) -> str:
    """Return the version of a package that is loaded, since one of its fits is at hand."""
    return str(getattr(sys.modules.get(package), "__version__", "of an unknown version"))


def frequency_weights(how_to_declare_sampling_weights: str) -> Unreadable:
    """Refuse rows that stand for several independent units, which cannot be redrawn one by one."""
    return Unreadable(
        "has frequency weights, so a row stands for several units, but mtest redraws whole rows. "
        "Fit it on a row for each unit: data.loc[data.index.repeat(counts)].reset_index(drop=True)."
        f" If they are sampling weights, fit it with {how_to_declare_sampling_weights}."
    )


def check_identified(regressors: Array, terms: Sequence[object]) -> None:
    """Refuse collinear regressors, whose coefficients are one arbitrary solution of many."""
    if not regressors.size:
        raise Unreadable("has no regressor that differs from zero.")
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise Unreadable(f"has several terms of one name: {listing(repeated)}. Rename them.")
    lengths = np.linalg.norm(regressors, axis=0)
    # R of the QR decomposition has the regressors' singular values, and is only (p, p).
    triangle = np.linalg.qr(regressors / np.where(lengths > 0, lengths, 1), mode="r")
    _, singular_values, directions = np.linalg.svd(triangle)
    rank = np.count_nonzero(singular_values > _COLLINEAR * singular_values[0])
    if rank < len(terms):
        # The last directions are the combinations of terms that are zero in every row.
        involved = np.linalg.norm(directions[rank:], axis=0) > 1e-4
        names = listing(compress(terms, involved))
        raise Unreadable(
            f"has collinear terms, whose coefficients cannot be told apart: {names}. Fit it "
            "without the redundant ones, or centre those that vary little about a large mean."
        )


def check_agreement(what: str, computed: Array, reported: Array, tolerance: float = 1e-6) -> None:
    """Refuse a reading that does not reproduce the fit's own values, relative to the largest."""
    if (
        computed.shape != reported.shape
        or np.abs(computed - reported).max() > tolerance * np.abs(reported).max()
    ):
        raise Unreadable(
            f"has {what} that mtest cannot reproduce. Its data may have changed since it was "
            "fitted, in which case fit it again, or its package may store fits in a new way."
        )


def errors_agree(covariance: Array, reported: Array) -> bool:
    """Say whether two covariances give the same standard errors."""
    ratios = np.sqrt(np.diag(covariance) / np.diag(reported))
    return bool(np.all(np.abs(ratios - 1) < _ERROR_TOLERANCE))


def check_errors(covariance: Array, reported: Array) -> None:
    """Refuse a reading that does not reproduce the fit's own standard errors."""
    ratios = np.sqrt(np.diag(covariance) / np.diag(reported))
    check_agreement(
        "standard errors", np.nan_to_num(ratios), np.ones(len(reported)), _ERROR_TOLERANCE
    )


def is_settled(fit: ModelFit) -> bool:
    """Say whether the coefficients solve the scores. The influences add up to a Newton step."""
    influences = fit.scores @ inverse(fit.information).T
    return bool(
        np.all(abs(influences.sum(axis=0)) <= _SETTLED * np.linalg.norm(influences, axis=0))
    )


def inverse(information: Array) -> Array:
    """Invert whatever the terms' units. A singular matrix gives NaN."""
    scales = np.sqrt(np.abs(np.diag(information)))
    units = np.outer(scales, scales)
    try:
        return np.linalg.inv(information / units) / units
    except np.linalg.LinAlgError:
        return np.full_like(information, np.nan)
