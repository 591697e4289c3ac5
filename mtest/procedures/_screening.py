"""The fit of `SelectStepDown`, up to where the error rate comes in.

y is shuffled among the rows, or among whole clusters. If it varies within the clusters, no shuffle
keeps the dependence of both y and X. The clusters are then bootstrapped, and the rank test becomes
Spearman's correlation with each of y's scores, whose standard error allows for that dependence.
"""

from dataclasses import dataclass, replace

import numpy as np

from mtest._common.checks import check_option
from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._diagnostics.checked_fit import CheckedFit
from mtest._diagnostics.degenerate import left_out
from mtest._diagnostics.review import review
from mtest._diagnostics.serial import serial_dependence
from mtest._engine.fill import reduce_draws
from mtest._engine.workers import Workers
from mtest._input.any_target import reads_as_classes
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._input.target import Target
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest.control._rates import CountingRule
from mtest.control._shortlist import Shortlist, Sieve, Sifted
from mtest.resampling._base import Resampler
from mtest.resampling._bootstrap import Bootstrap
from mtest.resampling._plan import Approach, DrawProperties, DrawRequest
from mtest.resampling._randomization import Permutation
from mtest.statistics._association import Association, reading_of, y_vectors
from mtest.statistics._base import Statistic
from mtest.statistics._choice import STATISTICS, choose_statistic
from mtest.statistics._correlation import Correlation

#: The names for the selector's own rank test, and whether each takes y as classes.
RANK_TESTS = {"auto": None, "ranks": True, "spearman": False}
#: A class in fewer clusters than this is missing from too many resamples of them.
_FEWEST_CLUSTERS = 5
_OF_STEP_DOWN = "(To choose another method, use StepDown.)"


def choose_method(statistic: str | Statistic, design: Design) -> tuple[Statistic, Resampler]:
    """Return the statistic and the resampler for the selector's `statistic` parameter."""
    assert design.target is not None
    if isinstance(statistic, str):
        check_option(statistic, "statistic", RANK_TESTS | STATISTICS)
    can_shuffle = design.by_unit(design.target.codes) is not None
    resampler = Permutation() if can_shuffle else Bootstrap()
    if isinstance(statistic, str) and statistic in RANK_TESTS:
        is_one_column = design.y_scores is None and not design.target.censored
        classes = is_one_column and reads_as_classes(design.target, RANK_TESTS[statistic])
        return Association(classes), resampler
    if design.y_scores is not None:
        raise ValueError(
            f"statistic={statistic!r} needs a y of one column. For several targets, use one of "
            f"{listing(RANK_TESTS)}."
        )
    return choose_statistic(statistic, design), resampler


@dataclass(frozen=True)
class Screening:
    """What the candidates of a search share. The family's cautions are to be given as warnings."""

    family: Family
    properties: DrawProperties
    shortlist: Shortlist


def screen(request: DrawRequest, resampler: Resampler, workers: Workers, depth: int) -> Screening:
    """Draw the resamples, and keep what a step-down can need of them at this depth."""
    statistic, names = request.statistic, request.table.names
    table, design = statistic._prepare(request.table, request.design)
    if design.per_outcome > 1 or table is not request.table:
        raise _not_by_column(statistic)
    request, estimand = replace(request, design=design), statistic._estimand(design)
    is_shuffled = resampler._approach is Approach.PERMUTATION
    if not is_shuffled and statistic._traits.tests_distributions and statistic._traits.uses_ranks:
        request, estimand = _as_correlations(request)
    each = request.table.shape[1] // len(names)

    def sieve(draws: DrawProperties) -> Sieve:
        return Sieve(len(names), depth, estimand.df_between, is_shuffled, draws.holds_observed)

    def sift(draws: DrawProperties, statistics: Array, null: Array) -> Sifted:
        return sieve(draws)(_by_column(statistics, each), _by_column(null, each))

    fit, parts = reduce_draws(request, resampler, workers, sift, together=each)
    if len(fit.family.names) != len(names) * each:  # a user's function shows that only now
        raise _not_by_column(statistic)
    assert fit.row_plan is not None
    draws = replace(fit.row_plan.properties, approach=fit.approach)
    observed = fit.family.observed
    if each > 1:
        observed = ObservedStatistics(_by_column(observed.statistics, each))
    family = Family(names, observed, estimand)
    rule = CountingRule(fit.row_plan.n_resamples, not draws.holds_observed, draws.complete)
    return Screening(_reviewed(family, fit, draws), draws, Shortlist.of(parts, sieve(draws), rule))


def _as_correlations(request: DrawRequest) -> tuple[DrawRequest, Estimand]:
    """Restate the rank test as one that the bootstrap can serve."""
    design, statistic = request.design, Correlation("spearman")
    vectors = y_vectors(design).astype(float)
    if design.classes is not None and len(vectors) > 1:
        # The rows of the other classes still count, as a part of the rest.
        is_common = design.units_per_class() >= _FEWEST_CLUSTERS
        vectors = vectors[is_common] if is_common.any() else vectors
    clusters = Design(design.n_rows, groups=design.groups)
    if len(vectors) == 1:
        labels, codes = np.unique(vectors[0], return_inverse=True)
        clusters = replace(clusters, target=Target(codes, labels, numeric=True))
    else:
        y_names = np.array([f"y[{number}]" for number in range(len(vectors))], dtype=object)
        clusters = replace(clusters, partners=Table(vectors.T, y_names))
    table, clusters = statistic._prepare(request.table, clusters)
    words = f"no rank correlation of each column with y, read as {reading_of(design)}"
    estimand = Estimand(words, df_between=len(vectors) if len(vectors) > 1 else None)
    return replace(request, table=table, design=clusters, statistic=statistic), estimand


def _by_column(values: Array, each: int) -> Array:
    """Join the statistics of each column of X, which lie side by side, as their mean square."""
    if each == 1:
        return values
    squares = values.reshape(*values.shape[:-1], -1, each) ** 2
    is_left_out = np.isnan(squares)
    return np.where(is_left_out.all(axis=-1), np.nan, np.nansum(squares, axis=-1) / each)


def _not_by_column(statistic: Statistic) -> ValueError:
    return ValueError(
        f"SelectStepDown needs one hypothesis for each column of X, which {statistic!r} does not "
        "give here. Use StepDown, which is a feature selector too."
    )


def _reviewed(family: Family, fit: CheckedFit, draws: DrawProperties) -> Family:
    """Add to the family of X's columns what the checks find that bears on a selection.

    An exact test of "no relation at all" cannot be upset by the shape of a column. Constant columns
    and rows in a telling order are common in tables for prediction, so they only get a note.
    """
    notes = [finding.problem for finding in [left_out(replace(fit, family=family))] if finding]
    assert fit.row_plan is not None
    if not draws.exact or fit.row_plan.moves_dropouts:
        noted = [finding.problem for finding in [left_out(fit)] if finding]
        found = [caution for caution in review(fit).cautions if caution not in noted]
        cautions = tuple(f"{caution} {_OF_STEP_DOWN}" for caution in found)
        return replace(family, cautions=cautions, notes=tuple(notes))
    with np.errstate(all="ignore"):
        if serial := serial_dependence(fit):
            notes.append(
                f"{serial.problem} Pass groups= if the rows come in clusters. For a time series, "
                "use StepDown(resampler='block')."
            )
    return replace(family, notes=tuple(notes))
