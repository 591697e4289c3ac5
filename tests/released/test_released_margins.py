"""The two promises, for margins and the arms' counts."""

import gzip
import pickle

import pytest
from released_margins import PICKLES, answers, things


@pytest.mark.filterwarnings("ignore::mtest.MTestWarning")
def test_stored_margins_and_seeds_keep_their_results():
    pickled, expected = pickle.loads(gzip.decompress(PICKLES.read_bytes()))
    assert b"mtest._" not in pickled and b"mtest.procedures" not in pickled
    for found in answers(*pickle.loads(pickled)), answers(*things()):
        for key, values in expected.items():
            assert found[key] == pytest.approx(values, nan_ok=True), key
