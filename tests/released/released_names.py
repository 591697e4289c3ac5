"""An object of each public class, and the classes themselves, as release 0.2.0 pickles them.

`record` wrote them once. It must never be run under a later release.
"""

import gzip
import inspect
import pickle

import numpy as np
from helpers import DATA

import mtest

PICKLES = DATA / "pickles_v2_names.pkl.gz"
CLASSES = {
    name: getattr(module, name)
    for module in (mtest, mtest.statistics, mtest.resampling)
    for name in module.__all__
    if inspect.isclass(getattr(module, name))
}


def one_of_each():
    X = np.random.default_rng(0).normal([0, 1], size=(40, 2))
    fit = mtest.StepDown(n_resamples=99, random_state=0).fit(X)
    made = {"StepDown": fit, "Decision": fit.decision_, "Resamples": fit.resamples_}
    made["Estimates"] = mtest.Estimates([1.0, 0.2], se=0.3)
    arguments = {
        "MTestWarning": ["too few rows"],
        "Pipeline": [[("test", mtest.SingleStep(k=2))]],
        "FunctionStatistic": [len],
        "ParametricBootstrap": [max],
        "Ratio": [{"basket": ("revenue", "orders")}],
    }
    return made | {
        name: kind(*arguments.get(name, [])) for name, kind in CLASSES.items() if name not in made
    }


def in_words(thing):
    """Return an object as text that does not depend on the release of scikit-learn."""
    if isinstance(thing, mtest.StepDown):
        thing = thing.decide()
    return "".join(repr(thing).split())


def record():
    objects = one_of_each()
    words = {name: in_words(thing) for name, thing in objects.items()}
    PICKLES.write_bytes(gzip.compress(pickle.dumps((objects, CLASSES, words))))
