"""The fit of `SelectStepDown`, up to where the error rate comes in."""

from dataclasses import dataclass, replace

import numpy as np

from mtest._common.checks import check_option
from mtest._common.messages import listing
from mtest._diagnostics.checked_fit import CheckedFit
from mtest._diagnostics.degenerate import left_out
from mtest._diagnostics.misreading import moved_dropouts
from mtest._diagnostics.review import review
from mtest._diagnostics.serial import serial_dependence
from mtest._engine.fill import reduce_draws
from mtest._engine.workers import Workers
from mtest._input.any_target import reads_as_classes
from mtest._input.design import Design
from mtest._primitives.family import Family
from mtest.control._rates import CountingRule
from mtest.control._shortlist import Shortlist, Sieve
from mtest.resampling._base import Resampler
from mtest.resampling._bootstrap import Bootstrap
from mtest.resampling._plan import Approach, DrawProperties, DrawRequest
from mtest.resampling._randomization import Permutation
from mtest.statistics._anova import Anova
from mtest.statistics._association import Association
from mtest.statistics._base import Statistic
from mtest.statistics._choice import STATISTICS, choose_statistic
from mtest.statistics._correlation import Correlation

#: The names for the selector's own rank test, and whether each takes y as classes.
RANK_TESTS = {"auto": None, "ranks": True, "spearman": False}
_OF_STEP_DOWN = "Any option that is named here, and that SelectStepDown lacks, is StepDown's."


def choose_method(statistic: str | Statistic, design: Design) -> tuple[Statistic, Resampler]:
    """Return the statistic and the resampler for the selector's `statistic` parameter."""
    assert design.target is not None
    if isinstance(statistic, str):
        check_option(statistic, "statistic", RANK_TESTS | STATISTICS)
    can_shuffle = design.by_unit(design.target.codes) is not None
    resampler = Permutation() if can_shuffle else Bootstrap()
    is_one_column = design.y_scores is None and not design.target.censored
    if not (can_shuffle or is_one_column):
        raise ValueError(
            "With survival or several targets, groups are shuffled whole, so y must be the same in "
            "all rows of a group. Keep one row of each group. If the groups are only meant for the "
            "splitter and the rows are independent, leave them out: under metadata routing, with "
            "set_fit_request(groups=False)."
        )
    if not (isinstance(statistic, str) and statistic in RANK_TESTS):
        if design.y_scores is not None:
            raise ValueError(
                f"statistic={statistic!r} needs a y of one column. For several targets, use "
                f"{listing(RANK_TESTS)}."
            )
        return choose_statistic(statistic, design), resampler
    classes = is_one_column and reads_as_classes(design.target, RANK_TESTS[statistic])
    if can_shuffle:
        return Association(classes), resampler
    many_classes = classes and len(design.target.labels) > 2
    return (Anova() if many_classes else Correlation("spearman")), resampler


@dataclass(frozen=True)
class Screening:
    """What the candidates of a search share. The family's cautions are to be given as warnings."""

    family: Family
    properties: DrawProperties
    shortlist: Shortlist


def screen(request: DrawRequest, resampler: Resampler, workers: Workers, depth: int) -> Screening:
    """Draw the resamples, and keep what a step-down can need of them at this depth."""
    statistic, n_columns = request.statistic, request.table.shape[1]
    table, design = statistic._prepare(request.table, request.design)
    if design.per_outcome > 1 or table is not request.table:
        raise _not_by_column(statistic)
    df_between = statistic._estimand(design).df_between
    is_shuffled = resampler._approach is Approach.PERMUTATION

    def sieve(draws: DrawProperties) -> Sieve:
        return Sieve(n_columns, depth, df_between, is_shuffled, draws.holds_observed)

    fit, parts = reduce_draws(replace(request, design=design), resampler, workers, sieve)
    if len(fit.family.names) != n_columns:  # a user's function shows that only by its result
        raise _not_by_column(statistic)
    assert fit.row_plan is not None
    draws = replace(fit.row_plan.properties, approach=fit.approach)
    rule = CountingRule(fit.row_plan.n_resamples, not draws.holds_observed, draws.complete)
    return Screening(_reviewed(fit, draws), draws, Shortlist.of(parts, sieve(draws), rule))


def _not_by_column(statistic: Statistic) -> ValueError:
    return ValueError(
        f"SelectStepDown needs one hypothesis for each column of X, which {statistic!r} does not "
        "give here. Use StepDown, which is a feature selector too."
    )


def _reviewed(fit: CheckedFit, draws: DrawProperties) -> Family:
    """Run the checks that bear on a selection.

    An exact test of "no relation at all" cannot be upset by the shape of a column. Constant columns
    and rows in a telling order are common in tables for prediction, so they only get a note.
    """
    family = fit.family
    constant = left_out(fit)
    notes = [constant.problem] if constant else []
    cautions: list[str] = []
    if not draws.exact or moved_dropouts(fit):
        cautions = [caution for caution in review(fit).cautions if caution not in notes]
    else:
        with np.errstate(all="ignore"):
            serial = serial_dependence(fit)
        if serial:
            notes.append(
                f"{serial.problem} Pass groups= if the rows come in clusters. For a time series, "
                "use StepDown(resampler='block')."
            )
    cautions = [f"{caution} {_OF_STEP_DOWN}" for caution in cautions]
    return replace(family, cautions=tuple(cautions), notes=(*family.notes, *notes))
