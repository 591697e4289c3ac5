"""Permutations and sign flips, which hold in finite samples (section 2.2)."""

from dataclasses import replace
from itertools import compress

import numpy as np

from mtest._common.messages import listing
from mtest._common.stream import FIRST_FREE_STREAM, uniforms
from mtest._common.typing import Array
from mtest._estimation.draws import Action, Draws, Guard
from mtest._estimation.thin.detection import OFTEN_TIED
from mtest._estimation.unevenness import sizes_depend_on_y, uneven_dropout
from mtest._input.contrasts import Contrasts
from mtest._input.design import Design
from mtest._input.target import Target
from mtest.resampling._base import Resampler
from mtest.resampling._cells import Cells
from mtest.resampling._plan import (
    Approach,
    Draw,
    DrawProperties,
    DrawRequest,
    RowPlan,
    independence,
)
from mtest.statistics._base import ColumnStatistic

_UNLIKE = ". It is not exact, since the size or the weight of the units goes with y"


class Permutation(Resampler):
    """Shuffle y among the rows, or among whole clusters, within ``strata``.

    It is exact if the true nulls' columns are jointly independent of y: equal means are not
    enough. If there are no more arrangements than ``n_resamples``, each is used once.

    With ``by`` it stays within the subgroups. Of three or more classes, each contrast shuffles only
    its own two, which holds approximately. If missing values plainly depend on y, each column is
    shuffled among the rows that it has. If the weights or the sizes of the clusters plainly go
    with y, the test holds only in large samples.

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
        request = _with_rows_of_y_as_labels(request)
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
        if design.nulls is not None:
            raise ValueError(
                "Permutation() shuffles y as if it had no effect, so it cannot honour a null value "
                "other than 0. Use resampler='bootstrap'."
            )
        residuals = request.statistic._moves_residuals and design.covariates is not None
        residuals = residuals and design.groups is None
        apart, dropout = _kept_apart(design, residuals), uneven_dropout(request.table, design)
        in_pairs = design.contrasts is not None and design.contrasts.leave_classes_out
        by_column = dropout is not None and isinstance(request.statistic, ColumnStatistic)
        if dropout is not None and dropout.shared is not None and not in_pairs:
            # A unit without values gets a cell of its own, and so stays where it is.
            apart["the rows that have values"] = ~dropout.shared * np.arange(1, design.n_units + 1)
            dropout, by_column = None, False
        cells = Cells(design, by_class=False, apart=apart)
        # Ranks and LogRank have their own way with unlike units.
        ranked = request.statistic._tests_distributions
        unlike = not ranked and sizes_depend_on_y(request.table, design)
        exact = not (residuals or unlike or design.uneven)
        guard = Guard.SKEWED if unlike else Guard.PVALUES
        if in_pairs or by_column:
            return _one_by_one(request, cells, labels, by_column, guard)
        moving = np.arange(design.n_units) if residuals else labels
        # The normal draws that stand in for a thin column would not hold the observed value.
        listed = not (unlike and isinstance(request.statistic, ColumnStatistic))
        every = cells.arrangements(moving, request.n_resamples) if listed else None
        if every is not None and len(every) == 1:
            raise ValueError(
                "y is constant within each stratum or subgroup, or in the rows that have values: "
                "there is nothing to permute."
            )

        def draw(resamples: slice) -> Draws:
            if every is not None:
                return Draws(order=every[resamples])
            return Draws(order=cells.shuffle(uniforms(seed, resamples, design.n_units)))

        moved = "residuals (Freedman-Lane)" if residuals else f"y among {design.unit_name}"
        assumption = _exchangeable(request, cells) if exact else independence(design)
        assumption += _UNLIKE * unlike
        test = DrawProperties(f"permutation of {moved}{cells.words}", assumption, exact)
        plan = _randomization(request, draw, test, 0 if every is None else len(every), guard)
        return replace(plan, moves_dropouts=dropout is not None)


def _with_rows_of_y_as_labels(request: DrawRequest) -> DrawRequest:
    """Make each distinct row of a table y one label, so that its columns move together."""
    if (partners := request.design.partners) is None:
        return request
    codes = np.unique(partners.values, axis=0, return_inverse=True)[1].ravel()
    target = Target(codes, np.arange(codes.max() + 1), numeric=False)
    return replace(request, design=replace(request.design, target=target))


def _exchangeable(request: DrawRequest, cells: Cells) -> str:
    design, needs = request.design, request.statistic._needs
    if design.partners is not None:
        return (
            f"the rows are exchangeable{cells.words}, and the columns of X that have a true null "
            "are independent of all of y. For a column that goes with only some of y, or is "
            "uncorrelated without being independent, it is an approximation"
        )
    words = (
        f"the {design.unit_name} are exchangeable{cells.words} in the columns of the true nulls "
        "(the same joint distribution, not just the same means)"
    )
    words += f", {needs}" * bool(needs)
    if design.contrasts is not None and design.contrasts.rest:
        words += ", so that no class differs there from any other"
    return words


def _randomization(
    request: DrawRequest, draw: Draw, test: DrawProperties, count: int, guard: Guard = Guard.PVALUES
) -> RowPlan:
    """Plan draws under the null hypothesis: all `count` arrangements, or with 0 random ones."""
    test = replace(test, complete=count > 0, holds_observed=count > 0, centred=False)
    return request.plan(draw, test, count, imposed=True, guard=guard)


def _kept_apart(design: Design, residuals: bool) -> dict[str, Array]:
    apart = {}
    if design.subgroups is not None and (own := design.by_unit(design.subgroups.codes)) is not None:
        apart["subgroups"] = own
    if residuals and design.covariates is not None and design.covariates.missing.any():
        patterns = np.unique(design.covariates.missing, axis=0, return_inverse=True)[1]
        apart["patterns of missing covariates"] = patterns.ravel()
    return apart


def _one_by_one(
    request: DrawRequest, cells: Cells, labels: Array, by_column: bool, guard: Guard
) -> RowPlan:
    """Shuffle each hypothesis among its own units, so that the others do no harm.

    Those are the two classes of its contrast, if there are more; and `by_column`, the units that
    have a value. Contrasts with a class in common share the numbers of as many of its units as
    their other class has. That correlates them as the statistics are for equal classes, and
    otherwise less. `by_column`, the engine gives all the draws their dependence afterwards.
    """
    design, seed, pairs = request.design, request.seed, _pairs(request.design.contrasts, labels)

    def draw(resamples: slice) -> Draws:
        common = uniforms(seed, resamples, design.n_units)

        def order(number: int, seen: Array | None) -> Array:
            units, keys = np.arange(design.n_units), common
            if pairs:
                units, fewest = np.concatenate(pairs[number]), min(map(len, pairs[number]))
                shared = np.concatenate([np.arange(len(own)) < fewest for own in pairs[number]])
                own = uniforms(seed + FIRST_FREE_STREAM + number, resamples, len(units))
                keys = np.where(shared, common[:, units], own)
            if seen is not None:
                units, keys = units[seen[units]], keys[:, seen[units]]
            return cells.shuffle_among(units, keys)

        return Draws(own_orders=order)

    units = design.unit_name
    among = ["each contrast's two classes"] * bool(pairs)
    among += [f"the {units} that each column has"] * by_column
    whose = "those two classes" if pairs else "each column"
    between = "hypotheses" if by_column else "contrasts that share a class"
    assumption = f"the {units} of {whose} are exchangeable wherever their null is true"
    if design.uneven or guard is Guard.SKEWED:
        assumption = independence(design) + _UNLIKE * (guard is Guard.SKEWED)
    properties = DrawProperties(
        f"permutation within {' and '.join(among)}{cells.words}",
        f"{assumption}. The dependence between {between} is only approximated",
    )
    plan = _randomization(request, draw, properties, 0, guard)
    return replace(plan, rule=replace(plan.rule, own_shuffles=by_column))


def _pairs(contrasts: Contrasts | None, labels: Array) -> list[list[Array]]:
    """Return the units of each contrast's two classes; nothing if all classes are shuffled."""
    if contrasts is None or not contrasts.leave_classes_out:
        return []
    if (wider := contrasts.of_several_classes).any():
        raise ValueError(
            "Permutation() shuffles the two classes of a contrast, but "
            f"{listing(compress(contrasts.labels or (), wider))} involve more. Use "
            "resampler='bootstrap'."
        )
    members = [np.flatnonzero(labels == own) for own in range(contrasts.weights.shape[1])]
    return [[members[k] for k in own.nonzero()[0]] for own in contrasts.weights]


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

        exact = not request.statistic._moves_residuals and not _tied_beside_margin(request)
        symmetric = ", and jointly symmetric about the null value in the columns of the true nulls"
        needs = request.statistic._needs
        assumption = independence(design) + (symmetric + f", {needs}" * bool(needs)) * exact
        test = DrawProperties(f"sign flips of {design.unit_name}", assumption, exact)
        guard = Guard.PVALUES if exact else Guard.SKEWED
        return _randomization(request, draw, test, 2**n_units if complete else 0, guard)


def _tied_beside_margin(request: DrawRequest) -> bool:
    """Whether two columns often agree, so that their difference is not symmetric about a margin."""
    design = request.design
    if not (request.statistic._is_mean and design.subtracts_columns and np.any(design.nulls)):
        return False
    differences = request.table.sample()
    agreeing, seen = (differences == 0).sum(axis=0), (~np.isnan(differences)).sum(axis=0)
    return bool((agreeing > OFTEN_TIED * seen).any())
