"""The heat map of a family whose hypotheses are about pairs of items."""

from collections.abc import Callable, Mapping
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mtest._common.messages import import_extra, listing
from mtest._common.typing import Array
from mtest._input.contrasts import find_class
from mtest._primitives.family import Family
from mtest._results.figure import as_text, set_title
from mtest._results.report import DecisionReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WITH_NUMBERS, _MOST_NAMED, _LONGEST_NAME = 12, 120, 32
#: In points.
_NARROWEST_NUMBER = 26
_UNTESTED = "#d9d9d9"
#: From this share of the colour scale on, a cell is dark enough to need white marks.
_DARK = 0.6


class _Kind(NamedTuple):
    """What is estimated of a pair."""

    label: str
    #: The value in the middle of the colour scale.
    centre: float
    #: Gives the estimate with the two items exchanged.
    mirrored: Callable[[Array], Array]


_KINDS = {
    "correlation": _Kind("correlation", 0.0, np.positive),
    "difference": _Kind("row minus column", 0.0, np.negative),
    "ratio": _Kind("row over column", 1.0, np.reciprocal),
    "lift": _Kind("lift of row over column", 0.0, lambda lift: 1 / (1 + lift) - 1),
    "ranks": _Kind("row above column, by rank", 0.5, lambda share: 1 - share),
}


def kind_of_pairs(family: Family) -> str | None:
    """Name what the family estimates of each pair, if it has pairs."""
    observed = family.observed
    if family.estimand.pairing != "difference":
        return family.estimand.pairing
    if observed.ratios is not None and observed.ratios.all():
        return "ratio"
    if observed.lifts is not None:
        return "lift"
    return "ranks" if observed.divisors is None else "difference"


class _Cells(NamedTuple):
    """A table of estimates, with NaN where there is no hypothesis."""

    rows: list[object]
    columns: list[object]
    estimates: Array
    rejected: Array


def plot_pairs(
    report: DecisionReport,
    names: Array,
    rejected: Array,
    title: str,
    chosen: Mapping[str, object],
    ax: "Axes | None",
) -> "Axes":
    """Colour each pair by its estimate, and mark the rejected ones."""
    if report.pairing is None or report.pairs is None or (report.pairs < 0).all():
        raise ValueError(
            "A heat map needs hypotheses about pairs. Fit Correlation() with no y or with a table "
            "as y, or a statistic with contrasts='pairwise' or control=."
        )
    shown, where = _one_panel(report, names, chosen)
    if where:
        title += f"\n{where}: {rejected[shown].sum():,} of the {len(shown):,} shown"
    kind = _KINDS[report.pairing]
    with np.errstate(divide="ignore"):
        cells = _cells(report, kind, shown, rejected)
        ax = _axes_for(cells) if ax is None else ax
        dark = _colour(ax, cells.estimates, kind)
    _name_items(ax, cells)
    _mark(ax, cells, dark)
    set_title(ax, title)
    return ax


def _one_panel(
    report: DecisionReport, names: Array, chosen: Mapping[str, object]
) -> tuple[Array, str]:
    """Return the hypotheses of one outcome and subgroup, and words for that choice."""
    assert report.pairs is not None
    shown, words = np.flatnonzero(report.pairs[0] >= 0), []
    levels = report.levels or ("outcome",)
    for level, label in chosen.items():
        parts = []
        if level in levels:
            parts = [name[levels.index(level)] if report.levels else name for name in names[shown]]
        codes, found = pd.factorize(np.fromiter(parts, dtype=object))
        # Between columns the "outcome" is the pair itself, and there is nothing to choose.
        if not parts or (level == "outcome" and _goes_with_pairs(codes, report.pairs[:, shown])):
            if label is not None and (len(found) != 1 or find_class(list(found), label) is None):
                raise ValueError(f"This family has no choice of {level}: leave {level}= out.")
            continue
        if label is None and len(found) > 1:
            raise ValueError(
                f"A heat map shows one {level} at a time. Choose it with {level}=, from "
                f"{listing(found, 30)}."
            )
        if (position := 0 if label is None else find_class(list(found), label)) is None:
            raise ValueError(f"{level} must be one of {listing(found, 30)}; got {label!r}.")
        shown = shown[codes == position]
        words.append(as_text(found[position]))
    return shown, ", ".join(words)


def _goes_with_pairs(codes: Array, pairs: Array) -> bool:
    """Whether no pair occurs under two of the codes."""
    distinct = np.unique(pairs, axis=1).shape[1]
    return bool(np.unique(np.vstack([pairs, codes]), axis=1).shape[1] == distinct)


