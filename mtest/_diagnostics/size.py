"""Too little data for a method."""

import numpy as np
from scipy import special

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit, Finding, Mend
from mtest._diagnostics.shape import spread_penalty
from mtest._primitives.cells import Cells
from mtest._safeguards.measures.limits import FEW_EVENTS, MOSTLY_TIED
from mtest.resampling._block import FEWEST_BLOCKS
from mtest.resampling._plan import Approach

_FEW_CLUSTERS = 15
_FEW_TO_FLIP = 10
_FEW_UNITS = 5
_FEW_WITHIN_STRATA = 15
#: Strata matter where they leave less than this share of the units' variation.
_TELLING_STRATA = 0.8
_FEW_CASES = 10
#: A normal y is worth a third of its rows, so only far less than that shows a lopsided design.
_LOPSIDED = 1 / 6
#: The excess that is warned of: see `uncertain_errors`.
_TOO_OFTEN = 1.5
_FIRST_DRAWS, _OFTEN_UNDEFINED = 200, 0.1
#: Centred subsamples lose this share of the variance, which is too much from here on.
_LARGE_FRACTION = 0.3


def few_clusters(fit: CheckedFit) -> Finding | None:
    """Find very few clusters, in all or in one class."""
    design, fewest = fit.design, fit.design.units_per_class().min()
    if design.groups is None or fit.approach is Approach.PERMUTATION:
        return None
    needed = _FEW_TO_FLIP if fit.approach is Approach.SIGN_FLIP else _FEW_CLUSTERS
    if design.n_units >= needed and fewest >= _FEW_UNITS:
        return None
    smallest = f" ({fewest} in the smallest class)" if design.classes is not None else ""
    effect = "standard errors from so few are unreliable"
    if fit.exact:
        effect = "the test assumes that they are symmetric, which cannot be checked with so few"
    return Finding(f"There are very few clusters: {design.n_units}{smallest}, and {effect}.")


def few_observations(fit: CheckedFit) -> Finding | None:
    """Find estimates that rest on very few rows or clusters, or that very few of them carry."""
    design, family, observed = fit.design, fit.family, fit.family.observed
    if fit.exact or fit.traits.moderated or few_clusters(fit):
        return None
    support = design.units_per_class().min() if observed.support is None else observed.support
    if (few := (support < _FEW_UNITS) & family.tested).any():
        where = " in some class" if design.classes is not None else ""
        return Finding(
            f"Fewer than {_FEW_UNITS} independent observations{where} stand behind "
            f"{listing(family.names[few])}: too few for {fit.approach.value} to be relied on."
        )
    effective = observed.effective_units
    if effective is None:
        effective = np.full(len(family.names), fit.sample.effective_units)
    limit = np.minimum(_FEW_UNITS - 0.5, _LOPSIDED * design.n_units)
    if not (few := (effective < limit) & family.tested).any():
        return None
    units, worth = design.unit_name, effective[few].min()
    return Finding(
        f"Very few {units} carry the estimate for {listing(family.names[few])}, because they have "
        f"most of the weight or the most extreme values of y. The {design.n_units:,} {units} are "
        f"worth an effective {worth:.1f}: the standard error is as unreliable as one from "
        f"{worth:.1f} {units} that all count equally. That is too few for {fit.approach.value}."
    )


def few_within_strata(fit: CheckedFit) -> Finding | None:
    """Find a bootstrap that learns the variance from few differences within the strata.

    Its statistics divide by an error that ignores the strata. So where those matter, the draws lack
    the noise in the variance within them. A class of n units in H strata has n - H degrees of
    freedom, and those of the two smallest classes are combined by Satterthwaite's rule.
    """
    design, sample = fit.design, fit.sample
    n_strata = 1 if design.strata is None else design.strata.max() + 1
    if n_strata == 1 or fit.approach is not Approach.BOOTSTRAP:
        return None
    # The rule gives at least the fewest of any class, which spares sorting a long table into cells.
    if design.units_per_class().min() - n_strata >= _FEW_WITHIN_STRATA:
        return None
    cells = Cells(design, by_class=True)
    sizes = np.bincount(cells.classes, cells.sizes)
    smallest = np.argsort(sizes)[:2]
    sizes, class_df = sizes[smallest], (sizes - np.bincount(cells.classes))[smallest]
    df = (1 / sizes).sum() ** 2 / (1 / sizes**2 / class_df).sum()
    if round(df) >= _FEW_WITHIN_STRATA or few_clusters(fit) or few_observations(fit):
        return None
    within, overall = (
        (design.unit_totals(np.nan_to_num(residuals)) ** 2).sum(axis=0)
        for residuals in (sample.residuals, sample.residuals_within(design.classes))
    )
    if not (within < _TELLING_STRATA * overall).any():
        return None
    return Finding(
        f"The strata hold too few {design.unit_name} for the bootstrap. It judges chance from the "
        f"differences within them, which have only about {df:.0f} degrees of freedom, so false "
        "rejections may be more likely than alpha.",
        Mend.STRATA,
    )


