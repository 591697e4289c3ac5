"""A clustered event study: mtest beside Holm's procedure on pyfixest's own p-values.

There are 40 units and 8 periods. Cohorts of 6, 8 and 6 units are treated from the third, fifth and
seventh period on, which gives 11 leads and lags. The noise is independent and normal, and the
effect is one standard deviation in every lag. Holm's rows use pyfixest's formula on many panels at
once, and the last two lower its level until it errs in 5%, or as often as `StepDown` does.
Writes event_study.csv, in percent.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from scipy import stats

from benchmarks.common import progress
from mtest import Estimates, GeneralizedHolm, StepDown

RUNS, RUNS_OF_HOLM = {0: 1000, 1: 300}, 20_000
UNIT, PERIOD = np.divmod(np.arange(320), 8)
SINCE = PERIOD - np.repeat([2, 4, 6, 99], [6, 8, 6, 20])[UNIT]
TERMS = {f"lead{-time}" if time < 0 else f"lag{time}": time for time in range(-6, 6) if time != -1}
PANEL = pd.DataFrame(
    {"unit": UNIT, "period": PERIOD} | {term: 1.0 * (time == SINCE) for term, time in TERMS.items()}
)
LAGS = np.array(list(TERMS.values())) >= 0
X = np.hstack([PANEL[list(TERMS)], np.eye(40)[UNIT], np.eye(8)[PERIOD, 1:]])


def outcomes(effect, runs, rng):
    return rng.standard_normal((runs, 320)) + effect * (SINCE >= 0)


def by_pyfixest(y):
    formula = f"y ~ {' + '.join(TERMS)} | unit + period"
    return pyfixest.feols(formula, PANEL.assign(y=y), {"CRV1": "unit"})


def of_mtest(effect, rng):
    """Return the adjusted p-values of both procedures, as (2, runs, terms)."""
    found = []
    for y in progress(outcomes(effect, RUNS[effect], rng), f"Panels with an effect of {effect}"):
        estimates = Estimates.from_models(sm.OLS(y, X).fit(), [f"x{j}" for j in range(1, 12)])
        tests = StepDown(n_resamples=999, random_state=rng), GeneralizedHolm()
        found.append(
            [test.fit(estimates, groups=UNIT).decision_.adjusted_pvalues for test in tests]
        )
    return np.swapaxes(found, 0, 1)


def of_holm(effect, rng):
    """Return Holm's adjusted p-values, as (runs, terms)."""
    Y = outcomes(effect, RUNS_OF_HOLM, rng)
    weights = np.linalg.pinv(X)
    coefficients = Y @ weights.T
    residuals = (Y - coefficients @ X.T).reshape(-1, 40, 8)
    totals = np.einsum("rup,tup->rtu", residuals, weights[:11].reshape(11, 40, 8))
    errors = np.linalg.norm(totals, axis=2) * np.sqrt(40 / 39 * 319 / (320 - 19))
    pvalues = 2 * stats.t.sf(abs(coefficients[:, :11]) / errors, 39)
    np.testing.assert_allclose(pvalues[0], by_pyfixest(Y[0]).pvalue()[list(TERMS)], rtol=1e-5)
    order = pvalues.argsort(axis=1)
    rising = np.take_along_axis(pvalues, order, axis=1) * np.arange(11, 0, -1)
    return np.take_along_axis(np.maximum.accumulate(rising, axis=1), order.argsort(axis=1), axis=1)


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    holm = [of_holm(effect, rng) for effect in RUNS]
    step_down, generalized = zip(*(of_mtest(effect, rng) for effect in RUNS), strict=True)
    matched = np.mean(step_down[0].min(axis=1) <= 0.05)
    tests = {
        "StepDown": (step_down, 0.05),
        "GeneralizedHolm": (generalized, 0.05),
        "Holm on pyfixest": (holm, 0.05),
        "that at an error rate of 5%": (holm, np.quantile(holm[0].min(axis=1), 0.05)),
        "that at StepDown's error rate": (holm, np.quantile(holm[0].min(axis=1), matched)),
    }
    rows = {
        name: (alpha, np.mean(null.min(axis=1) <= alpha), np.mean(real[:, LAGS] <= alpha))
        for name, ((null, real), alpha) in tests.items()
    }
    table = (100 * pd.DataFrame(rows, index=["alpha", "error", "power"]).T).round(1)
    table.to_csv(Path(__file__).with_suffix(".csv"), index_label="test")
    print(table)


if __name__ == "__main__":
    main()
