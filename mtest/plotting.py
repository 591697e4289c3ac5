"""Figures. They need matplotlib, from the ``plot`` extra. See also `Decision.plot`."""

from collections.abc import Mapping
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._common.checks import check_count, check_flag, check_option, check_proportion
from mtest._common.messages import listing
from mtest._input.row_settings import read_nulls, read_ratios, read_times
from mtest._results.decision import Decision, ranked_results
from mtest._results.figure import axes, plot_against_estimates
from mtest._results.forest import plot_forest
from mtest._results.graph_figure import plot_gates
from mtest._results.heat_map import plot_pairs
from mtest._results.interval_axis import Intervals
from mtest._results.power_figure import MEANINGS, SETTINGS, plot_power_curves
from mtest._results.ranking_figure import plot_ranks
from mtest._results.tables import MARGINS
from mtest._results.timeline import plot_timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_graph",
    "plot_grid",
    "plot_heatmap",
    "plot_intervals",
    "plot_power",
    "plot_ranking",
    "plot_volcano",
]

_MOST_ANNOTATED_CELLS = 150
_MOST_TICKS = 12


def _require(table: object, columns: list[str], argument: str, source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise ValueError(f"{argument} must be the table from {source}, with {listing(columns)}.")


def _require_decision(decision: object) -> None:
    if not isinstance(decision, Decision):
        raise TypeError(f"decision must be a Decision, such as test.decision_; got {decision!r}.")


def plot_graph(decision: Decision, *, ax: "Axes | None" = None) -> "Axes":
    """Show a protocol's stages, shares or graph, and mark the rejections.

    Each hypothesis is a box with its adjusted p-value, and with its first share of alpha if it has
    one. The box is filled if the hypothesis is rejected. An arrow says where alpha passes, and what
    part of it. A stage of more than four hypotheses may take several lines, and one of more than
    twelve is a single box that counts its rejections. See docs/trials.md.

    Parameters
    ----------
    decision : Decision
        The result of `Gatekeeping`, or of `decide_pvalues` with stages or shares.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure, large enough for the boxes.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from mtest import decide_pvalues
    >>> from mtest.plotting import plot_graph
    >>> decision = decide_pvalues([0.01, 0.2], shares={"x0": 1}, passes={"x0": {"x1": 1}})
    >>> plot_graph(decision).get_legend().get_texts()[0].get_text()
    'rejected'
    """
    _require_decision(decision)
    return plot_gates(decision, ax)


def plot_grid(grid: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Show the number of rejections at each combination of k and gamma.

    Parameters
    ----------
    grid : DataFrame
        The table from `decide_grid`, for a single alpha.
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
        ticks = np.arange(0, len(values), ceil(len(values) / _MOST_TICKS))
        labels = [f"{value:.0f}" if value % 1 == 0 else f"{value:.3g}" for value in values[ticks]]
        axis.set_ticks(ticks, labels)
    if counts.size <= _MOST_ANNOTATED_CELLS:
        _, darkest = image.get_clim()
        for (row, column), count in np.ndenumerate(counts.to_numpy(dtype=float)):
            colour = "white" if count > 0.6 * darkest else "black"
            text = "" if np.isnan(count) else f"{count:,.0f}"
            ax.text(column, row, text, ha="center", va="center", color=colour)
    else:
        ax.figure.colorbar(image, ax=ax, label="rejections")
    ax.set(xlabel="gamma", ylabel="k", title=f"Rejections at alpha={grid['alpha'].iloc[0]:g}")
    return ax


def plot_heatmap(
    decision: Decision, *, outcome: object = None, subgroup: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Show a matrix of correlations or of pairwise differences, and mark the rejections.

    For differences, each cell shows the item of its row minus the item of its column, and the items
    are sorted from the largest down. A cell is grey if its pair was not tested.

    Parameters
    ----------
    decision : Decision
        The result of testing correlations between columns, or of comparing columns or classes.
    outcome, subgroup : label, optional
        Which outcome or subgroup to show, if there are several. The rejections are still those that
        were made for the whole family.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure, large enough to name about 100 items.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mtest import StepDown
    >>> from mtest.plotting import plot_heatmap
    >>> test = StepDown(statistic="correlation", random_state=0).fit(load_diabetes().data[:, :4])
    >>> plot_heatmap(test.decision_).get_xlabel()
    '* rejected'
    """
    _require_decision(decision)
    chosen = {"outcome": outcome, "subgroup": subgroup}
    title = decision._headline()
    return plot_pairs(decision._report, decision.names, decision.rejected, title, chosen, ax)


def plot_intervals(
    intervals: pd.DataFrame,
    *,
    null: float | Mapping[Any, float] = 0.0,
    common_scale: bool | None = None,
    sort: bool = True,
    top: int | None = None,
    time: bool | str | ArrayLike | Mapping | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show confidence intervals as a forest plot, or along a time axis.

    See docs/interval-plots.md for examples.

    Parameters
    ----------
    intervals : DataFrame
        The table from `confidence_intervals` or `summary`. The open end of a one-sided interval
        runs to the edge of the plot. If the column ``ratio`` marks every row as a ratio, the axis
        is logarithmic. Margins of equivalence are shaded, and the intervals that lie within them
        are coloured.
    null : float or mapping, default=0.0
        The reference value. Intervals that exclude it are coloured. For a row that is a ratio, give
        the reference as a ratio too. If you leave the default, ratios are compared with 1, and
        areas under the ROC curve with their own null value. A mapping gives the value by name, and
        leaves the other rows at the default.
    common_scale : bool, optional
        Rescale each outcome by its own margin of error, so that outcomes in different units fit on
        one axis, and print the real values beside it. By default this is done if the margins of
        error differ widely, or if the rows have different reference values, as ratios and
        differences do.
    sort : bool, default=True
        Order the rows by their estimates, or group them under their outcome or model. False keeps
        the table's order, from the top down.
    top : int, optional
        Show only this many rows: those whose estimates lie the most margins of error from the
        reference value. Their intervals still hold, since they hold for all rows at once. Up to 200
        are named, against 40 otherwise.
    time : True, str, array-like or mapping, optional
        Draw an event study, with time on the horizontal axis. Give a number or a date for each row,
        in order or by name. Or give the name of the column, or of the level of the index, that
        holds them. True reads the times from the index, even from terms such as ``year::-3:treat``
        and ``C(year)[T.2]``. Several models or outcomes are drawn side by side.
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
    >>> plot_intervals(test.confidence_intervals(), time=[-2, 0, 1, 4]).get_xticks().tolist()
    [-2.0, 0.0, 1.0, 4.0]
    """
    columns = ["estimate", "lower", "upper"]
    if isinstance(intervals, pd.DataFrame) and "rejected" in intervals and "lower" not in intervals:
        figure = "plot_volcano(decision)" if "estimate" in intervals else "decision.plot()"
        raise ValueError(
            "This table has no intervals. If summary() has no 'lower' and 'upper', the fit has "
            "none, as with ranks, LogRank, F statistics, permutations, GeneralizedHolm and "
            f"Gatekeeping. Show its decision with {figure}."
        )
    if not isinstance(intervals, pd.DataFrame):
        raise ValueError(
            "intervals must be the table from confidence_intervals() or summary(); got "
            f"{type(intervals).__name__}. Some fits have no intervals, as with ranks and LogRank: "
            "show those with decision.plot()."
        )
    _require(intervals, columns, "intervals", "confidence_intervals")
    if intervals.attrs.get("has_ratios") and "ratio" not in intervals:
        raise ValueError(
            "This table holds ratios, but has lost the column 'ratio' that marks them. Keep that "
            "column, so that they are compared with 1 and not with 0."
        )
    if common_scale is not None:
        check_flag(common_scale, "common_scale")
    check_flag(sort, "sort")
    along_time = time is not None and time is not False
    if top is not None:
        top = check_count(top, "top")
        if along_time:
            raise ValueError(
                "top cannot be used with time, since a time axis would show gaps where the weaker "
                "rows are. Leave one of them out, or select whole series with .loc."
            )
    has_interval = intervals["lower"].notna().to_numpy()
    if not has_interval.any():
        raise ValueError("intervals has no row with an interval, so there is nothing to draw.")
    ratios = read_ratios(intervals)
    values = intervals[columns][has_interval].to_numpy(dtype=float)
    if isinstance(null, float) and null == 0:  # the default, which yields to the table's own
        null = intervals.attrs.get("null", null)
    nulls = read_nulls(null, intervals.index, ratios)
    bounds = None
    if set(MARGINS) <= set(intervals.columns):
        if along_time:
            raise ValueError(
                "A time axis cannot show margins of equivalence. Leave time out, or pass "
                f"intervals.drop(columns={MARGINS})."
            )
        bounds = intervals[MARGINS][has_interval].to_numpy(dtype=float)
    rows = Intervals(
        intervals.index[has_interval], values, nulls[has_interval], ratios[has_interval], bounds
    )
    if not along_time:
        return plot_forest(rows, common_scale, sort, top, ax)
    times = read_times(time, intervals).among(has_interval)
    return plot_timeline(rows, times, common_scale, ax)


def plot_ranking(
    ranking: pd.DataFrame, *, letters: pd.Series | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Show the joint intervals for the ranks, and which items could be the best.

    Parameters
    ----------
    ranking : DataFrame
        The table from `ranking`, or some of its rows. Each outcome and subgroup gets a heading.
    letters : Series, optional
        The result of `letters`, to be shown beside the estimates.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure, tall enough to name about 200 rows.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from mtest import StepDown
    >>> from mtest.plotting import plot_ranking
    >>> from mtest.statistics import MeanDifference
    >>> X, y = load_wine(return_X_y=True, as_frame=True)
    >>> test = StepDown(statistic=MeanDifference(contrasts="pairwise"), random_state=0)
    >>> plot_ranking(test.fit(X[["alcohol", "ash"]], y).ranking()).get_title()
    'Joint 95% intervals for the ranks'
    """
    columns = ["estimate", "rank", "best_rank", "worst_rank", "could_be_best"]
    _require(ranking, columns, "ranking", "ranking()")
    if ranking.empty:
        raise ValueError("ranking has no rows, so there is nothing to draw.")
    if letters is not None:
        if not isinstance(letters, pd.Series) or not ranking.index.isin(letters.index).all():
            raise ValueError(
                "letters must be the Series from letters(), with an entry for each row of ranking. "
                "Take both from the same fit, and select their rows in the same way."
            )
        ranking = ranking.assign(letters=letters.reindex(ranking.index).to_numpy())
    return plot_ranks(ranking, ax)


def plot_volcano(decision: Decision, *, ax: "Axes | None" = None) -> "Axes":
    """Show a volcano plot, with the estimates across and the strength of the evidence upwards.

    A line marks the critical value, and the height of a point is what the test compares with it.
    For a resampling test that is the statistic, and not the p-value. The strongest hypotheses all
    share the smallest p-value that the resamples can give, so it could not tell them apart. The ten
    strongest are named, as far as there is room.

    Parameters
    ----------
    decision : Decision
        The result to show, from `decide`.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from mtest import StepDown
    >>> from mtest.plotting import plot_volcano
    >>> test = StepDown(random_state=0).fit(*load_breast_cancer(return_X_y=True))
    >>> plot_volcano(test.decision_).get_ylabel()
    '|statistic|'
    """
    _require_decision(decision)
    return plot_against_estimates(ranked_results(decision), decision.critical_value, ax)


def plot_power(
    plan: pd.DataFrame | Mapping[Any, pd.DataFrame],
    *,
    goal: str | None = None,
    target: float | None = 0.8,
    ax: "Axes | None" = None,
) -> "Axes":
    """Show power against the size of the study, with a line for each error rate.

    Parameters
    ----------
    plan : DataFrame, or mapping of names to DataFrames
        The table from `power`. Give a mapping to compare several plans, such as those of two
        procedures.
    goal : {"any", "all", "average"}, optional
        Which kind of power to show. By default it is all three if there is one plan at one error
        rate, and otherwise "any".
    target : float or None, default=0.8
        The power that you aim for, which is marked with a horizontal line.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import StepDown
    >>> from mtest.plotting import plot_power
    >>> pilot = StepDown(random_state=0).fit(np.random.default_rng(0).normal(size=(60, 3)))
    >>> plot_power(pilot.power({"x0": 0.3}, n=[50, 100, 150])).get_title()
    'Power at k=1, gamma=0, alpha=0.05'
    """
    plans = plan if isinstance(plan, Mapping) and plan else {None: plan}
    for table in plans.values():
        _require(table, [*SETTINGS, "n", *MEANINGS], "plan", "power")
        if table.empty or table.duplicated([*SETTINGS, "n"]).any():
            raise ValueError(
                "plan must have one row for each n and error rate. To compare several plans, pass "
                "a dict with a name for each."
            )
    if goal is not None:
        check_option(goal, "goal", MEANINGS)
    if target is not None:
        check_proportion(target, "target", allow_zero=False)
    return plot_power_curves(plans, goal, target, ax)
