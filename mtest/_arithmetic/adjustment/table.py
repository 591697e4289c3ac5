"""A table of ratios with the shifts that adjust them."""

from dataclasses import replace

import numpy as np

from mtest._arithmetic.adjustment.remarks import cautions_on, description_of, notes_on
from mtest._arithmetic.adjustment.shifts import fit_shifts
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.ratio_covariates import Predictors, SpentCovariates
from mtest._input.ratios import RatioTable
from mtest._input.table import Table
from mtest._primitives.deviations import commonest
from mtest._resources.parallel import slices
from mtest._safeguards.measures.limits import OFTEN_TIED

#: A transpose is fastest in pieces that fit the CPU's cache.
_PIECE = 2**15
_ROWS_FOR_TIES = 1000


class _AdjustedTable(RatioTable):
    """Its values are the raw numerators, the denominators, and what to take off the former."""

    def sample(self, most: int = 500) -> Array:
        """Show the checks the adjusted outcomes, except those whose ties they must see."""
        raw, shifts = super().sample(most), self.values[2].take(self._evenly_spaced(most), axis=1)
        some = raw[:: max(1, len(raw) // _ROWS_FOR_TIES)]
        tied = commonest(some)[1] >= OFTEN_TIED * (~np.isnan(some)).sum(axis=0)
        return raw - shifts * ~tied


def adjusted(table: Table, design: Design, predictors: Predictors) -> tuple[Table, Design]:
    """Fit the covariates. Return the table with its shifts, and the design with what was found."""
    n_rows, width = table.shape
    parts = np.zeros((3, width, n_rows))
    for rows in slices(n_rows, max(16, _PIECE // width)):
        parts[:2, :, rows] = table.values[:, rows].swapaxes(1, 2)
    with np.errstate(all="ignore"):
        findings = fit_shifts(parts, design, predictors)
        spent = SpentCovariates(
            predictors.covariates.frame.iloc[:, :0],
            max(findings.ranks, default=0),
            description_of(findings, predictors, table, design),
            notes_on(predictors),
            cautions_on(findings, predictors, table, design),
            {place: acted for place, (acted, _) in findings.skipped.items()},
        )
    shifted = _AdjustedTable(parts.swapaxes(1, 2), table.names, True, table.index, table.sources)
    steadying = findings.steadying if findings.steadying.any() else None
    return shifted, replace(design, covariates=spent, steadying=steadying)
