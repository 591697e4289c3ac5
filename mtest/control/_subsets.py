"""Which k - 1 rejected columns lift the most resamples to k exceedances.

This is the maximum over subsets in Algorithm 2.1 and Remark 3.3. Row b is lifted when the subset
holds at least ``needs[b]`` of the columns where ``hits[b]`` is true.
"""

from functools import lru_cache, partial
from itertools import combinations
from math import comb
from time import monotonic

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from mtest._common.typing import Array
from mtest._resources.parallel import interruptibly

#: The work limit of one exact question, in seconds.
WORK_LIMIT = 30.0
#: The limit for what is only on display: tables and reprs.
DISPLAY_LIMIT = 2.0
#: Up to this many subsets, one matrix product tries them all faster than a solver starts.
FEW_SUBSETS = 2000
_OPTIMAL, _LIMIT, _INFEASIBLE = range(3)


class WorkLimitError(RuntimeError):
    """The exact search ran out of time."""


class SubsetSearch:
    """An exact search that gives up, and never guesses, once its time is spent."""

    def __init__(self, *, for_display: bool = False) -> None:
        self._seconds = DISPLAY_LIMIT if for_display else WORK_LIMIT
        self._deadline = monotonic() + self._seconds

    def lift(
        self, hits: Array, needs: Array, size: int, *, beyond: int, best: bool
    ) -> tuple[int, Array] | None:
        """Find a subset that lifts more than `beyond` rows: the best one, or else any.

        Returns the number of rows lifted and the subset's columns, or None if there is none.
        """
        if comb(hits.shape[1], size) > FEW_SUBSETS:
            self._time_left()
        certain = int((needs <= 0).sum())
        open_rows = (needs > 0) & (needs <= np.minimum(size, hits.sum(axis=1)))
        if certain + open_rows.sum() <= beyond:
            return None
        columns = np.flatnonzero(hits[open_rows].any(axis=0))
        hits, needs = hits[open_rows][:, columns], needs[open_rows]
        chosen = self._choose(hits, needs, size, beyond + 1 - certain, best)
        lifted = certain + _n_lifted(hits, needs, chosen)
        return (lifted, columns[chosen]) if lifted > beyond else None

    def _choose(self, hits: Array, needs: Array, size: int, target: int, best: bool) -> Array:
        width = hits.shape[1]
        if width <= size:
            return np.ones(width, dtype=bool)
        if comb(width, size) <= FEW_SUBSETS:
            subsets = all_subsets(width, size)
            lifted = (subsets @ hits.T.astype(np.float32) >= needs).sum(axis=1)
            return subsets[lifted.argmax()] > 0
        chosen = _local_optimum(hits, needs, size)
        found = _n_lifted(hits, needs, chosen)
        if found >= target and not best:
            return chosen
        target = max(target, found + 1)
        # Crediting each hit with its fraction of a row can only overstate what a subset lifts.
        credit = np.sort((1 / needs) @ hits)[-size:].sum()
        if min(credit + 1e-6, len(needs)) < target:
            return chosen
        better = self._solve(hits, needs, size, target, best)
        return chosen if better is None else better

    def _solve(self, hits: Array, needs: Array, size: int, target: int, best: bool) -> Array | None:
        """Solve the 0/1 program with a variable for each column and each row."""
        n_rows, width = hits.shape
        is_row = np.arange(width + n_rows) >= width
        options = {"time_limit": self._time_left(), "mip_rel_gap": 0}
        lifting = LinearConstraint(_lifting_constraints(hits, needs), lb=0)
        counts = LinearConstraint(np.array([~is_row, is_row], float), [0, target], [size, np.inf])
        cost = -1.0 * (is_row & best)  # with none, the first feasible subset ends the search
        model = {"integrality": 1, "bounds": Bounds(0, 1), "constraints": [lifting, counts]}
        result = interruptibly(partial(milp, cost, **model, options=options))
        chosen = None if result.x is None else result.x[:width] > 0.5
        # A subset found by the time limit may not be the best, but it settles any other question.
        settles = result.status == _OPTIMAL or (result.status == _LIMIT and not best)
        if settles and chosen is not None and _n_lifted(hits, needs, chosen) >= target:
            return chosen
        # SciPy gives a faulty model the same status.
        if result.status == _INFEASIBLE and "infeasible" in result.message.lower():
            return None
        if result.status == _LIMIT:
            raise self._exhausted()
        raise RuntimeError(f"The solver failed: {result.message} Use algorithm='operative'.")

    def _time_left(self) -> float:
        left = self._deadline - monotonic()
        if left <= 0:
            raise self._exhausted()
        return left

    def _exhausted(self) -> WorkLimitError:
        return WorkLimitError(
            "The exact search over subsets of rejected hypotheses reached its work limit of "
            f"{self._seconds:g} seconds. Use algorithm='operative' (Remark 3.3), which tries at "
            "most n_max subsets a step."
        )


def _n_lifted(hits: Array, needs: Array, chosen: Array) -> int:
    return int((hits[:, chosen].sum(axis=1) >= needs).sum())


@lru_cache(maxsize=64)
def all_subsets(width: int, size: int) -> Array:
    members = np.array(list(combinations(range(width), size)))
    subsets = np.zeros((len(members), width), dtype=np.float32)
    np.put_along_axis(subsets, members, 1, axis=1)
    return subsets


def _local_optimum(hits: Array, needs: Array, size: int) -> Array:
    """Start from the most promising columns, and swap one at a time while that helps."""
    counts = hits.astype(np.float32)
    chosen = np.zeros(hits.shape[1], dtype=bool)
    chosen[np.argsort(3.0**-needs @ counts)[-size:]] = True
    while True:
        members = np.flatnonzero(chosen)
        short = needs - counts[:, members].sum(axis=1)
        short_without = short + counts[:, members].T
        after_swap = (short_without <= 0).sum(axis=1)[:, None] + (short_without == 1) @ counts
        after_swap[:, members] = -1
        leaving, joining = np.unravel_index(after_swap.argmax(), after_swap.shape)
        if after_swap[leaving, joining] <= (short <= 0).sum():
            return chosen
        chosen[members[leaving]], chosen[joining] = False, True


def _lifting_constraints(hits: Array, needs: Array) -> sparse.csr_matrix:
    """Build A, where A @ [columns, rows] >= 0 says that a lifted row has the hits it needs."""
    n_rows, width = hits.shape
    whole = sparse.hstack([sparse.csr_matrix(hits, dtype=float), sparse.diags(-1.0 * needs)])
    # A row that needs all its hits implies each one. That is redundant for 0/1 values, and makes
    # the relaxation much tighter.
    rows, columns = np.nonzero(hits & (hits.sum(axis=1) == needs)[:, None] & (needs > 1)[:, None])
    variables = sparse.identity(width + n_rows, format="csr")
    return sparse.vstack([whole, variables[columns] - variables[width + rows]], format="csr")
