"""The two promises, for gatekeeping."""

import gzip
import pickle

import pytest
import released_gates
from released_gates import answers

from mtest.plotting import plot_graph


@pytest.fixture(scope="module")
def stored():
    pickled, expected = pickle.loads(gzip.decompress(released_gates.PICKLES.read_bytes()))
    assert b"mtest._" not in pickled and b"mtest.procedures" not in pickled
    return *pickle.loads(pickled), expected


def test_stored_decisions_open_whole(stored):
    _, decisions, expected = stored
    assert len(decisions) == 4
    for name, decision in decisions.items():
        assert (answers(decision), repr(decision)) == expected[name]
        assert any("cost" in text.get_text() for text in plot_graph(decision).texts)


def test_stored_fits_and_seeds_keep_their_results(stored):
    fits, _, expected = stored
    for name, fit in [*fits.items(), *released_gates.fits().items()]:
        for column, found in answers(fit.decision_).items():
            assert found == pytest.approx(expected[name][0][column]), (name, column)