def undefined_arrangements(fit: CheckedFit) -> Finding | None:
    """Find classes so small that a permutation often leaves them too few values for an estimate.

    Such a draw is stored as 0. The observed arrangement is never one, or it would be left out.
    """
    family, design, support = fit.family, fit.design, fit.family.observed.support
    permuted = fit.approach is Approach.PERMUTATION and not fit.traits.tests_distributions
    if not permuted or fit.null is None or support is None or design.classes is None:
        return None
    if not len(few := np.flatnonzero((support < _FEW_UNITS) & family.tested)):
        return None
    has_subgroups_and_clusters = design.groups is not None and design.subgroups is not None
    if not has_subgroups_and_clusters and fit.sample.fewest_rows.all():
        return None
    undefined_share = (np.asarray(fit.null[:_FIRST_DRAWS][:, few]) == 0).mean(axis=0)
    if not len(few := few[undefined_share > _OFTEN_UNDEFINED]):
        return None
    return Finding(
        "Many permutations leave a class with too few values to estimate "
        f"{listing(family.names[few])}. The p-values are then too small.",
        "Leave out the smallest class or subgroup, or merge it with another.",
    )


def uncertain_errors(fit: CheckedFit) -> Finding | None:
    """Find a reference that misses the noise in the standard errors, far out in its tail.

    Each statistic is taken to have a t distribution, with the effective number of units as its
    degrees of freedom. The method assumes more: the nominal ones, or for a fixed scale infinitely
    many. The *excess* is how many times too often the statistics then pass the method's critical
    value, at Bonferroni's level for a two-sided 5%.
    """
    observed, tested = fit.family.observed, fit.family.tested
    parametric = fit.approach is Approach.PARAMETRIC
    exposed = (parametric or fit.fixed_scale) and not fit.traits.tests_distributions
    if not exposed or few_clusters(fit):
        return None
    if fit.traits.moderated:
        return Finding(
            "The moderated t is compared with a t distribution, as in limma. That takes every "
            "column to be normal, and the smallest p-values depend on it most. Real genes are not: "
            "with no effect at all, studies of 3 or 4 samples a group had a false rejection up to "
            "about twice as often as alpha=0.05 allows."
        )
    df = np.full(len(tested), fit.sample.effective_units - 1)
    if observed.effective_units is not None and observed.record.thin_pivots is not None:
        nominal_df = np.asarray(observed.df)
        # Welch's degrees of freedom allow for unequal spreads already.
        welch = fit.design.classes is not None and not fit.traits.moves_residuals
        df = observed.effective_units * (1.0 if welch else spread_penalty(fit.sample))
        if fit.family.estimand.df_between is not None:  # where both count the smallest class
            df = nominal_df * observed.effective_units / observed.support
        df = np.where(observed.record.thin_pivots, np.inf, np.minimum(df, nominal_df))
    level = 0.025 / tested.sum()
    assumed = np.asarray(observed.df)[tested] if parametric else np.full(1, np.inf)
    # The worst pairing bounds the mean, and mostly spares a t quantile for each column.
    if _excess(df[tested].min(), assumed.max(), level) <= _TOO_OFTEN:
        return None
    if not (excess := _excess(df[tested], assumed, level)) > _TOO_OFTEN:
        return None
    cause = "The resamples share one scale, as if the standard errors were known exactly"
    if parametric:
        cause = "The t distribution takes the standard errors as more precise than they are"
    return Finding(
        f"{cause}. The standard errors rest on few independent observations, so they often come "
        "out too small by chance. A hypothesis with no real effect would then pass the critical "
        f"value about {excess:.1f} times as often as it should."
    )


