"""Permutations and sign flips, which hold in finite samples (section 2.2).

A batch of either has shape (resamples, units). For a permutation it holds the unit that each unit
takes its y from, and for sign flips 1 or -1. Units are shuffled only within their `Cells`.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from mtest._common.messages import listing
from mtest._common.stream import FIRST_FREE_STREAM, uniforms
from mtest._common.typing import Array
from mtest._input.contrasts import Contrasts
from mtest._input.design import Design
from mtest._input.target import Target
from mtest._primitives.cells import Cells
from mtest._primitives.draws import Action, Draws, Guard
from mtest._safeguards.order import guarded
from mtest._safeguards.subjects import Flips, Units
from mtest.resampling._base import Resampler
from mtest.resampling._plan import (
    Approach,
    Draw,
    DrawProperties,
    DrawRequest,
    RowPlan,
    independence,
)

_UNLIKE = ". It is not exact, since the size or the weight of the units goes with y"
_SYMMETRIC = ", and jointly symmetric about the null value in the columns of the true nulls"


class Permutation(Resampler):
    """Shuffle y among the rows, or among whole clusters.

    The test is exact at any sample size if the outcomes without an effect are, taken together,
    independent of y. Equal means are not enough: their spreads and correlations must be the same in
    all classes too. It gives no confidence intervals. See docs/guarantees.md.

    y is shuffled only within each of the ``strata``, and within each subgroup of ``by``. If there
    are no more possible arrangements than ``n_resamples``, each is used once.

    Some designs change how the shuffling works:

    - With three or more classes, a comparison of two shuffles only the rows of those two. The
      guarantee for the family is then approximate.
    - If values are clearly missing more often for some values of y, each column is shuffled among
      the rows that it has. If the weights or the sizes of the clusters clearly go with y, the
      guarantee holds only in large samples. See docs/uneven-designs.md.
    - With covariates, `Regression` fits the model without y and shuffles its residuals. That is
      Freedman and Lane's method, and holds in large samples. With clusters it shuffles y instead
      and keeps the covariates in place, which is exact if y was assigned to the clusters at random.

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
        design = request.design
        statistic = request.statistic
        labels = _labels_of_units(design)
        moves_residuals = (
            statistic._traits.moves_residuals
            and design.covariates is not None
            and design.groups is None
        )
        in_pairs = design.contrasts is not None and design.contrasts.leave_classes_out

        units = guarded(Units(request.table, design, statistic._traits, shuffled=True))
        apart = _kept_apart(design, moves_residuals)
        if units.movable is not None:
            # Each of the others gets a cell to itself, and so stays where it is.
            unit_numbers = np.arange(1, design.n_units + 1)
            apart["the rows that have values"] = np.where(units.movable, 0, unit_numbers)
        cells = Cells(design, by_class=False, apart=apart)

        if in_pairs or units.by_column:
            plan = _one_by_one(request, cells, labels, units)
        else:
            plan = _all_together(request, cells, labels, units, moves_residuals=moves_residuals)
        rule = replace(plan.rule, own_shuffles=units.by_column, own_variance=units.own_variance)
        rule = replace(rule, smoothing=units.smoothing)
        return replace(plan, rule=rule, moves_dropouts=units.moves_dropouts, safeguards=units.acted)


def _labels_of_units(design: Design) -> Array:
    """Return each unit's value of y, as a code, and refuse a design that cannot be permuted."""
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
    return labels


