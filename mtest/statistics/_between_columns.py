"""What the statistics share whose `control=` and `contrasts=` can compare the columns of X."""

from mtest._estimation.paired.table import PairTable, SidesTable
from mtest._input.column_pairs import read_column_contrasts
from mtest._input.design import Design
from mtest._input.table import Table
from mtest.statistics._comparison import Comparison


class BetweenColumns(Comparison):
    """If `design.pairs` is set, `_tile` gets stacked parts, and returns a `DifferenceTile`."""

    def _compares_columns(self, has_y: bool) -> bool:
        return self._has_contrasts and not has_y

    def _subtracts_values(self, has_y: bool) -> bool:
        return self._compares_columns(has_y) and self._pair_table is SidesTable

    def _paired(self, table: Table, design: Design) -> PairTable | None:
        if not self._compares_columns(design.target is not None):
            return None
        pairs = read_column_contrasts(table, self.control, self.contrasts)
        return self._pair_table.of(table, pairs)
