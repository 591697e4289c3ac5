"""The order, the ratios and the time axis of `plot_intervals`."""

import matplotlib.dates as dates
import numpy as np
import pandas as pd
import pytest

from mtest.plotting import plot_intervals


def table(names, estimates=(0.2, 1.5, -1.0), margin=0.5):
    centres = pd.Series(estimates, names, dtype=float)
    return pd.DataFrame({"estimate": centres, "lower": centres - margin, "upper": centres + margin})


def ratios(names, *arguments):
    return np.exp(table(names, *arguments)).assign(ratio=True)


def models(**tables):
    return pd.concat(tables, names=["model", "term"])


def downwards(ax):
    labels = sorted(ax.get_yticklabels(), key=lambda own: -own.get_position()[1])
    return [own.get_text() for own in labels]


def legend(ax):
    return [own.get_text() for own in ax.get_legend().get_texts()]


def counts(ax):
    return {own.get_label(): len(own.get_segments()) for own in ax.collections[:-1]}


def points(ax):
    """Return (marker, time, estimate, filled) for each point of an event study."""
    return sorted(
        (line.get_marker(), *point, line.get_markerfacecolor() != "white")
        for line in ax.lines[1:]
        for point in line.get_xydata().tolist()
    )


ABC = list("abc")


def test_the_order():
    assert downwards(plot_intervals(table(ABC))) == list("bac")
    assert downwards(plot_intervals(table(ABC), sort=False)) == ABC
    mixed_up = models(m=table(ABC), n=table(ABC)).iloc[[1, 3, 0]]
    assert downwards(plot_intervals(mixed_up)) == list("mbana")
    assert downwards(plot_intervals(mixed_up, sort=False)) == list("mbnama")
    estimates = np.cos(np.arange(100))
    ax = plot_intervals(table(range(100), estimates, 2), sort=False)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [estimates, np.arange(100, 0, -1)])


def test_ratios_get_a_log_axis():
    own = ratios(ABC)
    own.loc["a", "lower"], own.loc["b", "upper"] = 0, np.inf
    ax = plot_intervals(own)
    assert ax.get_xscale() == "log"
    assert [own.get_text() for own in ax.get_xticklabels()] == ["0.25", "0.5", "1", "2", "4"]
    assert counts(ax) == {"includes 1": 1, "excludes 1": 2}
    assert ax.collections[0].get_segments()[0][0, 0] == ax.get_xlim()[0] > 0
    assert counts(plot_intervals(own, null=5)) == {"includes 5": 1, "excludes 5": 2}


@pytest.mark.parametrize("size", [1e-3, 0.1, 0.5, 1, 2, 5, 40, 300])
def test_any_range_of_ratios_has_a_few_ticks(size):
    ticks = plot_intervals(ratios(ABC, size * np.array([0.2, 1.5, -1]), size / 2)).get_xticks()
    assert 3 <= len(ticks) <= 10
    assert np.isclose(ticks, 1).any()


def test_a_mixed_table_judges_each_row_by_its_own_reference():
    both = models(cox=ratios(["a"], [0.1]), ols=table(["a"], [1.0], 0.5))
    ax = plot_intervals(both)
    assert counts(ax) == {"includes no effect": 1, "excludes no effect": 1}
    np.testing.assert_allclose([own.get_xdata()[0] for own in ax.lines], [0.2, 2])
    assert downwards(ax.child_axes[0]) == ["ratio 1.11 [0.67, 1.82]", "1 [0.5, 1.5]"]
    assert counts(plot_intervals(both, null={"cox": 2})) == {"excludes its null value": 2}


def test_a_users_own_column_of_that_name_is_not_a_flag():
    assert plot_intervals(table(ABC).assign(ratio=[1.0, 2.0, 1.0])).get_xscale() == "linear"


EXPECTED = [("o", -3, 0.2, False), ("o", 2, -1.0, True), ("o", 10, 1.5, True)]