def _all_together(
    request: DrawRequest, cells: Cells, labels: Array, units: Units, *, moves_residuals: bool
) -> RowPlan:
    """Give all hypotheses the same shuffles."""
    design, unlike = request.design, units.unlike
    seed = request.seed
    all_orders = None
    # The normal draws that stand in for a thin column would not hold the observed value.
    may_have_stand_ins = unlike and units.traits.in_tiles
    if not may_have_stand_ins:
        # Units with one label are interchangeable, but each residual is unlike any other.
        kinds = np.arange(design.n_units) if moves_residuals else labels
        all_orders = cells.arrangements(kinds, request.n_resamples)
    if all_orders is not None and len(all_orders) == 1:
        raise ValueError(
            "y is constant within each stratum or subgroup, or in the rows that have values: "
            "there is nothing to permute."
        )

    def draw(resamples: slice) -> Draws:
        if all_orders is not None:
            return Draws(order=all_orders[resamples])
        return Draws(order=cells.shuffle(uniforms(seed, resamples, design.n_units)))

    exact = not (moves_residuals or unlike or units.own_variance)
    assumption = _exchangeable(request, cells) if exact else independence(design)
    if unlike:
        assumption += _UNLIKE
    moved = "residuals (Freedman-Lane)" if moves_residuals else f"y among {design.unit_name}"
    properties = DrawProperties(f"permutation of {moved}{cells.words}", assumption, exact)
    count = 0 if all_orders is None else len(all_orders)
    guard = Guard.SKEWED if unlike else Guard.PVALUES
    return _randomization(request, draw, properties, count, guard)


def _with_rows_of_y_as_labels(request: DrawRequest) -> DrawRequest:
    """Make each distinct row of a table y one label, so that its columns move together."""
    partners = request.design.partners
    if partners is None:
        return request
    codes = np.unique(partners.values, axis=0, return_inverse=True)[1].ravel()
    target = Target(codes, np.arange(codes.max() + 1), numeric=False)
    return replace(request, design=replace(request.design, target=target))


def _exchangeable(request: DrawRequest, cells: Cells) -> str:
    design = request.design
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
    if request.statistic._traits.needs:
        words += f", {request.statistic._traits.needs}"
    if design.contrasts is not None and design.contrasts.rest:
        words += ", so that no class differs there from any other"
    return words


def _randomization(
    request: DrawRequest, draw: Draw, properties: DrawProperties, count: int, guard: Guard
) -> RowPlan:
    """Plan draws under the null hypothesis: all `count` arrangements, or with 0 random ones."""
    properties = replace(properties, complete=count > 0, holds_observed=count > 0, centred=False)
    return request.plan(draw, properties, count, imposed=True, guard=guard)


def _kept_apart(design: Design, moves_residuals: bool) -> dict[str, Array]:
    """Return the codes, one for each unit, that a shuffle must not mix, under their names."""
    apart = {}
    subgroups = None if design.subgroups is None else design.by_unit(design.subgroups.codes)
    if subgroups is not None:
        apart["subgroups"] = subgroups
    if moves_residuals and design.covariates is not None and design.covariates.missing.any():
        patterns = np.unique(design.covariates.missing, axis=0, return_inverse=True)[1]
        apart["patterns of missing covariates"] = patterns.ravel()
    return apart


def _one_by_one(request: DrawRequest, cells: Cells, labels: Array, found: Units) -> RowPlan:
    """Shuffle each hypothesis among its own units, so that the others do no harm.

    Those are the two classes of its contrast, if there are more; and `by_column`, the units that
    have a value. Contrasts with a class in common share the numbers of as many of its units as
    their other class has. That correlates them as the statistics are for equal classes, and
    otherwise less. `by_column`, the engine gives all the draws their dependence afterwards.
    """
    design = request.design
    seed = request.seed
    pairs = _pairs(design.contrasts, labels)

    def draw(resamples: slice) -> Draws:
        # A shuffle sorts the units by random keys, of shape (resamples, units).
        common_keys = uniforms(seed, resamples, design.n_units)

        def order(contrast: int, seen: Array | None) -> Array:
            units = np.arange(design.n_units)
            keys = common_keys
            if pairs:
                classes = pairs[contrast]
                units = np.concatenate(classes)
                n_shared = min(len(members) for members in classes)
                shares = np.concatenate([np.arange(len(members)) < n_shared for members in classes])
                fresh_keys = uniforms(seed + FIRST_FREE_STREAM + contrast, resamples, len(units))
                keys = np.where(shares, common_keys[:, units], fresh_keys)
            if seen is not None:
                has_value = seen[units]
                units = units[has_value]
                keys = keys[:, has_value]
            return cells.shuffle_among(units, keys)

        return Draws(own_orders=order)

    properties = _one_by_one_words(design, cells, bool(pairs), found)
    guard = Guard.SKEWED if found.unlike else Guard.PVALUES
    return _randomization(request, draw, properties, 0, guard)


