"""Fits and decisions under stages, shares and a graph, as release 0.3.0 pickles them.

`record` wrote them once. It must never be run under a later release.
"""

import gzip
import pickle

import numpy as np
import pandas as pd
from helpers import DATA

from mtest import Gatekeeping, decide_pvalues

PICKLES = DATA / "pickles_v3_gates.pkl.gz"
PROTOCOLS = {
    "stages": {"stages": [["pain"], ["sleep", "mood"], ["cost"]]},
    "shares": {"shares": {"pain": 0.5, "sleep": 0.2, "mood": 0.2, "cost": 0.1}},
    "graph": {
        "shares": {"pain": 0.8, "sleep": 0.2},
        "passes": {"pain": {"sleep": 0.5, "mood": 0.5}, "sleep": {"cost": 1}, "mood": {"cost": 1}},
    },
}


def fits():
    treated = np.arange(120) % 2
    X = np.random.RandomState(0).normal(size=(120, 4)) + np.outer(treated, [0.9, 0.1, 0.6, 0.7])
    X = pd.DataFrame(X, columns=["pain", "sleep", "mood", "cost"])
    return {
        name: Gatekeeping(**protocol, n_resamples=199, random_state=0).fit(X, treated)
        for name, protocol in PROTOCOLS.items()
    }


def answers(decision):
    return {name: column.tolist() for name, column in decision.to_frame().items()}


def record():
    made = fits()
    decisions = {name: fit.decision_ for name, fit in made.items()}
    pvalues = made["graph"].decision_.to_frame()["pvalue"].to_dict()
    decisions["p-values"] = decide_pvalues(pd.Series(pvalues), **PROTOCOLS["graph"])
    expected = {name: (answers(own), repr(own)) for name, own in decisions.items()}
    PICKLES.write_bytes(gzip.compress(pickle.dumps((pickle.dumps((made, decisions)), expected))))
