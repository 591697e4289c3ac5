"""How much data stand behind each area.

`placements` defines a row's placement V_i, its share s_i of its class, and the area A. For a
contrast, V_i and A are the same contrast of its columns' values. Within one class:

    S_g               the share of unit g, which is the sum of its rows' s_i
    I_g               its influence, the sum of their s_i (V_i - A)
    variance          sum s_i (V_i - A)^2
    effective units   1 / sum S_g^2
    size              1 / (sum s_i^2 + rho (sum S_g^2 - sum s_i^2))

The size is the number of independent, equal rows whose mean is as precise as the class's, if two
rows of one cluster have the correlation rho. A class's *spread* is its size times the variance.
"""

import numpy as np

from mtest._arithmetic.areas.contrasts import AreaContrasts
from mtest._arithmetic.areas.placements import Placements
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.draws import NullRule
from mtest._primitives.family import ObservedStatistics
from mtest._safeguards.subjects import AreaEstimates

#: So many imagined clusters of identical rows keep a few real ones from looking independent.
_PRIOR_UNITS = 2


class _Class:
    """What one class adds to some hypotheses. The last axis of an array runs over those."""

    def __init__(
        self,
        rows: Array,
        ranks: Array,
        shares: Array,
        deviations: Array,
        contrasts: AreaContrasts,
        design: Design,
    ) -> None:
        """Take `ranks` and the `deviations` V - A as (rows, columns), and `shares` as (rows, 1)."""
        self._rows = rows
        self._design = design
        contrast_deviations = contrasts(deviations)
        #: S, as (units,), and I, as (units, hypotheses).
        self.unit_shares = self._by_unit(shares)[:, 0]
        self.influences = self._by_unit(shares * contrast_deviations)
        #: Each row's rank, or contrast of ranks, less the class's mean.
        self.scores = contrasts(ranks - shares.T @ ranks)
        #: The variance of the placements: the contrast's, the least among its columns, and what the
        #: contrast's would be if those were unrelated.
        self.variance = (shares * contrast_deviations**2).sum(axis=0)
        by_column = (shares * deviations**2).sum(axis=0)
        self.least_variance = contrasts.smallest(by_column)
        self.unrelated_variance = contrasts._replace(weights=contrasts.weights**2)(by_column)
        self._squared_row_shares = (shares**2).sum()
        self._squared_unit_shares = (self.unit_shares**2).sum()

    def _by_unit(self, values: Array) -> Array:
        by_row = np.zeros((self._design.n_rows, values.shape[1]))
        by_row[self._rows] = values
        return self._design.unit_totals(by_row)

    @property
    def effective_units(self) -> float:
        return float(1 / self._squared_unit_shares)

    def correlation_within(self) -> Array:
        """Estimate rho, on the high side.

        Squaring a cluster's total of the scores adds a product for each ordered pair of its rows.
        So the squared totals are about 1 + rho * pairs / rows times the squared scores.
        """
        n_rows = len(self._rows)
        rows_in_unit = self._by_unit(np.ones((n_rows, 1)))
        n_pairs = (rows_in_unit**2).sum() - n_rows
        if not n_pairs:
            return np.zeros(len(self.variance))
        ratio = (self._by_unit(self.scores) ** 2).sum(axis=0) / (self.scores**2).sum(axis=0)
        estimate = np.nan_to_num((ratio - 1) * n_rows / n_pairs, nan=1.0).clip(0, 1)
        n_clusters = np.count_nonzero(rows_in_unit > 1)
        return (n_clusters * estimate + _PRIOR_UNITS) / (n_clusters + _PRIOR_UNITS)

    def size(self, correlation: Array) -> Array:
        """Return how many independent rows of equal weight the class is worth."""
        from_pairs = self._squared_unit_shares - self._squared_row_shares
        return 1 / (self._squared_row_shares + correlation * from_pairs)


class Support:
    """The two classes' parts in some hypotheses, whose variances are `variance`."""

    def __init__(
        self, placements: Placements, contrasts: AreaContrasts, variance: Array, design: Design
    ) -> None:
        self._contrasts = contrasts
        self._design = design
        self._variance = variance
        observed_counts = np.ones((1, design.n_rows))
        _, deviations = placements.deviations(observed_counts)
        shares = placements.shares(observed_counts)
        self._classes = [
            _Class(
                rows,
                placements.ranks[label],
                shares[label],
                deviations[label][0].T,
                contrasts,
                design,
            )
            for label, rows in enumerate(placements.rows)
        ]
        negatives, positives = self._classes
        # A small class's own estimate would be low just when its variance is too low.
        correlation = np.maximum(negatives.correlation_within(), positives.correlation_within())
        self._sizes = [negatives.size(correlation), positives.size(correlation)]
        #: For each column, how tied its values are: 0 without ties, 1 for a constant.
        self._ties = np.array([_tie_share(ranks) for ranks in np.vstack(placements.ranks).T])
        self.n_units = min(np.count_nonzero(class_.unit_shares) for class_ in self._classes)
        self.effective_units = min(negatives.effective_units, positives.effective_units)
        #: (all rows, hypotheses)
        self._scores = np.zeros((design.n_rows, len(variance)))
        for rows, class_ in zip(placements.rows, self._classes, strict=True):
            self._scores[rows] = class_.scores

    def behind(self, observed: ObservedStatistics, rule: NullRule, null: Array) -> AreaEstimates:
        """Describe the areas to the safeguards."""
        negatives, positives = self._classes
        return AreaEstimates(
            observed,
            rule,
            self._design,
            null,
            self._variance,
            compares=self._contrasts.compares,
            span=self._contrasts.sizes,
            sizes=np.array(self._sizes),
            class_variances=np.array([negatives.variance, positives.variance]),
            least_variances=np.array([negatives.least_variance, positives.least_variance]),
            unrelated_variances=np.array([own.unrelated_variance for own in self._classes]),
            ties=self._contrasts.largest(self._ties),
            influences=negatives.influences + positives.influences,
            scores=self._scores,
        )

    def degrees_of_freedom(self) -> Array:
        """Return Satterthwaite's, which are at most one less than the units.

        They are (sum v)^2 / sum (v^2 / df) over the two classes, where v is the class's sum of I^2
        and df is one less than its effective units.
        """
        negatives, positives = self._classes
        variances = np.array([(class_.influences**2).sum(axis=0) for class_ in self._classes])
        class_df = np.array([[max(1, class_.effective_units - 1)] for class_ in self._classes])
        df = variances.sum(axis=0) ** 2 / (variances**2 / class_df).sum(axis=0)
        n_units = np.count_nonzero(negatives.unit_shares + positives.unit_shares)
        return np.fmax(df, class_df.min()).clip(max=max(1, n_units - 1))


def _tie_share(ranks: Array) -> float:
    """Return Mann and Whitney's sum(t^3 - t) / (n^3 - n), for n values in ties of size t."""
    tie_sizes = np.unique(ranks, return_counts=True)[1].astype(float)
    n = float(len(ranks))
    return float((tie_sizes**3 - tie_sizes).sum() / max(1.0, n**3 - n))
