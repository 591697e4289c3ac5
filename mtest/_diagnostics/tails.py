"""Columns so skewed that a sample is likely to lack their tail, and draws with wild tails.

The L-skewness and the imbalance are defined in `shape`. Arrays run over the columns of `Sample`.
"""

import numpy as np
from scipy import special

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit, Finding, Mend
from mtest._diagnostics.shape import imbalance, l_skewness, l_skewness_of_rows
from mtest._safeguards.measures.limits import MOSTLY_TIED
from mtest.resampling._plan import Approach

#: In L-skewness, of which an exponential has 0.33 and a lognormal of sigma 1.5 has 0.65.
_SUSPECT, _CLEAR = 0.42, 0.5
#: The skewness of the estimate that does harm: in one sample, and against a y.
_MATERIAL_IN_ONE_SAMPLE, _MATERIAL_AGAINST_Y = 0.15, 0.4
_FEWEST_UNITS = 10
#: The standard error of an L-skewness is taken as at most this, over sqrt(n).
_LARGEST_SPREAD = 0.8
#: The L-skewness from which one tail of the bootstrap can be too short.
_LOPSIDED = 0.35
_MANY_UNITS = 2000
#: The skewness of a class's mean that no one-sided test notices.
_NEGLIGIBLE = 0.1
_FIRST_DRAWS = 200
#: Draws are wild if their maximum is this many times what normal data would give.
_WILD = 1.05
#: A kurtosis that ranks gain from. That of a normal distribution is 3.
_HEAVY = 5


def unseen_tail(fit: CheckedFit) -> Finding | None:
    """Find very skewed columns in one sample, against a skewed y, or under a user's function."""
    design, sample = fit.design, fit.sample
    guarded = design.classes is not None and fit.traits.in_tiles
    guarded = guarded or fit.traits.guards_tails
    if fit.exact or guarded or fit.traits.tests_distributions or fit.traits.uses_ranks:
        return None
    ratios, influence, sizes = sample.measured(l_skewness_of_rows)
    suspect = (abs(ratios) > _SUSPECT) & (sizes >= _FEWEST_UNITS) & ~sample.symmetric_if_null
    if suspect.any():  # only then, since counting the ties takes a sort
        suspect &= sample.tied_share < MOSTLY_TIED
    if not suspect.any():
        return None
    means = sample.unit_means(sample.residuals)
    skewness = np.nansum(means**3, axis=0) / np.nansum(means**2, axis=0) ** 1.5
    skewness *= np.sqrt((~np.isnan(means)).sum(axis=0))
    material = _MATERIAL_IN_ONE_SAMPLE if sample.y is None else _MATERIAL_AGAINST_Y
    suspect &= abs(skewness) * imbalance(fit) > material
    if not suspect.any():
        return None
    # The influences give the error at symmetry, which overstates that of a very skewed column.
    errors = np.minimum(np.linalg.norm(influence, axis=0), _LARGEST_SPREAD / np.sqrt(sizes))
    is_clear = abs(ratios) - 2 * errors > _CLEAR
    # A sample that lacks the tail looks milder, so less is asked of one that may be rejected.
    found = suspect & (is_clear | _near_rejection(fit, ratios))
    if not found.any():
        return None
    problem = (
        f"The values of {listing(sample.names[found])} are very skewed. A sample of this size "
        "often lacks the rare extreme values that carry much of the mean"
    )
    if design.classes is not None:
        return Finding(
            f"{problem}. A small class that lacks them then seems to differ when it does not.",
            Mend.METHOD,
        )
    if design.correlates_columns:
        return Finding(
            f"The rows' parts in the correlations {listing(sample.names[found])} are very skewed: "
            "a few extreme rows contribute far more than the rest, and so decide the estimate and "
            "its standard error.",
            "Take logarithms of the skewed columns, or use statistic=Correlation('spearman').",
        )
    if sample.y is not None:
        return Finding(
            f"{problem}. Since y is skewed too, a few rows decide the estimate and its standard "
            "error.",
            "Take the logarithms of these columns and of y, or use "
            "statistic=Correlation('spearman').",
        )
    return Finding(
        f"{problem}. A test of the mean then rejects far too often.",
        "No method is reliable for such a mean. Test the mean of the logarithms instead, or of "
        "the values capped at a limit that you chose beforehand, with a null value to match.",
    )