@pytest.mark.parametrize(
    ("names", "time"),
    [
        ([-3, 10, 2], True),
        (["-3", "10", "2"], True),
        (["year::-3:treat", "year::10:treat", "year::2.0:treat"], True),
        ([f"C(rel, Treatment(-1))[T.{own}]" for own in (-3, 10, 2.0)], True),
        ([f"treat2:C(rel)[{own}]" for own in (-3, 10, 2)], True),
        (["-3 - -1", "10 - -1", "2 - -1"], True),
        (ABC, np.array([-3, 10, 2])),
        (ABC, {"c": 2, "a": -3, "b": 10, "base": -1}),
        (ABC, pd.Series({"c": 2, "a": -3, "b": 10})),
        (ABC, "week"),
    ],
)
def test_ways_to_give_the_times(names, time):
    assert points(plot_intervals(table(names).assign(week=[-3, 10, 2]), time=time)) == EXPECTED


def test_dates_and_rows_that_were_left_out():
    months = pd.period_range("2020-01", periods=3, freq="M")
    for index in (months, months.to_timestamp(), months.to_timestamp().tz_localize("Asia/Tokyo")):
        own = table(index, [1, np.nan, 2])
        found = [point[1] for point in points(plot_intervals(own, time=True))]
        assert found == dates.date2num(months.to_timestamp()[::2]).tolist()


def test_several_models_are_series_at_their_true_times():
    terms = ["t::-3", "t::10", "t::2"]
    both = models(**{"_a": table(terms), "$b_$": table(terms).iloc[:2]})
    for time in (True, "term", dict(zip(terms, [-3, 10, 2], strict=True)), [-3, 10, 2, -3, 10]):
        ax = plot_intervals(both, time=time)
        assert points(ax) == [*EXPECTED, ("s", -3, 0.2, False), ("s", 10, 1.5, True)]
        assert legend(ax) == ["_a", r"\$b_\$", "includes 0", "excludes 0"]
    ax.figure.canvas.draw()
    first, second = (own.get_transform().transform((2, 0))[0] for own in ax.lines[1::2])
    assert first < ax.transData.transform((2, 0))[0] < second
    assert points(plot_intervals(both.swaplevel(), time=True)) == points(ax)
    cohorts = table(["t::1:early", "t::2:early", "t::1:late"])
    assert legend(plot_intervals(cohorts, time=True))[:2] == ["t::*:early", "t::*:late"]


def test_ratios_along_time():
    assert plot_intervals(ratios([1, 2, 3]), time=True).get_yscale() == "log"
    ax = plot_intervals(models(cox=ratios([1, 2, 3]), ols=table([1, 2, 3])), time=True)
    assert legend(ax)[:2] == ["cox (margin: a factor of 1.65)", "ols (margin: 0.5)"]


MIXED = models(cox=ratios(ABC), ols=table(ABC))


@pytest.mark.parametrize(
    ("own", "settings", "message"),
    [
        (table(["Intercept", "t::1", "t::2"]), {"time": True}, "no time for 'Intercept'"),
        (table(["t::1:g::2", "lead2", "t::2"]), {"time": True}, "for 't::1:g::2', 'lead2'"),
        (table(ABC), {"time": {"a": 1, "b": 2}}, "no time for 'c'"),
        (table(ABC), {"time": [1, np.nan, np.inf]}, "no time for 'b', 'c'"),
        (table(ABC), {"time": [1, 2]}, "each of the 3 rows"),
        (table(ABC), {"time": [1, 2, 1]}, "'a', 'c' share their times"),
        (table(ABC), {"time": ABC}, "all numbers or all dates"),
        (table(ABC), {"time": "week"}, "no level or column"),
        (pd.concat(dict.fromkeys([1, 2], table([1, 2, 3]))), {"time": True}, "Several levels"),
        (models(**dict.fromkeys("abcdefghijk", table([1, 2, 3]))), {"time": True}, "10 series"),
        (table(ABC), {"sort": "no"}, "sort"),
        (table(ABC), {"null": {"d": 1}}, "null names 'd'"),
        (table(ABC).iloc[:0], {}, "nothing to draw"),
        (ratios(ABC), {"null": -0.2}, "not its logarithm"),
        (MIXED, {"null": 1.2}, "by name"),
        (MIXED, {"common_scale": False}, "separate figures"),
    ],
)
def test_bad_input(own, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plot_intervals(own, **settings)
