"""What the data alone say: reading columns into tiles, with no resamples."""

from dataclasses import replace
from typing import cast

import numpy as np

from mtest._arithmetic.totals.long_table import is_long, long_tiles
from mtest._engine.arms import with_arms
from mtest._engine.layout import rows_held, uses_of_a_row
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.draws import Guard, NullRule
from mtest._primitives.family import Family, ObservedStatistics
from mtest._primitives.sparse import Block, SparseBlock
from mtest._primitives.tiles import Tile
from mtest._resources.pace import Report, announcing_long_work
from mtest._resources.parallel import count_threads, slices
from mtest._safeguards.interface import with_marks
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Units
from mtest.statistics._base import ColumnStatistic, Statistic, has_tiles
from mtest.statistics._function import FunctionStatistic

#: The entries in a piece of the table that is observed at once, and by what factor it may grow.
_OBSERVED_ENTRIES = 3 * 2**19
_MOST_ENLARGED = 8
_PARAMETRIC = NullRule(guard=Guard.SKEWED, parametric=True)


def observe(
    statistic: Statistic, table: Table, design: Design, rule: NullRule = _PARAMETRIC
) -> Family:
    """Evaluate a statistic on the data."""
    if not has_tiles(statistic):
        return cast(FunctionStatistic, statistic)._observe(table, design)
    units = guarded(Units(table, design, statistic._traits, shuffled=False))
    rule = replace(rule, own_variance=units.own_variance)
    in_pieces = _from_sums if works_from_sums(statistic, table, design, rule) else _from_rows
    with announcing_long_work(table.shape[1] * design.per_outcome) as report:
        observed = in_pieces(statistic, table, design, rule, report)
    observed = with_marks(observed, units.acted, ~np.isnan(observed.statistics))
    return statistic._family(table.names, with_counts(observed, statistic, table, design), design)


def with_counts(
    observed: ObservedStatistics, statistic: Statistic, table: Table, design: Design
) -> ObservedStatistics:
    """Count the arms, and mark the outcomes that are counts, whose variances follow the mean."""
    observed = with_arms(observed, table, design)
    if not statistic._traits.averages or design.pairs is not None or design.covariates is not None:
        return observed
    if np.isnan(exposures := table.exposures()).all():
        return observed
    return replace(observed, exposures=exposures.repeat(design.per_outcome))


def works_from_sums(statistic: Statistic, table: Table, design: Design, rule: NullRule) -> bool:
    """Whether the table is read by `long_tiles`."""
    return statistic._traits.divides_totals and is_long(table, design, rule)


def read_tile(
    statistic: ColumnStatistic, table: Table, columns: slice, design: Design, rule: NullRule
) -> Tile:
    """Prepare some columns of the table."""
    block: Block
    # Zero variances and empty classes are expected, and mended by the tile.
    with np.errstate(all="ignore"):
        if table.is_sparse and statistic._keeps_sparse(design, rule.action):
            block = SparseBlock.of(table.values[:, columns])
        else:
            block = table.columns(columns)
        return statistic._hypotheses(block, design.for_columns(columns), rule)


def _from_sums(
    statistic: ColumnStatistic, table: Table, design: Design, rule: NullRule, report: Report
) -> ObservedStatistics:
    parts = []
    for places, tile in long_tiles(table, design, rule, statistic._hypotheses, count_threads(None)):
        parts.append((places, tile.observed))
        report(len(places))
    return ObservedStatistics.placed(parts)


def _from_rows(
    statistic: ColumnStatistic, table: Table, design: Design, rule: NullRule, report: Report
) -> ObservedStatistics:
    uses = uses_of_a_row(statistic._traits, design, rule.action)
    # Every piece prepares each contrast anew, so pairs of many classes get larger pieces.
    entries = _OBSERVED_ENTRIES * min(design.per_outcome // uses, _MOST_ENLARGED)
    per_column = rows_held(statistic, table, design, rule.action) * uses
    parts = []
    for columns in slices(table.shape[1], entries // per_column):
        parts.append(read_tile(statistic, table, columns, design, rule).observed)
        report(len(parts[-1].statistics))
    return ObservedStatistics.join(parts)
