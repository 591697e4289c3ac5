"""Every automatic rule keeps the results of release 0.2.0, in new fits and in stored ones."""

import pickle

import numpy as np
import pytest
from released_rules import (
    CASES,
    answers,
    decision_answers,
    noting_warnings,
    recorded_answers,
    stored,
)

from mtest import Resamples

pytestmark = pytest.mark.filterwarnings("ignore::mtest.MTestWarning")
#: The results that a later release corrects. The manual's page on upgrading lists them.
CORRECTED = {"models, compared"}  # a skewed outcome's comparison lacked the guard for its tail

#: The hypotheses whose new fits differ from 0.2.0's, as docs/upgrading.md says. Ratios with few
#: events are now adjusted, and mistakes that two columns share count for less against their areas.
CORRECTED_HYPOTHESES = {
    "CUPED, dropped for rare events and a copy": ["refunds"],
    "CUPED, lifts": ["refunds"],
    "CUPED, permuted": ["refunds"],
    "CUPED, missing covariates": ["refunds", "copy"],
    "CUPED, imbalanced and constant covariates": ["refunds"],
    "CUPED, weights and a factor": ["refunds"],
    "CUPED, long table": ["refunds"],
    "areas against a control": ["x0 - x3", "x1 - x3"],
}
#: The answers that one hypothesis can change for all the others.
_JOINT = "adjusted p-values", "adjusted p-values, k=2", "critical value", "lower", "upper"


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, answer in expected.items():
        if name in ("names", "thin"):
            assert found[name] == answer, name
        else:
            np.testing.assert_allclose(found[name], answer, rtol=1e-8, atol=1e-9, err_msg=name)


def without(corrected, found):
    """Return the answers that some corrected hypotheses have no part in."""
    kept = ~np.isin(found["names"], corrected)
    own = {name: np.asarray(values) for name, values in found.items() if name not in _JOINT}
    return {name: values[..., kept].tolist() for name, values in own.items()}


def test_every_recorded_case_is_still_run():
    assert CASES.keys() == recorded_answers().keys() == stored().keys()


@pytest.mark.parametrize("name", [name for name in CASES if name not in CORRECTED])
def test_a_seed_keeps_its_results(name):
    case, expected = CASES[name], recorded_answers()[name]
    with noting_warnings() as of_fit:
        fit = case.fit()
    with noting_warnings() as of_answers:
        found = answers(case, fit)
    if corrected := CORRECTED_HYPOTHESES.get(name):
        assert_same(without(corrected, found), without(corrected, expected["answers"]))
        with pytest.raises(AssertionError):
            assert_same(found, expected["answers"])
    else:
        assert_same(found, expected["answers"])
    assert of_fit == expected["warnings"]
    assert of_answers == expected["later warnings"]


@pytest.mark.parametrize("name", CASES)
def test_a_pickle_gives_the_same_answers(name):
    case, expected = CASES[name], dict(recorded_answers()[name]["answers"])
    if not case.resampled:  # its plans need the data, which a pickle does not hold
        expected.pop("power", None)
    fit, decision = pickle.loads(stored()[name]["pickle"])
    assert_same(answers(case, fit, with_plan=case.resampled), expected)
    found = decision_answers(decision)
    assert_same(found, {own: expected[own] for own in found})


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.resampled])
def test_a_saved_file_gives_the_same_answers(name, tmp_path):
    case, expected = CASES[name], recorded_answers()[name]
    (path := tmp_path / "resamples.npz").write_bytes(stored()[name]["file"])
    with noting_warnings() as of_file:
        fit = case.fit_to(Resamples.load(path))
    assert_same(answers(case, fit), expected["answers"])
    assert of_file == expected["warnings of the file"]
