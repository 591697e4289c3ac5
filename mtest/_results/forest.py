"""The figure of joint confidence intervals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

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
from mtest._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Outcomes whose margins differ by this factor do not share an axis well.
_UNLIKE = 6


def plot_forest(
    table: pd.DataFrame, null: float, common_scale: bool | None, ax: "Axes | None"
) -> "Axes":
    """Draw a row for each of a table's estimate, lower and upper."""
    table = table[table["lower"].notna()]
    values, few = table.to_numpy(dtype=float), len(table) <= MOST_NAMES
    grouped = table.index.nlevels > 1 and table.index.names[0] == "outcome"
    labels = table.index.get_level_values(0) if grouped else np.arange(len(table))
    outcomes = pd.factorize(labels)[0]
    margins = _margins(values, outcomes)
    if common_scale is None:
        common_scale = bool(margins.max() > _UNLIKE * margins.min())
    centre, drawn = (0.0, (values - null) / margins[:, None]) if common_scale else (null, values)
    rows = np.argsort(np.argsort(drawn[:, 0])) + 1.0
    if grouped and few:  # from the top down, with a line for each outcome's name
        rows[np.argsort(outcomes, kind="stable")] = np.arange(len(rows), 0, -1)
        rows += outcomes.max() - outcomes
    ax = axes(ax, max(3, 1.3 + 0.2 * rows.max()) if few else 4.2)
    finite = np.append(drawn[np.isfinite(drawn)], centre)
    spare = 0.05 * (np.ptp(finite) or 1)
    limits = finite.min() - spare, finite.max() + spare
    estimate, lower, upper = np.clip(drawn, *limits).T
    excludes = (lower > centre) | (upper < centre)
    for members, colour, verb in ((~excludes, KEPT, "includes"), (excludes, REJECTED, "excludes")):
        if members.any():
            ends = rows[members], lower[members], upper[members]
            ax.hlines(*ends, color=colour, lw=2.2 if few else 0.6, label=f"{verb} {null:g}")
            marker, colour = ("|", colour) if few else (",", "black")
            ax.plot(estimate[members], rows[members], marker, color=colour, ms=8, mew=1.5)
    # The legend gets a band of its own, below the last row.
    top = rows.max() + 0.7 + (grouped and few)
    band = max(1.2, (0.05 if few else 0.1) * rows.max())
    ax.vlines(centre, 0.4, top, color="black", lw=0.8, ls="--")
    ax.set(xlim=limits, ylim=(0.3 - band, top))
    ax.legend(**LEGEND, ncols=2, loc="lower center", borderaxespad=0.1)
    scaled = f" less {null:g}" * bool(null) + ", in margins of error"
    ax.set_xlabel("estimate" + scaled * bool(common_scale))
    set_title(ax, "Joint confidence intervals")
    if not few:
        compress_outliers(ax, finite)
        ax.set(ylabel="hypotheses, by estimate", yticks=[])
        return ax
    _name_rows(ax, table.index, rows, outcomes if grouped else None)
    if common_scale:
        in_units = [f"{own[0]:.3g} [{own[1]:.3g}, {own[2]:.3g}]" for own in values]
        ax.secondary_yaxis("right").set_yticks(rows, in_units, size="small")
    return ax


def _margins(values: Array, outcomes: Array) -> Array:
    """Return the usual distance from an estimate to a finite end, among each row's outcome."""
    distances = abs(values[:, 1:] - values[:, :1])
    usable = np.where(np.isfinite(distances) & (distances > 0), distances, np.nan)
    nearest = pd.Series(np.fmin.reduce(usable, axis=1))
    return nearest.groupby(outcomes).transform("median").fillna(1).to_numpy()


def _name_rows(ax: "Axes", names: pd.Index, rows: Array, outcomes: Array | None) -> None:
    if outcomes is None:
        ax.set_yticks(rows, list(map(as_text, names)), size="small")
        return
    firsts = np.unique(outcomes, return_index=True)[1]
    labels = [as_text(name[1:]) for name in names] + [as_text(names[own][0]) for own in firsts]
    ax.set_yticks(np.append(rows, rows[firsts] + 1), labels, size="small")
    ax.tick_params(axis="y", length=0)
    for label in ax.get_yticklabels()[len(rows) :]:
        label.set_fontweight("bold")
