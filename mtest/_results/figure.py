"""The figures of a Decision, and what all figures share."""

from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from mtest._common.messages import import_extra
from mtest._common.typing import Array
from mtest.control._solution import Step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REJECTED, BORDERLINE, KEPT = "#0b6fa4", "#e08214", "#8c8c8c"
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small"}
#: Beyond this many hypotheses, their names no longer fit on an axis.
MOST_NAMES = 40
#: The scale of a decision that no one cutoff for the statistics describes.
ADJUSTED = "adjusted p-value"
_PVALUE_SCALES = "p-value", ADJUSTED
_MOST_LABELS = 5
#: An axis turns logarithmic once its largest value is this many times what matters.
_STRETCH = 5
_NARROWEST_WITH_LEGEND = 2.2
#: The smallest p-value that gets its own place, as a share of the lowest critical value.
_DEEPEST = 1e-8


@dataclass(frozen=True)
class RankedResults:
    """What a Decision's figures show. The arrays run from the strongest hypothesis down."""

    names: Array
    #: What the critical values are compared with, and the name of that.
    scores: Array
    scale: str
    estimates: Array | None
    rejected: Array
    borderline: Array
    title: str


def axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def as_text(name: object) -> str:
    text = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    # Unescaped, matplotlib would typeset what stands between two dollar signs.
    return text.replace("$", r"\$")


def _inches(ax: "Axes") -> float:
    return ax.bbox.width / ax.figure.dpi


def set_title(ax: "Axes", title: str) -> None:
    """Break the title into lines that fit the axis."""
    inches = _inches(ax)
    pieces = [title] if len(title) < 11 * inches else title.replace(" (", "\n(").splitlines()
    width = max(12, int(11 * inches))
    ax.set_title("\n".join(fill(piece, width) for piece in pieces), size="medium")


def add_legend(ax: "Axes", handles: list[Any], labels: list[str], **placement: Any) -> None:
    """Add a legend whose labels may be the user's own names."""
    legend = ax.legend(handles, ["text"] * len(labels), **LEGEND, **placement)
    # Set afterwards, since matplotlib drops a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def plot_steps(results: RankedResults, steps: list[Step], ax: "Axes | None") -> "Axes":
    """Plot the ordered scores against each step's critical value."""
    count = len(results.names)
    ranks, few = np.arange(1, count + 1), count <= MOST_NAMES
    ax = axes(ax, 5.2 if few else 4.2)
    critical = np.array([step.critical_value for step in steps])
    _plot_points(ax, ranks, results, critical)
    # A step that rejects nothing new replaces the one before it from there on.
    edges = np.array([0, *(step.n_rejected for step in steps[:-1]), count]) + 0.5
    ax.stairs(critical, edges, baseline=None, color="black", lw=1.2, label="critical value")
    if few:
        names = list(map(as_text, results.names))
        ax.set_xticks(ranks, names, rotation=60, ha="right", size="small")
    else:
        ax.set(xscale="log", xlabel="rank")
    corner: Any = "lower right" if results.scale in _PVALUE_SCALES else "upper right"
    if _inches(ax) > _NARROWEST_WITH_LEGEND:
        ax.legend(**LEGEND, loc="best" if few else corner)
    return ax


def plot_against_estimates(
    results: RankedResults, critical_value: float, ax: "Axes | None"
) -> "Axes":
    """Plot the scores against the estimates, with the last critical value."""
    if (estimates := results.estimates) is None:
        raise ValueError(
            "A volcano plot needs estimates, which an F statistic and bare p-values lack."
        )
    ax = axes(ax, 4.8)
    scores = _plot_points(ax, estimates, results, np.array([critical_value]))
    if np.isfinite(critical_value):
        ax.axhline(critical_value, color="black", lw=1.2, label="critical value")
    if results.scale in _PVALUE_SCALES:
        ax.invert_yaxis()
    compress_outliers(ax, estimates)
    ax.set_xlabel("estimate")
    ax.margins(0.08)
    ax.legend(**LEGEND, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    _label_strongest(ax, np.column_stack([estimates, scores])[results.rejected], results.names)
    return ax


def _plot_points(ax: "Axes", places: Array, results: RankedResults, critical: Array) -> Array:
    """Draw the scores on a scale that leaves room for the boundary; return them as drawn."""
    scores, critical = results.scores, critical[np.isfinite(critical)]
    shown = np.append(scores[np.isfinite(scores)], critical)
    low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 1.0)
    if results.scale in _PVALUE_SCALES:
        low = max(low, _DEEPEST * critical.min())
        ax.set_yscale("log")
    elif len(critical) and max(high, -low) > _STRETCH * critical.max() > 0:
        _compress(ax, "y", 1.2 * critical.max())
    scores = np.clip(scores, low, high)  # what no axis can show is drawn at its edge
    for label, colour, members in (
        ("not rejected", KEPT, ~results.rejected),
        ("rejected", REJECTED, results.rejected & ~results.borderline),
        ("rejected, borderline", BORDERLINE, results.borderline),
    ):
        if members.any():
            size = 6 if len(scores) <= MOST_NAMES else 2.5
            ax.plot(places[members], scores[members], "o", color=colour, ms=size, label=label)
    ax.set_ylabel(results.scale)
    set_title(ax, results.title)
    return scores


def compress_outliers(ax: "Axes", places: Array) -> None:
    """Keep a few far values from squeezing the others on the horizontal axis."""
    if abs(places).max() > _STRETCH**2 * (usual := np.quantile(abs(places), 0.75)) > 0:
        _compress(ax, "x", 3 * usual)


def _compress(ax: "Axes", which: str, least: float) -> None:
    """Keep an axis linear up to a round limit, and make it logarithmic beyond."""
    ticker = import_extra("matplotlib.ticker", "plot")
    decades = 10.0 ** np.floor(np.log10(least) + np.arange(30))
    round_limits = decades[0] * np.array([1, 2, 5, 10])
    limit = next(candidate for candidate in round_limits if candidate >= least)
    axis, set_scale = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    set_scale("symlog", linthresh=limit, linscale=1.5 if which == "y" else 1)
    linear_ticks = [limit / 2, limit] if which == "y" else [limit]
    steps = np.array([*linear_ticks, *decades[decades > 2 * limit]])
    axis.set_major_locator(ticker.FixedLocator([*-steps[::-1], 0, *steps]))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))


def _label_strongest(ax: "Axes", points: Array, names: Array) -> None:
    ax.autoscale_view()
    on_axes = (ax.transScale + ax.transLimits).transform(points[:_MOST_LABELS])
    labelled: list[Array] = []
    for point, place, name in zip(points, on_axes, names, strict=False):
        if all((abs(place - earlier) > (0.35, 0.05)).any() for earlier in labelled):
            labelled.append(place)
            side, shift = ("right", -5) if place[0] > 0.5 else ("left", 5)
            label = ax.annotate(as_text(name), tuple(point), (shift, 0), textcoords="offset points")
            label.set(ha=side, va="center", size="small")
