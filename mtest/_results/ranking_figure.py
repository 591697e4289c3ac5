"""The figure of joint intervals for ranks."""

from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mtest._common.messages import import_extra
from mtest._common.typing import Array
from mtest._results.figure import KEPT, LEGEND, REJECTED, axes, set_title, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: In inches: the height of a line among few and among many, and of all that is not a line.
_ROOMY, _TIGHT, _FRAME = 0.24, 0.125, 1.2
#: A new figure grows to name this many lines.
_MOST_LINES = 220
#: In points.
_SMALLEST_TYPE, _LARGEST_TYPE = 4.5, 9
_REACHES_FIRST = (
    "A grey bar can reach rank 1. The bars must hold for all ranks at once, so they are more "
    "cautious than the test of first place alone."
)


def plot_ranks(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw a line for each row from the top down, under a heading for each league."""
    leagues, headings = _leagues(table.index)
    order = np.argsort(leagues, kind="stable")
    table, leagues = table.iloc[order], leagues[order]
    lines = np.arange(len(table)) + (leagues + 1 if headings else 0)
    n_lines = int(lines[-1]) + 1
    height = _FRAME + max(_TIGHT * n_lines, min(_ROOMY * n_lines, 6), 1.2)
    height += 0.4 * _reaches_first(table)
    ax = axes(ax, height if n_lines <= _MOST_LINES else 8)
    points = 72 * ax.bbox.height / ax.figure.dpi / n_lines
    _draw_intervals(ax, table, lines, points)
    ax.set_ylim(n_lines - 0.3, -0.7)
    type_size = min(_LARGEST_TYPE, 0.95 * points)
    heading_lines = lines[np.unique(leagues, return_index=True)[1]][: len(headings)] - 1
    if type_size >= _SMALLEST_TYPE:
        names = list(map(shortened, table.index.get_level_values(-1)))
        _label(ax, np.append(lines, heading_lines), names, headings, type_size)
        _show_estimates(ax, lines, table, type_size)
    elif len(headings) > 0 and points * n_lines / len(headings) >= _LARGEST_TYPE:
        _label(ax, heading_lines, [], headings, _LARGEST_TYPE)
    else:
        ax.set(yticks=[], ylabel="items, by rank")
    level = f" {100 * (1 - table.attrs['alpha']):g}%" if "alpha" in table.attrs else ""
    set_title(ax, f"Joint{level} intervals for the ranks")
    return ax


def _reaches_first(table: pd.DataFrame) -> bool:
    """Whether an item that is ruled out as the best has an interval that starts at rank 1."""
    return bool(((table["best_rank"] == 1) & ~table["could_be_best"].astype(bool)).any())


def _leagues(index: pd.Index) -> tuple[Array, list[str]]:
    """Return the number of each row's league, and the leagues' headings."""
    if index.nlevels == 1:
        return np.zeros(len(index), dtype=int), []
    numbers, labels = index.droplevel(-1).factorize()
    return numbers, list(map(shortened, labels))


def _draw_intervals(ax: "Axes", table: pd.DataFrame, lines: Array, points: float) -> None:
    """`points` is the height of a line."""
    ranks, best, worst = table[["rank", "best_rank", "worst_rank"]].to_numpy(dtype=float).T
    could_be_best = table["could_be_best"].to_numpy(dtype=bool)
    width = float(np.clip(0.55 * points, 0.5, 7))
    groups = (could_be_best, REJECTED, "could be best"), (~could_be_best, KEPT, "ruled out as best")
    for members, colour, label in groups:
        if members.any():
            # A bar covers its ranks' cells, so that an interval of one rank shows too.
            ends = best[members] - 0.4, worst[members] + 0.4
            ax.hlines(lines[members], *ends, color=colour, lw=width, alpha=0.75, label=label)
    ax.plot(ranks, lines, "o", color="black", ms=max(1, 0.7 * width), mew=0, label="sample rank")
    last = int(worst.max())
    locator = import_extra("matplotlib.ticker", "plot").MaxNLocator(
        steps=[1, 2, 5, 10], integer=True
    )
    ticks = [tick for tick in locator.tick_values(1, last) if 1 + last / 30 < tick <= last]
    ax.set(xlim=(0.4, last + 0.6), xticks=[1, *ticks], xlabel="rank")
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    # Below the axis' label, whose distance is fixed in points and not as a share of the height.
    below = import_extra("matplotlib.transforms", "plot").offset_copy(
        ax.transAxes, ax.figure.figure, y=-32, units="points"
    )
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    legend = ax.legend(**(LEGEND | place), ncols=3, columnspacing=1)
    if _reaches_first(table):
        words = fill(_REACHES_FIRST, max(30, int(16 * ax.bbox.width / ax.figure.dpi)))
        note = ax.annotate(words, (0.5, 0), (0, -2), xycoords=legend, textcoords="offset points")
        note.set(ha="center", va="top", size="small", color="0.3")


def _label(ax: "Axes", lines: Array, names: list[str], headings: list[str], size: float) -> None:
    ax.set_yticks(lines, names + headings, size=size)
    ax.tick_params(axis="y", length=0)
    for label in ax.get_yticklabels()[len(names) :]:
        label.set_fontweight("bold")


def _show_estimates(ax: "Axes", lines: Array, table: pd.DataFrame, size: float) -> None:
    right = ax.secondary_yaxis("right")
    labels = ["" if pd.isna(estimate) else f"{estimate:#.4g}" for estimate in table["estimate"]]
    title = "estimate"
    if "letters" in table:
        labels = [f"{label}  {own}" for label, own in zip(labels, table["letters"], strict=True)]
        title = "estimate and letters"
    right.set_yticks(lines, labels, size=size)
    right.tick_params(length=0)
    right.set_ylabel(title)
