"""Scores in clusters whose size depends on the class, which makes their totals unlike.

The mean score of a cluster of m rows has the variance b + v / m, where b lies between the clusters
and v within them. Both are estimated without regard to y. With w = 1 / sqrt(b + v / m), the values

    u = w * (the cluster's mean - the precision-weighted mean of its stratum)

all have about one variance, so those are permuted. They are orthogonal to w, which goes with y. So
the observed sum over a class, with centred indicator c, has only the share
1 - (c.w)^2 / (|c|^2 |w|^2) of the variance that the permutations give it.

With strata, c is centred in each, and (c.w)^2 / |w|^2 is summed over them.

There are G clusters and s columns. The means, m, w and u have shape (G, s), and so has c for each
of y's J vectors of scores, since it is 0 in a cluster that has no value in that column.
"""

from dataclasses import replace

import numpy as np

from mtest._arithmetic.scores.score_tile import Scored, ScoreTile
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import NullRule
from mtest._primitives.sparse import dense


class UnequalClustersTile(ScoreTile):
    """A `ScoreTile` with one row for each cluster."""

    def __init__(self, scored: Scored, design: Design, rule: NullRule) -> None:
        assert scored.y is not None
        first_rows = design.first_rows
        n_clusters = len(first_rows)
        strata = np.zeros(n_clusters, dtype=int)
        if design.strata is not None:
            strata = design.strata[first_rows]
        classes = None if design.classes is None else design.classes[first_rows]
        clusters = Design(n_clusters, strata=strata, classes=classes)
        y = scored.y[:, first_rows].astype(float)

        sizes = design.unit_totals(scored.seen.astype(float))  # m
        seen = sizes > 0
        means = dense(design.unit_totals(scored.values)) / sizes.clip(1)
        squares = (scored.values * scored.values).sum(axis=0)
        w = _precisions(means, sizes, squares, clusters) ** 0.5
        u = w * _less_mean(means, w**2, clusters)
        centred_y = [_centred(vector[:, None], seen, clusters) for vector in y]  # c

        # The permutations centre u once more, which takes off a part of its spread.
        spread = (u**2).sum(axis=0)
        permuted_spread = (_centred(u, seen, clusters) ** 2).sum(axis=0)
        along_w = np.array([_share_along(c, w, clusters) for c in centred_y])
        #: (J, s): the variance of the observed sum, over that of the permuted ones.
        self._variance_ratio = (1 - along_w) * spread / permuted_spread

        # If the clusters' means were y itself, the sum would be that of these gains. Dividing by it
        # estimates the difference in mean scores. Those are ranks over n + 1, for a stratum of n
        # rows, so the difference is n / (n + 1) times the excess of P(second > first) over a half.
        gains = [
            c * w * _less_mean(vector[:, None], w**2, clusters)
            for c, vector in zip(centred_y, y, strict=True)
        ]
        n = clusters.stratum_totals(sizes)[strata]
        size = (np.array(gains) * n / (n + 1)).sum(axis=1)

        super().__init__(replace(scored, values=u, seen=seen, y=y, size=size), clusters, rule)
        # The base class saw one row for each cluster, but guides and counts are by the real rows.
        self._first_rows = first_rows
        estimates = self.observed.estimates
        self.observed = replace(
            self.observed,
            estimates=None if estimates is None else estimates.clip(0, 1),
            n_rows=np.broadcast_to(scored.seen.sum(axis=0), means.shape[1]),
        )

    def _true_moments(self, variances: Array, skewness: Array) -> tuple[Array, Array]:
        return variances * np.nan_to_num(self._variance_ratio, nan=1.0), skewness


def _less_mean(values: Array, weight: Array, clusters: Design) -> Array:
    """Take from each cluster's value the weighted mean of its stratum."""
    means = clusters.stratum_totals(values * weight) / clusters.stratum_totals(weight)
    return values - np.nan_to_num(means)[clusters.strata]


def _centred(values: Array, seen: Array, clusters: Design) -> Array:
    """Centre the values of the clusters that are `seen` in each stratum, and give the others 0."""
    return _less_mean(values, seen.astype(float), clusters) * seen


def _share_along(c: Array, w: Array, clusters: Design) -> Array:
    """Return (c.w)^2 / (|c|^2 |w|^2): the share of |c|^2 that lies along each stratum's w."""
    by_stratum = clusters.stratum_totals(c * w) ** 2 / clusters.stratum_totals(w**2)
    return np.nansum(by_stratum, axis=0) / (c**2).sum(axis=0)


def _precisions(means: Array, sizes: Array, squares: Array, clusters: Design) -> Array:
    """Return 1 / (b + v / m), from the analysis of variance; 0 for a cluster without values.

    `squares` is each column's sum of squared scores. With n rows in G clusters and H strata, and
    n_h rows in stratum h, v and b are solved from the expected sums of squares:

        within the clusters   (n - G) v
        between them          (G - H) v + b * sum over h of (n_h - sum_h m^2 / n_h)
    """
    assert clusters.strata is not None
    stratum_rows = clusters.stratum_totals(sizes)
    n_rows = stratum_rows.sum(axis=0)
    n_clusters = np.count_nonzero(sizes, axis=0)
    n_strata = np.count_nonzero(stratum_rows, axis=0)

    squares_within = (squares - (sizes * means**2).sum(axis=0)).clip(0)
    v = squares_within / (n_rows - n_clusters).clip(1)

    stratum_means = clusters.stratum_totals(means * sizes) / stratum_rows.clip(1)
    squares_between = (sizes * (means - stratum_means[clusters.strata]) ** 2).sum(axis=0)
    factor_of_b = (stratum_rows - clusters.stratum_totals(sizes**2) / stratum_rows.clip(1)).sum(0)
    b = ((squares_between - (n_clusters - n_strata) * v) / factor_of_b).clip(0)

    variances = b + v / sizes
    return np.where(variances > 1e-14 * squares / n_rows, 1 / variances, 0.0)
