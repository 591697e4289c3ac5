"""The nonparametric bootstrap (section 3.1), of the units themselves or of buckets of them.

Drawing a cell's n units with replacement keeps (n - 1) / n of the variance of their mean. The
*bootknife* of Hesterberg (2004) first leaves out one unit at random, and draws n from the others,
which keeps all of it.

A bucket of m independent units has a total with 1 / sqrt(m) of their skewness, and there are m
times fewer buckets than units. So the studentized mean of the buckets has the skewness of the
studentized mean of the units, and two columns' totals have the correlation of the columns. The
bootstrap of the buckets therefore has the same first terms as that of the units.
"""

import logging
from dataclasses import replace
from numbers import Integral

import numpy as np

from mtest._common.stream import DEALING_STREAM, uniforms
from mtest._input.design import Buckets, Design
from mtest._primitives.cells import Cells
from mtest._primitives.draws import Action, Draws, Guard, tally
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import BootstrapCells
from mtest.resampling._base import Resampler
from mtest.resampling._plan import (
    Approach,
    Draw,
    DrawProperties,
    DrawRequest,
    RowPlan,
    independence,
)

_FEWEST_BUCKETS, _USUAL_BUCKETS = 100, 1000
#: Buckets are suggested only if they leave at most this share of the units to redraw.
_WORTHWHILE_SHARE = 0.2
#: About the seconds that two cores take for a unit in a resample: to draw it, and for a hypothesis.
_TO_DRAW, _FOR_A_HYPOTHESIS = 2e-8, 2e-10
#: A value that a sparse table stores costs about as much as this many dense ones.
_SPARSE_COST = 3
_LONG_SECONDS = 10


class Bootstrap(Resampler):
    """Draw rows, or whole clusters, with replacement.

    This is the default for most statistics. Rows are drawn separately within each class of y and
    within each of the ``strata``, so those keep their sizes. The guarantee holds in large samples.

    Resampling a small stratum understates its variance. So with strata, the resampled statistics
    are multiplied by the square root of (units - classes) / (units - cells). Here the units are the
    rows or clusters, and a cell is one class within one stratum. If some cells are much smaller
    than others, one factor cannot suit them all. Each resample then leaves out one unit of every
    cell at random, and draws from the rest, which gives every cell its right variance.

    Parameters
    ----------
    buckets : int, optional
        For long tables. The rows of each class and stratum are dealt at random into this many
        buckets, and the buckets are redrawn. A resample then costs the same for any number of rows.
        Estimates and standard errors still come from the rows, and clusters stay whole. A class
        with fewer rows than buckets keeps its rows. 1000 is a good number, and 100 is the least.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from mtest import StepDown
    >>> from mtest.resampling import Bootstrap
    >>> test = StepDown(resampler=Bootstrap(), random_state=0).fit(*load_wine(return_X_y=True))
    >>> test.null_statistics_.shape
    (1999, 13)
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> arm = rng.integers(0, 2, 100_000)
    >>> X = rng.exponential(size=(100_000, 3)) + np.outer(arm, [0.0, 0.0, 0.05])
    >>> test = StepDown(resampler=Bootstrap(buckets=1000), random_state=0).fit(X, arm)
    >>> test.decision_.rejected_names
    ['x2']
    """

    _action = Action.COUNTS
    _approach = Approach.BOOTSTRAP

    def __init__(self, *, buckets: int | None = None) -> None:
        self.buckets = buckets

    def _plan(self, request: DrawRequest) -> RowPlan:
        design, seed = request.design, request.seed
        cells = Cells(design, by_class=True)
        _refuse_lone_units(cells, request)
        words = f"bootstrap of {design.unit_name}{cells.words}"
        choice = guarded(BootstrapCells(request.table, design, cells, _inflation(cells)))
        if self.buckets is None:
            _suggest_buckets(request, cells)
        elif cells.sizes.max() > (count := self._checked_buckets(request)):
            words += f", in {count:,} buckets" + (" each" if cells.words else "")
            buckets, cells = deal(design, cells, count, seed)
            request = replace(request, design=replace(design, buckets=buckets))
        if choice.leaves_one_out:
            words += ", leaving one out of each"
            draw, inflation = _bootknife(cells, seed), 1.0
        else:
            draw, inflation = _with_replacement(cells, seed), _inflation(cells)
        properties = DrawProperties(words, independence(design))
        plan = request.plan(draw, properties, inflation=inflation, guard=Guard.THIN)
        return replace(plan, safeguards=choice.acted)

    def _checked_buckets(self, request: DrawRequest) -> int:
        count = self.buckets
        if not isinstance(count, Integral) or isinstance(count, bool):
            raise ValueError(
                f"buckets must be None or a whole number, such as 1000; got {count!r}."
            )
        if count < _FEWEST_BUCKETS:
            raise ValueError(
                f"buckets={count} is too few: with under {_FEWEST_BUCKETS}, the p-values depend on "
                "how the rows happened to be dealt. Use buckets=1000."
            )
        if reason := request.statistic._why_no_buckets(request.design):
            raise ValueError(f"{request.statistic!r} does not work with {self!r}: {reason}.")
        return int(count)


