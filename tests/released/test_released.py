"""The two promises: a seed keeps its results, and what users stored opens whole."""

import copyreg
import gzip
import io
import json
import pickle
import re
import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import released
import released_families
import released_flags
import released_names
import released_studies
from helpers import DATA, ignoring_cautions
from joblib.externals.loky.backend.reduction import dumps as loky_dumps

from mtest import MTestWarning, Resamples, StepDown
from mtest._pickling import versions

pytestmark = ignoring_cautions


def recorded_results(statistic):
    with np.load(released.RESULTS) as stored:
        cases = [case.split("/") for case in stored["cases"]]
        return [
            own for own in zip(cases, stored["fingerprints"], strict=True) if own[0][0] == statistic
        ]


@pytest.mark.parametrize("statistic", released.STATISTICS)
def test_seeds_keep_their_results(statistic):
    results = recorded_results(statistic)
    assert len(results) > 10
    for case, expected in results:
        found = released.fingerprint(released.seeded_fit(*case))
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9, err_msg=str(case))


def assert_same_answers(things, expected):
    found = released.answers(things)
    assert found.keys() == expected.keys()
    for name, answer in expected.items():
        if isinstance(answer, str | list):
            assert found[name] == answer, name
        else:
            np.testing.assert_allclose(found[name], answer, rtol=1e-10, err_msg=name)


def test_unversioned_pickles_give_the_same_answers():
    stored, expected = pickle.loads(gzip.decompress(released.PICKLES.read_bytes()))
    things = pickle.loads(stored)
    assert_same_answers(things, expected)
    assert_same_answers(pickle.loads(pickle.dumps(things)), expected)


#: Up to 0.2.0, each of these safeguards had a note of its own. Now one note sums them all up.
OLD_NOTES = {
    "Thin columns": "few events|area on",
    "Very skewed": "missing tail",
    "An AUC is": "area on",
}


def without_safeguards(text):
    openings = ("Safeguards acted", *OLD_NOTES)
    parts = re.split(r"\n  Note: +", text)
    return "\nNote: ".join(part for part in parts if not part.startswith(openings))


def assert_same_text(found, expected):
    assert without_safeguards(found) == without_safeguards(expected)
    for opening, name in OLD_NOTES.items():
        in_line = " ".join(found.split()).partition("Safeguards acted")[2]
        assert opening not in expected or re.search(name, in_line) or opening in found


def assert_same_study(fit, expected):
    found = released_studies.answers(fit)
    if "text" in expected:
        assert_same_text(found["text"], expected["text"])
        expected = {name: answer for name, answer in expected.items() if name != "text"}
    for name, answer in expected.items():
        numbers = isinstance(answer[0], float)
        # Earlier releases let the floor of the p-values hide rejections in these two columns.
        if name in ("holm_pvalue", "bh_pvalue"):
            before, now = (np.sum(np.array(own) <= 0.05) for own in (answer, found[name]))
            if now > before:
                continue
        assert found[name] == (pytest.approx(answer, nan_ok=True) if numbers else answer), name


def facts_in(text):
    """Reduce each note of a printed Decision to its opening words, its names and its numbers."""
    head, *notes = without_safeguards(text).split("Note:")
    return [
        head,
        *((note.split()[:4], re.findall(r"(?<!=)'\w+'|\d+(?:\.\d+)?", note)) for note in notes),
    ]


def assert_same_new_study(fit, expected):
    """Let a new fit word a note differently, but for the opening words, on which users filter."""
    assert_same_study(fit, {name: answer for name, answer in expected.items() if name != "text"})
    assert facts_in(repr(fit.decision_)) == facts_in(expected["text"])


@pytest.fixture(scope="module")
def version_1():
    return pickle.loads(gzip.decompress(released_studies.PICKLES.read_bytes()))


def test_pickles_of_version_1_give_the_same_answers(version_1):
    (fits, things), (expected_of_fits, expected) = pickle.loads(version_1[0]), version_1[1]
    assert_same_answers(things, expected)
    for name, answers in expected_of_fits.items():
        assert_same_study(fits[name], answers)


def test_a_file_of_version_2_gives_the_same_answers(version_1):
    assert_same_study(
        StepDown().fit(Resamples.load(released_studies.FILE)), version_1[1][0]["arms"]
    )


def test_seeds_keep_their_results_in_studies(version_1):
    for name, fit in released_studies.fits().items():
        # That release took a lift's error at the estimated lift, so its test depended on which
        # class was the base. test_lifts.py holds the right values; stored fits keep the old ones.
        corrected = ("statistic", "lower", "upper") if name == "lifts" else ()
        expected = version_1[1][0][name]
        assert_same_study(fit, {own: expected[own] for own in expected if own not in corrected})


@pytest.fixture(scope="module")
def version_2():
    return pickle.loads(gzip.decompress(released_flags.PICKLES.read_bytes()))


def test_pickles_of_version_2_give_the_same_answers(version_2):
    (fits, decisions), expected = pickle.loads(version_2[0]), version_2[1]
    for name, answers in expected.items():
        assert_same_study(fits[name], answers)
        assert_same_text(repr(decisions[name]), answers["text"])


def test_a_file_of_version_3_gives_the_same_answers(version_2):
    assert_same_study(StepDown().fit(Resamples.load(released_flags.FILE)), version_2[1]["lifts"])


def test_seeds_keep_their_results_under_the_flags(version_2):
    for name, fit in released_flags.fits().items():
        assert_same_new_study(fit, version_2[1][name])


