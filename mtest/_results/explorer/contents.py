"""What the view shows, as plain values for its script.

The *rows* are the hypotheses from the strongest down, and then those that were not tested. A
*state* is one position of the three sliders. A value for each row that changes from state to state
is stored as *runs*, [value, count, value, count, ...], which are few since the rows are in order.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mtest._common.typing import Array
from mtest._results.decision import Decision
from mtest._results.figure import plain_name
from mtest._results.safeguards import safeguards_that_acted
from mtest._results.scale import Scale, rank_ticks
from mtest._results.text import Paragraphs
from mtest.control._posthoc import JointBound
from mtest.control._subsets import WorkLimitError

#: No more rows than this could fit into the view, whatever their names.
_MOST_ROWS = 50_000
#: Adjusted p-values read all resamples again for each k and gamma. A larger family goes without.
_MOST_ADJUSTED = 5_000
#: Those of weak hypotheses take longest. Beyond so many rows, only the rejected ones get theirs.
_FEWEST_ADJUSTED = 100
#: The height of the figure, in the whole numbers that the script gets.
_HEIGHT = 1000
#: A row's verdict, as in view.js.
_KEPT, _REJECTED, _BORDERLINE, _UNTESTED = range(4)


class State(NamedTuple):
    """What is kept of one decision."""

    n_rejected: int
    #: (rows,)
    verdicts: Array
    critical_value: float
    paragraphs: Paragraphs
    #: The post hoc bound for the rejections, if the procedure has one.
    most_false: int | None


@dataclass(frozen=True)
class Contents:
    """The decisions at every position of the sliders."""

    #: The decision with which the view opens.
    opening: Decision
    #: The values of k, gamma and alpha. The states run through them with alpha changing fastest.
    stops: dict[str, list[float]]
    #: The position of each row among the hypotheses.
    order: Array
    states: list[State]
    #: For each k and gamma, the adjusted p-values of the rows. Some may be NaN.
    adjusted: list[Array]
    bound: JointBound | None

    @classmethod
    def of(
        cls,
        opening: Decision,
        stops: dict[str, list[float]],
        decisions: Iterable[Decision],
        bound: JointBound | None,
    ) -> Self:
        """Read the decisions one at a time, since all of them together can fill the memory."""
        ranking = opening._solution.ranking
        untested = np.isnan(ranking.by_column(ranking.scores))
        order = np.append(ranking.order, np.flatnonzero(untested))[:_MOST_ROWS]
        states, adjusted = [], []
        for decision in decisions:
            conditions = [untested, decision.borderline, decision.rejected]
            verdicts = np.select(conditions, [_UNTESTED, _BORDERLINE, _REJECTED], _KEPT)
            states.append(
                State(
                    decision.n_rejected,
                    verdicts[order].astype(np.int8),
                    _critical_value(decision),
                    decision._paragraphs(),
                    None if bound is None else bound(decision.rejected),
                )
            )
            if decision.alpha == stops["alpha"][-1]:
                adjusted.append(_adjusted(decision)[order])
        return cls(opening, stops, order, states, adjusted, bound)

    def as_plain(self, n_rows: int) -> dict[str, Any]:
        """Return all that the script needs, for the first `n_rows` rows."""
        opening, report, rows = self.opening, self.opening._report, self.order[:n_rows]
        numbers = {"estimate": report.estimates, "statistic": report.statistics}
        numbers |= {"pvalue": opening.pvalues}
        # Most paragraphs are the same in many states, and are stored once.
        paragraphs = list(dict.fromkeys(own for state in self.states for own in state.paragraphs))
        figure, lines = self._figure(n_rows)
        return {
            "stops": self.stops,
            "opening": {name: getattr(opening, name) for name in self.stops},
            "nHypotheses": len(opening.names),
            "nTested": opening._solution.ranking.size,
            "names": list(map(plain_name, opening.names[rows])),
            "numbers": {
                name: " ".join(_written(values[rows]))
                for name, values in numbers.items()
                if values is not None
            },
            "adjusted": [_runs(np.array(_written(own[:n_rows]))) for own in self.adjusted],
            "paragraphs": paragraphs,
            "states": [
                {
                    "nRejected": state.n_rejected,
                    "verdicts": _runs(state.verdicts[:n_rows]),
                    "line": line,
                    "paragraphs": list(map(paragraphs.index, state.paragraphs)),
                    "mostFalse": state.most_false,
                }
                for state, line in zip(self.states, lines, strict=True)
            ],
            "bound": self.bound and self.bound.as_plain(),
            "safeguards": [
                {"name": own.name, "effect": own.effect, "marks": _runs(1 * np.isin(rows, places))}
                for own, places in safeguards_that_acted(report)
            ],
            "figure": figure,
        }

    def _figure(self, n_rows: int) -> tuple[dict[str, Any], list[dict[str, Any] | None]]:
        """Return the axes with the points, and each state's line. One scale serves all states."""
        scores, name = self.opening._solution.plotted_scores()[:n_rows], self.opening._report.scale
        critical = np.array([state.critical_value for state in self.states])
        scale = Scale.of_scores(scores, critical, name == "p-value")

        def heights(values: Array) -> list[int]:
            shares = scale.shares(values)
            upwards = 1 - shares if name == "p-value" else shares
            return np.rint(_HEIGHT * upwards).astype(int).tolist()

        figure = {
            "title": scale.title(name),
            "top": _HEIGHT,
            "heights": heights(scores),
            "ticks": list(zip(heights(scale.ticks), scale.labels, strict=True)),
            "ranks": rank_ticks(len(scores)),
        }
        return figure, [
            {"height": heights(np.array([value]))[0], "label": f"{value:.3g}"}
            if np.isfinite(value)
            else None
            for value in critical
        ]


def _adjusted(decision: Decision) -> Array:
    """Return the adjusted p-values that are quick to get, and NaN for the others."""
    ranking = decision._solution.ranking
    by_rank = np.full(ranking.size, np.nan)
    if ranking.size <= _MOST_ADJUSTED:
        stop = min(ranking.size, max(decision.n_rejected + 1, _FEWEST_ADJUSTED))
        by_rank[:stop] = decision._adjusted(stop, for_display=True)
    return ranking.by_column(by_rank)


def _critical_value(decision: Decision) -> float:
    try:
        return decision.critical_value
    except WorkLimitError:  # the rejections are still exact, and the figure goes without its line
        return np.nan


def _written(values: Array) -> list[str]:
    return [f"{value:.4g}" for value in values.tolist()]


def _runs(values: Array) -> list[Any]:
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    counts = np.diff(starts, append=len(values))
    return [
        part for run in zip(values[starts].tolist(), counts.tolist(), strict=True) for part in run
    ]
