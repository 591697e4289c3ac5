"""Margins and the arms' counts, as release 0.3.0 stores them.

`record` wrote them once. It must never be run under a later release.
"""

import gzip
import pickle

import numpy as np
from helpers import DATA

from mtest import Estimates, StepDown

PICKLES = DATA / "pickles_v3_margins.pkl.gz"


def things():
    rng, treated = np.random.RandomState(0), np.arange(150) % 4 == 0
    X = np.column_stack([rng.lognormal(size=150), rng.rand(150) < 0.4])
    fit = StepDown(equivalence={"x0": (-2, 1), "x1": 0.3}, n_resamples=199, random_state=0)
    fit.fit(X, treated)
    return fit, fit.decision_, Estimates([0.1, -0.2], se=0.1, exponentiate=True, null=1.25)


def answers(fit, decision, estimates):
    tables = {
        "fit": fit.summary(details=True),
        "decision": decision.to_frame(),
        "estimates": StepDown(random_state=0).fit(estimates).summary(),
    }
    return {
        (name, column): values.to_numpy(dtype=float, na_value=np.nan).tolist()
        for name, table in tables.items()
        for column, values in table.items()
    }


def record():
    made = things()
    PICKLES.write_bytes(gzip.compress(pickle.dumps((pickle.dumps(made), answers(*made)))))
