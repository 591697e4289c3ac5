"""What the figures show, and that it can be seen."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import normal_resamples
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from sklearn.datasets import load_wine

from mtest import GeneralizedHolm, SingleStep, StepDown, decide_pvalues
from mtest._results.scale import Scale
from mtest.plotting import plot_grid, plot_intervals, plot_volcano
from mtest.statistics import MeanDifference

AWKWARD = ["<b>x</b>", "$a_$", "plain"]


def test_names_stay_text_in_plots(rng):
    awkward = StepDown(random_state=0).fit(
        pd.DataFrame(rng.normal([-4, 2, 0], 1, (40, 3)), columns=AWKWARD)
    )
    plot_volcano(awkward.decision_).figure.canvas.draw()
    left, right = plt.subplots(1, 2)[1]
    assert awkward.decision_.plot(ax=left) is left
    assert plot_intervals(awkward.confidence_intervals(), ax=right) is right
    left.figure.canvas.draw()  # "$a_$" is not valid mathtext, so typesetting it would fail
    for labels in (left.get_xticklabels(), right.get_yticklabels()):
        assert {label.get_text().replace(r"\$", "$") for label in labels} == set(AWKWARD)


@pytest.mark.parametrize("procedure", [StepDown, SingleStep, GeneralizedHolm])
def test_the_decision_plot_shows_every_hypothesis_and_step(procedure):
    decision = procedure(gamma=0.1).fit(normal_resamples(100, 60, 5, 9999)).decision_
    ax = decision.plot()
    assert sum(len(line.get_xdata()) for line in ax.lines) == 100
    np.testing.assert_array_equal(ax.patches[0].get_data().values, decision.steps["critical_value"])


def test_the_grid_plot_shows_the_counts():
    test = StepDown().fit(normal_resamples(200, 60, 3))
    grid = test.decide_grid(k=[1, 5], gamma=[0, 0.1, 0.2])
    np.testing.assert_array_equal(plot_grid(grid).images[0].get_array().ravel(), grid["n_rejected"])
    with pytest.raises(ValueError, match="one alpha"):
        plot_grid(test.decide_grid(alpha=[0.05, 0.1]))


@pytest.fixture(scope="module")
def wine():
    X, y = load_wine(return_X_y=True, as_frame=True)
    return StepDown(random_state=0).fit(X[y < 2], y[y < 2])


def shares_of_the_width(ax):
    ends = [own[:, 0] for lines in ax.collections[:-1] for own in lines.get_segments()]
    return np.ptp(ends, axis=1) / np.ptp(ax.get_xlim())


def test_outcomes_in_different_units_share_a_scale(wine):
    intervals = wine.confidence_intervals()
    assert (shares_of_the_width(plot_intervals(intervals, common_scale=False)) < 0.02).sum() == 12
    ax = plot_intervals(intervals)
    assert len(shares := shares_of_the_width(ax)) == 13
    assert shares.min() > 0.1
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y1 < ax.transData.transform((0, 1))[1]


def test_contrasts_stand_under_their_outcome(rng):
    X = pd.DataFrame(rng.normal(size=(90, 2)), columns=["read", "math"])
    test = StepDown(statistic=MeanDifference(control="a"), random_state=0).fit(X, list("abc") * 30)
    labels = plot_intervals(test.summary()).get_yticklabels()
    downwards = [own.get_text() for own in sorted(labels, key=lambda own: -own.get_position()[1])]
    assert downwards == ["read", "b - a", "c - a", "math", "b - a", "c - a"]


def test_huge_statistics_leave_room_for_the_boundary_and_the_title_fits(rng):
    X = rng.normal(size=(100, 200))
    X[:, :3] += 500
    decision = StepDown(random_state=0).fit(X).decide(k=2, gamma=0.1)
    ax = decision.plot(ax=plt.subplots(figsize=(3, 3), layout="constrained")[1])
    ax.figure.canvas.draw()
    assert (ax.transScale + ax.transLimits).transform((1, decision.critical_value))[1] > 0.15
    title = ax.title.get_window_extent()
    assert 0 <= title.x0 < title.x1 <= ax.figure.bbox.x1


def test_the_volcano_splits_the_hypotheses_at_the_boundary(wine):
    decision = wine.decision_
    lines = {own.get_label(): own for own in plot_volcano(decision).lines}
    kept, boundary = lines.pop("not rejected"), lines.pop("critical value").get_ydata()[0]
    assert boundary == decision.critical_value
    assert set(kept.get_xdata()) == set(decision.to_frame().query("not rejected")["estimate"])
    above = np.concatenate([own.get_ydata() for own in lines.values()])
    assert len(above) == decision.n_rejected
    assert kept.get_ydata().max() <= boundary < above.min()
    with pytest.raises(ValueError, match="needs estimates"):
        plot_volcano(decide_pvalues([0.01, 0.5]))


def labelled_values(axis):
    """Return the ticks in view that have a label, and check that each label tells the truth."""
    axis.axes.figure.canvas.draw()
    low, high = sorted(axis.get_view_interval())
    labels = [own.get_text().replace("\N{MINUS SIGN}", "-") for own in axis.get_ticklabels()]
    ticks = {
        tick: label
        for tick, label in zip(axis.get_ticklocs(), labels, strict=True)
        if low <= tick <= high
    }
    for tick, label in ticks.items():
        assert float(label.replace(",", "").removeprefix("≤ ")) == pytest.approx(tick, rel=1e-6)
    return np.array(list(ticks))


@pytest.mark.parametrize("procedure", [StepDown, GeneralizedHolm])
@pytest.mark.parametrize("largest", [3, 60, 1e7])
def test_labels_enclose_all_that_is_drawn(procedure, largest, rng):
    X = rng.normal(size=(100, 70))
    X[:, :2] += [largest, -largest / 3]
    decision = procedure().fit(X).decision_
    steps, volcano = decision.plot(), plot_volcano(decision)
    drawn = np.vstack([own.get_xydata() for own in volcano.lines if own.get_marker() == "o"])
    spans = {steps.xaxis: [1, 70], steps.yaxis: drawn[:, 1], volcano.yaxis: drawn[:, 1]}
    for axis, values in (spans | {volcano.xaxis: drawn[:, 0]}).items():
        ticks = labelled_values(axis)
        assert ticks.min() <= min(values) and max(values) <= ticks.max()
        assert ("logarithmic" in axis.get_label_text()) == (axis.get_scale() == "symlog")


@given(st.floats(-1e12, 1e12), st.floats(-1e12, 1e12), st.floats(1e-3, 1e3), st.booleans())
def test_a_scale_spans_any_scores(one, other, critical, are_pvalues):
    scores = np.array([one, other, critical])
    scores = abs(scores) / (1 + abs(scores)) if are_pvalues else scores
    scale = Scale.of_scores(scores, scores[2:], are_pvalues)
    assert (np.diff(scale.shares(scale.ticks)) > 0.015).all()
    assert len(set(scale.labels)) == len(scale.ticks)
    assert scores.max() <= scale.ticks[-1]
    assert scale.ticks[0] <= scores.min() or scale.labels[0].startswith("≤")


def test_an_infinite_statistic_has_a_tick_of_its_own():
    scale = Scale.of_scores(np.array([np.inf, 4, -np.inf]), np.array([2.0]), are_pvalues=False)
    assert (scale.labels[0], scale.labels[-1]) == ("\N{MINUS SIGN}∞", "∞")
    assert 0 < scale.shares(np.array([4.0]))[0] < 1


def test_the_volcano_names_ten_crowded_points_without_overlap(rng):
    X = rng.normal(size=(200, 300)) + (np.arange(300) < 30)
    test = StepDown(random_state=0).fit(X)
    ax = plot_volcano(test.decision_)
    ax.figure.canvas.draw()
    strongest = test.decision_.to_frame().nlargest(10, "statistic")
    named = {label.get_text(): list(label.xy) for label in ax.texts}
    assert named == strongest[["estimate", "statistic"]].T.to_dict("list")
    boxes = [Text.get_window_extent(label) for label in ax.texts]  # without their lines
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_top_keeps_the_strongest_intervals(alternative, rng):
    X = rng.normal(rng.normal(size=200), size=(50, 200)) * rng.uniform(1, 100, 200)
    test = StepDown(alternative=alternative, random_state=0).fit(X)
    ax = plot_intervals(test.summary(), top=45, sort=False)
    strongest = np.sort(np.argsort(-test.scores_)[:45])
    assert [own.get_text() for own in ax.get_yticklabels()] == [f"x{own}" for own in strongest]
    assert "strongest 45 of 200" in ax.get_title()


def test_top_beyond_the_table_and_bad_ones(wine):
    table = wine.summary()
    assert plot_intervals(table, top=99).get_title() == "Joint confidence intervals"
    with pytest.raises(ValueError, match="top must be"):
        plot_intervals(table, top=0)
    with pytest.raises(ValueError, match="top cannot be used with time"):
        plot_intervals(table, top=3, time=range(13))


def test_panels_that_share_an_axis_both_stay_in_view(wine):
    left, right = plt.subplots(1, 2, sharey=True)[1]
    plot_volcano(wine.decision_, ax=left)
    StepDown().fit(normal_resamples(10, 0, 0)).decision_.plot(ax=right)
    assert labelled_values(left.yaxis).max() >= abs(wine.statistics_).max()
