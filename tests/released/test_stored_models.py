"""Pickled `Estimates` keep what the checks of their design need. `record` wrote them once."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import DATA, ignoring_cautions
from numpy.testing import assert_allclose

from mtest import Estimates, StepDown

PICKLES = DATA / "pickles_v3_models.pkl.gz"
GEE = DATA / "pickles_v3_gee.pkl.gz"


def answers(name, estimates):
    if name == "log link":
        estimates = estimates.compare()
    resampler = "block" if name == "times" else "bootstrap"
    test = StepDown(resampler=resampler, n_resamples=99, random_state=0).fit(estimates)
    return test.statistics_.tolist(), test.null_statistics_[:5, 0].tolist()


def record():
    from pyfixest import feols

    rng, n = np.random.default_rng(0), 120
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "y", "z"])
    data = data.assign(day=rng.permutation(n), treat=np.arange(n) % 2)
    arms = pd.get_dummies(np.repeat(["a", "b"], [n - 12, 12]), dtype=float)
    amount = rng.lognormal(0, 1.5, n).clip(max=np.where(arms["b"], 1, np.inf))
    cox = sm.PHReg(np.exp(data["y"]), data[["treat"]], strata=np.arange(n) // 2).fit()
    series = feols("y ~ x", data, vcov="NW", vcov_kwargs={"time_id": "day", "lag": 3})
    made = {
        "strata": Estimates.from_models(cox, "treat"),
        "instruments": Estimates.from_models(feols("y ~ 1 | x ~ z", data), "x"),
        "times": Estimates.from_models(series, "x"),
        "log link": Estimates.from_models(sm.Poisson(amount, arms).fit(disp=False), ["a", "b"]),
    }
    stored = {name: (pickle.dumps(own, 4), answers(name, own)) for name, own in made.items()}
    PICKLES.write_bytes(gzip.compress(pickle.dumps(stored, 4), mtime=0))


def record_gee():
    rng, patient = np.random.default_rng(0), np.sort(np.arange(100) % 40)
    treat = 1.0 * (patient < 6)
    amount = np.exp(rng.normal(size=40)[patient] + rng.normal(size=100) - 2 * treat)
    model = sm.GEE(amount, sm.add_constant(treat), patient, cov_struct=sm.cov_struct.Exchangeable())
    made = Estimates.from_models(model.fit(), "x1")
    stored = {"gee": (pickle.dumps(made, 4), answers("gee", made))}
    GEE.write_bytes(gzip.compress(pickle.dumps(stored, 4), mtime=0))


def stored(name):
    file = GEE if name == "gee" else PICKLES
    pickled, given = pickle.loads(gzip.decompress(file.read_bytes()))[name]
    return pickle.loads(pickled), given


@ignoring_cautions
@pytest.mark.parametrize("name", ["strata", "instruments", "times", "log link", "gee"])
def test_stored_estimates_give_the_same_answers(name):
    estimates, given = stored(name)
    for now, then in zip(answers(name, estimates), given, strict=True):
        assert_allclose(now, then, rtol=1e-8)


def test_stored_estimates_keep_their_first_stage():
    with pytest.warns(UserWarning, match="instruments for 'x' are weak"):
        answers("instruments", stored("instruments")[0])
