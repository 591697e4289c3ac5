"""Which k - 1 rejected columns lift the most resamples to k exceedances.

This is the maximum over subsets in Algorithm 2.1 and Remark 3.3. The rows are resamples, and the
columns are the rejected hypotheses that may stay in play:

    hits[b, j]   whether column j's draw in resample b reaches the threshold   shape (rows, width)
    needs[b]     k, less the unrejected hypotheses whose draws reach it        shape (rows,)
    size         k - 1, the number of columns to choose

A subset I *lifts* row b if  sum(hits[b, j] for j in I) >= needs[b].  The task is to find an I of at
most `size` columns that lifts more than a given number of rows, or to show that there is none. In
order of cost:

1. Drop the rows that every subset lifts or that none can, and the columns with no hits left.
2. If there are few subsets, try them all in one matrix product.
3. Swap columns one at a time, which often finds a subset that is good enough.
4. Bound what any subset can lift. A lifted row has sum(hits[b, j] / needs[b] for j in I) >= 1. So
   with credit[j] = sum over b of hits[b, j] / needs[b], no subset lifts more rows than the sum of
   the `size` largest credits.
5. Solve a 0/1 program, with x[j] = 1 for a chosen column and y[b] = 1 for a lifted row:

       maximize sum(y),  with  hits @ x >= needs * y,  sum(x) <= size,  sum(y) >= target.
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
#: The statuses of `scipy.optimize.milp`.
_OPTIMAL = 0
_LIMIT = 1
_INFEASIBLE = 2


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
            self._time_left()  # raises if there is none
        n_certain = int((needs <= 0).sum())
        open_rows = (needs > 0) & (needs <= np.minimum(size, hits.sum(axis=1)))
        if n_certain + open_rows.sum() <= beyond:
            return None
        columns = np.flatnonzero(hits[open_rows].any(axis=0))
        hits = hits[open_rows][:, columns]
        needs = needs[open_rows]
        chosen = self._choose(hits, needs, size, beyond + 1 - n_certain, best)
        n_lifted = n_certain + _n_lifted(hits, needs, chosen)
        return (n_lifted, columns[chosen]) if n_lifted > beyond else None

    def _choose(self, hits: Array, needs: Array, size: int, target: int, best: bool) -> Array:
        """Return a mask of columns, which lifts at least `target` rows if any subset does."""
        width = hits.shape[1]
        if width <= size:
            return np.ones(width, dtype=bool)
        if comb(width, size) <= FEW_SUBSETS:
            subsets = all_subsets(width, size)
            lifted_by_subset = (subsets @ hits.T.astype(np.float32) >= needs).sum(axis=1)
            return subsets[lifted_by_subset.argmax()] > 0
        chosen = _local_optimum(hits, needs, size)
        n_lifted = _n_lifted(hits, needs, chosen)
        if n_lifted >= target and not best:
            return chosen
        target = max(target, n_lifted + 1)
        most_credit = np.sort((1 / needs) @ hits)[-size:].sum()
        if min(most_credit + 1e-6, len(needs)) < target:  # the 1e-6 allows for rounding
            return chosen
        better = self._solve(hits, needs, size, target, best)
        return chosen if better is None else better

    def _solve(self, hits: Array, needs: Array, size: int, target: int, best: bool) -> Array | None:
        """Solve the 0/1 program in the variables [x, y]. None means that it has no solution."""
        n_rows, width = hits.shape
        is_row = np.arange(width + n_rows) >= width
        options = {"time_limit": self._time_left(), "mip_rel_gap": 0}
        lifting = LinearConstraint(_lifting_constraints(hits, needs), lb=0)
        # 0 <= sum(x) <= size, and target <= sum(y).
        totals = LinearConstraint(np.array([~is_row, is_row], float), [0, target], [size, np.inf])
        # With no cost, the first feasible subset ends the search.
        gain = is_row.astype(float) if best else np.zeros(len(is_row))
        model = {"integrality": 1, "bounds": Bounds(0, 1), "constraints": [lifting, totals]}
        result = interruptibly(partial(milp, -gain, **model, options=options))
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
        seconds = self._deadline - monotonic()
        if seconds <= 0:
            raise self._exhausted()
        return seconds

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
    """Return a 0/1 row for each way to choose `size` of `width` columns."""
    members = np.array(list(combinations(range(width), size)))
    subsets = np.zeros((len(members), width), dtype=np.float32)
    np.put_along_axis(subsets, members, 1, axis=1)
    return subsets


def _local_optimum(hits: Array, needs: Array, size: int) -> Array:
    """Start from the most promising columns, and swap one at a time while that helps."""
    hits = hits.astype(np.float32)
    # A hit is worth a third as much for each further hit that its row needs.
    promise = 3.0**-needs @ hits
    chosen = np.zeros(hits.shape[1], dtype=bool)
    chosen[np.argsort(promise)[-size:]] = True
    while True:
        members = np.flatnonzero(chosen)
        # The hits that each row lacks now, as (rows,), and without each member, as (size, rows).
        lacking = needs - hits[:, members].sum(axis=1)
        lacking_without = lacking + hits[:, members].T
        # (size, width): a swap lifts the rows that lack nothing, or one hit that the newcomer has.
        after_swap = (lacking_without <= 0).sum(axis=1)[:, None] + (lacking_without == 1) @ hits
        after_swap[:, members] = -1
        leaving, joining = np.unravel_index(after_swap.argmax(), after_swap.shape)
        if after_swap[leaving, joining] <= (lacking <= 0).sum():
            return chosen
        chosen[members[leaving]] = False
        chosen[joining] = True


def _lifting_constraints(hits: Array, needs: Array) -> sparse.csr_matrix:
    """Build A, where A @ [x, y] >= 0 says that a lifted row has the hits it needs."""
    n_rows, width = hits.shape
    # hits @ x - needs * y >= 0
    enough_hits = sparse.hstack([sparse.csr_matrix(hits, dtype=float), sparse.diags(-1.0 * needs)])
    # A row that needs all its hits implies each one: x[j] - y[b] >= 0. That is redundant for 0/1
    # values, and makes the relaxation much tighter.
    needs_all = (hits.sum(axis=1) == needs) & (needs > 1)
    rows, columns = np.nonzero(hits & needs_all[:, None])
    variables = sparse.identity(width + n_rows, format="csr")
    each_hit = variables[columns] - variables[width + rows]
    return sparse.vstack([enough_hits, each_hit], format="csr")
