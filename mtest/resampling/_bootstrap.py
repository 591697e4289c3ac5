"""The nonparametric bootstrap (section 3.1)."""

import numpy as np

from mtest._common.stream import uniforms
from mtest._estimation.draws import Action, Draws, Guard, tally
from mtest.resampling._base import Resampler
from mtest.resampling._cells import Cells
from mtest.resampling._plan import Approach, DrawProperties, DrawRequest, RowPlan, independence


class Bootstrap(Resampler):
    """Draw rows, or whole clusters, with replacement.

    The draws stay within the classes of y, and within ``strata``. Resampling a small stratum
    understates its variance, so with strata the null statistics are scaled up by the root of
    (units - classes) / (units - cells).

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from mtest import StepDown
    >>> from mtest.resampling import Bootstrap
    >>> test = StepDown(resampler=Bootstrap(), random_state=0).fit(*load_wine(return_X_y=True))
    >>> test.null_statistics_.shape
    (1999, 13)
    """

    _action = Action.COUNTS
    _approach = Approach.BOOTSTRAP

    def _plan(self, request: DrawRequest) -> RowPlan:
        design, seed = request.design, request.seed
        cells, n_units = Cells(design, by_class=True), design.n_units
        if (cells.sizes < 2).any():
            advice = (
                "Merge small strata, pass matched sets as groups, or use resampler='permutation'."
            )
            if request.statistic._refusal(Action.LABELS, design):
                advice = "Merge small strata, or pass matched sets as groups."
            raise ValueError(
                f"The bootstrap redraws {design.unit_name}{cells.words}, but "
                f"{(cells.sizes < 2).sum()} of those cells hold only one, which would never vary. "
                f"{advice}"
            )
        sizes, starts = cells.sizes[cells.of_unit] * 1.0, cells.starts[cells.of_unit]

        def draw(resamples: slice) -> Draws:
            picks = uniforms(seed, resamples, n_units)
            picks = np.multiply(picks, sizes, out=picks).astype(np.intp)
            if len(cells.sizes) > 1:
                picks = cells.members.take(picks + starts)
            return Draws(counts=tally(picks, n_units))

        inflation = np.sqrt((n_units - cells.n_classes) / (n_units - len(cells.sizes)))
        words = f"bootstrap of {design.unit_name}{cells.words}"
        properties = DrawProperties(words, independence(design))
        return request.plan(draw, properties, inflation=inflation, guard=Guard.THIN)
