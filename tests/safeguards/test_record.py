"""`Decision.safeguards`: no safeguard acts without a row, and none has a row without acting."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ignoring_cautions, safeguards_of
from released_rules import CASES, stored

from mtest import GeneralizedHolm, Resamples, StepDown, decide_pvalues
from mtest._safeguards import order
from mtest.statistics import MeanDifference

pytestmark = ignoring_cautions
NAMES = [safeguard.name for safeguard in order.SAFEGUARDS]


@cache
def fitted(name):
    return CASES[name].fit()


def rows_of(decision):
    return set(zip(*decision.safeguards[["hypothesis", "safeguard"]].to_numpy().T, strict=True))


def results_of(fit, resampled):
    errors = fit._state.family.observed.errors
    if not resampled:
        return np.vstack([errors, fit.decision_.pvalues])
    return np.vstack([errors, fit.statistics_, np.asarray(fit.null_statistics_)[:20]])


def test_plain_data_have_an_empty_table_and_no_note(rng):
    fit = StepDown(random_state=0).fit(rng.normal(size=(60, 5)), np.arange(60) % 2)
    for decision in (fit.decision_, decide_pvalues([0.01, 0.5])):
        assert decision.safeguards.columns.tolist() == ["hypothesis", "safeguard", "effect"]
        assert decision.safeguards.empty
        assert "afeguard" not in repr(decision)


def test_every_safeguard_is_reached_and_is_in_the_manual():
    reached = set().union(*(safeguards_of(fitted(name).decision_) for name in CASES))
    # These have tests of their own.
    newer_than_the_cases = {"matched sets", "small class", "two-way covariance", "balance"}
    assert reached >= set(NAMES) - newer_than_the_cases
    page = (ROOT / "docs" / "safeguards.md").read_text("utf-8")
    assert re.findall(r"^\| `([^`]+)` \|", page, re.MULTILINE) == NAMES


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_whatever_differs_without_the_safeguards_has_a_row(name, monkeypatch):
    guarded = fitted(name)
    listed = set(guarded.decision_.safeguards["hypothesis"])
    monkeypatch.setattr(order, "SAFEGUARDS", ())
    try:
        plain = CASES[name].fit()
    except ValueError:  # only a safeguard leaves anything to test, or a draw that is a number
        assert listed
        return
    found, expected = (results_of(fit, CASES[name].resampled) for fit in (guarded, plain))
    differs = ~np.isclose(found, expected, rtol=1e-6, atol=1e-9, equal_nan=True).all(axis=0)
    assert set(guarded.decision_.names[differs]) <= listed
    assert bool(listed) == differs.any()


def test_a_lowered_statistic_is_explained_with_both_values():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    x[:2], y[:2] = [30, 9], [25, 9]  # two extreme rows line up
    against_y = StepDown(statistic="correlation", random_state=0).fit(x[:, None], y)
    as_pair = StepDown(statistic="correlation", random_state=0).fit(np.c_[x, y])
    ((hypothesis, safeguard, effect),) = as_pair.decision_.safeguards.to_numpy()
    assert (hypothesis, safeguard) == ("x0 ~ x1", "fragile correlation")
    assert effect.endswith(f"without safeguards it would be {against_y.statistics_[0]:.3g}.")
    assert f"The statistic is {as_pair.statistics_[0]:.3g}," in effect
    assert "fragile correlation (on 'x0 ~ x1')" in repr(as_pair.decision_)


def test_each_procedure_lists_what_acted_on_its_own_test():
    y = np.arange(200) < 20
    X = pd.DataFrame({"crash": ~y & (np.arange(200) % 20 == 0), "age": np.arange(200.0) % 7})
    exact = StepDown(resampler="permutation", random_state=0).fit(X, y)
    assert exact.decision_.safeguards.empty
    assert rows_of(GeneralizedHolm().fit(exact.resamples_).decision_) == {("crash", "few events")}


def test_the_record_is_saved_and_follows_a_subfamily(rng, tmp_path):
    arm = np.arange(300) % 3
    X = pd.DataFrame({"<b>": (np.arange(300) < 20) & (arm != 2), "age": rng.normal(size=300)})
    fit = StepDown(statistic=MeanDifference(control=0), random_state=0).fit(X, arm)
    table = fit.decision_.safeguards
    assert set(table["hypothesis"]) == {("<b>", "1 - 0"), ("<b>", "2 - 0")}
    assert "<b>" not in fit.decision_._repr_html_()
    fit.resamples_.save(tmp_path / "saved.npz")
    for again in (
        StepDown().fit(Resamples.load(tmp_path / "saved.npz")).decision_,
        StepDown().fit(fit.resamples_[["<b>"]]).decision_,
        pickle.loads(pickle.dumps(fit)).decide(k=2),
        pickle.loads(pickle.dumps(fit.decision_)),
    ):
        pd.testing.assert_frame_equal(again.safeguards, table)
    assert StepDown().fit(fit.resamples_[["age"]]).decision_.safeguards.empty


def test_what_an_earlier_release_stored_shows_what_it_knows():
    known = set()
    for name in CASES:
        fit, decision = pickle.loads(stored()[name]["pickle"])
        # Those files do not tell rare returns from other few events.
        today = {
            (hypothesis, "few events" if safeguard == "rare returns" else safeguard)
            for hypothesis, safeguard in rows_of(fitted(name).decision_)
        }
        assert rows_of(decision) <= rows_of(fit.decide()) <= today, name
        assert set(decision.names[decision.thin]) <= set(decision.safeguards["hypothesis"])
        known |= safeguards_of(fit.decide())
    assert known >= {"few events", "missing tail", "small strata", "uneven dropout"}
