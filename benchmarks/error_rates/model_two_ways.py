"""Two-way clusters: error rates, and power beside Holm's procedure on the usual p-values.

Each panel of firms and years has one regressor, and a model for each outcome. `firm` and `year` are
the shares of the variance, of the regressor and of the noise, that all rows of one have in common.
The outcomes have a correlation of 0.3. "Usual" is Holm's procedure on statsmodels' two-way errors,
with the normal distribution as it prints them, and with pyfixest's t distribution of one degree of
freedom less than there are years. Without an effect the rates are those of any rejection, and with
one they are the share of the outcomes that is found. Writes model_two_ways.csv, in percent.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from benchmarks.common import simulate
from mtest import Estimates, MTestWarning, StepDown, decide_pvalues


class Panel(NamedTuple):
    n_years: int
    firm: float
    year: float
    effect: float = 0.0
    n_outcomes: int = 10
    model: str = "OLS"
    n_firms: int = 50
    runs: int = 400


PANELS = [
    Panel(20, 0.25, 0.25),
    Panel(20, 0.0, 0.0),
    Panel(20, 0.1, 0.6),
    Panel(20, 0.25, 0.25, model="logit", runs=600),
    Panel(20, 0.25, 0.25, n_outcomes=1, runs=300),
    Panel(10, 0.25, 0.25, runs=120),
    Panel(5, 0.25, 0.25, runs=120),
    Panel(20, 0.25, 0.25, 0.22, runs=80),
    Panel(20, 0.0, 0.0, 0.1, runs=80),
]


def one_run(panel, rng):
    firm, year = np.divmod(np.arange(panel.n_firms * panel.n_years), panel.n_years)

    def noise():
        return (
            np.sqrt(panel.firm) * rng.standard_normal(panel.n_firms)[firm]
            + np.sqrt(panel.year) * rng.standard_normal(panel.n_years)[year]
            + np.sqrt(1 - panel.firm - panel.year) * rng.standard_normal(len(firm))
        )

    X, shared, fits = pd.DataFrame({"x": noise(), "const": 1.0}), noise(), {}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": np.column_stack([firm, year])}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", MTestWarning)
        for outcome in range(panel.n_outcomes):
            y = panel.effect * X["x"] + np.sqrt(0.3) * shared + np.sqrt(0.7) * noise()
            if panel.model == "OLS":
                fits[outcome] = sm.OLS(y, X).fit(**errors)
            else:
                fits[outcome] = sm.Logit(1.0 * (y > 0.5), X).fit(disp=False, **errors)
        test = StepDown(n_resamples=499, random_state=rng)
        try:
            n_rejected = test.fit(Estimates.from_models(fits, "x")).decision_.n_rejected
        except ValueError as error:
            if "nothing to test" not in str(error):
                raise
            n_rejected = 0
        t = np.nan_to_num([abs(fit.tvalues["x"]) for fit in fits.values()])
    usual = (decide_pvalues(2 * stats.t.sf(t, df)) for df in (np.inf, panel.n_years - 1))
    counts = np.array([n_rejected, *(decision.n_rejected for decision in usual)])
    return [*(counts / panel.n_outcomes if panel.effect else counts > 0), bool(caught)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1)
    found = simulate(one_run, PANELS, [panel.runs for panel in PANELS], parser.parse_args().jobs)
    columns = ["mtest", "usual normal", "usual t", "warned"]
    rates = pd.DataFrame([100 * runs.mean(axis=0) for runs in found], columns=columns)
    table = pd.DataFrame(PANELS).join(rates.round(1))
    table.to_csv(Path(__file__).with_suffix(".csv"), index=False)
    print(table.to_string())


if __name__ == "__main__":
    main()
