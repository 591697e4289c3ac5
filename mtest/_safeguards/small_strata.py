"""Cells so unlike in size that one factor for all leaves the bootstrap short of variance.

Redrawing n units keeps (n - 1) / n of their variance. Studentizing makes up for what a whole class
loses in that way, and the `inflation` must make up for the rest.
"""

from mtest._safeguards.interface import Safeguard
from mtest._safeguards.measures.cell_sums import CellSums, most_variance_ratio
from mtest._safeguards.subjects import BootstrapCells


def _amend(bootstrap: BootstrapCells) -> bool:
    table, design, cells = bootstrap.table, bootstrap.design, bootstrap.cells
    class_sizes = cells.class_totals(cells.sizes)
    kept = (1 - 1 / cells.sizes) / (1 - 1 / class_sizes) * bootstrap.inflation**2
    if kept.min() * (most := most_variance_ratio(table, design)) < 1:
        sums = CellSums(table, design, cells)
        bootstrap.leaves_one_out = sums.worst(sums.variance(), sums.variance(kept)) > most
    return bootstrap.leaves_one_out


SAFEGUARD = Safeguard(
    "small strata",
    "Some strata are so small that ordinary resamples would vary too little. So each resample "
    "left out one row or cluster of every class and stratum, and drew from the rest.",
    {BootstrapCells: _amend},
)
