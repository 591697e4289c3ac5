"""The two promises: a seed keeps its results, and what users stored opens whole."""

import gzip
import pickle

import numpy as np
import pytest
import released
from helpers import ignoring_cautions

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
