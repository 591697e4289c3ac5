"""Fits with contrasts, subgroups and the like, which were stored in the versioned formats.

`record` wrote them once. It must never be run under a later release.
"""

import gzip
import pickle

import numpy as np
import pandas as pd
import released
from helpers import DATA

import mtest
from mtest.statistics import LogRank, MeanDifference, Ranks, Ratio, Regression, Sharpe

FILE = DATA / "resamples_v2.npz"
PICKLES = DATA / "pickles_v1.pkl.gz"


def fits():
    data = released.study()
    X = pd.DataFrame(data["holes"], columns=list("abcd")).assign(rare=np.arange(72) % 17 == 0)
    arm, positive = np.take(["placebo", "low", "high"], data["three"]), abs(X) + 1
    survival = np.rec.fromarrays([data["within"] > 0, data["weights"]])

    def fit(statistic, X, y=None, alternative="two-sided", **design):
        options = {"alternative": alternative, "nan_policy": "omit", "random_state": 0}
        return mtest.StepDown(statistic=statistic, n_resamples=39, **options).fit(X, y, **design)

    return {
        "arms": fit(MeanDifference(control="placebo"), X, arm, by=data["strata"]),
        "margins": fit(
            Regression(control="placebo", null=-0.5),
            X,
            arm,
            dict(zip(X, ["greater", "less", "two-sided", "greater", "less"], strict=True)),
            covariates=data["covariates"],
        ),
        "lifts": fit(Ratio({"a per d": ("a", "d")}, relative=True), positive, data["two"]),
        "ranks": fit(Ranks(contrasts="rest"), X, arm),
        "sharpe": fit(Sharpe(), X[["a", "d"]]),
        "survival": fit(LogRank(), X, survival),
    }


def answers(fit):
    """Return, as plain values, the table to publish and the decision's words."""
    table = fit.summary(gamma=0.3)
    return {name: table[name].tolist() for name in table} | {
        "names": table.index.tolist(),
        "thin": fit.decision_.thin.tolist(),
        "text": repr(fit.decision_),
    }


def record():
    made = fits()
    made["arms"].resamples_.save(FILE)
    stored = pickle.dumps((made, released.things_to_pickle()))
    made, things = pickle.loads(stored)
    expected = {name: answers(fit) for name, fit in made.items()}, released.answers(things)
    PICKLES.write_bytes(gzip.compress(pickle.dumps((stored, expected))))
