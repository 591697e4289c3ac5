"""The differences between estimates that `control=` and `contrasts=` ask for.

The s old hypotheses are combinations of m estimates, with the weights W (m, s). The c comparisons
are combinations of those hypotheses, with the weights C (s, c), which are called `weights` here.
So the new hypotheses have the weights W C (m, c), and can be compared in turn.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mtest._common.messages import listing, plain
from mtest._common.typing import Array
from mtest._estimates.contents import Contents, Hypotheses
from mtest._input.contrasts import find_class, read_contrasts
from mtest._input.limits import MOST_PAIRWISE_CLASSES
from mtest._input.vectors import hypothesis_names, numbers

#: Each comparison with the rest has a weight for every estimate, so their memory is quadratic.
_MOST_FOR_REST = 5000


class _Comparisons(NamedTuple):
    """The comparisons within one set of estimates."""

    #: (estimates, comparisons).
    weights: sparse.coo_array
    labels: tuple[object, ...]
    description: str


class _Layout(NamedTuple):
    """Which part of the names is compared, and within which other part."""

    noun: str
    #: Each estimate's label among those that it is compared with, and the set that it is in.
    labels: list[object]
    sets: list[object]
    levels: tuple[str, ...] = ()

    def name(self, within: object, contrast: object) -> object:
        if not self.levels:
            return contrast
        return (contrast, within) if self.levels[0] == "contrast" else (within, contrast)


def compared(contents: Contents, control: object, contrasts: object) -> Contents:
    """Return the same estimates, with differences between today's hypotheses as the new ones."""
    old = contents.hypotheses
    if old.nulls is not None:
        raise ValueError(
            "These estimates have null values, which their comparisons cannot inherit. Make them "
            "without null=, and give the comparisons their own, as in compare(..., null=0.5)."
        )
    layout = _layout(old, _named(control, contrasts))
    members = defaultdict(list)
    for position, within in enumerate(layout.sets):
        members[within].append(position)
    names, parts, words = [], [], ""
    for within, positions in members.items():
        where = f" of {within!r}" if layout.levels else ""
        labels = [layout.labels[position] for position in positions]
        found = _read(labels, control, contrasts, layout.noun, where)
        names += [layout.name(within, label) for label in found.labels]
        # This set's estimates have their own rows of C.
        places = np.array(positions)[found.weights.row], found.weights.col
        shape = len(old.names), len(found.labels)
        parts.append(sparse.csc_array((found.weights.data, places), shape=shape))
        words = found.description
    weights, names_array = (
        sparse.csc_array(sparse.hstack(parts)),
        hypothesis_names(names, len(names)),
    )
    code_of = {label: code for code, label in enumerate(dict.fromkeys(layout.labels))}
    items, codes = tuple(code_of), np.array([code_of[label] for label in layout.labels])
    hypotheses = Hypotheses(
        names_array,
        layout.levels,
        f"{words}, among {old.description}",
        _without_zeros(old.weights @ weights, names_array),
        _ratios(old, weights, names_array),
        items,
        _pairs(weights, codes),
        _sides(weights, contents.tested_values),
    )
    return replace(contents, hypotheses=hypotheses)


def _named(control: object, contrasts: object) -> list[object]:
    if control is not None and contrasts is not None:
        raise ValueError("Give control or contrasts, not both.")
    if isinstance(contrasts, pd.DataFrame):
        return contrasts.columns.tolist()
    return [] if control is None else [control]


def _layout(old: Hypotheses, named: list[object]) -> _Layout:
    """Compare the terms of each model, unless the models or whole names are what is named."""
    names = old.names.tolist()
    layouts = [_Layout("estimate", names, [None] * len(names))]
    if old.levels:
        (first, second), parts = old.levels, [list(part) for part in zip(*names, strict=True)]
        layouts.insert(0, _Layout(second, parts[1], parts[0], (first, "contrast")))
        layouts.insert(1, _Layout(first, parts[0], parts[1], ("contrast", second)))
    for layout in layouts:
        if all(find_class(layout.labels, label) is not None for label in named):
            return layout
    known = " ".join(
        f"The {layout.noun}s are {listing(dict.fromkeys(layout.labels), 30)}."
        for layout in layouts[:2]
    )
    unknown = [
        label
        for label in named
        if all(find_class(layout.labels, label) is None for layout in layouts)
    ]
    raise ValueError(f"There is no estimate {listing(unknown or named)} to compare. {known}")


