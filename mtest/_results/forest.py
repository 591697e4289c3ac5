"""The figure of joint confidence intervals, with a row for each."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mtest._common.typing import Array
from mtest._results.figure import (
    KEPT,
    LEGEND,
    MOST_NAMES,
    REJECTED,
    as_text,
    axes,
    compress_outliers,
    set_title,
)
from mtest._results.interval_axis import IntervalAxis, Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Who asks for some number of rows wants to read their names, and gets a figure tall enough.
_MOST_NAMES_IF_ASKED = 200


def plot_forest(
    intervals: Intervals, common_scale: bool | None, sort: bool, top: int | None, ax: "Axes | None"
) -> "Axes":
    """Draw a row for each estimate, with its lower and upper end; or for the `top` strongest."""
    title = "Joint confidence intervals"
    if top is not None and top < len(intervals.names):
        title += f" (the strongest {top:,} of {len(intervals.names):,})"
        intervals = intervals.strongest(top)
    names, count = intervals.names, len(intervals.names)
    few = count <= (MOST_NAMES if top is None else _MOST_NAMES_IF_ASKED)
    grouped = names.nlevels > 1 and names.names[0] in ("outcome", "model")
    outcomes = pd.factorize(names.get_level_values(0))[0] if grouped else np.arange(count)
    axis, headed = IntervalAxis.of(intervals, outcomes, common_scale), grouped and few
    downwards = np.arange(count)
    if sort:
        by_estimate = np.argsort(axis.places[:, 0])[::-1]
        downwards = np.argsort(outcomes, kind="stable") if headed else by_estimate
    # Each run of one outcome has a line above it, for its name.
    starts_run = (np.diff(outcomes[downwards], prepend=-1) != 0) & headed
    depths, rows = np.arange(count) + starts_run.cumsum(), np.empty(count)
    rows[downwards] = depths[-1] - depths + 1
    ax = axes(ax, max(3, 1.3 + 0.2 * rows.max()) if few else 4.2)
    estimate, lower, upper = axis.drawn.T
    if (bounded := ~np.isnan(axis.bounds[:, 0])).any():
        low, high = axis.bounds[bounded].clip(*axis.limits).T
        ax.barh(rows[bounded], high - low, 0.8, low, color="0.9", zorder=0, label="margins")
    for members, colour, label in _kinds(axis):
        if members.any():
            ends = rows[members], lower[members], upper[members]
            ax.hlines(*ends, color=colour, lw=2.2 if few else 0.6, label=label)
            marker, colour = ("|", colour) if few else (",", "black")
            ax.plot(estimate[members], rows[members], marker, color=colour, ms=8, mew=1.5)
    ceiling = rows.max() + 0.7
    if headed:  # the first heading stands above the first row
        ceiling += 1
    # The legend gets a band of its own, below the last row.
    band = max(1.2, (0.05 if few else 0.1) * rows.max())
    band *= 1 + (bounded.any() and not bounded.all())  # which takes two lines
    ax.vlines(axis.reference, 0.4, ceiling, color="black", lw=0.8, ls="--")
    axis.apply(ax, "x")
    ax.set_ylim(0.3 - band, ceiling)
    ax.legend(**LEGEND, ncols=2 + bounded.any(), loc="lower center", borderaxespad=0.1)
    set_title(ax, title)
    if not few:
        if axis.kind != "ratios":
            compress_outliers(ax, np.append(axis.places, axis.reference), axis.label)
        order = "by estimate" if sort else "in the table's order"
        ax.set(ylabel=f"hypotheses, {order}", yticks=[])
        return ax
    _name_rows(ax, names, rows, downwards[starts_run])
    if axis.kind == "common":
        ax.secondary_yaxis("right").set_yticks(rows, _in_units(intervals), size="small")
    return ax


def _kinds(axis: IntervalAxis) -> list[tuple[Array, str, str]]:
    """Return the rows of each entry in the legend, with its colour and its words."""
    plain, excludes = np.isnan(axis.bounds[:, 0]), axis.excludes
    within = (axis.places[:, 1] >= axis.bounds[:, 0]) & (axis.places[:, 2] <= axis.bounds[:, 1])
    return [
        (plain & ~excludes, KEPT, f"includes {axis.null_words}"),
        (plain & excludes, REJECTED, f"excludes {axis.null_words}"),
        (~plain & ~within, KEPT, "beyond a margin"),
        (within, REJECTED, "within the margins"),
    ]


def _in_units(intervals: Intervals) -> list[str]:
    return [
        f"{'ratio ' if ratio else ''}{estimate:.3g} [{lower:.3g}, {upper:.3g}]"
        for (estimate, lower, upper), ratio in zip(intervals.values, intervals.ratios, strict=True)
    ]


def _name_rows(ax: "Axes", names: pd.Index, rows: Array, firsts: Array) -> None:
    """Name the rows. Those at `firsts`, if any, get their outcome as a heading."""
    if not len(firsts):
        ax.set_yticks(rows, list(map(as_text, names)), size="small")
        return
    labels = [as_text(name[1:]) for name in names] + [as_text(names[first][0]) for first in firsts]
    ax.set_yticks(np.append(rows, rows[firsts] + 1), labels, size="small")
    ax.tick_params(axis="y", length=0)
    for label in ax.get_yticklabels()[len(rows) :]:
        label.set_fontweight("bold")
