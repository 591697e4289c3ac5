"""y as classes: those of a single unit are refused, or else their contrasts are left out."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._input.design import Design
from mtest._input.limits import refuse_large
from mtest._input.target import Target
from mtest._primitives.family import ObservedStatistics
from mtest._primitives.record import blanked
from mtest._primitives.tiles import Tile, ZeroedTile


def with_classes(design: Design, target: Target, *, allows_lone: bool = False) -> Design:
    """Treat y as classes. For a standard error each needs two units, unless it `allows_lone`."""
    design = replace(design, classes=target.codes)
    share_lone = lone_classes(design).mean()
    if share_lone <= 0.5:  # otherwise those are a likelier fault than the size
        refuse_large(design.n_rows, classes=len(target.labels))
    if share_lone > (0.5 if allows_lone else 0):
        refuse_lone_classes(design, target)
    return design


def refuse_lone_classes(design: Design, target: Target) -> NoReturn:
    lonely = lone_classes(design)
    unit = "row" if design.groups is None else "cluster of groups"
    advice = "Drop their rows, or merge them with other classes."
    if target.holds_classes is False and (target.labels % 1).any():
        advice = (
            "y looks like a measurement: use statistic='correlation', or cut it into a few "
            "ranges, as with pandas.qcut(y, 4)."
        )
    elif target.looks_like_count:
        advice = (
            "y looks like a count: use statistic='correlation', which keeps every row. If the "
            "numbers are codes of classes, merge the rare ones with others."
        )
    elif target.holds_classes is False:
        advice += " If y is a measurement, use statistic='correlation'."
    elif len(lonely) == 2:
        advice = "With so few, an effect cannot be told from a difference between units."
    raise ValueError(
        f"Each class in y needs at least 2 independent units, but these have only one "
        f"{unit}: {listing(target.labels[lonely])}. {advice}"
    )


def lone_classes(design: Design) -> Array:
    """Return whether each class has only one unit. It never builds a table of classes by rows."""
    assert design.classes is not None
    classes = design.classes
    if design.groups is None:
        return np.bincount(classes) < 2
    some_cluster = np.zeros(classes.max() + 1, dtype=design.groups.dtype)
    some_cluster[classes] = design.groups  # of a class's rows, any one prevails
    rows_in_other_clusters = np.bincount(classes, weights=design.groups != some_cluster[classes])
    return rows_in_other_clusters == 0


def lone_contrasts(design: Design) -> Array:
    """Return whether each contrast has such a class as one of its sides."""
    assert design.contrasts is not None
    lone = lone_classes(design)
    if design.contrasts.rest:  # each class has one contrast
        return lone
    return abs(design.contrasts.weights[:, lone]).sum(axis=1) > 0


def without_lone_contrasts(tile: Tile, design: Design) -> Tile:
    """Leave those contrasts out of the family."""
    if design.contrasts is None:
        return tile
    lone = lone_contrasts(design)
    if not lone.any():
        return tile
    of_an_outcome = lone.repeat(design.per_outcome // len(lone))
    # numpy.resize repeats it for each of the tile's outcomes.
    left_out = np.resize(of_an_outcome, len(tile.observed.statistics))
    arrays = {
        name: values if name in ("n_rows", "support", "df") else blanked(values, left_out)
        for name, values in tile.observed.arrays().items()
    }
    return ZeroedTile(tile, left_out, ObservedStatistics.from_arrays(arrays))