def _read(
    labels: list[object], control: object, contrasts: object, noun: str, where: str
) -> _Comparisons:
    """Read the keywords as for classes, with errors and words that speak of estimates."""
    known = f"{noun}s{where}, {listing(labels, 30)}"
    if len(labels) < 2:
        raise ValueError(f"compare needs at least two {known}.")
    if control is None and contrasts is None:
        if len(labels) > 2:
            raise ValueError(f"Say which to compare, with control= or contrasts=, of the {known}.")
        return _with_control(labels, 0, noun)
    if isinstance(contrasts, pd.DataFrame):
        places = [find_class(labels, label) for label in contrasts.columns]
        if len(places) != len(labels) or set(places) != set(range(len(labels))):
            raise ValueError(
                f"contrasts must have one column for each of the {known}; got "
                f"{listing(contrasts.columns, 30)}. Give a weight of 0 to one that takes no part."
            )
        return _as_given(contrasts, np.argsort(np.array(places)))
    if control is not None:
        if (place := find_class(labels, control)) is None:
            raise ValueError(f"control names {plain(control)!r}, which is none of the {known}.")
        return _with_control(labels, place, noun)
    if not isinstance(contrasts, str) or contrasts not in ("pairwise", "rest"):
        raise ValueError(
            "contrasts must be 'pairwise', 'rest' or a pandas DataFrame with a column for each of "
            f"the {known}; got {contrasts!r}."
        )
    if len(labels) > (most := _MOST_FOR_REST if contrasts == "rest" else MOST_PAIRWISE_CLASSES):
        raise ValueError(
            f"contrasts={contrasts!r} takes up to {most:,} {noun}s; got {len(labels):,}. Compare "
            "each with one, by control=."
        )
    if contrasts == "rest":
        words = f"each {noun} minus the plain average of the others"
    else:
        words = f"each {noun} minus each earlier one"
    found = read_contrasts(np.fromiter(labels, dtype=object), None, contrasts)
    weights = found.weights
    if found.rest:
        weights = np.where(weights > 0, 1.0, -1 / (len(labels) - 1))
    return _Comparisons(sparse.coo_array(weights.T), found.labels or (), words)


def _as_given(table: pd.DataFrame, order: Array) -> _Comparisons:
    """Read any weighted sums. Unlike those of classes, their weights need not add up to zero."""
    if table.index.has_duplicates:
        raise ValueError(f"contrasts must have distinct names; got {listing(table.index)}.")
    weights = numbers(table, "contrasts", ndim=2)[:, order]
    return _Comparisons(sparse.coo_array(weights.T), tuple(table.index), "the contrasts given")


def _with_control(labels: list[object], control: int, noun: str) -> _Comparisons:
    """Subtract one estimate from each other, without ever writing out the zeros."""
    others = np.delete(np.arange(len(labels)), control)
    rows = np.r_[others, np.full(len(others), control)]
    columns = np.tile(np.arange(len(others)), 2)
    weights = sparse.coo_array((np.repeat([1.0, -1.0], len(others)), (rows, columns)))
    subtracted = plain(labels[control])
    names = tuple(f"{plain(labels[other])} - {subtracted}" for other in others)
    return _Comparisons(weights, names, f"each {noun} minus {subtracted!r}")


def _without_zeros(weights: sparse.sparray, names: Array) -> sparse.csc_array:
    weights = sparse.csc_array(weights)
    weights.eliminate_zeros()
    # The steps of `indptr` count the entries in each column.
    if (empty := np.diff(weights.indptr) == 0).any():
        raise ValueError(f"These comparisons are zero by construction: {listing(names[empty])}.")
    return weights


def _ratios(old: Hypotheses, weights: sparse.csc_array, names: Array) -> Array:
    """Return which comparisons are between ratios, and refuse those that mix both kinds."""
    of_ratios, of_others = (mask @ abs(weights) > 0 for mask in (old.ratios, ~old.ratios))
    if (mixed := of_ratios & of_others).any():
        raise ValueError(
            f"{listing(names[mixed])} would compare a ratio with an estimate that is none. "
            "Exponentiate all the estimates that are compared, or none of them."
        )
    return np.asarray(of_ratios)


def _pairs(weights: sparse.csc_array, codes: Array) -> Array:
    """Return (2, c): the added and the subtracted item of each plain difference, or else -1."""
    added, subtracted = (1.0 * (weights == sign) for sign in (1, -1))
    one_each = np.all([np.ravel(side.sum(axis=0)) == 1 for side in (added, subtracted)], axis=0)
    is_pair = (np.diff(weights.indptr) == 2) & one_each
    # A plain difference has a single 1 in each indicator, so the product picks that item's code.
    return np.where(is_pair, [codes @ added, codes @ subtracted], -1).astype(int)


def _sides(weights: sparse.csc_array, values: Array) -> Array | None:
    """Return the mean of what is added and of what is subtracted. Only a contrast has those."""
    total, size = np.ravel(weights.sum(axis=0)), np.ravel(abs(weights).sum(axis=0))
    if not (is_contrast := abs(total) < 1e-9 * size).any():
        return None
    added, subtracted = (signed.multiply(signed > 0) for signed in (weights, -weights))
    means = [
        values @ side / np.where(is_contrast, size / 2, np.nan) for side in (added, subtracted)
    ]
    return np.array([*means, np.full(weights.shape[1], np.nan)])
