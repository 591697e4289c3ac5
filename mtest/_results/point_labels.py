"""Names beside the points of a figure, clear of each other and of most other points.

Lengths are in points of 1/72 inch. A box is (left, bottom, right, top).
"""

from typing import TYPE_CHECKING

import numpy as np

from mtest._common.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DISTANCES = np.array([8, 15, 24, 36, 50, 66, 84, 104, 126, 150, 180])
_ANGLES = np.radians(np.arange(0, 360, 7.5))
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
#: Where a name may stand, seen from its point, as (places, 2).
_SHIFTS = np.vstack([distance * _DIRECTIONS for distance in _DISTANCES])
#: In points of distance, what it costs to hide another point, and to cross a line or a name.
_HIDING, _CROSSING = 70, 120
#: And for each thirtieth of a name's line that runs over points, where it is hard to follow.
_OVER_POINTS = 6
#: A name that costs more would clutter the figure, and is left out.
_DEAREST = 190
#: The room around a name, which allows for the size of a marker.
_PADDING = np.array([-4, -2.5, 4, 2.5])


def name_points(ax: "Axes", points: Array, names: list[str], level: float) -> None:
    """Name the first of the `points`, which are (count, 2), as far as there is room.

    A name stays on its point's side of a horizontal line at `level`.
    """
    _add_headroom(ax)
    ax.figure.figure.draw_without_rendering()  # settles the layout, and so the size of the axes
    to_points = 72 / ax.figure.dpi
    places, frame = (
        ax.transData.transform(points) * to_points,
        np.array(ax.bbox.extents) * to_points,
    )
    # Points that nearly coincide count once, which keeps a large family quick.
    others = 3 * np.unique(np.rint(places[np.isfinite(places).all(axis=1)] / 3), axis=0)
    line = ax.transData.transform((0, level))[1] * to_points if np.isfinite(level) else np.inf
    taken, leaders = np.empty((0, 4)), np.empty((0, 2))
    for point, place, name in zip(points, places, names, strict=False):
        if not np.isfinite(place).all():
            continue
        label = ax.annotate(name, tuple(point), (0, 0), textcoords="offset points", size="small")
        size = np.array(label.get_window_extent().size) * to_points
        # A name lies on the far side of its place: its right end is there if that is to the left.
        corners = (
            place
            + _SHIFTS
            - size * np.column_stack([_SHIFTS[:, 0] < 0, np.full(len(_SHIFTS), 0.5)])
        )
        boxes = np.hstack([corners, corners + size]) + _PADDING
        lines = place + _SHIFTS[:, None] * np.linspace(0, 1, 30)[:, None]  # (places, 30, 2)
        crossed = (
            _holds(taken, lines.reshape(-1, 2)).any(axis=0).reshape(len(boxes), -1).any(axis=1)
        )
        costs = np.hypot(*_SHIFTS.T) + _HIDING * _holds(boxes, others).sum(axis=1)
        costs += _CROSSING * (boxes[:, 1] < line if place[1] > line else boxes[:, 3] > line)
        costs += _CROSSING * (crossed | _holds(boxes, leaders).any(axis=1))
        costs += _OVER_POINTS * np.isin(_squares(lines), _squares(others)).sum(axis=1)
        inside = (boxes[:, :2] >= frame[:2]).all(axis=1) & (boxes[:, 2:] <= frame[2:]).all(axis=1)
        costs[~inside | _overlap(boxes, taken)] = np.inf
        label.remove()
        if costs[best := costs.argmin()] <= _DEAREST:
            _draw(ax, name, point, _SHIFTS[best])
            taken, leaders = np.vstack([taken, boxes[best]]), np.vstack([leaders, lines[best]])


def _add_headroom(ax: "Axes") -> None:
    """Make room above the highest points, which are the ones to name."""
    transform = ax.yaxis.get_transform()
    bottom, top = transform.transform(np.array(ax.get_ylim()))
    (ceiling,) = transform.inverted().transform(np.array([top + 0.05 * (top - bottom)]))
    ax.update_datalim([(0, ceiling)], updatex=False)
    ax.autoscale_view()


def _squares(places: Array) -> Array:
    """Give each place the number of its square on a fine grid."""
    return np.rint(places / 3) @ np.array([1, 1j])


def _holds(boxes: Array, points: Array) -> Array:
    """Whether each box holds each point, as (boxes, points)."""
    return np.all((boxes[:, None, :2] <= points) & (points <= boxes[:, None, 2:]), axis=2)


def _overlap(boxes: Array, others: Array) -> Array:
    """Whether each box overlaps any of the others."""
    meet = (boxes[:, None, :2] < others[:, 2:]) & (others[:, :2] < boxes[:, None, 2:])
    return np.any(meet.all(axis=2), axis=1)


def _draw(ax: "Axes", name: str, point: Array, shift: Array) -> None:
    leftwards = shift[0] < 0
    leader = {"arrowstyle": "-", "color": "0.45", "lw": 0.5, "shrinkA": 0, "shrinkB": 1.5}
    label = ax.annotate(
        name,
        tuple(point),
        tuple(shift),
        textcoords="offset points",
        arrowprops=leader | {"relpos": (float(leftwards), 0.5), "patchA": None},
    )
    label.set(ha="right" if leftwards else "left", va="center", size="small", in_layout=False)
