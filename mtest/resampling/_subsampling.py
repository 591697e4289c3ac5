"""Subsampling (section 3.2).

A subset is given as counts of shape (resamples, units): 1 for a unit in it, and otherwise 0. So the
statistics treat it as they treat a bootstrap sample.
"""

from dataclasses import replace

import numpy as np

from mtest._common.checks import check_count, check_flag
from mtest._common.stream import uniforms
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._primitives.cells import Cells
from mtest._primitives.draws import Action, Draws, Guard
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import SubsetCells
from mtest.resampling._base import Resampler
from mtest.resampling._plan import Approach, DrawProperties, DrawRequest, RowPlan, independence


class Subsampling(Resampler):
    """Compute the statistic again on small subsets of the rows, or of the clusters.

    The subsets are drawn without replacement. This needs weaker assumptions than the bootstrap, but
    often finds far less. If there are no more possible subsets than ``n_resamples``, each is used
    once.

    Parameters
    ----------
    size : int, optional
        The number of rows or clusters in a subset. With n of them in all, the default is
        ``n ** (2/3)``. Each class and stratum keeps its share, but gets at least two. If the strata
        are so small that this would make the subsets unlike the sample, only the classes keep
        their shares, which errs on the safe side.
    center : bool, default=False
        Subtract the estimate of the full sample from that of each subset. Confidence intervals need
        this. The default does not subtract it, as in equation (24) of Romano and Wolf (2007).
    contiguous : bool, default=False
        Use runs of consecutive rows as the subsets, which suits a time series.

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> from mtest.resampling import Subsampling
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> runs = Subsampling(size=20, contiguous=True)
    >>> StepDown(resampler=runs).fit(X).null_statistics_.shape
    (81, 3)
    """

    _action = Action.COUNTS

    def __init__(
        self, size: int | None = None, center: bool = False, contiguous: bool = False
    ) -> None:
        self.size = size
        self.center = center
        self.contiguous = contiguous

    @property
    def _approach(self) -> Approach:
        return Approach.SERIES if self.contiguous else Approach.SUBSAMPLING

    def _plan(self, request: DrawRequest) -> RowPlan:
        design = request.design
        centred = check_flag(self.center, "center")
        contiguous = check_flag(self.contiguous, "contiguous")
        cells, acted = Cells(design, by_class=not contiguous), list[str]()
        if design.strata is not None and not contiguous:
            cells, acted = self._faithful_cells(request, cells, centred)
        size = self._size(design, cells)
        plan = self._runs(request, size) if contiguous else self._subsets(request, cells, size)
        centring = "centred" if centred else "uncentred"
        words = f"{centring} subsampling of {plan.properties.description}"
        properties = replace(plan.properties, description=words, centred=centred, subsets=True)
        rule = replace(plan.rule, centred=centred, fraction=size / design.n_units, guard=Guard.THIN)
        return replace(plan, properties=properties, rule=rule, safeguards=acted)

    def _size(self, design: Design, cells: Cells) -> int:
        fewest = max(2 * len(cells.sizes), design.n_covariates + 2)
        if fewest >= design.n_units or (cells.sizes < 2).any():
            raise ValueError(
                f"There are too few {design.unit_name} to subsample{cells.words}: a subset needs "
                f"at least {fewest} of the {design.n_units}, with two from every class and stratum."
            )
        if self.size is not None:
            return check_count(self.size, "size", fewest, design.n_units - 1)
        return max(fewest, round(design.n_units ** (2 / 3)))

    def _faithful_cells(
        self, request: DrawRequest, cells: Cells, centred: bool
    ) -> tuple[Cells, list[str]]:
        """Return the cells, or the whole classes if a safeguard says so, and any that did."""
        design = request.design
        classes = Cells(replace(design, strata=None), by_class=True)
        taken, even = (
            _apportion(self._size(design, split), split.sizes) / split.sizes
            for split in (cells, classes)
        )
        even = even[classes.of_unit[cells.members[cells.starts]]]  # from classes to their cells
        choice = guarded(SubsetCells(request.table, design, cells, taken, even, centred))
        if not choice.ignores_strata:
            return cells, choice.acted
        classes.words += ", across strata that are too small to keep their shares"
        return classes, choice.acted

    def _subsets(self, request: DrawRequest, cells: Cells, size: int) -> RowPlan:
        """Take the first units of each cell as one subset, and shuffle it to get the others."""
        design = request.design
        seed = request.seed
        place_in_cell = np.empty(design.n_units, dtype=np.intp)
        cell_starts = np.repeat(cells.starts, cells.sizes)
        place_in_cell[cells.members] = np.arange(design.n_units) - cell_starts
        chosen = (place_in_cell < _apportion(size, cells.sizes)[cells.of_unit]).astype(float)
        all_orders = cells.arrangements(chosen.astype(int), request.n_resamples)

        def draw(resamples: slice) -> Draws:
            if all_orders is not None:
                return Draws(counts=chosen[all_orders[resamples]])
            return Draws(counts=chosen[cells.shuffle(uniforms(seed, resamples, len(chosen)))])

        words = f"{size} {design.unit_name}{cells.words}"
        properties = DrawProperties(words, independence(design), complete=all_orders is not None)
        return request.plan(draw, properties, 0 if all_orders is None else len(all_orders))

    def _runs(self, request: DrawRequest, size: int) -> RowPlan:
        design = request.design
        seed = request.seed
        self._refuse(design, "runs of a time series cut across them", "groups", "strata")
        n_runs = design.n_rows - size + 1
        times = np.arange(design.n_rows)
        complete = n_runs <= request.n_resamples

        def draw(resamples: slice) -> Draws:
            starts: Array = np.arange(resamples.start, resamples.stop)[:, None]
            if not complete:
                starts = (uniforms(seed, resamples, 1) * n_runs).astype(int)
            return Draws(counts=((times >= starts) & (times < starts + size)).astype(float))

        assumption = "the rows are a stationary, weakly dependent series"
        properties = DrawProperties(f"{size} consecutive rows", assumption, complete=complete)
        return request.plan(draw, properties, n_runs if complete else 0, hidden_dependence=True)


def _apportion(size: int, cell_sizes: Array) -> Array:
    """Share `size` among the cells in proportion, with at least two for each."""
    ideal = size * cell_sizes / cell_sizes.sum()
    shares = np.maximum(2, ideal.astype(int))
    while shares.sum() > size:  # take from the cell furthest above its ideal that can spare one
        shares[np.where(shares > 2, shares - ideal, -np.inf).argmax()] -= 1
    while shares.sum() < size:  # give to the one furthest below
        shares[(ideal - shares).argmax()] += 1
    return shares
