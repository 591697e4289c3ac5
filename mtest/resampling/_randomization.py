"""Permutations and sign flips, which hold in finite samples (section 2.2)."""

import numpy as np

from mtest._stream import uniforms
from mtest.resampling._base import Resampler
from mtest.resampling._cells import Cells
from mtest.resampling._plan import Approach, DrawProperties, DrawRequest, RowPlan, independence
from mtest.statistics._draws import Action, Draws, Guard, NullRule


class Permutation(Resampler):
    """Shuffle y among the rows, or among whole clusters, within ``strata``.

    It is exact if the true nulls' columns are jointly independent of y: equal means are not
    enough. If there are no more arrangements than ``n_resamples``, each is used once.

    With covariates, `Regression` permutes the residuals of the model without y (Freedman and
    Lane), which holds in large samples. With clusters it reassigns y and keeps the covariates in
    place, which is exact if y was assigned to the clusters at random.

    Examples
    --------
    >>> from mtest import StepDown
    >>> X, y = [[1], [2], [3], [4], [5], [6], [7], [8]], [0, 0, 0, 0, 1, 1, 1, 1]
    >>> test = StepDown(resampler="permutation", alternative="greater").fit(X, y)
    >>> float(1 / test.decision_.pvalues[0])
    70.0
    """

    _action = Action.LABELS
    _approach = Approach.PERMUTATION

    def _plan(self, request: DrawRequest) -> RowPlan:
        design, seed = request.design, request.seed
        if design.target is None:
            raise ValueError("Permutation() needs a y to permute; or use resampler='sign_flip'.")
        labels = design.by_unit(design.target.codes)
        if labels is None:
            raise ValueError(
                "Permutation() moves whole clusters, so y must be constant within groups. For a "
                "y that changes within them, as in a panel, use statistic='regression' with "
                "resampler='sign_flip'."
            )
        cells = Cells(design, by_class=False)
        residuals = request.statistic._moves_residuals and design.covariates is not None
        residuals = residuals and design.groups is None
        every = cells.arrangements(
            np.arange(design.n_units) if residuals else labels, request.n_resamples
        )
        if every is not None and len(every) == 1:
            raise ValueError(
                "y is constant within each of the strata: there is nothing to permute."
            )

        def draw(resamples: slice) -> Draws:
            if every is not None:
                return Draws(order=every[resamples])
            return Draws(order=cells.shuffle(uniforms(seed, resamples, design.n_units)))

        moved = "residuals (Freedman-Lane)" if residuals else f"y among {design.unit_name}"
        exchangeable = (
            f"the {design.unit_name} are exchangeable{cells.words} in the columns of the true "
            "nulls (the same joint distribution, not just the same means)"
        )
        properties = DrawProperties(
            f"permutation of {moved}{cells.words}",
            independence(design) if residuals else exchangeable,
            exact=not residuals,
            complete=every is not None,
            holds_observed=every is not None,
            centred=False,
        )
        count = request.n_resamples if every is None else len(every)
        return RowPlan(count, draw, design, properties, NullRule(imposed=True, guard=Guard.PVALUES))


class SignFlip(Resampler):
    """Reflect rows, or whole clusters, about the null value at random.

    It is exact if the true nulls' columns are jointly symmetric about their null values. If there
    are no more arrangements than ``n_resamples``, each is used once. `Regression` flips the
    residuals of the model without y (the restricted wild bootstrap), which holds in large samples.

    Examples
    --------
    >>> from mtest import StepDown
    >>> test = StepDown(resampler="sign_flip", alternative="greater")
    >>> test.fit([[1], [2], [3], [4], [5]]).decision_.pvalues
    array([0.03125])
    """

    _action = Action.SIGNS
    _approach = Approach.SIGN_FLIP

    def _plan(self, request: DrawRequest) -> RowPlan:
        design, seed, n_units = request.design, request.seed, request.design.n_units
        self._refuse(design, "each unit is flipped on its own", "strata")
        complete = n_units < request.n_resamples.bit_length()

        def draw(resamples: slice) -> Draws:
            if complete:
                codes = np.arange(resamples.start, resamples.stop)[:, None]
                flipped = (codes >> np.arange(n_units) & 1) == 1
            else:
                flipped = uniforms(seed, resamples, n_units) < 0.5
            return Draws(multipliers=1 - 2 * flipped.astype(np.int8))

        exact = not request.statistic._moves_residuals
        symmetric = ", and jointly symmetric about the null value in the columns of the true nulls"
        properties = DrawProperties(
            f"sign flips of {design.unit_name}",
            independence(design) + symmetric * exact,
            exact=exact,
            complete=complete,
            holds_observed=complete,
            centred=False,
        )
        count = 2**n_units if complete else request.n_resamples
        return RowPlan(
            count,
            draw,
            design,
            properties,
            NullRule(imposed=True, guard=Guard.PVALUES if exact else Guard.SKEWED),
        )
