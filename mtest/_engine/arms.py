"""The two arms of each comparison between classes: their rows, their events and their shares.

A fit keeps no data, so these are counted once, for the table to publish and for plans. They play no
part in any test. Each array is (2, s): the classes that a contrast adds, and those it subtracts.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.table import Table
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.tiles import missing_in
from mtest._resources.parallel import slices

_PIECE = 2**22
#: How far rounding can move a count that is worked out from a mean.
_ROUNDING = 1e-4


def with_arms(observed: ObservedStatistics, table: Table, design: Design) -> ObservedStatistics:
    contrasts = design.contrasts
    if contrasts is None or design.classes is None or design.pairs is not None:
        return observed
    # (2 * contrasts, classes): 1 for the classes that each contrast adds, and then subtracts.
    signs = sparse.csr_array(contrasts.weights).sign()
    sides = sparse.csr_array(sparse.vstack([signs.maximum(0), (-signs).maximum(0)]))
    sizes = _sizes(sides, observed, table, design)
    observed = replace(observed, arm_sizes=sizes)
    if (of_units := design.by_unit(design.classes)) is not None and not contrasts.rest:
        shares = sides @ np.bincount(of_units, minlength=sides.shape[1]) / design.n_units
        shares = shares.reshape(2, -1).repeat(design.n_subgroups, axis=1)
        observed = replace(observed, arm_shares=np.tile(shares, table.shape[1]))
    if observed.compared is None or design.weights is not None:
        return observed
    if not (could_be_rates := (abs(observed.compared[:2] - 0.5) < 0.5 + _ROUNDING).all(0)).any():
        return observed
    # The mean of several classes is not that of their rows.
    are_rates = table.are_events()[:, None] & ~contrasts.of_several_classes
    totals = np.where(could_be_rates, observed.compared[:2], np.nan) * sizes
    known = are_rates.repeat(design.n_subgroups) & (abs(totals - totals.round()) < _ROUNDING).all(0)
    events = np.where(known, abs(totals.round()), np.nan)
    return replace(observed, arm_events=events) if known.any() else observed


def _sizes(
    sides: sparse.csr_array, observed: ObservedStatistics, table: Table, design: Design
) -> Array:
    """Count the rows of each arm. Only the columns that seem to lack some rows are read."""
    n_subgroups, usable = design.n_subgroups, design.usable_rows()
    cells = np.asarray(design.classes)
    if design.subgroups is not None:
        cells = cells * n_subgroups + design.subgroup_rows.argmax(axis=0)
        usable = usable & design.subgroup_rows.T.any(axis=1, keepdims=True)

    def count(seen: Array) -> Array:
        """From (rows, columns) to (2, columns, hypotheses of a column)."""
        length = sides.shape[1] * n_subgroups
        by_cell = np.array([np.bincount(cells[rows], minlength=length) for rows in seen.T]).T
        by_side = sides @ by_cell.reshape(sides.shape[1], -1)
        return by_side.reshape(2, design.per_outcome, -1).transpose(0, 2, 1)

    sizes = np.array(np.broadcast_to(count(usable), (2, table.shape[1], design.per_outcome)))
    used = np.nan if observed.n_rows is None else observed.n_rows.reshape(sizes.shape[1:])
    short = np.flatnonzero(np.any(sizes.sum(axis=0) != used, axis=1))
    usable = np.broadcast_to(usable, table.shape)
    for piece in slices(len(short), _PIECE // design.n_rows):
        columns = short[piece]
        sizes[:, columns] = count(usable[:, columns] & ~missing_in(table.columns(columns)))
    return sizes.reshape(2, -1)
