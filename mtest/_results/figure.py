"""The figures of a Decision, and what all figures share."""

from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mtest._common.messages import import_extra
from mtest._common.typing import Array
from mtest._results.point_labels import name_points
from mtest._results.scale import LINEAR_DECADES, Scale, rank_ticks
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
_MOST_LABELS = 10
_LONGEST_NAME = 40
#: An axis of estimates is compressed once the farthest is this many times the usual one.
_FAR = 25
_NARROWEST_WITH_LEGEND = 2.2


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


def plain_name(name: object) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def as_text(name: object) -> str:
    # Unescaped, matplotlib would typeset what stands between two dollar signs.
    return plain_name(name).replace("$", r"\$")


def shortened(name: object) -> str:
    """Drop the middle of a long name, whose end often holds its version."""
    text = plain_name(name)
    if len(text) > _LONGEST_NAME:
        text = f"{text[: _LONGEST_NAME // 2]}…{text[1 - _LONGEST_NAME // 2 :]}"
    return as_text(text)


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
        ax.set_xticks(ranks, names, rotation=60, ha="right", rotation_mode="anchor", size="small")
    else:
        ax.set(xscale="log", xlabel="rank")
        ax.set_xticks(ticks := rank_ticks(count), [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)
    # Where neither the points nor the line are: the line passes the weak ones, unless all are weak.
    corners = (
        ("lower right", "upper left")
        if results.scale in _PVALUE_SCALES
        else ("upper right", "lower left")
    )
    corner: Any = corners[0] if results.rejected.any() else corners[1]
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
    ax.margins(x=0.08)
    compress_outliers(ax, estimates, "estimate")
    ax.legend(**LEGEND, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    strongest = list(map(shortened, results.names[:_MOST_LABELS]))
    name_points(ax, np.column_stack([estimates, scores]), strongest, critical_value)
    return ax


def _plot_points(ax: "Axes", places: Array, results: RankedResults, critical: Array) -> Array:
    """Draw the scores on a scale that leaves room for the boundary; return them as drawn."""
    scale = Scale.of_scores(results.scores, critical, results.scale in _PVALUE_SCALES)
    scores = scale.clip(results.scores)
    for label, colour, members in (
        ("not rejected", KEPT, ~results.rejected),
        ("rejected", REJECTED, results.rejected & ~results.borderline),
        ("rejected, borderline", BORDERLINE, results.borderline),
    ):
        if members.any():
            size = 6 if len(scores) <= MOST_NAMES else 2.5
            ax.plot(places[members], scores[members], "o", color=colour, ms=size, label=label)
    set_scale(ax, "y", scale)
    ax.set_ylabel(scale.title(results.scale))
    set_title(ax, results.title)
    return scores


def compress_outliers(ax: "Axes", places: Array, title: str) -> None:
    """Label the horizontal axis, and keep a few far values from squeezing the others on it."""
    places = places[np.isfinite(places)]
    if len(places) and abs(places).max() > _FAR * (usual := np.quantile(abs(places), 0.75)) > 0:
        scale = Scale.compressed(places.min(), places.max(), 3 * usual, most=4)
        set_scale(ax, "x", scale)
        title = scale.title(title)
    ax.set_xlabel(title)


def set_scale(ax: "Axes", which: Literal["x", "y"], scale: Scale) -> None:
    """Let an axis run from the scale's first tick to its last, with a little room at each end."""
    axis, set_kind = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    if scale.kind == "compressed":  # matplotlib stretches the linear part by a further 10 / 9
        set_kind("symlog", linthresh=scale.limit, linscale=0.9 * LINEAR_DECADES)
    else:
        set_kind(scale.kind)
    # Axes that are shared with another figure may reach further, so nothing is fixed needlessly.
    if scale.is_plain:
        ticker = import_extra("matplotlib.ticker", "plot")
        axis.set_major_locator(ticker.MaxNLocator(10, steps=[1, 2, 5, 10]))
    else:
        axis.set_ticks(scale.ticks, scale.labels)
        axis.set_ticks([], minor=True)
    ends = np.repeat(scale.ticks[[0, -1], None], 2, axis=1)
    ax.update_datalim(ends, updatex=which == "x", updatey=which == "y")
    ax.autoscale(axis=which)
