"""Pickled `Estimates` keep their rare events and two-way clusters. `record` wrote them once."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import DATA
from numpy.testing import assert_allclose

from mtest import Estimates, StepDown

PICKLES = DATA / "pickles_v3_events_and_ways.pkl.gz"


def answers(estimates):
    test = StepDown(n_resamples=99, random_state=0).fit(estimates)
    return [*test.statistics_.tolist(), *test.null_statistics_[:5, 0].tolist()]


def record():
    rng, rows = np.random.default_rng(0), np.arange(120)
    X = pd.DataFrame({"treat": 1.0 * (rows % 2), "x": rng.normal(size=120), "const": 1.0})
    rare = sm.Logit(pd.Series(1.0 * (rows % 12 == 0) + (rows == 7)), X).fit(disp=False)
    ways = {"groups": np.column_stack(np.divmod(rows, 10))}
    panel = sm.OLS(pd.Series(rng.normal(size=120)), X).fit(cov_type="cluster", cov_kwds=ways)
    made = {
        "few events": Estimates.from_models(rare, "treat"),
        "two ways": Estimates.from_models(panel, "x"),
    }
    stored = {name: (pickle.dumps(own, 4), answers(own)) for name, own in made.items()}
    PICKLES.write_bytes(gzip.compress(pickle.dumps(stored, 4), mtime=0))


@pytest.mark.parametrize("name", ["few events", "two ways"])
def test_a_pickle_gives_the_same_answers(name):
    pickled, given = pickle.loads(gzip.decompress(PICKLES.read_bytes()))[name]
    assert_allclose(answers(pickle.loads(pickled)), given, rtol=1e-7)
