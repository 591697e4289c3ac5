"""The one place that says what to do about a problem.

A method is advised only if the checks find nothing against it on the same data. So advice cannot
lead in a circle, and where every method is faulted it says so.

Nor is a method advised that could not reject at all. With A arrangements, of which m give the same
two-sided statistic as the observed one, no p-value is below m / A. Sign flips of n units have
A = 2^n and m = 2. Two classes of sizes a and b have A = (a + b choose a), with m = 2 if they are
equal and 1 otherwise.
"""

from collections.abc import Iterator
from math import comb, factorial, prod

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._diagnostics import shape, size, tails
from mtest._diagnostics.checked_fit import CheckedFit, Finding, Mend
from mtest._primitives.cells import Cells
from mtest._primitives.draws import Action
from mtest.resampling._plan import Approach

#: The checks whose verdict depends on the method.
METHOD_CHECKS = (
    size.few_clusters,
    size.few_observations,
    size.few_within_strata,
    size.uncertain_errors,
    size.thin_function,
    shape.skewness,
    shape.unequal_spreads,
    tails.unseen_tail,
)
_PERMUTATION = (
    "Use resampler='permutation'. It asks whether an outcome is related to y in any way, and not "
    "only in its mean. For that question, y need not have been assigned at random."
)
_SPEARMAN = (
    "Spearman's correlation (statistic=Correlation('spearman')) is not held back by extreme "
    "values, so it may find more. It tests whether the columns tend to rise or fall together, and "
    "not whether they do so in a straight line."
)
_OR_NONE = "Otherwise no method is reliable."
#: Advice is given before the error rate is known, so it must work for a two-sided 5%.
_NEEDED = 20
_MOST_LISTED = 1000


def for_more_power(fit: CheckedFit, skewed: bool) -> str | None:
    """Name the refit most likely to find what wild resamples hide, with what it assumes.

    `skewed` says that skewness, and not a lack of rows, is what makes them wild.
    """
    if not fit.family.estimand.studentized and fit.family.observed.pivots is not None:
        return "Use studentize=True, so that the columns with the largest spread do not decide."
    if fit.approach in (Approach.SERIES, Approach.KNOWN, Approach.SAMPLER):
        return None
    if fit.family.estimand.pairing == "correlation" and not fit.exact:
        return " ".join(filter(None, [_ranks(fit), _for_correlations(fit)])) or None
    ranks = _ranks(fit)
    if (skewed and ranks) or fit.exact or (randomization := _randomization(fit)) is None:
        return ranks
    approach, words = randomization
    # Judging another method takes time, which is spared where there is little to gain.
    if approach is fit.approach or not tails.has_wild_draws(fit) or not _suits(fit.under(approach)):
        return ranks
    if approach is Approach.PERMUTATION:
        words = _PERMUTATION
    return " ".join(filter(None, [words, "It usually has more power on such data.", ranks]))


def _for_correlations(fit: CheckedFit) -> str | None:
    design = fit.design
    if design.groups is not None or design.weights is not None:
        return None
    test = "spearmanr" if fit.traits.uses_ranks else "pearsonr"
    return (
        "With few rows, the bootstrap loses power, because it allows for columns that are "
        "uncorrelated and yet not independent. If you can assume that uncorrelated columns are "
        "independent, and that none is very skewed, pass each pair's p-value from "
        f"scipy.stats.{test} to decide_pvalues."
    )


def _ranks(fit: CheckedFit) -> str | None:
    design, contrasts = fit.design, fit.design.contrasts
    if fit.family.estimand.limit == 1:  # a correlation
        possible = not fit.traits.uses_ranks and design.weights is None
        return _SPEARMAN if possible and tails.has_extreme_values(fit) else None
    if not fit.traits.has_rank_test or design.relative or design.nulls is not None:
        return None
    if design.weights is not None or (contrasts and contrasts.of_several_classes.any()):
        return None
    needed = Approach.SIGN_FLIP if design.target is None else Approach.PERMUTATION
    if (found := _randomization(fit)) is None or found[0] is not needed:
        return None
    # Ranks take few values, so they need enough arrangements for each hypothesis.
    if not _can_reject(fit.under(needed), _NEEDED * int(fit.family.tested.sum())):
        return None
    question = "the classes have the same distribution, rather than the same mean"
    if design.target is None:
        question = "a column is symmetric about zero, rather than whether its mean is zero"
    how = "statistic='ranks'"
    if design.pairs is not None or (contrasts and contrasts.labels is not None):
        how = "statistic=Ranks(...), with the same control= or contrasts="
    return (
        f"The Ranks statistic ({how}) is not held back by extreme values, so it may find more. It "
        f"tests whether {question}."
    )


def in_words(finding: Finding, fit: CheckedFit) -> str:
    """Return the problem, followed by its mend."""
    mend = finding.mend
    if mend is Mend.METHOD:
        mend = _another_method(fit)
    elif mend is Mend.DEPENDENCE:
        mend = _dependence(fit)
    elif mend is Mend.STRATA:
        mend = _for_small_strata(fit)
    return f"{finding.problem} {mend}".strip()


