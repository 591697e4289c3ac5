"""Estimates, pairs of columns and their rankings and plans, stored as users would store them.

`record` wrote them once. It must never be run under a later release.
"""

import gzip
import pickle
import warnings

import numpy as np
import released_studies
from helpers import DATA
from trials import three_fits, trial

import mtest
from mtest.statistics import Auc, Mean

FILE = DATA / "resamples_v3_pairs.npz"
PICKLES = DATA / "pickles_v2_families.pkl.gz"


def estimates():
    models = mtest.Estimates.from_models(
        three_fits(trial(90)), "treat", exponentiate=["ill", "count"]
    )
    published = mtest.Estimates({"a": 1.0, "b": 0.2, "c": 0.1}, cov=0.02 + 0.03 * np.eye(3))
    return {"models": models, "published": published.compare(contrasts="pairwise")}


def fit(*data, **options):
    return mtest.StepDown(n_resamples=59, random_state=0, **options).fit(*data)


def fits():
    rng = np.random.default_rng(0)
    X, y = rng.normal([0, 0.1, 0.8], 1, (80, 3)), np.arange(80) % 2
    return {name: fit(own) for name, own in estimates().items()} | {
        "columns": fit(X[:, [0, 1, 2, 2]], statistic=Mean(contrasts="pairwise")),
        "areas": fit(X + np.outer(y, [0, 0, 1.5]), y, statistic=Auc(control=0)),
        "correlations": fit(X.cumsum(axis=1), statistic="correlation"),
    }


def ranks_and_plan(fit):
    """Return, as plain values, what a fit of the columns answers beside its decisions."""
    return fit.ranking()[["best_rank", "worst_rank"]].values.tolist(), fit.sample_size(
        {"x1 - x0": 0.5}
    )


def record():
    warnings.simplefilter("ignore", mtest.MTestWarning)
    made = fits()
    made["columns"].resamples_.save(FILE)
    decisions = {name: own.decision_ for name, own in made.items()}
    stored = pickle.dumps((made, decisions, estimates()))
    expected = {name: released_studies.answers(own) for name, own in made.items()}
    PICKLES.write_bytes(
        gzip.compress(pickle.dumps((stored, expected, ranks_and_plan(made["columns"]))))
    )