@pytest.fixture(scope="module")
def families():
    stored, expected, ranks_and_plan = pickle.loads(
        gzip.decompress(released_families.PICKLES.read_bytes())
    )
    # x2 and x3 are one column. The stored text has them in the order of their rounding errors.
    columns = expected["columns"]
    columns["text"] = columns["text"].replace("'x3 - x1', 'x2 - x1'", "'x2 - x1', 'x3 - x1'")
    return stored, expected, ranks_and_plan


def test_stored_estimates_and_pairs_give_the_same_answers(families):
    (fits, decisions, estimates), expected = pickle.loads(families[0]), families[1]
    for name, answers in expected.items():
        assert_same_study(fits[name], answers)
        assert_same_text(repr(decisions[name]), answers["text"])
    for name, own in estimates.items():
        assert_same_study(released_families.fit(own), expected[name])
    from_file = StepDown().fit(Resamples.load(released_families.FILE))
    assert_same_study(from_file, expected["columns"])
    for fit in (fits["columns"], from_file):
        assert released_families.ranks_and_plan(fit) == families[2]


def test_seeds_keep_their_results_for_estimates_and_pairs(families):
    fits = released_families.fits()
    for name, fit in fits.items():
        assert_same_study(fit, families[1][name])
    assert released_families.ranks_and_plan(fits["columns"]) == families[2]


def test_released_calls_keep_their_arguments_and_defaults():
    expected, found = json.loads((DATA / "signatures.json").read_text()), released.signatures()
    assert len(expected) > 50
    for name, arguments in expected.items():
        if arguments.get("balance") == ["keyword-only", "False"]:  # a correction: see upgrading.md
            arguments["balance"] = ["keyword-only", "'auto'"]
        assert {own: found[name].get(own) for own in arguments} == arguments, name


def test_a_pickle_takes_the_default_of_a_later_parameter():
    earlier = StepDown(k=2)
    del vars(earlier)["n_max"]
    assert pickle.loads(pickle.dumps(earlier)).get_params() == StepDown(k=2).get_params()


def test_a_subclass_that_skips_our_constructor_has_our_defaults():
    class Strict(StepDown):
        def __init__(self, alpha=0.01, random_state=0):
            self.alpha, self.random_state = alpha, random_state

    X = released.study()["X"]
    expected = StepDown(alpha=0.01, random_state=0).fit(X).decision_.to_frame()
    assert Strict().fit(X).decision_.to_frame().equals(expected)


class Spy(pickle.Unpickler):
    def __init__(self, stored):
        super().__init__(io.BytesIO(stored))
        self.named = set()

    def find_class(self, module, name):
        self.named.add((module, name))
        return super().find_class(module, name)


def test_pickles_name_no_private_module(monkeypatch):
    # Dask takes over the pickling of all exceptions, and another test may have imported it.
    monkeypatch.setitem(copyreg.dispatch_table, MTestWarning, copyreg.dispatch_table[StepDown])
    things = (
        released.things_to_pickle(),
        released_studies.fits(),
        released_families.estimates(),
        released_families.fits(),
        released_names.one_of_each(),
    )
    for dumps in (pickle.dumps, cloudpickle.dumps, loky_dumps):
        spy = Spy(dumps(things))
        spy.load()
        ours = {(module, name) for module, name in spy.named if module.startswith("mtest")}
        assert ours == {("mtest", "_unpickle"), ("mtest.pipeline", "Pipeline")}


def test_a_stored_object_of_each_class_opens():
    objects, classes, words = pickle.loads(gzip.decompress(released_names.PICKLES.read_bytes()))
    assert len(objects) > 25
    for name, stored in objects.items():
        assert type(stored) is classes[name] is released_names.CLASSES[name]
        # A stored procedure keeps the balance that was the default when it was made.
        assert re.sub(r"balance=False,?", "", released_names.in_words(stored)) == words[name]


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_warning_keeps_its_message_and_notes(protocol):
    warning = MTestWarning("too few rows")
    warning.add_note("in fold 2")
    for again in (pickle.loads(pickle.dumps(warning, protocol)), deepcopy(warning)):
        assert type(again) is MTestWarning
        assert (again.args, again.__notes__) == (("too few rows",), ["in fold 2"])


def test_a_subclass_stays_itself_even_under_the_name_of_ours():
    namesake = type("StepDown", (StepDown,), {"mark": "mine"})
    for again in (pickle.loads(cloudpickle.dumps(namesake(k=2))), deepcopy(namesake(k=2))):
        assert (again.mark, again.k) == ("mine", 2)


def test_a_pickle_of_a_later_class_is_refused():
    stored = pickle.dumps(StepDown()).replace(b"StepDown", b"StepAway")
    with pytest.raises(ValueError, match="StepAway, which is from a newer release"):
        pickle.loads(stored)


def test_a_newer_pickle_is_refused(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(versions, "VERSION", versions.VERSION + 1)
        things = released.things_to_pickle()
        stored = [
            pickle.dumps(own) for own in (things["fits"]["Holm"], things["decisions"]["Holm"])
        ]
    for own in stored:
        with pytest.raises(ValueError, match="newer release"):
            pickle.loads(own)


def test_an_old_pickle_opens_before_mtest_is_imported():
    script = (
        "import gzip, pickle, sys; pickle.loads(pickle.loads(gzip.open(sys.argv[1]).read())[0])"
    )
    folder = Path(released.__file__).parent  # the pickle names a function of that module
    subprocess.run([sys.executable, "-c", script, released.PICKLES], cwd=folder, check=True)
