"""Error rates of fitted models in designs that need care, written to model_designs.csv.

No outcome has an effect, and an error is a false rejection. Only the logit has one, and its error
is an interval that misses the slope.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from linearmodels.iv import IV2SLS

from benchmarks.common import in_parallel, staged_rates
from mtest import Estimates, MTestWarning, StepDown

RESULTS = Path(__file__).with_suffix(".csv")


def dummies(labels):
    return pd.get_dummies(labels, dtype=float).add_prefix("level ")


def pairs(rng):
    pair, treat = np.divmod(np.arange(100), 2)
    y = rng.normal(size=50)[pair] + rng.normal(size=100)
    fit = sm.OLS(y, dummies(pair).assign(treat=treat)).fit()
    return Estimates.from_models(fit, "treat"), {"strata": pair}, 0


def cox(size, n_strata, rng):
    stratum, place = np.divmod(np.arange(size * n_strata), size)
    time = rng.exponential(rng.lognormal(size=n_strata)[stratum])
    fit = sm.PHReg(time, pd.DataFrame({"treat": 1.0 * (place % 2)}), strata=stratum).fit()
    return Estimates.from_models(fit, "treat"), {}, 0


def skewed_arms(rng):
    X = pd.get_dummies(np.repeat(["ref", "a", "b"], [400, 550, 50]), dtype=float).assign(ref=1.0)
    fit = sm.OLS(rng.lognormal(0, 1.5, 1000), X).fit()
    return Estimates.from_models(fit, ["a", "b"]).compare(control="a"), {}, 0


def examiners(rng):
    examiner, noise = np.arange(900) % 30, rng.normal(size=900)
    x = pd.Series(0.66 * rng.normal(size=30)[examiner] + noise, name="x")
    y = 0.8 * noise + 0.6 * rng.normal(size=900)
    fit = IV2SLS(y, np.ones(900), x, dummies(examiner).iloc[:, 1:]).fit()
    return Estimates.from_models(fit, "x"), {}, 0


def person_dummies(rng):
    data = pd.DataFrame({"person": np.arange(400) // 4, "x": rng.normal(size=400)})
    data["y"] = 1.0 * (data["x"] + rng.logistic(size=400) > rng.normal(size=100)[data["person"]])
    data = data[data.groupby("person")["y"].transform("std") > 0]
    fit = sm.Logit(data["y"], dummies(data["person"]).join(data["x"])).fit(disp=False)
    return Estimates.from_models(fit, "x"), {"groups": data["person"]}, 1


#: Each design returns estimates, the arguments of fit, and the truth. Then come its runs.
DESIGNS = {
    "50 pairs with effects, given as strata": (pairs, 600),
    "three skewed arms of 400, 550 and 50, compared": (skewed_arms, 1000),
    "30 examiners as instruments": (examiners, 150),
    "logit with a dummy for each 4 rows": (person_dummies, 150),
    "Cox model of 50 pairs": (partial(cox, 2, 50), 400),
    "Cox model of 15 strata of 8": (partial(cox, 8, 15), 300),
}


def one_run(design, run):
    rng = np.random.default_rng([2007, run])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", MTestWarning)
        estimates, arguments, truth = design(rng)
        test = StepDown(n_resamples=199, random_state=rng).fit(estimates, **arguments)
    interval = test.confidence_intervals().iloc[0]
    error = not interval["lower"] <= truth <= interval["upper"]
    return {"error": error, "warned": bool(caught), "silent": error and not caught}


def measure(name):
    design, runs = DESIGNS[name]
    return {"design": name} | staged_rates(partial(one_run, design), {runs: 1})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    rows, calls = [], [(name,) for name in DESIGNS]
    for row in in_parallel(measure, calls, "Designs", parser.parse_args().jobs):
        rows.append(row)
        pd.DataFrame(rows).to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
