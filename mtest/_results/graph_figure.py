"""A protocol as boxes and arrows, with its rejections marked. Places and sizes are in inches."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mtest._common.messages import import_extra
from mtest._common.typing import Array
from mtest._results.decision import Decision
from mtest._results.figure import (
    BORDERLINE,
    KEPT,
    LEGEND,
    MOST_NAMES,
    REJECTED,
    as_text,
    axes,
    set_title,
)
from mtest.control._gates import Gates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"rejected": REJECTED, "rejected, borderline": BORDERLINE, "not rejected": "white"}
#: Half the width and half the height of a box, and the size of its text in points.
_HALF, _POINTS = np.array([0.68, 0.34]), 8.5
_LETTERS_A_LINE = 19
_BOXES_A_ROW, _LARGEST_STAGE, _MOST_STAGES = 4, 12, 20
#: From one box to the next, across and down, with and without arrows between them.
_APART, _CLOSE = np.array([2.4, 1.5]), np.array([1.55, 0.85])


class _Box(NamedTuple):
    text: str
    state: str


def plot_gates(decision: Decision, ax: "Axes | None") -> "Axes":
    gates = getattr(decision._solution, "gates", None)
    if gates is None:
        raise ValueError(
            "This decision has no stages or shares to draw. Show it with decision.plot(), or use "
            "the decision of Gatekeeping."
        )
    staged = gates.stages is not None
    count, most = (len(gates.members), _MOST_STAGES) if staged else (len(gates.weights), MOST_NAMES)
    if count > most:
        raise ValueError(
            f"A figure has room for {most} {'stages' if staged else 'hypotheses'}, but this "
            f"protocol has {count:,}. Show it with decision.plot()."
        )
    own_figure, ax = ax is None, axes(ax)
    boxes, places = (_draw_stages if staged else _draw_graph)(ax, decision, gates)
    low, high = places.min(axis=0) - _HALF - 0.45, places.max(axis=0) + _HALF + 0.45
    low[0] -= 0.5 * staged  # for the stages' labels
    if own_figure:
        figure: Any = ax.figure
        figure.set_size_inches(max(4.6, high[0] - low[0] + 0.2), high[1] - low[1] + 0.9)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    handles = {box.state: _draw_box(ax, box, places[number]) for number, box in enumerate(boxes)}
    states = [state for state in _COLOURS if state in handles]
    where: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "ncols": 3}
    ax.legend([handles[state] for state in states], states, **LEGEND, **where)
    set_title(ax, decision._headline())
    # In the axes of a user, an inch of the drawing may be smaller than a real one.
    if (scale := min(np.array(ax.bbox.size) / ax.figure.dpi / (high - low))) < 1 and not own_figure:
        for text in ax.texts:
            text.set_fontsize(_POINTS * scale)
    return ax


def _box_of(decision: Decision, gates: Gates, column: int) -> _Box:
    name, pvalue = decision.names[column], decision.adjusted_pvalues[column]
    # Dollar signs are escaped last, so that no cut can part one from its backslash.
    text = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    lines = list(map(as_text, _lines_of(text)))
    if gates.shares is not None and gates.shares[column]:
        lines.append(f"share {gates.shares[column]:.3g}")
    lines.append("not tested" if np.isnan(pvalue) else f"adjusted p = {pvalue:.3g}")
    state = "rejected" if decision.rejected[column] else "not rejected"
    return _Box("\n".join(lines), "rejected, borderline" if decision.borderline[column] else state)


def _lines_of(name: str) -> list[str]:
    """Fit a name on two lines, broken after a separator if it has one."""
    if len(name) <= _LETTERS_A_LINE:
        return [name]
    separators = [name.rfind(mark, 1, _LETTERS_A_LINE) + 1 for mark in (", ", *" _.")]
    cut = separators[0] or max(separators) or _LETTERS_A_LINE
    rest = name[cut:].strip()
    if len(rest) > _LETTERS_A_LINE:  # the end of a name is often what tells it from the others
        rest = "…" + rest[1 - _LETTERS_A_LINE :]
    return [name[:cut].strip(), rest]


def _in_rows(count: int, steps: Array, top: float) -> Array:
    """Return the places of some boxes, in centred rows from `top` down."""
    row, place = np.divmod(np.arange(count), _BOXES_A_ROW)
    across = place - (np.bincount(row)[row] - 1) / 2
    return np.column_stack([across * steps[0], top - row * steps[1]])


def _draw_stages(ax: "Axes", decision: Decision, gates: Gates) -> tuple[list[_Box], Array]:
    boxes: list[_Box] = []
    places, top = [], 0.0
    for columns in gates.members:
        if len(columns) <= _LARGEST_STAGE:
            own = [_box_of(decision, gates, column) for column in columns]
        else:
            count = int(decision.rejected[columns].sum())
            state = "rejected" if count == len(columns) else "not rejected"
            own = [_Box(f"{count:,} of {len(columns):,}\nrejected", state)]
        boxes += own
        places.append(_in_rows(len(own), _CLOSE, top))
        top = places[-1][-1, 1] - 1.3
    patches, margin = import_extra("matplotlib.patches", "plot"), _HALF + 0.08
    right = np.vstack(places)[:, 0].max() + margin[0]
    for number, stage in enumerate(places, start=1):
        top, bottom = stage[0, 1] + margin[1], stage[-1, 1] - margin[1]
        ax.add_patch(patches.Rectangle((-right, bottom), 2 * right, top - bottom, color="0.93"))
        ax.text(-right - 0.1, (top + bottom) / 2, f"stage {number}", ha="right", size=_POINTS)
        if number < len(places):
            _draw_arrow(ax, np.array([0, bottom]), np.array([0, bottom - 0.46]), 0.0)
            ax.text(0.1, bottom - 0.23, "if all are rejected", va="center", size=_POINTS)
    return boxes, np.vstack(places)


def _draw_graph(ax: "Axes", decision: Decision, gates: Gates) -> tuple[list[_Box], Array]:
    size = len(gates.weights)
    boxes = [_box_of(decision, gates, column) for column in range(size)]
    if (passes := gates.passes) is None:
        return boxes, _in_rows(size, _CLOSE, 0.0)
    places = _in_tiers(gates.weights, passes)
    if places is None:
        # On a circle, no straight line between two boxes passes through a third.
        angles = 2 * np.pi * np.arange(size) / size
        radius = max(1.6, 0.36 * size)
        places = radius * np.column_stack([-np.cos(angles), np.sin(angles)])
    for source, target in np.argwhere(passes):
        bend = 0.35 if passes[target, source] else 0.0
        x, y = _draw_arrow(ax, places[source], places[target], bend, between_boxes=True)
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        part = passes[source, target]
        label = f"{part:.3g}" if part < 0.999 else f"{part:.12g}"  # 0.9999 must not read as 1
        ax.text(x, y, label, ha="center", va="center", size=_POINTS, bbox=backing, zorder=3)
    return boxes, places


def _in_tiers(shares: Array, passes: Array) -> Array | None:
    """Put each hypothesis a row below the first that passes to it, unless a box hides an arrow."""
    places, placed = np.zeros((len(shares), 2)), np.zeros(len(shares), dtype=bool)
    tier, top = np.flatnonzero(shares), 0.0
    while len(tier):
        places[tier], placed[tier] = _in_rows(len(tier), _APART, top), True
        top = places[tier[-1], 1] - _APART[1]
        below = np.flatnonzero(passes[tier].any(axis=0) & ~placed)
        incoming = passes[np.ix_(tier, below)]
        tier = below[np.argsort(places[tier, 0] @ incoming / incoming.sum(axis=0), kind="stable")]
    for source, target in np.argwhere(passes):
        line = np.linspace(places[source], places[target], 50)
        others = np.delete(places, [source, target], axis=0)
        if (abs(line[:, None] - others) < _HALF + 0.05).all(axis=2).any():
            return None
    return places


def _draw_arrow(
    ax: "Axes", start: Array, end: Array, bend: float, *, between_boxes: bool = False
) -> Array:
    """Draw a parabola that bulges by half of `bend` to its right. Return a place for a label."""
    control = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1] / np.hypot(*(end - start))
    t = np.linspace(0, 1, 200)[:, None]
    curve = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
    if between_boxes:
        outside = [(abs(curve - centre) > _HALF + 0.03).any(axis=1) for centre in (start, end)]
        curve = curve[outside[0] & outside[1]]
    patches = import_extra("matplotlib.patches", "plot")
    ax.plot(*curve.T, color="0.3", lw=0.9)
    style = {"arrowstyle": "-|>", "mutation_scale": 11, "color": "0.3", "shrinkA": 0, "shrinkB": 0}
    ax.add_patch(patches.FancyArrowPatch(curve[-8], curve[-1], lw=0.9, **style))
    # Off the middle, where two arrows often cross.
    return curve[len(curve) // 3]


def _draw_box(ax: "Axes", box: _Box, place: Array) -> Any:
    patches, colour = import_extra("matplotlib.patches", "plot"), _COLOURS[box.state]
    edge, ink = (KEPT, "black") if colour == "white" else (colour, "white")
    style = {"boxstyle": "round,pad=0,rounding_size=0.08", "facecolor": colour, "edgecolor": edge}
    patch = ax.add_patch(patches.FancyBboxPatch(place - _HALF, *(2 * _HALF), zorder=4, **style))
    x, y = place
    ax.text(x, y, box.text, ha="center", va="center", color=ink, size=_POINTS, zorder=5)
    return patch
