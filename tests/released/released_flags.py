"""Fits with the flags, strata, lifts and skewed amounts, stored in the formats that they brought.

`record` wrote them once. It must never be run under a later release.
"""

import gzip
import pickle
import warnings

import numpy as np
import released_studies
from helpers import DATA

import mtest
from mtest.statistics import MeanDifference, Ranks

FILE = DATA / "resamples_v3_study.npz"
PICKLES = DATA / "pickles_v2.pkl.gz"


def fits():
    rng, rows = np.random.default_rng(0), np.arange(240)
    X, y, small = rng.lognormal(0, 1.5, (240, 4)), rows % 6 == 0, rows >= 192
    X[y, 0] /= 5

    def fit(statistic, design, **options):
        test = mtest.StepDown(statistic=statistic, n_resamples=59, random_state=0, **options)
        return test.fit(X, y, **design)

    return {
        "lifts": fit(MeanDifference(relative=True), {"strata": rows // 60}),
        "subgroups": fit(MeanDifference(), {"by": small}, balance=True),
        "ranks": fit(Ranks(), {}, alternative="greater", balance=True, drop_inferior=True),
    }


def record():
    warnings.simplefilter("ignore", mtest.MTestWarning)
    made = fits()
    made["lifts"].resamples_.save(FILE)
    stored = pickle.dumps((made, {name: fit.decision_ for name, fit in made.items()}))
    expected = {name: released_studies.answers(fit) for name, fit in made.items()}
    PICKLES.write_bytes(gzip.compress(pickle.dumps((stored, expected))))
