"""Figures. They need matplotlib, from the ``plot`` extra. See also `Decision.plot`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtest._messages import listing
from mtest._results.figure import KEPT, MOST_NAMES, REJECTED, as_text, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_grid", "plot_intervals"]

_MOST_ANNOTATED_CELLS = 150


def _require(table: object, columns: list[str], argument: str, source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise ValueError(f"{argument} must be the table from {source}, with {listing(columns)}.")


def plot_grid(grid: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Show the number of rejections over a k x gamma grid.

    Parameters
    ----------
    grid : DataFrame
        From ``decide_grid``, at one alpha.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from mtest import StepDown
    >>> from mtest.plotting import plot_grid
    >>> test = StepDown(random_state=0).fit(*load_wine(return_X_y=True))
    >>> plot_grid(test.decide_grid(k=[1, 2], gamma=[0, 0.1])).get_title()
    'Rejections at alpha=0.05'
    """
    _require(grid, ["k", "gamma", "alpha", "n_rejected"], "grid", "decide_grid")
    if grid["alpha"].nunique() != 1:
        raise ValueError(
            f"grid must hold one alpha; select one of {listing(grid['alpha'].unique())}."
        )
    counts = grid.groupby(["k", "gamma"])["n_rejected"].first().unstack()
    ax = axes(ax)
    image = ax.imshow(counts.to_numpy(), cmap="Blues", origin="lower", aspect="auto", vmin=0)
    for axis, values in ((ax.xaxis, counts.columns), (ax.yaxis, counts.index)):
        ticks = np.arange(0, len(values), -(-len(values) // 12))
        axis.set_ticks(
            ticks, [f"{value:.3g}" if value % 1 else f"{value:.0f}" for value in values[ticks]]
        )
    if counts.size <= _MOST_ANNOTATED_CELLS:
        for (row, column), count in np.ndenumerate(counts.to_numpy(dtype=float)):
            colour = "white" if count > 0.6 * image.get_clim()[1] else "black"
            text = "" if np.isnan(count) else f"{count:,.0f}"
            ax.text(column, row, text, ha="center", va="center", color=colour)
    else:
        ax.figure.colorbar(image, ax=ax, label="rejections")
    ax.set(xlabel="gamma", ylabel="k", title=f"Rejections at alpha={grid['alpha'].iloc[0]:g}")
    return ax


def plot_intervals(
    intervals: pd.DataFrame, *, null: float = 0.0, ax: "Axes | None" = None
) -> "Axes":
    """Show joint confidence intervals, ordered by their estimates.

    Parameters
    ----------
    intervals : DataFrame
        From ``confidence_intervals``. An open end runs to the edge of the plot.
    null : float, default=0.0
        The reference value. Intervals that exclude it are coloured.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from mtest import StepDown
    >>> from mtest.plotting import plot_intervals
    >>> test = StepDown(random_state=0).fit(load_iris(as_frame=True).data[:50])
    >>> plot_intervals(test.confidence_intervals(), null=3).get_xlabel()
    'estimate'
    """
    columns = ["estimate", "lower", "upper"]
    _require(intervals, columns, "intervals", "confidence_intervals")
    table = intervals.sort_values("estimate")[columns]
    values, few = table.to_numpy(dtype=float), len(table) <= MOST_NAMES
    ax = axes(ax, max(3, 1 + 0.2 * len(table)) if few else 4.2)
    finite = np.append(values[np.isfinite(values)], null)
    margin = 0.05 * (np.ptp(finite) or 1)
    limits = (finite.min() - margin, finite.max() + margin)
    estimate, lower, upper = np.clip(values, *limits).T
    rows, excludes = np.arange(1, len(table) + 1), (lower > null) | (upper < null)
    for members, colour, verb in (
        (~excludes, KEPT, "includes"),
        (excludes, REJECTED, "excludes"),
    ):
        if members.any():
            style: dict[str, Any] = {"color": colour, "lw": 1.8 if few else 0.6}
            ax.hlines(
                rows[members], lower[members], upper[members], label=f"{verb} {null:g}", **style
            )
    ax.plot(estimate, rows, "o", color="black", ms=4 if few else 0.6)
    ax.axvline(null, color="black", lw=0.8, ls="--")
    if few:
        ax.set_yticks(rows, as_text(table.index), size="small")
    else:
        ax.set_ylabel("hypotheses, by estimate")
    ax.set(xlim=limits, xlabel="estimate", title="Joint confidence intervals")
    ax.legend(frameon=False, loc="upper left" if np.isposinf(values).any() else "lower right")
    return ax
