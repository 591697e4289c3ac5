"""The figure of power against n."""

from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import pandas as pd

from mtest._common.messages import import_extra
from mtest._results.figure import (
    BORDERLINE,
    KEPT,
    REJECTED,
    add_legend,
    as_text,
    axes,
    set_scale,
    set_title,
)
from mtest._results.scale import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SETTINGS = ["k", "gamma", "alpha"]
MEANINGS = {
    "any": "chance of finding any effect",
    "average": "share of the effects found",
    "all": "chance of finding all effects",
}
_COLOURS = REJECTED, BORDERLINE, "#1b7837", "#762a83", "#b2182b", "#35978f", "#4d4d4d", "#8c510a"
_DASHES = "-", "--", ":", "-."
#: Up to this many sizes, each gets a marker.
_FEW_SIZES = 12
#: The axis of n turns logarithmic once it spans this factor.
_WIDE_SPAN = 50


def plot_power_curves(
    plans: Mapping[Any, pd.DataFrame], goal: str | None, target: float | None, ax: "Axes | None"
) -> "Axes":
    """Draw a line for each plan and error rate, or for each goal if there is only one of those."""
    ax, every = axes(ax), pd.concat(plans.values())
    varying = [setting for setting in SETTINGS if every[setting].nunique() > 1]
    curves = list(_curves(plans, varying))
    each_goal = goal is None and len(curves) == 1
    if each_goal:
        lines = [(words, 0, column, curves[0][-1]) for column, words in MEANINGS.items()]
    else:
        lines = [(label, number, goal or "any", rows) for label, number, rows in curves]
    _draw(ax, lines, by_rate=bool(varying))
    if target is not None:
        ax.axhline(target, color=KEPT, lw=0.8, zorder=0)
    ticker = import_extra("matplotlib.ticker", "plot")
    if every["n"].max() > _WIDE_SPAN * every["n"].min():
        set_scale(ax, "x", Scale.log(every["n"].min(), every["n"].max()))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    units = {plan.attrs.get("unit") for plan in plans.values()}
    ax.set_xlabel(f"n ({units.pop()})" if len(units) == 1 and None not in units else "n")
    ax.set(ylim=(0, 1.02), ylabel="power" if each_goal else MEANINGS[goal or "any"])
    fixed = _in_words(every, [setting for setting in SETTINGS if setting not in varying])
    set_title(ax, f"Power at {fixed}" if fixed else "Power")
    return ax


def _curves(
    plans: Mapping[Any, pd.DataFrame], varying: list[str]
) -> Iterator[tuple[str, int, pd.DataFrame]]:
    """Yield each curve's label, the number of its plan, and its rows."""
    for number, (name, table) in enumerate(plans.items()):
        for _, rows in table.groupby(SETTINGS, sort=False):
            parts = ["" if name is None else as_text(name), _in_words(rows, varying)]
            yield ", ".join(filter(None, parts)), number, rows.sort_values("n")


def _in_words(rows: pd.DataFrame, settings: list[str]) -> str:
    return ", ".join(f"{setting}={rows[setting].iloc[0]:g}" for setting in settings)


def _draw(ax: "Axes", lines: list[tuple[str, int, str, pd.DataFrame]], by_rate: bool) -> None:
    """Tell error rates apart by colour, and then plans by their dashes."""
    palette, colours, handles = cycle(_COLOURS), dict[object, str](), []
    for label, number, goal, rows in lines:
        key = _in_words(rows, SETTINGS) if by_rate else label
        if key not in colours:
            colours[key] = next(palette)
        dashes = _DASHES[number % len(_DASHES)] if by_rate else "-"
        marker = "o" if len(rows) <= _FEW_SIZES else None
        handles += ax.plot(
            rows["n"], rows[goal], color=colours[key], ls=dashes, marker=marker, ms=4, label=label
        )
    if any(labels := [line[0] for line in lines]):
        add_legend(ax, handles, labels, loc="best")
