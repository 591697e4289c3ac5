"""Random designs without any effect, each analysed as raw data and as fitted models."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

from mtest import Estimates, StepDown
from mtest.statistics import Regression

#: An option that stands twice is drawn twice as often.
OPTIONS = {
    "model": ["ols", "ols", "skewed ols", "logit", "poisson", "cox", "cox"],
    "s": [1, 3],
    "smallest": [0.5, 0.25, 0.1],
    "compare": ["", "", "control", "pairwise"],
    "layout": [
        *["rows", "clusters", "clusters", "own clusters", "clusters in strata"],
        *["strata", "unequal strata", "pairs", "pairs", "blocks"],
    ],
    "adjusted": [False, True, True],
    "order": ["as drawn", "shuffled", "by arm", "by outcome", "each its own"],
    "slip": ["", "", "", "", "spelling", "one row each", "undeclared"],
}
_ROWS, _CLUSTER, _STRATA = 240, 4, 4


class Combination(NamedTuple):
    model: str
    #: The outcomes.
    s: int
    #: The smallest arm's share.
    smallest: float
    #: With either, there are three arms.
    compare: str
    #: "pairs" have one row of each arm, and "blocks" have two.
    layout: str
    #: Whether the models have the strata too: as dummies, or a Cox model as its own strata.
    adjusted: bool
    order: str
    #: A mistake in what `fit` is told.
    slip: str

    @property
    def clustered(self):
        return "clusters" in self.layout

    @property
    def stratified(self):
        return self.layout not in ("rows", "clusters", "own clusters")

    @property
    def matched(self):
        return self.layout in ("pairs", "blocks")


def draw_combination(rng):
    """Draw each option on its own, and then drop those that mean nothing beside the others."""
    own = Combination(**{name: own[rng.integers(len(own))] for name, own in OPTIONS.items()})
    if own.matched or own.layout == "unequal strata":
        own = own._replace(smallest=0.5)
    # A logit or Poisson model cannot be fitted with a dummy for a set that has no events.
    if not own.stratified or (own.matched and own.model in ("logit", "poisson")):
        own = own._replace(adjusted=False)
    possible = {
        "spelling": own.clustered and own.layout != "own clusters",
        "one row each": own.layout == "rows",
        "undeclared": own.layout == "clusters",
    }
    if own.layout == "own clusters" and own.model == "cox":
        own = own._replace(layout="clusters")
    return own if possible.get(own.slip) else own._replace(slip="")


def draw_study(own, rng):
    """Return a table with the columns arm, age, cluster, stratum, event, and y0, y1, and so on."""
    size = _CLUSTER if own.clustered else 1
    n_units, n_arms = _ROWS // size, 3 if own.compare else 2
    if own.matched:
        arm = np.arange(n_units) % n_arms
        stratum = np.arange(n_units) // (n_arms * (1 + (own.layout == "blocks")))
    else:
        # The last arm is the small one. Each stratum gets its share of every arm.
        small = max(round(min(own.smallest, 1 / n_arms) * n_units), 2 * _STRATA)
        arm = np.sort(np.r_[np.arange(n_units - small) % (n_arms - 1), [n_arms - 1] * small])
        stratum = np.arange(n_units) % _STRATA
        if own.layout == "unequal strata":
            stratum = np.where(rng.random(n_units) < 0.3, arm, stratum)
    unit = np.repeat(rng.permutation(n_units), size)
    table = pd.DataFrame({"arm": arm[unit], "stratum": stratum[unit], "cluster": unit})
    table["age"], table["event"] = rng.normal(size=_ROWS), rng.random(_ROWS) < 0.8
    for column in range(own.s):
        of_stratum = rng.normal(size=stratum.max() + 1)[stratum] * own.stratified
        of_unit = rng.normal(size=n_units) * own.clustered
        table[f"y{column}"] = _outcome(own, 0.6 * (of_stratum + of_unit)[unit], rng)
    if own.order == "by arm":
        return table.sort_values("arm", kind="stable")
    if own.order == "by outcome":
        return table.sort_values(["arm", "y0"])
    return table if own.order == "as drawn" else table.sample(frac=1, random_state=rng)


def _outcome(own, shared, rng):
    if own.model == "logit":
        return 1.0 * (shared + rng.logistic(size=_ROWS) > 0)
    if own.model == "poisson":
        return 1.0 * rng.poisson(2 * np.exp(shared / 2))
    if own.model == "cox":
        return rng.exponential(np.exp(shared))
    normal = shared + rng.normal(size=_ROWS)
    return np.exp(1.3 * normal) if own.model == "skewed ols" else normal


def design_of(own, table):
    """Return the groups and the strata that `fit` is given."""
    design = {"strata": table["stratum"]} if own.stratified else {}
    if own.slip == "one row each":
        design["groups"] = table["cluster"]
    elif own.clustered and own.slip != "undeclared":
        design["groups"] = "site" + table["cluster"].astype(str)
        if own.slip == "spelling":
            design["groups"].iloc[0] = design["groups"].iloc[0].upper()
    return design


def as_raw_data(own, table, design, rng):
    """Regress the outcomes on the arms, and times to an event through their log-rank scores."""
    keywords = {"": {}, "control": {"control": 1}}.get(own.compare, {"contrasts": "pairwise"})
    outcomes, covariates = table.filter(like="y"), table[["age"]]
    if own.model == "cox":
        outcomes = outcomes.apply(_log_rank_scores, args=(table, own.adjusted))
    if own.adjusted:
        covariates = covariates.assign(stratum=table["stratum"].astype("category"))
    statistic = Regression(count_nested="groups" not in design, **keywords)
    test = StepDown(statistic=statistic, n_resamples=199, random_state=rng)
    return test.fit(outcomes, table["arm"], covariates=covariates, **design)


def _log_rank_scores(times, table, within_strata):
    """Return each row's event, less the hazard that it has lived through."""
    rows = table.loc[times.sort_values().index]
    strata = rows["stratum"] * within_strata
    at_risk = rows.groupby(strata).cumcount(ascending=False) + 1
    scores = rows["event"] - (rows["event"] / at_risk).groupby(strata).cumsum()
    return scores[table.index]