def welch_of_small_classes(fit: CheckedFit) -> Finding | None:
    """Find F tests whose own p-values are too small, so that they must not be advised."""
    observed = fit.family.observed
    if fit.family.estimand.df_between is None or observed.record.steady is None:
        return None
    if not (~np.isnan(observed.record.steady) & np.isfinite(np.asarray(observed.df))).any():
        return None
    return Finding("With classes this small, Welch's F test gives p-values that are too small.")


def _excess(df: Array, assumed: Array, level: float) -> float:
    """Return how many times too often t statistics pass the critical values of other df."""
    return np.mean(special.stdtr(df, special.stdtrit(assumed, level))) / level


def thin_function(fit: CheckedFit) -> Finding | None:
    """Find rare events under a user's function, which the rule for thin columns cannot reach."""
    sample = fit.sample
    if fit.traits.in_tiles or fit.exact:
        return None
    rows_of_smallest_class = fit.design.indicators.sum(axis=1).min()
    events = rows_of_smallest_class * (1 - sample.tied_share)
    if not ((sample.tied_share >= MOSTLY_TIED) & (events < FEW_EVENTS)).any():
        return None
    return Finding(
        "Some columns are thin: most of their rows have the same value, as with a rare event, and "
        f"fewer than {FEW_EVENTS} rows with any other value are expected in the smallest class. A "
        "function of your own can reject far too often on such columns. The built-in statistics "
        "have a rule that allows for them."
    )


def unseen_amounts(fit: CheckedFit) -> Finding | None:
    """Find evidence that rests on the absence of large events, where few were seen at all."""
    observed = fit.family.observed
    if fit.exact or observed.record.unseen_amounts is None or observed.pivots is None:
        return None
    if not (fragile := observed.record.unseen_amounts & (abs(observed.pivots) > 2)).any():
        return None
    if observed.areas is not None:
        return Finding(
            f"The evidence on {listing(fit.family.names[fragile])} assumes that both columns get "
            "the same cases wrong, as they do in the sample. A case or two that only the better "
            "one misses outright, which the sample may lack by chance, could close the gap.",
            "The result stands if neither can fail on a case that is easy for the other, as with "
            "two versions of one model. Otherwise no method is reliable without more cases.",
        )
    return Finding(
        f"The evidence on {listing(fit.family.names[fragile])} is that a few events of varying "
        "size add up to less than the null hypothesis predicts. One large event, which the sample "
        "may have missed by chance, could close that gap.",
        "No method is reliable for such a mean without more events. Test the share of rows that "
        "have an event instead.",
    )


def few_cases(fit: CheckedFit) -> Finding | None:
    """Find evidence on areas whose smaller class is too small to show its spread."""
    observed = fit.family.observed
    if observed.areas is None or observed.support is None or observed.pivots is None:
        return None
    few = (observed.support >= _FEW_UNITS) & (observed.support < _FEW_CASES)
    if not (few := few & (abs(observed.pivots) > 2)).any():
        return None
    return Finding(
        f"The evidence on {listing(fit.family.names[few])} rests on fewer than {_FEW_CASES} "
        f"{fit.design.unit_name} in one class. If that class is far more spread out than the "
        "other, so few can all score high, or all score low, by chance.",
        "Unless you can rule that out, no method is reliable without more data in that class.",
    )


def short_series(fit: CheckedFit) -> Finding | None:
    """Find a series that holds few blocks."""
    length, n_rows = fit.row_plan and fit.row_plan.block_length, fit.design.n_rows
    if not length or length * FEWEST_BLOCKS <= n_rows:
        return None
    return Finding(
        f"{n_rows} rows hold fewer than {FEWEST_BLOCKS} blocks of {length} consecutive rows, which "
        "are the stretches that are resampled. The series is too short, so false rejections may "
        "be more likely than alpha.",
        "If rows that are a block apart really are dependent, no method is reliable without a "
        "longer series.",
    )


def large_subsamples(fit: CheckedFit) -> Finding | None:
    """Find centred subsamples that hold much of the data."""
    rule = fit.row_plan and fit.row_plan.rule
    if not rule or not rule.centred or not _LARGE_FRACTION < rule.fraction < 1:
        return None
    return Finding(
        f"Centred subsamples of {rule.fraction:.0%} of the data vary too little, so error rates "
        "can exceed alpha.",
        "Give Subsampling a smaller size, or center=False.",
    )
