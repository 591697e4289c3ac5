"""Estimates whose rows are clustered in two ways, as by firm and by year.

No resampling keeps both kinds of cluster whole, so the draws come from the covariance. Let U (G, m)
hold the estimates' influences, added up in G clusters and corrected for leverage. Then

    V_way = c U'U,    V = V_first + V_second - V_both,

where the clusters of "both" are the rows that share both labels. With a model c = (G - 1) / G, as
in the jackknife, and without one c = G / (G - 1). `two_way_covariance` repairs V.

A hypothesis has one degree of freedom less than its effective clusters, in the way that has fewer.
Its draws are normal ones with V's correlations, each moved to its quantile of that t distribution.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._estimates.biases import on_biases
from mtest._estimates.contents import Contents, NormalErrors, RowErrors
from mtest._estimates.influences import UnitInfluences
from mtest._estimates.normal import NormalFamily
from mtest._estimates.problem import LONE, count_rows, least, side_by_side
from mtest._estimates.rare_events import event_terms
from mtest._estimates.short_tail import limits_of
from mtest._estimates.study import TwoWays
from mtest._input.covariance import correlation_root
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.record import PARAMETRIC, RESAMPLED
from mtest._resources.parallel import slices
from mtest._safeguards.interface import with_marks
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Coefficients, ModelErrors, TwoWayCovariance
from mtest.resampling._plan import DrawProperties

_PIECE = 2**20
#: With fewer effective clusters than this, Student's t is a rough guide and has little power.
_FEW_CLUSTERS = 4
_ONE_WAY = (
    "If the model has an effect for each cluster of that way, such as each year, cluster in the "
    "other way alone."
)
_LONE_CLUSTER = (
    "In one of the two ways of clustering, such an estimate rests on a single cluster, so nothing "
    f"shows how much it varies by chance. {_ONE_WAY}"
)


class TwoWayFamily(NormalFamily):
    """The hypotheses of such estimates, ready to be drawn for."""

    def __init__(
        self, contents: Contents, errors: RowErrors, ways: TwoWays, studentize: bool = True
    ) -> None:
        weights = contents.hypotheses.weights
        units = [side_by_side(errors, way) for way in ways]
        matrices = [_covariance(own, errors.from_models) for own in units]
        first, second, both = (_variances(matrix, weights) for matrix in matrices)
        one_way_sum = matrices[0] + matrices[1]
        two_way = guarded(
            TwoWayCovariance(
                one_way_sum - matrices[2],
                one_way_sum,
                first + second - both,
                np.array([first, second]),
            )
        )
        effective = np.nan_to_num(np.minimum(units[0].effective_units, units[1].effective_units))
        faults = dict.fromkeys(np.flatnonzero(effective < LONE).tolist(), _LONE_CLUSTER)
        faults |= contents.faults
        root, deviations = correlation_root(two_way.covariance, contents.names)
        super().__init__(replace(contents, faults=faults), NormalErrors(deviations, root))

        family, effective = self.family, least(effective, weights)
        tested, effects = family.tested, np.asarray(family.observed.effects)[0]
        se = np.where(tested, np.sqrt(abs(two_way.variances)), np.nan)
        with np.errstate(all="ignore"):
            rare = event_terms(errors.models, weights, tested, ways[:2])
            safe = guarded(ModelErrors(effects, se, effective, rare))
            one, other = (limits_of(contents, errors, way)[0] for way in ways[:2])
        se = se * safe.factors
        divisors = se if studentize else np.where(tested, 1.0, np.nan)
        self._df = np.where(safe.normal, np.inf, (effective - 1).clip(1))
        self._spread = np.nan_to_num(se / divisors)

        meaningless = contents.hypotheses.involve(
            np.isin(np.arange(len(deviations)), list(contents.faults))
        )
        estimates = np.where(meaningless, np.nan, contents.tested_values)
        observed = replace(
            ObservedStatistics.normal(estimates, effects, se, divisors),
            df=self._df,
            effective_units=effective,
            n_rows=count_rows(errors, weights),
        )
        observed = with_marks(observed, safe.acted, safe.normal)
        repaired = tested & (two_way.raised | two_way.repaired)
        observed = with_marks(observed, two_way.acted, repaired, of_pivots=two_way.raised)
        limits = np.where(one[PARAMETRIC] <= other[PARAMETRIC], one, other)
        # These draws are symmetric, so they need the limit that the t distribution has.
        limits[RESAMPLED] = limits[PARAMETRIC] if studentize else np.inf
        observed = guarded(Coefficients(observed, limits)).observed

        cautions = (*family.cautions, *contents.cautions, *ways.first.doubts, *ways.second.doubts)
        biases = (on_biases(contents, errors, way, deviations, list(faults)) for way in ways[:2])
        cautions += max(biases, key=len)
        cautions += _on_few_clusters(family.names[tested], effective[tested])
        self.family = replace(
            contents.hypotheses.family(observed),
            estimand=replace(family.estimand, studentized=studentize),
            cautions=cautions,
        )
        self._properties = DrawProperties(
            f"t distributions with the covariance for {ways.first.n_units:,} by "
            f"{ways.second.n_units:,} two-way clusters",
            "rows that share neither of their clusters are independent",
        )

    def _shaped(self, draws: Array) -> Array:
        # By the lower tail, where a probability keeps its digits.
        sizes = -special.stdtrit(self._df.clip(max=1e9), special.ndtr(-abs(draws)))
        return np.copysign(sizes, draws) * self._spread


def _covariance(units: UnitInfluences, from_models: bool) -> Array:
    count = np.count_nonzero(units.shares, axis=0).clip(2)
    factors = (count - 1) / count if from_models else count / (count - 1)
    totals = np.nan_to_num(units.totals, posinf=0, neginf=0) * np.sqrt(factors)
    return totals.T @ totals


def _variances(covariance: Array, weights: sparse.csc_array) -> Array:
    """Return the diagonal of W' V W."""
    pieces = (weights[:, piece] for piece in slices(weights.shape[1], _PIECE // len(covariance)))
    return np.concatenate([(own.toarray() * (covariance @ own)).sum(axis=0) for own in pieces])


def _on_few_clusters(names: Array, effective: Array) -> tuple[str, ...]:
    if not (few := effective < _FEW_CLUSTERS).any():
        return ()
    return (
        f"In one of the two ways of clustering, very few clusters carry {listing(names[few])}: "
        f"they are worth as few as {effective.min():.1f}. The test can then find only very large "
        f"effects, and its error rate is uncertain. {_ONE_WAY}",
    )
