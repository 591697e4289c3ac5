"""Where intervals lie on a figure's axis: in their units, as ratios, or on a common scale.

On the common scale a value is drawn at (value - null) / margin, after taking logarithms of ratios.
The margin is the median distance from an estimate to its nearer end, among rows in the same units.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from mtest._common.messages import import_extra
from mtest._common.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Outcomes whose margins differ by this factor do not share an axis well.
_UNLIKE = 6
#: A ratio whose logarithm is beyond this is drawn as an open end, so that no limit overflows.
_FARTHEST = 200
_MOST_TICKS = 9
_RUNGS = 1, 1.5, 2, 3, 5, 7


@dataclass(frozen=True)
class Intervals:
    """The rows of a table that have an interval."""

    names: pd.Index
    #: (rows, 3): the estimate, the lower end and the upper end.
    values: Array
    nulls: Array
    ratios: Array
    #: (rows, 2): the margins of equivalence, with NaN for a row that has none.
    bounds: Array | None = None

    def with_nulls(self) -> Array:
        """Return the values and the null as (rows, 4), with the logarithms of ratios."""
        return self.steadied(np.column_stack([self.values, self.nulls]))

    def steadied(self, columns: Array) -> Array:
        """Return a copy of some columns, with the logarithms of the rows that are ratios."""
        columns = columns.copy()
        with np.errstate(divide="ignore"):
            logs = np.log(columns[self.ratios].clip(0))
        columns[self.ratios] = np.where(abs(logs) > _FARTHEST, np.copysign(np.inf, logs), logs)
        return columns

    def strongest(self, count: int) -> "Intervals":
        """Keep the rows that lie the most margins of error from their null, in the same order.

        The margin is that on the null's side, so a row excludes its null if it is more than one
        away. An open end counts for nothing, so the wrong side of a one-sided test comes last.
        """
        estimate, lower, upper, null = self.with_nulls().T
        with np.errstate(divide="ignore", invalid="ignore"):
            above = np.where(np.isfinite(lower), (estimate - null) / (estimate - lower), np.nan)
            below = np.where(np.isfinite(upper), (null - estimate) / (upper - estimate), np.nan)
        kept = np.sort(np.argsort(-np.fmax(above, below), kind="stable")[:count])
        bounds = None if self.bounds is None else self.bounds[kept]
        return Intervals(
            self.names[kept], self.values[kept], self.nulls[kept], self.ratios[kept], bounds
        )


@dataclass(frozen=True)
class IntervalAxis:
    """All in the axis' own units."""

    kind: Literal["plain", "ratios", "common"]
    #: As `Intervals.values`, with open ends.
    places: Array
    reference: float
    limits: tuple[float, float]
    #: For each row, what one unit of the common scale is worth. For a ratio, its logarithm.
    margins: Array
    excludes: Array
    label: str
    #: What the legend calls the reference.
    null_words: str
    #: As `Intervals.bounds`.
    bounds: Array

    @classmethod
    def of(cls, rows: Intervals, alike: Array, common_scale: bool | None) -> Self:
        """Place the rows. Those with the same number in `alike` are in the same units."""
        ratios, with_nulls = rows.ratios, rows.with_nulls()
        places, nulls = with_nulls[:, :3], with_nulls[:, 3:]
        bounds = (
            np.full((len(places), 2), np.nan) if rows.bounds is None else rows.steadied(rows.bounds)
        )
        # One number for each combination of `alike` and being a ratio.
        margins = _margins(places, 2 * alike + ratios)
        one_kind = ratios.all() or not ratios.any()
        one_null = one_kind and np.ptp(rows.nulls) == 0
        if common_scale is None:
            unlike = not ratios.all() and margins.max() > _UNLIKE * margins.min()
            common_scale = bool(unlike or not one_null)
        if not (common_scale or one_null):
            raise ValueError(
                "Rows with different null values, or ratios beside differences, can only share a "
                "common scale. Leave common_scale out, or draw them in separate figures."
            )
        reference, label = nulls[0, 0], "ratio" if ratios.all() else "estimate"
        null_words = f"{rows.nulls[0]:g}" if one_null else "no effect"
        no_effect = np.where(ratios, 1.0, 0.0)
        if not one_null and (rows.nulls != no_effect).any():
            null_words = "its null value"
        if common_scale:
            places, reference = (places - nulls) / margins[:, None], 0.0
            bounds = (bounds - nulls) / margins[:, None]
            if ratios.any() or not one_null:
                label = f"distance from {null_words}"
            elif nulls.any():
                label += f" less {null_words}"
            label += ", in margins of error"
        finite = np.r_[places[np.isfinite(places)], bounds[np.isfinite(bounds)], reference]
        spare = 0.05 * (np.ptp(finite) or 1)
        limits = finite.min() - spare, finite.max() + spare
        excludes = (places[:, 1] > reference) | (places[:, 2] < reference)
        kind: Literal["plain", "ratios", "common"] = "common" if common_scale else "plain"
        if ratios.all() and not common_scale:
            kind, places, reference = "ratios", np.exp(places), rows.nulls[0]
            limits, bounds = (np.exp(limits[0]), np.exp(limits[1])), np.exp(bounds)
        return cls(kind, places, reference, limits, margins, excludes, label, null_words, bounds)

    @property
    def drawn(self) -> Array:
        """The places, with open ends at the edge."""
        return self.places.clip(*self.limits)

    def apply(self, ax: "Axes", which: Literal["x", "y"]) -> None:
        """Give one axis its scale, limits and label."""
        if self.kind == "ratios":
            ax.set(**{f"{which}scale": "log"})
            axis, ticks = ax.xaxis if which == "x" else ax.yaxis, _ratio_ticks(*self.limits)
            axis.set_ticks(ticks, [f"{tick:,.7g}" for tick in ticks])
            axis.set_ticks([], minor=True)
        ax.set(**{f"{which}lim": self.limits, f"{which}label": self.label})


def _margins(values: Array, alike: Array) -> Array:
    """Return the usual distance from an estimate to a finite end, among the rows like each."""
    with np.errstate(invalid="ignore"):
        distances = abs(values[:, 1:] - values[:, :1])
    usable = np.where(np.isfinite(distances) & (distances > 0), distances, np.nan)
    nearest = pd.Series(np.fmin.reduce(usable, axis=1))
    return nearest.groupby(alike).transform("median").fillna(1).to_numpy()


def _ratio_ticks(low: float, high: float) -> Array:
    """Return round ratios: even steps in a narrow range, and powers of 2 or 10 in a wide one."""
    if high < 5 * low:
        locator = import_extra("matplotlib.ticker", "plot").MaxNLocator(7, steps=[1, 2, 2.5, 5, 10])
        ticks = locator.tick_values(low, high)
    elif high < 20 * low:  # too few powers of 2 lie within it to label its ends
        ticks = np.outer(10.0 ** (np.floor(np.log10(low)) + np.arange(3)), _RUNGS).ravel()
    else:
        base = 2.0 if high < 2**_MOST_TICKS * low and low > 2**-6 else 10.0
        first, last = np.log([low, high]) / np.log(base)
        step = np.ceil((last - first) / _MOST_TICKS)
        ticks = base ** (step * np.arange(np.floor(first / step), np.ceil(last / step) + 1))
        if base == 10 and last - first < 2.5:
            ticks = np.outer(ticks, [1, 2, 5]).ravel()
    return ticks[(ticks >= low) & (ticks <= high)]