def _one_by_one_words(design: Design, cells: Cells, in_pairs: bool, units: Units) -> DrawProperties:
    among, by_column = [], units.by_column
    if in_pairs:
        among.append("each contrast's two classes")
    if by_column:
        among.append(f"the {design.unit_name} that each column has")
    if units.unlike:
        assumption = independence(design) + _UNLIKE
    elif units.own_variance:
        assumption = independence(design)
    else:
        whose = "those two classes" if in_pairs else "each column"
        assumption = (
            f"the {design.unit_name} of {whose} are exchangeable wherever their null is true"
        )
    between = "hypotheses" if by_column else "contrasts that share a class"
    return DrawProperties(
        f"permutation within {' and '.join(among)}{cells.words}",
        f"{assumption}. The dependence between {between} is only approximated",
    )


def _pairs(contrasts: Contrasts | None, labels: Array) -> list[list[Array]]:
    """Return the units of each contrast's two classes; nothing if all classes are shuffled."""
    if contrasts is None or not contrasts.leave_classes_out:
        return []
    too_wide = contrasts.of_several_classes
    if too_wide.any():
        raise ValueError(
            "Permutation() shuffles the two classes of a contrast, but "
            f"{listing(compress(contrasts.labels or (), too_wide))} involve more. Use "
            "resampler='bootstrap'."
        )
    members = [np.flatnonzero(labels == label) for label in range(contrasts.weights.shape[1])]
    return [[members[label] for label in np.flatnonzero(row)] for row in contrasts.weights]


class SignFlip(Resampler):
    """Flip the signs of rows, or of whole clusters, at random.

    Use it for paired differences, or for other tests with no y. If the null value is not zero, a
    row is mirrored about that value. The test is exact at any sample size if the outcomes without
    an effect are, taken together, symmetric about their null values. It gives no confidence
    intervals. If there are no more possible patterns of signs than ``n_resamples``, each is used
    once.

    `Regression` fits the model without y, and flips the signs of its residuals. That is also called
    the restricted wild bootstrap, and holds in large samples.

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
        design = request.design
        seed = request.seed
        n_units = design.n_units
        self._refuse(design, "each unit is flipped on its own", "strata")
        # 2**n_units <= n_resamples, without forming a power that may be huge.
        complete = n_units < request.n_resamples.bit_length()

        def draw(resamples: slice) -> Draws:
            if complete:
                # Resample b flips unit i if bit i of b is set. So resample 0 is the observed data.
                numbers = np.arange(resamples.start, resamples.stop)[:, None]
                flipped = ((numbers >> np.arange(n_units)) & 1) == 1
            else:
                flipped = uniforms(seed, resamples, n_units) < 0.5
            return Draws(multipliers=1 - 2 * flipped.astype(np.int8))  # -1 where flipped, else 1

        traits = request.statistic._traits
        flips = guarded(Flips(request.table, design, traits))
        exact = flips.symmetric and not traits.moves_residuals
        assumption = independence(design)
        if exact:
            assumption += _SYMMETRIC
            if traits.needs:
                assumption += f", {traits.needs}"
        properties = DrawProperties(f"sign flips of {design.unit_name}", assumption, exact)
        guard = Guard.PVALUES if exact else Guard.SKEWED
        plan = _randomization(request, draw, properties, 2**n_units if complete else 0, guard)
        return replace(plan, safeguards=flips.acted)
