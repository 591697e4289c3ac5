"""Designs that are probably not read as the user means them."""

import numpy as np
from scipy import stats

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit, Finding
from mtest._diagnostics.sample import significant, with_pooled

_FEW_CODES, _MOST_CODES = 20, 50
#: A bias of this many standard errors takes a rate of 5% to about 8%.
_MATERIAL_BIAS = 0.5
STRATA_DIFFER = (
    "The strata differ in {y}: some have a larger share of treated rows, or a higher average "
    "{average}, than others. The estimates do not adjust for the strata, so a difference between "
    "strata can pass for an effect, or reverse one."
)


def coded_classes(fit: CheckedFit) -> Finding | None:
    """Find a y that was taken as a measurement unasked, and looks like the codes of classes."""
    design, target = fit.design, fit.design.target
    if not fit.automatic or target is None or design.classes is not None or not target.numeric:
        return None
    labels = target.labels
    consecutive = labels[0] in (0, 1) and labels[-1] - labels[0] == len(labels) - 1
    if consecutive:
        most_codes = min(_MOST_CODES, design.n_rows // 2)
    else:
        most_codes = min(_FEW_CODES, design.n_rows // 4)
    if len(labels) > most_codes or (labels % 1).any():
        return None
    compare, measure = "statistic='anova'", "correlation"
    if design.covariates is not None:
        compare, measure = f"statistic=Regression(control={labels[0]:g})", "regression"
    return Finding(
        f"y holds {len(labels)} whole numbers ({listing(labels, 4)}) and was taken as a "
        "measurement, so the test is for a straight-line trend across those numbers.",
        f"If they are codes of arms or classes, use {compare}. If you do mean a trend, say so with "
        f"statistic={measure!r}.",
    )


def count_as_classes(fit: CheckedFit) -> Finding | None:
    """Find a y that was taken as classes unasked, and looks like a count."""
    target, as_classes = fit.design.target, fit.automatic and fit.design.classes is not None
    if not as_classes or target is None or not target.looks_like_count:
        return None
    return Finding(
        f"y holds the whole numbers from {target.labels[0]:g} to {target.labels[-1]:g}, and was "
        f"taken as {len(target.labels)} classes without an order. But the highest are rare, as "
        "in a count.",
        "For a count or a score, use statistic='correlation'. If you do mean classes, say so with "
        "statistic='anova'.",
    )


def confounded_strata(fit: CheckedFit) -> Finding | None:
    """Find strata that differ in y, and so leak their own differences into the estimates."""
    design, sample = fit.design, fit.sample
    if design.strata is None or sample.y is None or fit.traits.tests_distributions:
        return None
    if not (_shares_differ(fit) or (not fit.exact and _biased_by_chance(fit))):
        return None
    statistic = "Regression(control=...)" if len(design.indicators) > 2 else "'regression'"
    return Finding(
        STRATA_DIFFER.format(y="y", average="y"),
        f"Pass the strata as categorical covariates too, with statistic={statistic}.",
    )


def moved_dropouts(fit: CheckedFit) -> Finding | None:
    """Find a user's function under a permutation, with missing rows that differ and depend on y."""
    if not (fit.row_plan and fit.row_plan.moves_dropouts):
        return None
    return Finding(
        "Which values are missing depends on y, and differs between the columns. With a "
        "FunctionStatistic, shuffling y then changes how many values each class has. The "
        "resamples are unlike the data, and the test can reject far too often.",
        "Use resampler='bootstrap', or a built-in statistic, which shuffles each column among the "
        "rows that it has.",
    )


def _shares_differ(fit: CheckedFit) -> bool:
    """Test whether the mean of y, or some class's share of the units, differs between strata."""
    design = fit.design
    assert design.strata is not None
    treatments = fit.sample.unit_means(fit.sample.treatments)
    pvalues = unequal_strata(design.strata[design.first_rows], treatments)
    # There is no pooled test, so its entry is one that cannot count.
    return significant(np.append(pvalues, 1.0), np.array(True))


def unequal_strata(strata: Array, treatments: Array) -> Array:
    """Return a p-value for each column of (units, columns), that its mean differs by stratum."""
    sizes = np.bincount(strata)
    means = np.array([np.bincount(strata, column) for column in treatments.T]) / sizes
    between = (means - treatments.mean(axis=0)[:, None]) ** 2 @ sizes
    pvalues = stats.chi2.sf(between / treatments.var(axis=0), strata.max())
    return np.where(between > 1e-9, pvalues, 1.0)


def _biased_by_chance(fit: CheckedFit) -> bool:
    """Draws within strata lack the noise that a chance imbalance between them adds.

    Each column is split into a part between the strata and a part within them. The bias is what
    the first adds to the estimate, in standard errors. It counts if an F test finds that part real.
    """
    design, sample = fit.design, fit.sample
    assert design.strata is not None
    within = np.nan_to_num(sample.residuals_within(design.strata))
    between = np.nan_to_num(sample.residuals_within(None)) - within
    scores = design.unit_totals(sample.contrast[:, None] * np.nan_to_num(sample.residuals))
    bias = abs(sample.contrast @ between) / np.linalg.norm(scores, axis=0)

    n_strata = design.strata.max() + 1
    df_between, df_within = n_strata - 1, design.n_units - n_strata
    mean_square_between = (design.unit_totals(between) ** 2).sum(axis=0) / df_between
    mean_square_within = (design.unit_totals(within) ** 2).sum(axis=0) / df_within
    pvalues = stats.f.sf(mean_square_between / mean_square_within, df_between, df_within)
    return significant(np.append(pvalues, 1.0), with_pooled(bias) > _MATERIAL_BIAS)
