"""Simulated trials for `Estimates`, each analysed with the package that a user would pick."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from scipy import special


class Trial(NamedTuple):
    model: str
    n_rows: int
    treated: float
    n_outcomes: int
    #: Rows in a cluster. Whole clusters are treated.
    cluster: int = 1
    #: On the scale of the coefficient, in the first half of the outcomes.
    effect: float = 0.0


def _shocks(trial, rng):
    """Return standard normal noise, correlated between the outcomes and within the clusters."""
    n, s = trial.n_rows, trial.n_outcomes
    noise = np.sqrt(0.3) * rng.standard_normal((n, 1)) + np.sqrt(0.7) * rng.standard_normal((n, s))
    if trial.cluster == 1:
        return noise
    shared = rng.standard_normal((n // trial.cluster, s)).repeat(trial.cluster, axis=0)
    return np.sqrt(0.2) * shared + np.sqrt(0.8) * noise


def _logit(level):
    def fit(X, shift, shock, rng):
        chance = special.expit(level + 0.4 * X["age"] + shift)
        return sm.Logit(1.0 * (special.ndtr(shock) < chance), X).fit(disp=False)

    return fit


def _poisson(X, shift, shock, rng):
    rate = np.exp(0.3 + 0.3 * X["age"] + shift + 0.9 * shock)
    return sm.Poisson(pd.Series(rng.poisson(rate)), X).fit(disp=False)


def _cox(X, shift, shock, rng):
    time = -special.log_ndtr(shock) / np.exp(0.4 * X["age"] + shift)
    censored = rng.exponential(1.5, len(X))
    return sm.PHReg(np.minimum(time, censored), X[["treat", "age"]], 1 * (time < censored)).fit()


def _instrumented(X, shift, shock, rng):
    effect = shift.max()
    outcome = effect * X["took"] + 0.5 * X["age"] + X["keen"] + shock
    return IV2SLS(outcome, X[["const", "age"]], X["took"].rename("treat"), X["offer"]).fit()


def _revenue(X, shift, shock, rng):
    return sm.OLS(np.exp(1.5 * shock + shift), X).fit()


def _ols(X, shift, shock, rng):
    return sm.OLS(shock + shift + 0.5 * X["age"], X).fit()


def _logit_on_amount(X, shift, shock, rng):
    amount = X.assign(treat=np.exp(1.5 * X["age"])).drop(columns="age")
    return sm.Logit(1.0 * (special.ndtr(shock) < 0.1), amount).fit(disp=False)


def _rare_ols(X, shift, shock, rng):
    return sm.OLS(1.0 * (special.ndtr(shock) < special.expit(-3 + shift)), X).fit()


MODELS = {
    "logit": _logit(-0.5),
    "rare logit": _logit(-3),
    "Poisson": _poisson,
    "Cox": _cox,
    "IV": _instrumented,
    "logit on a skewed amount": _logit_on_amount,
    "OLS": _ols,
    "OLS, revenue": _revenue,
    "OLS, rare": _rare_ols,
}


def fit_trial(trial, rng):
    """Return the fits, the clusters, and which outcomes have an effect."""
    n_units = trial.n_rows // trial.cluster
    arm = rng.permutation(np.arange(n_units) < round(trial.treated * n_units)).repeat(trial.cluster)
    X = pd.DataFrame({"const": 1.0, "treat": 1.0 * arm, "age": rng.standard_normal(len(arm))})
    if trial.model == "IV":  # the keen are likelier to take it up, and do better anyway
        keen = rng.standard_normal(len(arm))
        X = X.assign(offer=X["treat"], keen=keen, took=1.0 * (2.2 * arm + keen > 1.3))
    false = (np.arange(trial.n_outcomes) < trial.n_outcomes / 2) & bool(trial.effect)
    fits = {}
    for outcome, shock in enumerate(_shocks(trial, rng).T):
        shift = trial.effect * false[outcome] * X["treat"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                fits[outcome] = MODELS[trial.model](X, shift, pd.Series(shock), rng)
            except np.linalg.LinAlgError:  # a user has no such fit to pass on
                continue
    groups = pd.Series(np.arange(trial.n_rows) // trial.cluster) if trial.cluster > 1 else None
    return fits, groups, false[list(fits)]
