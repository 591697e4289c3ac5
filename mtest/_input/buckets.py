"""Random groups of rows, which the bootstrap redraws in the place of the rows themselves."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtest._common.typing import Array


class Buckets(NamedTuple):
    """Each bucket holds at least one row, and whole clusters."""

    of_row: Array
    n_buckets: int

    def adder(self, rows: Array) -> sparse.csr_array:
        """Return A, where ``A @ values`` totals in each bucket the values of some rows.

        A is (buckets, len(rows)), and A[b, i] is 1 if rows[i] lies in bucket b.
        """
        places = self.of_row[rows], np.arange(len(rows))
        return sparse.csr_array((np.ones(len(rows)), places), shape=(self.n_buckets, len(rows)))