def _inflation(cells: Cells) -> float:
    n_units = len(cells.of_unit)
    return float(np.sqrt((n_units - cells.n_classes) / (n_units - len(cells.sizes))))


def _with_replacement(cells: Cells, seed: int) -> Draw:
    n_units = len(cells.of_unit)
    sizes, starts = cells.sizes[cells.of_unit] * 1.0, cells.starts[cells.of_unit]

    def draw(resamples: slice) -> Draws:
        picks = uniforms(seed, resamples, n_units)
        picks = np.multiply(picks, sizes, out=picks).astype(np.intp)
        if len(cells.sizes) > 1:
            picks = cells.members.take(picks + starts)
        return Draws(counts=tally(picks, n_units))

    return draw


def _bootknife(cells: Cells, seed: int) -> Draw:
    n_units = len(cells.of_unit)
    sizes, starts = cells.sizes[cells.of_unit], cells.starts[cells.of_unit]

    def draw(resamples: slice) -> Draws:
        numbers = uniforms(seed, resamples, n_units + len(cells.sizes))
        left_out = (numbers[:, n_units:] * cells.sizes).astype(np.intp)
        picks = (numbers[:, :n_units] * (sizes - 1)).astype(np.intp)
        picks += picks >= left_out[:, cells.of_unit]
        return Draws(counts=tally(cells.members.take(picks + starts), n_units))

    return draw


def _refuse_lone_units(cells: Cells, request: DrawRequest) -> None:
    design = request.design
    if not (n_lone := (cells.sizes < 2).sum()):
        return
    advice = "Merge small strata, pass matched sets as groups, or use resampler='permutation'."
    if request.statistic._refusal(Action.LABELS, design):
        advice = "Merge small strata, or pass matched sets as groups."
    raise ValueError(
        f"The bootstrap redraws {design.unit_name}{cells.words}, but {n_lone} of those cells hold "
        f"only one, which would never vary. {advice}"
    )


def deal(design: Design, cells: Cells, count: int, seed: int) -> tuple[Buckets, Cells]:
    """Shuffle each cell's units and deal them like cards. Return the buckets, and their cells."""
    n_units, per_cell = design.n_units, np.minimum(cells.sizes, count)
    # Bucket after bucket in turn, so that their sizes differ by at most one unit.
    buckets_of_cells = np.split(np.arange(per_cell.sum()), per_cell.cumsum()[:-1])
    turns = list(map(np.resize, buckets_of_cells, cells.sizes))
    keys = uniforms(seed + DEALING_STREAM, slice(0, 1), n_units)
    of_unit = np.empty(n_units, dtype=np.intp)
    of_unit[cells.shuffled_members(keys)[0]] = np.concatenate(turns)
    buckets = Buckets(design.to_rows(of_unit), int(per_cell.sum()))
    return buckets, cells.resized(per_cell)


def _suggest_buckets(request: DrawRequest, cells: Cells) -> None:
    """Point to buckets if the bootstrap of the units will be slow, and they would be much faster.

    It is logged and not warned of, as all else that is said about time.
    """
    design, statistic = request.design, request.statistic
    n_buckets = np.minimum(cells.sizes, _USUAL_BUCKETS).sum()
    if n_buckets > _WORTHWHILE_SHARE * design.n_units or statistic._why_no_buckets(design):
        return
    table = request.table
    width = _SPARSE_COST * table.values.nnz / design.n_rows if table.is_sparse else table.shape[1]
    for_a_unit = _TO_DRAW + _FOR_A_HYPOTHESIS * width * design.per_outcome
    seconds = request.n_resamples * design.n_units * for_a_unit
    if seconds > _LONG_SECONDS:
        logging.getLogger("mtest").warning(
            "This fit redraws %s %s in each of %s resamples, which is slow. With "
            "resampler=mtest.resampling.Bootstrap(buckets=%d) it would be many times faster, and "
            "give nearly the same p-values.",
            f"{design.n_units:,}",
            design.unit_name,
            f"{request.n_resamples:,}",
            _USUAL_BUCKETS,
        )