def _cells(report: DecisionReport, kind: _Kind, shown: Array, rejected: Array) -> _Cells:
    """Lay out a square if some item is on both sides of a pair, and otherwise a rectangle."""
    assert report.pairs is not None
    (first, second), marked = report.pairs[:, shown], rejected[shown]
    left_out = np.isnan(np.asarray(report.statistics)[shown])
    estimates = np.where(left_out, np.nan, np.asarray(report.estimates)[shown])
    if square := bool(np.intersect1d(first, second).size):
        first, second = np.append(first, second), np.append(second, first)
        estimates, marked = np.append(estimates, kind.mirrored(estimates)), np.tile(marked, 2)
    rows, columns = np.unique(first), np.unique(second)
    table = np.full((len(rows), len(columns)), np.nan)
    marks = np.zeros(table.shape, bool)
    places = rows.searchsorted(first), columns.searchsorted(second)
    table[places] = estimates
    np.logical_or.at(marks, places, marked)
    if square and report.pairing != "correlation":  # the largest first, as in a league table
        order = np.argsort(-np.nansum(np.sign(table - kind.centre), axis=1), kind="stable")
        rows = columns = rows[order]
        table, marks = table[np.ix_(order, order)], marks[np.ix_(order, order)]
    items = report.items
    return _Cells([items[item] for item in rows], [items[item] for item in columns], table, marks)


def _colour(ax: "Axes", estimates: Array, kind: _Kind) -> Array:
    """Fill the cells on a scale that is symmetric about the centre, and return the dark ones."""
    matplotlib, ratios = import_extra("matplotlib", "plot"), kind is _KINDS["ratio"]
    distances = abs(np.log(estimates) if ratios else estimates - kind.centre)
    reach = distances[np.isfinite(distances)].max(initial=0.0) or 1.0
    ends = np.exp([-reach, reach]) if ratios else kind.centre + np.array([-reach, reach])
    scale = (matplotlib.colors.LogNorm if ratios else matplotlib.colors.Normalize)(*ends)
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad=_UNTESTED)
    image = ax.imshow(estimates.clip(*ends), colours, scale, aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, label=kind.label, fraction=0.06, pad=0.03, aspect=30)
    if ratios:
        ticks = np.geomspace(ends[0], ends[1], 5)
        bar.set_ticks(ticks.tolist(), labels=[f"{tick:.3g}" for tick in ticks])
        bar.minorticks_off()
    return np.asarray(distances > _DARK * reach)


def _cell_size(ax: "Axes", cells: _Cells) -> Array:
    """Return a cell's height and width, in points."""
    return np.array([ax.bbox.height, ax.bbox.width]) / cells.estimates.shape * 72 / ax.figure.dpi


def _axes_for(cells: _Cells) -> "Axes":
    """Make a figure that grows with the items, as long as their names can be read."""
    counts = np.array(cells.estimates.shape[::-1])
    inches = np.clip(0.6 * counts, 1.8, np.clip(0.095 * counts, 5.5, 11))
    longest = [max(len(_label(item)) for item in side) for side in (cells.rows, cells.columns)]
    size = np.maximum(inches, (3.5, 0)) + 0.07 * np.array(longest) + (1.3, 1.0)
    return import_extra("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def _label(item: object) -> str:
    words = ", ".join(map(str, item)) if isinstance(item, tuple) else str(item)
    half = _LONGEST_NAME // 2
    return as_text(words if len(words) <= _LONGEST_NAME else f"{words[:half]}…{words[1 - half :]}")


def _name_items(ax: "Axes", cells: _Cells) -> None:
    """Name as many items as fit."""
    height, width = _cell_size(ax, cells)
    for axis, items, room in ((ax.yaxis, cells.rows, height), (ax.xaxis, cells.columns, width)):
        size = float(np.clip(0.85 * room, 5, 9))
        step = max(ceil(size / room), ceil(len(items) / _MOST_NAMED))
        labels = [_label(item) for item in items[::step]]
        upright = axis is ax.xaxis and 0.7 * size * max(map(len, labels)) > room * step
        rotation = 90 if upright else 0
        axis.set_ticks(range(0, len(items), step), labels, size=size, rotation=rotation)
    ax.tick_params(length=0)


def _mark(ax: "Axes", cells: _Cells, dark: Array) -> None:
    """Print the estimates with a star for a rejection, or where they would not fit, a dot."""
    height, width = _cell_size(ax, cells)
    if max(cells.estimates.shape) <= _MOST_WITH_NUMBERS and width > _NARROWEST_NUMBER:
        largest = np.fmax.reduce(abs(cells.estimates), axis=None)
        style = ".2f" if 0.1 <= largest < 10 else ".3f" if 0.01 <= largest < 0.1 else ".3g"
        for place in map(tuple, np.argwhere(~np.isnan(cells.estimates))):
            value, marked = cells.estimates[place], cells.rejected[place]
            words = format(value, f"z{style}")
            text = ax.text(place[1], place[0], words + ("*" if marked else ""), size=8)
            text.set(ha="center", va="center", weight="bold" if marked else "normal")
            text.set_color("white" if dark[place] else "black")
        ax.set_xlabel("* rejected", size="small")
        return
    rows, columns = np.nonzero(cells.rejected)
    colours = np.where(dark[rows, columns], "white", "black").tolist()
    diameter = float(np.clip(0.4 * min(height, width), 1.5, 6))
    ax.scatter(columns, rows, diameter**2, colours, linewidths=0)
    ax.set_xlabel("\N{BULLET} rejected", size="small")
