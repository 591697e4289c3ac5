"""The one place that says what to do about a problem.

A method is advised only if the checks find nothing against it on the same data. So advice cannot
lead in a circle, and where every method is faulted it says so.
"""

from collections.abc import Iterator

from mtest._diagnostics import shape, size, tails
from mtest._diagnostics.case import Case, Finding, Mend
from mtest._diagnostics.resolution import can_reject
from mtest._estimation.draws import Action
from mtest._estimation.family import Family
from mtest.resampling._plan import Approach

#: The checks whose verdict depends on the method.
METHOD_CHECKS = (
    *(size.few_clusters, size.few_observations, size.uncertain_errors, size.thin_function),
    *(shape.skewness, shape.unequal_spreads, tails.unseen_tail),
)
_OR_NONE = "Otherwise no method is reliable."


def for_lost_power(family: Family) -> str:
    """Return what to do about a critical value that is too high."""
    words = (
        "The usual causes are outliers or skewness in a small class, or unequal scales with "
        "studentize=False. Try a larger k, or a transformation."
    )
    if family.estimand.recipe.get("statistic", "").startswith(("Mean", "Anova")):
        words += " The Ranks statistic has power there, but tests equal distributions, not means."
    return words


def in_words(finding: Finding, case: Case) -> str:
    """Return the problem, followed by its mend."""
    mend = finding.mend
    if mend is Mend.METHOD:
        mend = _another_method(case)
    elif mend is Mend.DEPENDENCE:
        mend = _dependence(case)
    return f"{finding.problem} {mend}".strip()


def _another_method(case: Case) -> str:
    for approach, words in _candidates(case):
        other = case.under(approach)
        if can_reject(other) and not any(check(other) for check in METHOD_CHECKS):
            return words
    return "No method is reliable for such data: treat any rejection with care, or get more data."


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
    procedure = "StepDown with " * (case.approach is Approach.PARAMETRIC)
    if case.approach is not Approach.BOOTSTRAP and not statistic._refusal(Action.COUNTS, design):
        yield Approach.BOOTSTRAP, f"Use {procedure}resampler='bootstrap'."
    assigned = design.target is not None and design.by_unit(design.target.codes) is not None
    if assigned and not statistic._refusal(Action.LABELS, design):
        yield (
            Approach.PERMUTATION,
            f"If y was assigned to the {design.unit_name} at random, use {procedure}"
            f"resampler='permutation', which tests for no effect at all. {_OR_NONE}",
        )
    elif design.strata is None and not statistic._refusal(Action.SIGNS, design):
        words = f"{procedure}resampler='sign_flip'"
        symmetric = f"If the {design.unit_name} are symmetric about the null value"
        exact = case.under(Approach.SIGN_FLIP).exact
        words = f"{symmetric}, use {words}. {_OR_NONE}" if exact else f"Use {words}."
        yield Approach.SIGN_FLIP, words
    elif design.strata is None and design.contrasts is not None and not design.relative:
        regression = "'regression'" if design.contrasts.labels is None else "Regression(...)"
        words = f"statistic={regression} and resampler='sign_flip'"
        yield Approach.SIGN_FLIP, f"Use {procedure}{words}."


def _dependence(case: Case) -> str:
    clusters = "If they are listed cluster by cluster, pass the clusters as groups."
    if case.statistic._refusal(Action.SERIES, case.design) or case.design.strata is not None:
        return f"{clusters} If they are a time series, no method is reliable for this design."
    procedure = "StepDown with " * (case.approach is Approach.PARAMETRIC)
    return f"If they are a time series, use {procedure}resampler='block'. {clusters}"
