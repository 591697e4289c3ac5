"""The standard error of an estimate in a stratified design.

Let u be a unit's share in the estimate's error. Units are drawn within cells: the strata, crossed
with the classes if no unit holds two of them. A cell of n units adds

    n / (n - 1) * sum (u - mean u)^2

to the variance, as in a survey. A stratum with a cell of one unit is a matched set. It counts as
one of the independent totals of the H strata that have values, and adds H / (H - 1) * (sum u)^2:
for pairs, that gives the error of the paired t test.
"""

import numpy as np
import pandas as pd

from mtest._common.arrays import adder
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.columns import some_columns
from mtest._primitives.linear_form import LinearForm


def design_errors(form: LinearForm) -> Array | None:
    """Return each column's error, in the form's units; None if there are no strata."""
    design = form.design
    if design.strata is None or not design.strata.any():
        return None
    strata = design.strata[design.first_rows]
    classes = _fixed_classes(design)
    # One number for each pair of a stratum and a class.
    cells = strata if classes is None else pd.factorize(strata * len(strata) + classes)[0]
    sizes = np.bincount(cells)
    n_cells = len(sizes)  # no fewer than the strata, so it serves as their number too

    # From here on, only the units of the classes that are compared count.
    cells, strata = cells[form.units], strata[form.units]
    matched = np.isin(strata, strata[sizes[cells] == 1])
    by_cell = adder(cells, n_cells, counted=~matched)
    by_matched_set = adder(strata, n_cells, counted=matched)
    by_stratum = adder(strata, n_cells)
    n_strata = np.count_nonzero(by_stratum @ form.unit_totals(form.weight), axis=0)  # H
    cell_factors = sizes / (sizes - 1).clip(1)
    set_factors = n_strata / (n_strata - 1).clip(1)

    variances = np.empty(form.values.shape[1])
    for columns in form.pieces(np.arange(len(variances))):
        shares = form.unit_totals(form.influence(columns))  # u, as (units, columns)
        cell_squares = by_cell @ shares**2 - (by_cell @ shares) ** 2 / sizes[:, None]
        of_cells = cell_factors @ cell_squares
        of_sets = ((by_matched_set @ shares) ** 2).sum(axis=0) * some_columns(set_factors, columns)
        variances[columns] = of_cells.clip(0) + of_sets
    return np.sqrt(variances)


def _fixed_classes(design: Design) -> Array | None:
    """Return each unit's class. A numeric y counts if every stratum has each of its values."""
    if design.classes is not None:
        return design.by_unit(design.classes)
    if design.target is None or (doses := design.by_unit(design.target.codes)) is None:
        return None
    strata = np.asarray(design.strata)[design.first_rows]
    pairs = np.unique(strata * len(strata) + doses)
    return doses if len(pairs) == len(np.unique(strata)) * len(np.unique(doses)) else None