def _another_method(fit: CheckedFit) -> str:
    for approach, words in _candidates(fit):
        if _suits(fit.under(approach)):
            return words
    return "No method is reliable for such data: treat any rejection with care, or get more data."


def _for_small_strata(fit: CheckedFit) -> str:
    if (found := _randomization(fit)) and _suits(fit.under(found[0])):
        return f"{found[1]} Otherwise leave out strata=, which errs on the safe side."
    return "Leave out strata=, which errs on the safe side."


def _suits(fit: CheckedFit) -> bool:
    return _can_reject(fit) and not any(check(fit) for check in METHOD_CHECKS)


def _candidates(fit: CheckedFit) -> Iterator[tuple[Approach, str]]:
    """Yield the methods that the design allows, from the weakest assumption on."""
    design, statistic = fit.design, fit.statistic
    if fit.fixed_scale and fit.approach is not Approach.GAUSSIAN:
        needs_se = fit.family.observed.pivots is None
        mend = "give the FunctionStatistic an se" if needs_se else "use studentize=True"
        yield fit.approach, f"So that each resample has its own standard error, {mend}."
    elif fit.prepivoted:
        yield fit.approach, "Use prepivot=False."
    if fit.approach is Approach.SERIES:
        return
    procedure = _procedure_to_name(fit)
    if fit.approach is not Approach.BOOTSTRAP and not statistic._refusal(Action.COUNTS, design):
        yield Approach.BOOTSTRAP, f"Use {procedure}resampler='bootstrap'."
    if found := _randomization(fit):
        approach, words = found
        assumes_more = fit.under(approach).exact  # than the data can show
        yield approach, f"{words} {_OR_NONE}" if assumes_more else words


def _randomization(fit: CheckedFit) -> tuple[Approach, str] | None:
    """Return the permutation or the sign flips that the design allows, and when to use them."""
    design, statistic = fit.design, fit.statistic
    procedure = _procedure_to_name(fit)
    assigned = design.target is not None and design.by_unit(design.target.codes) is not None
    if assigned and not statistic._refusal(Action.LABELS, design):
        return Approach.PERMUTATION, (
            f"If y was assigned to the {design.unit_name} at random, use {procedure}"
            "resampler='permutation', which tests for no effect at all, on the mean or otherwise."
        )
    if design.strata is not None:
        return None
    if not statistic._refusal(Action.SIGNS, design):
        words = f"{procedure}resampler='sign_flip'"
        symmetric = f"If the {design.unit_name} are symmetric about the null value"
        exact = fit.under(Approach.SIGN_FLIP).exact
        return Approach.SIGN_FLIP, f"{symmetric}, use {words}." if exact else f"Use {words}."
    if design.contrasts is None or design.relative:
        return None
    regression = "'regression'" if design.contrasts.labels is None else "Regression(...)"
    return Approach.SIGN_FLIP, f"Use {procedure}statistic={regression} and resampler='sign_flip'."


def _procedure_to_name(fit: CheckedFit) -> str:
    """Return the words that go before a resampler, since GeneralizedHolm takes none."""
    return "StepDown with " if fit.approach is Approach.PARAMETRIC else ""


def _dependence(fit: CheckedFit) -> str:
    clusters = "If they are listed cluster by cluster, pass the clusters as groups."
    if fit.statistic._refusal(Action.SERIES, fit.design) or fit.design.strata is not None:
        return f"{clusters} If they are a time series, no method is reliable for this design."
    procedure = _procedure_to_name(fit)
    return f"If they are a time series, use {procedure}resampler='block'. {clusters}"


def _can_reject(fit: CheckedFit, needed: int = _NEEDED) -> bool:
    """Whether a method under consideration has the arrangements for a p-value of 1 / `needed`."""
    design = fit.design
    if fit.approach is Approach.SIGN_FLIP:
        return design.n_units > np.log2(2 * needed)
    if fit.approach is not Approach.PERMUTATION or design.target is None:
        return True
    if design.contrasts is not None and design.contrasts.leave_classes_out:
        sizes = design.units_per_class()
        return any(
            _pair_can_reject(sizes[weights != 0], needed) for weights in design.contrasts.weights
        )
    if design.strata is None and design.n_units > _MOST_LISTED:
        return True  # there are at least as many arrangements as units
    labels, cells = design.target.codes[design.first_rows], Cells(design, by_class=False)
    if (every := cells.arrangements(labels, _MOST_LISTED)) is None:
        return True
    # Classes of the same size in every cell can trade places, and give the same statistic.
    counts = pd.crosstab(labels, cells.of_unit).to_numpy()
    alike = np.unique(counts, axis=0, return_counts=True)[1]
    mirrors = 2 if design.classes is None else prod(map(factorial, alike))
    return len(every) >= needed * mirrors


def _pair_can_reject(sizes: Array, needed: int) -> bool:
    """Whether two classes of these sizes, shuffled between themselves, can reach that."""
    if sizes.min() >= _NEEDED:  # the exact count would take seconds for a million rows
        return True
    mirrors = 2 if sizes[0] == sizes[1] else 1
    return comb(sizes.sum(), sizes[0]) >= needed * mirrors
