"""What `explore` hands to the browser. test_explore_in_browser.py checks what that shows."""

import json
import re
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, normal_resamples, random_case

import mtest
from mtest import MTestWarning, Resamples, StepDown
from mtest._results.explorer import contents, view


def data_of(shown):
    return json.loads(re.search(r'json">(.*?)</script>', shown._repr_html_(), re.DOTALL)[1])


def expanded(runs):
    return np.repeat(runs[::2], runs[1::2])


def assert_holds_the_decisions(data, fit):
    """Each decision comes from a fit of its own, so that it shares no work with the view's."""
    points = list(product(*data["stops"].values()))
    assert len(points) == len(data["states"])
    for number, ((k, gamma, alpha), state) in enumerate(zip(points, data["states"], strict=True)):
        decision = (test := fit()).decide(k=k, gamma=gamma, alpha=alpha)
        table = decision.to_frame().loc[data["names"]]
        verdicts = expanded(state["verdicts"])
        np.testing.assert_array_equal(np.isin(verdicts, [1, 2]), table["rejected"])
        np.testing.assert_array_equal(verdicts == 2, table["borderline"])
        assert state["nRejected"] == decision.n_rejected
        adjusted = expanded(data["adjusted"][number // len(data["stops"]["alpha"])]).astype(float)
        np.testing.assert_allclose(adjusted, table["adjusted_pvalue"], rtol=6e-4)
        for _, words in (data["paragraphs"][own] for own in state["paragraphs"]):
            assert words in " ".join(repr(decision).split())
        has_bound = hasattr(test, "max_false_positives")
        assert state["mostFalse"] == (test.max_false_positives(decision) if has_bound else None)


@ignoring_cautions
@pytest.mark.parametrize(
    ("seed", "name", "settings"),
    [
        (0, "StepDown", {}),
        (9, "StepDown", {"reject_first": True, "alternative": "less"}),
        (4, "StepDown", {"prepivot": True, "alpha": 0.2}),
        (7, "SingleStep", {"k": 2}),
        (15, "Augmentation", {"gamma": 0.3}),
        (13, "EmpiricalBayes", {"random_state": 0}),
        (2, "GeneralizedHolm", {}),
    ],
)
def test_every_state_is_what_decide_gives(seed, name, settings):
    def fit():
        return getattr(mtest, name)(**settings).fit(Resamples(*random_case(seed)))

    data = data_of(fit().explore())
    assert data["opening"] == {own: getattr(fit(), own) for own in ("k", "gamma", "alpha")}
    assert len({state["nRejected"] for state in data["states"]}) > 1
    assert_holds_the_decisions(data, fit)


def test_a_sequence_gives_the_stops_and_a_number_the_start():
    test = StepDown(gamma=0.1).fit(normal_resamples(4, 2, 4))
    assert data_of(test.explore())["stops"]["k"] == [1, 2, 3]
    data = data_of(test.explore(k=np.array([3, 2, 3]), alpha=0.025))
    assert data["stops"]["k"] == [2, 3]
    assert data["stops"]["alpha"] == [0.01, 0.025, 0.05, 0.1]
    assert data["opening"] == {"k": 2, "gamma": 0.1, "alpha": 0.025}
    assert data_of(test.explore(k=4))["opening"] == {"k": 4, "gamma": 0, "alpha": 0.05}
    generic = data_of(test.set_params(algorithm="generic").explore())["stops"]
    assert (generic["k"], generic["gamma"]) == ([1], [0.1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"k": []}, "k must hold at least one"),
        ({"k": [1, 1.5]}, "k must be"),
        ({"gamma": "0.1"}, "gamma must be"),
        ({"alpha": [0.05, 5]}, "alpha must be"),
        ({"alpha": np.linspace(0.01, 0.2, 500)}, "6,000 combinations.*fewer values"),
    ],
)
def test_bad_values(given, message):
    with pytest.raises(ValueError, match=message):
        StepDown().fit(normal_resamples(4, 2, 4)).explore(**given)


def test_a_warning_is_a_note_and_is_still_given_by_decide():
    X = np.array([[1.0], [2], [3], [11], [12], [14]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MTestWarning)
        test = StepDown(resampler="permutation", alpha=0.2).fit(X, [0, 0, 0, 1, 1, 1])
    assert "so few arrangements" in test.explore()._repr_html_()
    with pytest.warns(MTestWarning, match="so few arrangements"):
        test.decide(alpha=0.05)


@ignoring_cautions
def test_twenty_thousand_fit_and_longer_names_leave_only_the_strongest():
    drawn = normal_resamples(20_000, 300, 5, n_resamples=39)
    for length, all_fit in ((30, True), (150, False)):
        names = [f"{own:0{length}}" for own in range(20_000)]
        statistics = pd.Series(drawn.statistics, names)
        test = StepDown().fit(Resamples(statistics, drawn.null_statistics))
        shown = test.explore(k=[1, 5], gamma=[0])
        assert len(shown._repr_html_().encode()) < 2e6
        listed = data_of(shown)["names"]
        assert (len(listed) == 20_000) == all_fit
        assert listed == statistics.abs().nlargest(len(listed)).index.tolist()


def test_counts_and_bounds_cover_the_rows_that_are_not_listed(monkeypatch):
    monkeypatch.setattr(contents, "_MOST_ROWS", 5)
    test = StepDown().fit(normal_resamples(60, 30, 5))
    (state,) = data_of(test.explore(k=[5], gamma=[0], alpha=[0.05]))["states"]
    assert state["nRejected"] == test.decide(k=5).n_rejected > 5
    assert state["mostFalse"] == test.max_false_positives(test.decide(k=5)) > 0


def test_the_saved_page_holds_the_view_and_loads_nothing(tmp_path):
    statistics = pd.Series([5.0, 0.0], ["β-catenin", "$data"])
    shown = (
        StepDown().fit(Resamples(statistics, normal_resamples(2, 0, 0).null_statistics)).explore()
    )
    shown.save(tmp_path / "view.html")
    page = (tmp_path / "view.html").read_text("utf-8")
    assert shown._repr_html_() in page
    assert "<th>β-catenin</th>" in page
    assert not re.search(r"\b(src|href)=|url\(|@import|fetch\(", page)
    assert "</script" not in view._read("view.js")
