"""Scores in clusters whose size depends on the class, which makes their totals unlike.

The mean score of a cluster of m rows has the variance b + v / m, where b lies between the clusters
and v within them. Both are estimated without regard to y. With w = 1 / sqrt(b + v / m), the values

    u = w * (the cluster's mean - the precision-weighted mean of its stratum)

all have about one variance, so those are permuted. They are orthogonal to w, which goes with y. So
the observed sum over a class, with centred indicator c, has only the share
1 - (c.w)^2 / (|c|^2 |w|^2) of the variance that the permutations give it.
"""

from dataclasses import replace

import numpy as np

from mtest._common.typing import Array
from mtest._estimation.draws import NullRule
from mtest._estimation.scores.score_tile import Scored, ScoreTile
from mtest._estimation.sparse import dense
from mtest._input.design import Design


class UnequalClustersTile(ScoreTile):
    """A `ScoreTile` with one row for each cluster."""

    def __init__(self, scored: Scored, design: Design, rule: NullRule) -> None:
        assert scored.y is not None and design.classes is not None
        first = design.first_rows
        strata = np.zeros(len(first), dtype=int) if design.strata is None else design.strata[first]
        clusters = Design(len(first), strata=strata, classes=design.classes[first])
        sizes = design.unit_totals(scored.seen * 1.0)
        means = dense(design.unit_totals(scored.values)) / sizes.clip(1)
        squares = (scored.values * scored.values).sum(axis=0)
        w = _precisions(means, sizes, squares, clusters) ** 0.5
        held, y, total = sizes > 0, scored.y[:, first] * 1.0, clusters.stratum_totals

        def less_mean(values: Array, weight: Array) -> Array:
            return values - np.nan_to_num(total(values * weight) / total(weight))[strata]

        centred = [less_mean(own[:, None], held * 1.0) * held for own in y]
        along = [
            np.nansum(total(c * w) ** 2 / total(w**2), axis=0) / (c**2).sum(0) for c in centred
        ]
        values = w * less_mean(means, w**2)
        # The permutations centre u once more, which takes off a part of its spread.
        spreads = [(own**2).sum(axis=0) for own in (values, less_mean(values, held * 1.0) * held)]
        self._share = (1 - np.array(along)) * spreads[0] / spreads[1]
        # What the sum gains from a unit of difference in mean scores makes it an estimate.
        gains = [c * w * less_mean(own[:, None], w**2) for c, own in zip(centred, y, strict=True)]
        rows = total(sizes)[strata]
        size = (np.array(gains) * rows / (rows + 1)).sum(axis=1)
        super().__init__(
            replace(scored, values=values, seen=held, y=y, size=size),
            clusters,
            rule,
        )
        self._first_rows, estimates = first, self.observed.estimates
        self.observed = replace(
            self.observed,
            estimates=None if estimates is None else estimates.clip(0, 1),
            n_rows=np.broadcast_to(scored.seen.sum(axis=0), means.shape[1]),
        )

    def _true_moments(self, variances: Array, skewness: Array) -> tuple[Array, Array]:
        return variances * np.nan_to_num(self._share, nan=1.0), skewness


def _precisions(means: Array, sizes: Array, squares: Array, clusters: Design) -> Array:
    """Return 1 / (b + v / m), from the analysis of variance; 0 for a cluster without values."""
    assert clusters.strata is not None
    rows, n_clusters = clusters.stratum_totals(sizes), np.count_nonzero(sizes, axis=0)
    centres = clusters.stratum_totals(means * sizes) / rows.clip(1)
    within = (squares - (sizes * means**2).sum(axis=0)).clip(0)
    within = within / (rows.sum(axis=0) - n_clusters).clip(1)
    spread = (sizes * (means - centres[clusters.strata]) ** 2).sum(axis=0)
    expected = (n_clusters - np.count_nonzero(rows, axis=0)) * within
    worth = (rows - clusters.stratum_totals(sizes**2) / rows.clip(1)).sum(axis=0)
    variances = ((spread - expected) / worth).clip(0) + within / sizes
    return np.where(variances > 1e-14 * squares / rows.sum(axis=0), 1 / variances, 0.0)
