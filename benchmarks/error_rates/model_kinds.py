"""Error rates and power for repeated measures, panels, categories and quantiles: model_kinds.csv.

A family has 10 independent outcomes, of 40 clusters or 200 rows. For the error rate none has an
effect. For the power, five of them are replaced by outcomes that have one. Holm's method is applied
to the packages' own p-values.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest as pf
import statsmodels.api as sm
from linearmodels.panel import PanelOLS, RandomEffects
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.stats.multitest import multipletests

from benchmarks.common import progress
from mtest import Estimates, MTestWarning, StepDown

RESULTS = Path(__file__).with_suffix(".csv")
N_OUTCOMES, N_EFFECTS = 10, 5


def visits(rng, n_treated=20):
    """40 patients with 3 to 7 visits each."""
    patient = np.repeat(np.arange(40), rng.integers(3, 8, 40))
    table = pd.DataFrame({"id": patient, "treat": 1.0 * (rng.permutation(40) < n_treated)[patient]})
    return table.assign(
        visit=table.groupby("id").cumcount(), x=rng.normal(size=len(table)), one=1.0
    )


def people(rng, n_treated=100):
    treat = 1.0 * (rng.permutation(200) < n_treated)
    return pd.DataFrame({"treat": treat, "x": rng.normal(size=200), "one": 1.0})


def latent(table, effect, rng):
    noise = rng.normal(size=len(table))
    if "id" in table:
        noise = 0.7 * (noise + rng.normal(size=40)[table["id"]])
    return (effect * table["treat"] + 0.3 * table["x"] + noise).rename(None)


def regressors(table):
    return table[["treat", "x", "one"]]


def gee(table, effect, rng, outcome=lambda y: y, family=None):
    y, correlation = outcome(latent(table, effect, rng)), sm.cov_struct.Exchangeable()
    return sm.GEE(y, regressors(table), table["id"], family=family, cov_struct=correlation).fit()


def mixed(table, effect, rng):
    return sm.MixedLM(latent(table, effect, rng), regressors(table), table["id"]).fit()


def two_levels(table, effect, rng):
    """Half of the models are of the patients' means."""
    if rng.random() < 0.5:
        return gee(table, effect, rng)
    means = table.assign(y=latent(table, effect, rng)).groupby("id").mean()
    return sm.OLS(means["y"].rename(None), means[["treat", "one"]]).fit()


def panel(table, effect, rng, fixed):
    if fixed:
        table = table.assign(treat=table["treat"] * (table["visit"] >= 2))
    table = table.assign(y=latent(table, effect, rng)).set_index(["id", "visit"])
    y, X = table["y"].rename(f"y{rng.integers(10**9)}"), regressors(table)
    model = PanelOLS(y, X, entity_effects=True) if fixed else RandomEffects(y, X)
    return model.fit(cov_type="clustered", cluster_entity=True)


def fixed_logit(table, effect, rng):
    name = f"y{rng.integers(10**9)}"
    table = table.assign(**{name: 1 * (latent(table, effect, rng) > 0)})
    return pf.feglm(f"{name} ~ treat + x | visit", table, family="logit", vcov={"CRV1": "id"})


def ordered(table, effect, rng):
    y = np.digitize(latent(table, effect, rng), [-0.8, 0, 1])
    return OrderedModel(y, table[["treat", "x"]], distr="logit").fit(method="bfgs", disp=False)


def multinomial(table, effect, rng):
    utilities = rng.gumbel(size=(len(table), 3)) + np.outer(table["treat"], [0, effect, effect])
    return sm.MNLogit(utilities.argmax(axis=1), regressors(table)).fit(disp=False)


def quantile(table, effect, rng, q=0.5, spread=1):
    noise = rng.normal(size=len(table)) * np.where(table["treat"], spread, 1)
    y = effect * table["treat"] + 0.3 * table["x"] + noise
    return sm.QuantReg(y.rename(None), regressors(table)).fit(q, p_tol=1e-4)


BINARY = {"outcome": lambda y: 1.0 * (y > 0.3), "family": sm.families.Binomial()}
#: The table, the model, and the effect.
KINDS = {
    "GEE": (visits, gee, 0.75),
    "GEE, binary": (visits, partial(gee, **BINARY), 0.9),
    "GEE, lognormal, 10 of 40 treated": (
        partial(visits, n_treated=10),
        partial(gee, outcome=np.exp),
        1.5,
    ),
    "MixedLM": (visits, mixed, 0.75),
    "patients beside visits": (visits, two_levels, 0.75),
    "PanelOLS": (visits, partial(panel, fixed=True), 0.7),
    "RandomEffects": (visits, partial(panel, fixed=False), 0.75),
    "feglm": (visits, fixed_logit, 0.9),
    "OrderedModel": (people, ordered, 0.5),
    "MNLogit": (people, multinomial, 1.2),
    "QuantReg": (people, quantile, 0.6),
    "QuantReg, 30 treated": (partial(people, n_treated=30), quantile, 0.85),
    "QuantReg, 50 treated with thrice the spread": (
        partial(people, n_treated=50),
        partial(quantile, spread=3),
        1.8,
    ),
}


def own_pvalues(fit):
    pvalues = fit.pvalue() if hasattr(fit, "pvalue") else fit.pvalues
    return np.atleast_1d(pvalues.loc["treat"])


def rejections(fits, table, rng):
    """Return those of mtest and of Holm, and whether mtest warned."""
    data = {j: table for j, fit in enumerate(fits) if hasattr(fit, "cov_struct")}
    data = data if len(data) < len(fits) else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", MTestWarning)
        estimates = Estimates.from_models(dict(enumerate(fits)), "treat", data=data)
        ours = StepDown(n_resamples=999, random_state=rng).fit(estimates).decision_.rejected
    holm = multipletests(np.concatenate([own_pvalues(fit) for fit in fits]), method="holm")[0]
    return np.asarray(ours), holm, bool(caught)


def one_run(kind, run, with_power):
    rng, (make_table, model, effect) = np.random.default_rng([2007, run]), KINDS[kind]
    table = make_table(rng)
    fits = [model(table, 0, rng) for _ in range(N_OUTCOMES)]
    ours, holm, warned = rejections(fits, table, rng)
    rates = {"error": ours.any(), "silent": ours.any() and not warned, "Holm's error": holm.any()}
    if with_power:
        fits[:N_EFFECTS] = [model(table, effect, rng) for _ in range(N_EFFECTS)]
        ours, holm, _ = rejections(fits, table, rng)
        real = slice(len(ours) * N_EFFECTS // N_OUTCOMES)
        rates |= {"power": ours[real].mean(), "Holm's power": holm[real].mean()}
    return rates


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help="the rows to measure anew")
    parser.add_argument("--runs", type=int, default=200, help="a third of them measure power too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in arguments.kinds:
        runs = [one_run(kind, run, run % 3 == 0) for run in progress(range(arguments.runs), kind)]
        row = {"runs": len(runs)} | (100 * pd.DataFrame(runs, dtype=float).mean()).round(
            1
        ).to_dict()
        rows = pd.read_csv(RESULTS, index_col=0).to_dict("index") if RESULTS.exists() else {}
        rows[kind] = row
        table = pd.DataFrame([{"kind": name} | rows[name] for name in KINDS if name in rows])
        table.to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
