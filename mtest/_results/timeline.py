"""The figure of joint confidence intervals along a time axis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtest._common.messages import import_extra, listing
from mtest._common.typing import Array
from mtest._input.row_settings import Times
from mtest._results.figure import KEPT, MOST_NAMES, REJECTED, add_legend, as_text, axes, set_title
from mtest._results.interval_axis import IntervalAxis, Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: One for each series, so that they can be told apart in print.
_MARKERS = "osD^vP<>Xh"
#: In points: the most that two series stand apart at one time.
_APART = 6
_MOST_TICKS = 16
#: In characters, of which a marker takes about six.
_LEGEND_WIDTH = 84


def plot_timeline(
    intervals: Intervals, times: Times, common_scale: bool | None, ax: "Axes | None"
) -> "Axes":
    """Draw each interval upright at its time. A filled marker shows that it excludes the null."""
    series, names = pd.factorize(pd.Series(times.series))
    if len(names) > len(_MARKERS):
        raise ValueError(
            f"A figure has room for {len(_MARKERS)} series, and this table has {len(names):,}: "
            f"{listing(map(as_text, names))}. Select some of them with .loc."
        )
    axis, ax = IntervalAxis.of(intervals, series, common_scale), axes(ax)
    places, step = _set_time_axis(ax, times)
    axis.apply(ax, "y")
    ax.axhline(axis.reference, color="black", lw=0.8, ls="--")
    room = step / np.ptp(ax.get_xlim()) * ax.bbox.width * 72 / ax.figure.dpi
    apart, few = min(_APART, 0.7 * room / len(names)), len(series) <= MOST_NAMES
    offset_copy = import_extra("matplotlib.transforms", "plot").offset_copy
    (estimate, lower, upper), legend = axis.drawn.T, []
    for number, name in enumerate(names):
        # Shifted on the page and not in the data, so that every point keeps its true time.
        shift = apart * (number - (len(names) - 1) / 2)
        where = offset_copy(ax.transData, ax.figure, x=shift, units="points")
        for excludes in (False, True):
            members = (series == number) & (axis.excludes == excludes)
            colour = f"C{number}" if len(names) > 1 else REJECTED if excludes else KEPT
            ends = places[members], lower[members], upper[members]
            ax.vlines(*ends, color=colour, lw=1.6 if few else 0.8, transform=where)
            style = _style(_MARKERS[number], colour, excludes)
            ax.plot(
                places[members], estimate[members], ms=5 if few else 3, transform=where, **style
            )
        if label := _label(name, names, intervals, axis, np.flatnonzero(series == number)[0]):
            legend.append((label, _style(_MARKERS[number], colour, filled=True)))
    for excludes in np.unique(axis.excludes):
        colour = "black" if len(names) > 1 else REJECTED if excludes else KEPT
        verb = "excludes" if excludes else "includes"
        legend.append((f"{verb} {axis.null_words}", _style("o", colour, excludes)))
    _add_legend(ax, legend)
    set_title(ax, "Joint confidence intervals")
    return ax


def _style(marker: str, colour: str, filled: bool) -> dict[str, Any]:
    return {"marker": marker, "ls": "", "color": colour, "mfc": colour if filled else "white"}


def _label(name: tuple, names: pd.Index, intervals: Intervals, axis: IntervalAxis, row: int) -> str:
    """Name a series by the parts in which the series differ, with its unit on a common scale."""
    varying = [len(set(part)) > 1 for part in zip(*names, strict=True)]
    label = as_text(tuple(part for part, varies in zip(name, varying, strict=True) if varies))
    if axis.kind != "common":
        return label
    margin = axis.margins[row]
    worth = f"a factor of {np.exp(margin):.3g}" if intervals.ratios[row] else f"{margin:.3g}"
    return f"{label} (margin: {worth})".lstrip()


def _add_legend(ax: "Axes", entries: list[tuple[str, dict[str, Any]]]) -> None:
    line = import_extra("matplotlib.lines", "plot").Line2D
    handles = [line([], [], ms=5, **style) for _, style in entries]
    columns = max(1, _LEGEND_WIDTH // (6 + max(len(label) for label, _ in entries)))
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14)}
    add_legend(ax, handles, [label for label, _ in entries], ncols=columns, **below)


def _set_time_axis(ax: "Axes", times: Times) -> tuple[Array, float]:
    """Return the times as numbers on the axis, and the usual step between them."""
    dates = import_extra("matplotlib.dates", "plot") if times.values.dtype.kind == "M" else None
    places = dates.date2num(times.values) if dates else times.values
    distinct = np.unique(places)
    steps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    step = float(np.median(steps))
    spare = max(0.02 * np.ptp(places), 0.6 * steps.min())
    if dates and len(distinct) == 1:
        ax.set_xticks(distinct, pd.DatetimeIndex(times.values[:1]).astype(str))
    elif dates:
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif np.ptp(places) < _MOST_TICKS * steps.min():
        labels = [f"{time:.10g}".replace("-", "\N{MINUS SIGN}") for time in distinct]
        ax.set_xticks(distinct, labels)
    else:
        ticker = import_extra("matplotlib.ticker", "plot")
        whole = not (places % 1).any()
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
    ax.set(xlim=(distinct[0] - spare, distinct[-1] + spare), xlabel=as_text(times.label))
    return places, step
