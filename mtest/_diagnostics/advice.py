"""The one place that says what to do about a problem.

A method is advised only if the checks find nothing against it on the same data. So advice cannot
lead in a circle, and where every method is faulted it says so.
"""

from collections.abc import Iterator

from mtest._diagnostics import shape, size, tails
from mtest._diagnostics.case import Case, Finding, Mend
from mtest._diagnostics.reach import can_reject
from mtest._estimation.draws import Action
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
_OR_NONE = "Otherwise no method is reliable."
#: The statistics whose design `Ranks` shares.
_MEANS = "Mean", "MeanDifference", "Anova"


def for_more_power(case: Case, skewed: bool) -> str | None:
    """Name the refit most likely to find what wild resamples hide, with what it assumes.

    `skewed` says that skewness, and not a lack of rows, is what makes them wild.
    """
    if not case.family.estimand.studentized and case.family.observed.pivots is not None:
        return "Use studentize=True, so that the columns with the largest spread do not decide."
    if case.approach in (Approach.SERIES, Approach.KNOWN, Approach.SAMPLER):
        return None
    if case.family.estimand.pairing == "correlation" and not case.exact:
        return _for_correlations(case)
    ranks = _ranks(case)
    if skewed and ranks:
        return ranks
    randomization = None if case.exact else _randomization(case)
    if randomization is None:
        return ranks
    approach, words = randomization
    # Judging another method takes time, which is spared where there is little to gain.
    if approach is case.approach or not tails.has_wild_draws(case):
        return ranks
    suits = _suits(case.under(approach))
    return f"{words} It usually has more power on such data." if suits else ranks


def _for_correlations(case: Case) -> str | None:
    design = case.design
    if design.groups is not None or design.weights is not None:
        return None
    test = "spearmanr" if case.statistic._uses_ranks else "pearsonr"
    return (
        "With few rows, the bootstrap loses power, because it allows for columns that are "
        "uncorrelated and yet not independent. If you can assume that uncorrelated columns are "
        "independent, and that none is very skewed, pass each pair's p-value from "
        f"scipy.stats.{test} to decide_pvalues."
    )


def _ranks(case: Case) -> str | None:
    design, contrasts = case.design, case.design.contrasts
    if type(case.statistic).__name__ not in _MEANS or design.relative or design.nulls is not None:
        return None
    if design.weights is not None or (contrasts and contrasts.of_several_classes.any()):
        return None
    needed = Approach.SIGN_FLIP if design.target is None else Approach.PERMUTATION
    if (found := _randomization(case)) is None or found[0] is not needed:
        return None
    if not can_reject(case.under(needed)):
        return None
    question = "the classes have the same distribution, rather than the same mean"
    if design.target is None:
        question = "a column is symmetric about zero, rather than whether its mean is zero"
    return (
        "The Ranks statistic is not held back by extreme values, so it may find more. It tests "
        f"whether {question}."
    )


def in_words(finding: Finding, case: Case) -> str:
    """Return the problem, followed by its mend."""
    mend = finding.mend
    if mend is Mend.METHOD:
        mend = _another_method(case)
    elif mend is Mend.DEPENDENCE:
        mend = _dependence(case)
    elif mend is Mend.STRATA:
        mend = _for_small_strata(case)
    return f"{finding.problem} {mend}".strip()


def _another_method(case: Case) -> str:
    for approach, words in _candidates(case):
        if _suits(case.under(approach)):
            return words
    return "No method is reliable for such data: treat any rejection with care, or get more data."


def _for_small_strata(case: Case) -> str:
    if (found := _randomization(case)) and _suits(case.under(found[0])):
        return f"{found[1]} Otherwise leave out strata=, which errs on the safe side."
    return "Leave out strata=, which errs on the safe side."


def _suits(case: Case) -> bool:
    return can_reject(case) and not any(check(case) for check in METHOD_CHECKS)


def _candidates(case: Case) -> Iterator[tuple[Approach, str]]:
    """Yield the methods that the design allows, from the weakest assumption on."""
    design, statistic = case.design, case.statistic
    if case.fixed_scale and case.approach is not Approach.GAUSSIAN:
        needs_se = case.family.observed.pivots is None
        mend = "give the FunctionStatistic an se" if needs_se else "use studentize=True"
        yield case.approach, f"So that each resample has its own standard error, {mend}."
    elif case.prepivoted:
        yield case.approach, "Use prepivot=False."
    if case.approach is Approach.SERIES:
        return
    procedure = _procedure_to_name(case)
    if case.approach is not Approach.BOOTSTRAP and not statistic._refusal(Action.COUNTS, design):
        yield Approach.BOOTSTRAP, f"Use {procedure}resampler='bootstrap'."
    if found := _randomization(case):
        approach, words = found
        yield approach, f"{words} {_OR_NONE}" if words.startswith("If") else words


def _randomization(case: Case) -> tuple[Approach, str] | None:
    """Return the permutation or the sign flips that the design allows, and when to use them."""
    design, statistic = case.design, case.statistic
    procedure = _procedure_to_name(case)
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
        exact = case.under(Approach.SIGN_FLIP).exact
        return Approach.SIGN_FLIP, f"{symmetric}, use {words}." if exact else f"Use {words}."
    if design.contrasts is None or design.relative:
        return None
    regression = "'regression'" if design.contrasts.labels is None else "Regression(...)"
    return Approach.SIGN_FLIP, f"Use {procedure}statistic={regression} and resampler='sign_flip'."


def _procedure_to_name(case: Case) -> str:
    """Return the words that go before a resampler, since GeneralizedHolm takes none."""
    return "StepDown with " if case.approach is Approach.PARAMETRIC else ""


def _dependence(case: Case) -> str:
    clusters = "If they are listed cluster by cluster, pass the clusters as groups."
    if case.statistic._refusal(Action.SERIES, case.design) or case.design.strata is not None:
        return f"{clusters} If they are a time series, no method is reliable for this design."
    procedure = _procedure_to_name(case)
    return f"If they are a time series, use {procedure}resampler='block'. {clusters}"
