"""Simulated studies for the calibration, in which the true nulls are known."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

THIN = ("rare", "zero-inflated", "sparse counts")
_SHARES = {
    "two classes": {"even": [0.5], "30:70": [0.3], "95:5": [0.05]},
    "three classes": {"even": [1 / 3, 2 / 3], "30:70": [0.25, 0.6], "95:5": [0.05, 0.5]},
}
_SHARES["regression"] = _SHARES["ratio"] = _SHARES["two classes"]


class Cell(NamedTuple):
    design: str
    method: str
    data: str
    #: Rows, or clusters if there are any.
    size: int
    s: int = 50
    #: How many of the columns are `data`; the others are normal.
    bad: int | None = None
    split: str = "30:70"
    #: Words such as "clusters", "weights", "subgroups" or "fixed effects".
    extra: str = ""
    n_false: int = 0


def noise(data, shape, frailty, rng):
    """Return columns of mean 0. `frailty`, of mean 1, makes events cluster."""
    if data == "skewed":
        return rng.exponential(size=shape) - 1
    if data == "heavy-tailed":
        return rng.standard_t(3, shape) / np.sqrt(3)
    if data == "binary":
        return ((rng.random(shape) < 0.3) - 0.3) / np.sqrt(0.21)
    if data == "rare":
        return (rng.random(shape) < 0.03 * frailty) - 0.03
    if data == "zero-inflated":
        amounts = rng.lognormal(-0.5, 1, shape)
        return (rng.random(shape) < 0.06 * frailty) * amounts - 0.06
    if data == "sparse counts":
        means = rng.lognormal(-1.5, 1, shape[1])
        return rng.poisson(means * frailty * rng.gamma(2, 0.5, shape)) - means
    if data == "autocorrelated":
        innovations = rng.standard_normal((shape[0] + 50, shape[1]))
        return lfilter([np.sqrt(0.75)], [1, -0.5], innovations, axis=0)[50:]
    return rng.standard_normal(shape)


def outcomes(cell, groups, share_below, rng):
    """Return the columns under the null, with the ones of `cell.data` last."""
    n_bad, clustered = cell.bad or cell.s, "clusters" in cell.extra
    frailty = rng.gamma(2, 0.5, (cell.size, n_bad))[groups] if clustered else 1
    kind = "skewed" if cell.data == "skewed, unequal spreads" else cell.data
    bad = noise(kind, (len(groups), n_bad), frailty, rng)
    if cell.data == "heteroskedastic":
        spread = np.where(share_below < 0.25, 3.0, 1.0)[groups]
        bad *= spread[:, None] / np.sqrt(np.mean(spread**2))
    if cell.data == "skewed, unequal spreads":
        bad *= np.where(share_below < _SHARES["two classes"][cell.split], 2, 1)[groups, None]
    X = np.hstack([rng.standard_normal((len(groups), cell.s - n_bad)), bad])
    continuous = slice(0, cell.s - n_bad * (cell.data in THIN))
    if clustered:
        shared = rng.standard_normal((cell.size, cell.s))[groups]
        X[:, continuous] = (np.sqrt(0.3) * shared + np.sqrt(0.7) * X)[:, continuous]
    return X, continuous


def draw_study(cell, rng):
    """Return X, the other arguments of fit, and which hypotheses are false."""
    special = {"control": arms, "pairwise": arms, "sharpe": returns, "survival": survival}
    return special.get(cell.design, one_comparison)(cell, rng)


def one_comparison(cell, rng):
    clustered = "clusters" in cell.extra
    sizes = rng.integers(3, 9 if cell.data in THIN else 31, cell.size) if clustered else 1
    groups = np.repeat(np.arange(cell.size), sizes)
    arguments = {"groups": groups} if clustered else {}
    if "weights" in cell.extra:
        arguments["weights"] = rng.lognormal(0, 0.5, len(groups))
    serial = cell.data == "autocorrelated"
    y = noise(cell.data if serial else "normal", (cell.size, 1), 1, rng)[:, 0]
    share_below = y.argsort().argsort() / cell.size
    if cell.design in _SHARES:
        y = np.digitize(share_below, _SHARES[cell.design][cell.split])
    elif cell.split == "95:5":
        y = np.exp(y)
    X, continuous = outcomes(cell, groups, share_below, rng)
    signal = np.ones(len(groups))
    if cell.design != "one sample":
        arguments["y"] = y[groups]
        signal = (y[groups] - y.mean()) / y.std()
    if cell.design == "regression":
        arguments["covariates"] = 0.5 * signal + rng.standard_normal(len(groups))
        X[:, continuous] += arguments["covariates"][:, None] * (cell.data != "binary")
    worth = 2.5 if clustered else 1 / 3 if serial else 1
    X[:, : cell.n_false] += 3.5 / np.sqrt(worth * cell.size) * signal[:, None]
    if cell.design == "ratio":  # each column is a mean an order, so its total grows with the orders
        orders = 1 + rng.poisson(1, X.shape)
        shift = 0.06 if cell.data == "zero-inflated" else 0.03 if cell.data == "rare" else 1
        X = np.hstack([(X + shift) * orders, orders])
    if "symmetric" in cell.extra:
        X *= rng.choice([-1, 1], X.shape)
    return X, arguments, np.arange(cell.s) < cell.n_false


def arms(cell, rng):
    """Four arms of unequal sizes and spreads. The last differs a lot, and the others not at all."""
    arm = rng.permutation(np.digitize(np.arange(cell.size) / cell.size, [0.4, 0.55, 0.8]))
    spreads = [1, 1, 1, 3] if "same spreads" in cell.extra else [1, 2.5, 0.6, 1.5]
    X = noise(cell.data, (cell.size, cell.s), 1, rng)
    if cell.data in THIN:
        X += (rng.random(X.shape) < 0.5) * (arm == 3)[:, None]
    else:
        X = X * np.take(spreads, arm)[:, None] + 10 * (arm == 3)[:, None]
    arguments = {"y": arm}
    if "fixed effects" in cell.extra:
        site = rng.integers(0, 40, cell.size)
        X += rng.normal(0, 2, (40, cell.s))[site]
        arguments["covariates"] = pd.Categorical(site)
        if "clusters" in cell.extra:  # the effect of each arm varies from site to site
            X += rng.normal(0, 0.5, (40, 4, cell.s))[site, arm]
            arguments["groups"] = site
    false = (
        [False, False, True]
        if cell.design == "control"
        else [False, False, True, False, True, True]
    )
    if "subgroups" in cell.extra:
        arguments["by"] = rng.random(cell.size) < 0.4
        X += 3 * arguments["by"][:, None]
        false = np.repeat(false, 2)
    return X, arguments, np.tile(false, cell.s)


def returns(cell, rng):
    """Funds with a Sharpe ratio of 0, or with that of a benchmark to which they are correlated."""
    own = noise(cell.data, (cell.size, cell.s + 1), 1, rng)
    if cell.data in THIN:  # a rule that seldom trades
        own = (rng.random(own.shape) < 0.04) * rng.standard_normal(own.shape)
    arguments = {}
    if "benchmark" in cell.extra:
        own = 0.2 + np.sqrt(0.5) * (own + noise(cell.data, (cell.size, 1), 1, rng))
        arguments["y"] = own[:, -1]
    own[:, : cell.n_false] += 3.5 / np.sqrt(cell.size)
    return own[:, :-1], arguments, np.arange(cell.s) < cell.n_false


def survival(cell, rng):
    """Tied and censored times. Strata differ in the columns and in the hazard."""
    X, stratum = noise(cell.data, (cell.size, cell.s), 1, rng), rng.integers(0, 3, cell.size)
    stratum *= "strata" in cell.extra
    hazard = np.exp(stratum + 4 / np.sqrt(cell.size) * X[:, : cell.n_false].sum(axis=1))
    time, end = np.ceil(10 * rng.exponential(1 / hazard)), rng.integers(1, 30, cell.size)
    arguments = {"y": np.rec.fromarrays([time <= end, np.minimum(time, end)])}
    if "strata" in cell.extra:
        arguments["strata"] = stratum
    return X + stratum[:, None], arguments, np.arange(cell.s) < cell.n_false