def lopsided_draws(fit: CheckedFit) -> Finding | None:
    """Find very skewed columns, whose largest value can shorten one tail of their bootstrap."""
    if fit.design.target is None or fit.approach is not Approach.BOOTSTRAP:
        return None
    if fit.traits.uses_ranks or _outweighs_skewness(fit):
        return None
    ratios, _, sizes = fit.sample.measured(l_skewness)
    suspect = (abs(ratios) > _LOPSIDED) & (sizes >= _FEWEST_UNITS)
    if not suspect.any() or not (suspect & (fit.sample.tied_share < MOSTLY_TIED)).any():
        return None
    return Finding(
        "Some columns are very skewed. A few extreme values then give the resampled statistics "
        "one long tail and one short one, and a one-sided test that looks at the short tail "
        "rejects too often.",
        "Use a two-sided test, or take logarithms.",
    )


def _outweighs_skewness(fit: CheckedFit) -> bool:
    """Whether even the smallest class has so many units that its mean is all but symmetric."""
    observed, tested = fit.family.observed, fit.family.tested
    if observed.support is None or observed.effective_units is None:
        return False
    n_units = np.fmin(observed.support, observed.effective_units)[tested].min()
    if not n_units >= _MANY_UNITS:
        return False
    values = fit.sample.values
    deviations = np.nan_to_num(values - np.nanmean(values, axis=0), copy=False)
    squares, n_rows = deviations * deviations, (~np.isnan(values)).sum(axis=0)
    skewness = np.sqrt(n_rows) * (squares * deviations).sum(axis=0) / squares.sum(axis=0) ** 1.5
    return bool((abs(skewness) < _NEGLIGIBLE * np.sqrt(n_units)).all())


def has_extreme_values(fit: CheckedFit) -> bool:
    """Return whether y, or a quarter of the columns of X, have far heavier tails than normal."""
    sample = fit.sample
    columns = sample.values if fit.design.pairs is None else sample.columns_of_x
    is_heavy = _kurtosis(columns) > _HEAVY
    return bool(is_heavy.mean() >= 0.25 or (sample.y is not None and _kurtosis(sample.y) > _HEAVY))


def _kurtosis(values: Array) -> Array:
    deviations = values - np.nanmean(values, axis=0)
    squares = np.nan_to_num(deviations / np.fmax.reduce(abs(deviations))) ** 2
    return (~np.isnan(values)).sum(axis=0) * (squares**2).sum(axis=0) / squares.sum(axis=0) ** 2


def has_wild_draws(fit: CheckedFit) -> bool:
    """Return whether the largest draws are larger than normal data could make them.

    The 90% quantile of the resamples' maxima is compared with Bonferroni's critical value at 10%.
    """
    observed, tested = fit.family.observed, fit.family.tested
    if fit.null is None or observed.df is None:
        return True
    draws = fit.null[:_FIRST_DRAWS]
    # The largest absolute values, without a copy of the draws.
    maxima = np.sort(np.asarray(np.maximum(draws.max(axis=1), -draws.min(axis=1))))
    level = 0.1 / tested.sum()
    df = min(1e9, np.median(observed.df[tested]))
    df_between = fit.family.estimand.df_between
    if df_between is None:
        bonferroni = -special.stdtrit(df, level / 2)
    else:
        bonferroni = special.fdtri(df_between, df, 1 - level)
    return bool(maxima[int(0.9 * len(maxima))] > _WILD * bonferroni)


def _near_rejection(fit: CheckedFit, ratios: Array) -> Array:
    """Return the sampled columns with strong evidence on the side that a missing tail gives."""
    family, positions = fit.family, fit.sample.positions
    if fit.null is None or len(family.outcomes) != fit.sample.n_columns:
        return np.zeros(len(positions), dtype=bool)
    # The positions of each column's hypotheses, as (columns, hypotheses of one column).
    places = family.per_outcome * positions[:, None] + np.arange(family.per_outcome)
    critical = np.quantile(abs(np.asarray(fit.null[:, places.ravel()])).max(axis=1), 0.9)
    statistics = family.observed.statistics[places]
    evidence = -np.sign(ratios)[:, None] * statistics if fit.sample.y is None else abs(statistics)
    return np.asarray((evidence >= critical).any(axis=1))
