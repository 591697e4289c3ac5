"""Terms of fitted models that rest on few events: error rates, and power beside Holm's procedure.

Each trial has a treatment, one normal covariate and some rare outcomes. "Usual" is Holm's procedure
on the p-values that statsmodels prints, which are clustered if the trial is. Without an effect the
rates are those of any rejection, and with one they are the share of the outcomes that is found.
Writes model_few_events.csv, in percent.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

from benchmarks.common import simulate
from mtest import Estimates, StepDown, decide_pvalues


class Trial(NamedTuple):
    model: str
    treated: float
    #: The chance of an event without the treatment, and what the treatment multiplies that by.
    risk: float
    ratio: float = 1.0
    n_outcomes: int = 1
    #: Rows in a cluster, of 200 rows in all. Whole clusters are treated.
    cluster: int = 1
    runs: int = 300


TRIALS = [
    *(Trial(model, 0.05, 0.05) for model in ("logit", "Cox", "Poisson", "OLS")),
    *(Trial(model, 0.5, 0.03, runs=100) for model in ("logit", "Cox", "Poisson", "OLS")),
    Trial("logit", 0.05, 0.2),
    Trial("logit", 0.2, 0.05, cluster=5),
    Trial("logit", 0.05, 0.05, n_outcomes=10, runs=100),
    Trial("logit", 0.5, 0.03, n_outcomes=10, runs=60),
    *(Trial(model, 0.5, 0.15, 0.15, 4, runs=40) for model in ("logit", "Cox")),
    Trial("logit", 0.2, 0.05, 4, runs=140),
    Trial("logit", 0.05, 0.01, n_outcomes=20, runs=60),
]


def fit_outcome(trial, X, shared, rng):
    clusters = np.arange(200) // trial.cluster
    shock = np.sqrt(0.3) * shared + np.sqrt(0.7) * rng.standard_normal(200)
    risk = (trial.risk * trial.ratio ** X["treat"] * np.exp(0.3 * X["age"])).clip(upper=0.99)
    event = 1.0 * (special.ndtr(shock) < risk)
    if not event.any():
        raise ValueError("There is nothing to fit.")
    if trial.model == "Cox":
        if not event.groupby(X["treat"]).sum().all():
            raise ValueError("The estimate is not finite, which PHReg takes long to find.")
        time = np.minimum(special.log_ndtr(-shock) / np.log1p(-risk), 1)
        return sm.PHReg(time, X[["treat", "age"]], event).fit()
    if trial.model == "OLS":
        return sm.OLS(event, X).fit()
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}} if trial.cluster > 1 else {}
    if trial.model == "Poisson":  # whoever has one event often has several
        return sm.GLM(event * rng.geometric(0.5, 200), X, sm.families.Poisson()).fit(**errors)
    return sm.GLM(event, X, sm.families.Binomial()).fit(**errors)


def one_run(trial, rng):
    treat = 1.0 * (np.arange(200) < 200 * trial.treated)
    X = pd.DataFrame({"treat": treat, "age": rng.standard_normal(200), "const": 1.0})
    shared = rng.standard_normal(200 // trial.cluster).repeat(trial.cluster)
    fits, ours, rise = {}, np.ones(1), np.ones(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for outcome in range(trial.n_outcomes):
            try:
                fits[outcome] = fit_outcome(trial, X, shared, rng)
            except (np.linalg.LinAlgError, ValueError):  # a user has no such fit to pass on
                continue
        usual = np.nan_to_num([np.asarray(fit.pvalues)[0] for fit in fits.values()] or [1], nan=1)
        n_tested = 0
        try:
            test = StepDown(n_resamples=499, random_state=rng)
            test.fit(Estimates.from_models(fits, "treat"))
        except ValueError as error:
            # A fit that is separated beyond its digits is refused, and its family with it.
            if fits and not any(why in str(error) for why in ("nothing to", "cannot reproduce")):
                raise
        else:
            n_tested, ours = np.isfinite(test.statistics_).sum(), test.decision_.adjusted_pvalues
            rise = test.set_params(alternative="greater").decide().adjusted_pvalues
    usual = decide_pvalues(usual).adjusted_pvalues
    counts = np.array([np.sum(p <= alpha) for p in (ours, rise, usual) for alpha in (0.05, 0.01)])
    rates = counts > 0 if trial.ratio == 1 else counts / trial.n_outcomes
    return [*rates, 1 - n_tested / trial.n_outcomes]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    found = simulate(one_run, TRIALS, [trial.runs for trial in TRIALS], parser.parse_args().jobs)
    columns = [f"{test} {level}%" for test in ("mtest", "rise", "usual") for level in (5, 1)]
    rates = pd.DataFrame(
        [100 * runs.mean(axis=0) for runs in found], columns=[*columns, "left out"]
    )
    table = pd.DataFrame(TRIALS).join(rates.round(1))
    table.to_csv(Path(__file__).with_suffix(".csv"), index=False)
    print(table.to_string())


if __name__ == "__main__":
    main()
