"""The figure of a Decision, and what all figures share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mtest._messages import import_extra
from mtest.control._solution import Step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REJECTED, BORDERLINE, KEPT = "#0b6fa4", "#e08214", "#9a9a9a"
#: Beyond this many hypotheses, their names no longer fit on an axis.
MOST_NAMES = 40


def axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def as_text(names: Iterable[object]) -> list[str]:
    # Unescaped, matplotlib would typeset what stands between two dollar signs.
    return [str(name).replace("$", r"\$") for name in names]


def plot_steps(
    table: pd.DataFrame, steps: list[Step], scale: str, title: str, ax: "Axes | None"
) -> "Axes":
    """Plot a table of score, name, rejected and borderline, which runs from the strongest down."""
    scores, rejected, borderline = (
        table[own].to_numpy() for own in ("score", "rejected", "borderline")
    )
    ranks, few = np.arange(1, len(table) + 1), len(table) <= MOST_NAMES
    ax = axes(ax, 5.2 if few else 4.2)
    critical = np.array([step.critical_value for step in steps])
    shown = np.append(scores, critical)
    on_log_scale = scale == "p-value"
    shown = shown[np.isfinite(shown) & ((shown > 0) | (not on_log_scale))]
    if len(shown):  # what no axis can show is drawn at its edge
        scores = np.clip(scores, shown.min(), shown.max())
    for label, colour, members in (
        ("rejected", REJECTED, rejected & ~borderline),
        ("not rejected", KEPT, ~rejected),
        ("rejected, borderline", BORDERLINE, borderline),
    ):
        if members.any():
            size = 6 if few else 2.5
            ax.plot(ranks[members], scores[members], "o", color=colour, ms=size, label=label)
    # A step that rejects nothing new replaces the one before it from there on.
    edges = np.array([0, *(step.n_rejected for step in steps[:-1]), len(table)]) + 0.5
    ax.stairs(critical, edges, baseline=None, color="black", lw=1.2, label="critical value")
    if few:
        ax.set_xticks(ranks, as_text(table["name"]), rotation=60, ha="right", size="small")
    else:
        ax.set(xscale="log", xlabel="rank")
    if on_log_scale:
        ax.set_yscale("log")
    ax.set(ylabel=scale, title=title)
    ax.legend(frameon=False)
    return ax
