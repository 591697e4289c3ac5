"""A small simulated trial, and its models, for the tests of `Estimates`."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm


def trial(n=240, seed=0, treated=0.5):
    """Return a table whose labels are not its positions. The treatment raises `count` alone."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"const": 1.0, "age": rng.normal(size=n), "site": np.arange(n) % 30})
    data["treat"] = 1.0 * (rng.permutation(n) < treated * n)
    frailty = rng.normal(size=n)
    data["score"] = data["age"] + frailty
    data["ill"] = 1.0 * (frailty + rng.logistic(size=n) > 0)
    data["count"] = rng.poisson(np.exp(0.5 * frailty + 0.8 * data["treat"]))
    return data.set_axis([f"p{own}" for own in rng.permutation(n)])


def fitted(model, data, outcome, terms=("const", "treat", "age"), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quiet = {} if model is sm.OLS else {"disp": False}
        return model(data[outcome], data[list(terms)], missing="drop").fit(**quiet | options)


def three_fits(data, **options):
    models = {"score": sm.OLS, "ill": sm.Logit, "count": sm.Poisson}
    return {name: fitted(model, data, name, **options) for name, model in models.items()}
