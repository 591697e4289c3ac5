"""What the figures show, and that it can be seen."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import normal_resamples
from sklearn.datasets import load_wine

from mtest import GeneralizedHolm, SingleStep, StepDown, decide_pvalues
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