def as_fitted_models(own, table, design, rng):
    fits = {}
    for outcome in table.filter(like="y"):
        rows = table.sample(frac=1, random_state=rng) if own.order == "each its own" else table
        fits[outcome] = _fit(own, rows, outcome)
    estimates = Estimates.from_models(fits, ["arm_1", "arm_2"] if own.compare else "arm_1")
    if own.compare:
        keywords = {"control": "arm_1"} if own.compare == "control" else {"contrasts": "pairwise"}
        estimates = estimates.compare(**keywords)
    if own.layout == "own clusters" or (own.model == "cox" and own.matched and own.adjusted):
        design = {}  # the fits say it all
    return StepDown(n_resamples=199, random_state=rng).fit(estimates, **design)


def _fit(own, table, outcome):
    factors = ["arm", "stratum"] if own.adjusted and own.model != "cox" else ["arm"]
    X = pd.get_dummies(table[[*factors, "age"]], columns=factors, drop_first=True, dtype=float)
    y, options = table[outcome], {}
    if own.model == "cox":
        strata = table["stratum"].to_numpy() if own.adjusted else None
        return sm.PHReg(y, X, table["event"].to_numpy(), strata=strata).fit()
    if own.layout == "own clusters":
        options = {"cov_type": "cluster", "cov_kwds": {"groups": table["cluster"]}}
    if own.model in ("logit", "poisson"):
        model = sm.Logit if own.model == "logit" else sm.Poisson
        return model(y, X.assign(const=1.0)).fit(disp=False, **options)
    return sm.OLS(y, X.assign(const=1.0)).fit(**options)
