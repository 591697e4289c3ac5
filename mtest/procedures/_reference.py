"""The p-values by which shares are weighed, as surprisals: S = -log p.

The same formula turns the data's scores and every resample's into p-values, and the resamples then
say how small a weighted p-value gets by chance. So the error rate holds whatever the formula is,
which decides only how closely each hypothesis gets its share.

By default it is one t or F distribution for all. That has no floor, so any share can be reached,
and equal shares give the step-down itself. A score x has the normal score

    z = Wallace's approximation, with one degree of freedom fewer than there are rows or clusters,
    z = (x^(1/3) - 1 + v) / sqrt(v), with v = 2 / (9 d), for an F on d degrees of freedom,

and p = Phi(-z), doubled in a two-sided test. Those degrees of freedom are the same under every
permutation, so an exact test stays exact. A score that is not studentized is first divided by the
size of its own column, over the draws and the data alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from mtest._common.typing import Array
from mtest._planning.studies import normal_scores
from mtest._primitives.family import Family
from mtest.control._evidence import Evidence


@dataclass(frozen=True)
class Reference:
    """A distribution for the scores. `sizes` and `two_sided` have an entry for each column."""

    sizes: Array
    two_sided: Array
    #: None for the normal distribution.
    df: float | None = None
    df_between: int | None = None

    def surprisal(self, scores: Array, columns: Array) -> Array:
        z, n_tails = scores / self.sizes[columns], 1 + self.two_sided[columns]
        if self.df_between is not None:
            variance = 2 / (9 * self.df_between)
            return -log_ndtr((1 - variance - np.cbrt(z)) / np.sqrt(variance))
        with np.errstate(over="ignore"):
            z = z if self.df is None else normal_scores(z, np.asarray(self.df))
        return -log_ndtr(-z) - np.log(n_tails)


def df_of(family: Family, n_units: float | None) -> float | None:
    """Return the degrees of freedom of the reference, or None if the statistics are normal."""
    df = family.observed.df
    return max(1.0, n_units - 1) if n_units and df is not None and np.isfinite(df).any() else None


def sizes_of(evidence: Evidence, family: Family, holds_observed: bool) -> Array:
    """Return what brings each column's scores to the size of a t or an F statistic."""
    if family.estimand.studentized:
        return np.ones(evidence.n_columns)
    orient = evidence.orient

    def mean_size(draws: Array, observed: Array) -> Array:
        sizes = abs(orient(draws) if holds_observed else np.vstack([orient(draws), observed]))
        return np.where(np.isfinite(sizes), sizes, 0).mean(axis=0, dtype=float)

    sizes = evidence.matrix.reduce_columns(mean_size, evidence.by_column(evidence.scores))
    # An F has a mean near 1. A normal's deviation is sqrt(pi / 2) times its mean size.
    sizes = sizes if family.estimand.df_between else sizes * np.sqrt(np.pi / 2)
    return np.where(sizes > 0, sizes, 1.0)


def surprisal_of_ranks(scores: Array, columns: Array) -> Array:
    """Return the surprisals of prepivoted scores, which are one minus the resampled p-values."""
    return -np.log1p(-scores)
