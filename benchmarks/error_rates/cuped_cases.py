"""The randomized experiments of `cuped.py`.

A metric maps a generator and each row's arm to its value before the experiment and in it. Either
can be a (numerator, denominator).
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from mtest.resampling import Bootstrap


@dataclass(frozen=True)
class Study:
    X: pd.DataFrame
    y: np.ndarray
    covariates: pd.DataFrame
    ratios: dict
    own_covariates: dict | None
    #: Further arguments of `Ratio`, and of `fit`.
    settings: dict = field(default_factory=dict)
    design: dict = field(default_factory=dict)
    k: int = 1
    #: The true lift of the first metric.
    lift: float = 0.0
    alternative: str = "two-sided"
    resampler: object = "bootstrap"


def normal(rng, y, effect=0.0, slopes=(0.9, 0.9), level=2.0):
    before = rng.standard_normal(len(y))
    return before, level + effect * y + np.take(slopes, y > 0) * before + rng.normal(
        0, 0.45, len(y)
    )


def amount(rng, y, share=1.0, sigma=1.0, lift=0.0):
    """Draw a lognormal amount in some of the rows. Users keep most of their habits."""
    habit, appetite = rng.standard_normal(len(y)), rng.random(len(y))
    buys = np.where(rng.random((2, len(y))) < 0.8, appetite, rng.random((2, len(y)))) < share
    before, after = buys * np.exp(sigma * (0.9 * habit + rng.normal(0, 0.44, (2, len(y)))))
    return before, after * (1 + lift * y)


def spending(rng, y, rho=0.95, lift=0.0):
    """Draw very skewed amounts, exp(1.5 Z), whose two Zs have the correlation `rho`."""
    before, news = rng.standard_normal((2, len(y)))
    after = rho * before + np.sqrt(1 - rho**2) * news
    return np.exp(1.5 * before), np.exp(1.5 * after) * (1 + lift * y)


def event(rng, y, rate, lift=0.0):
    risk = (4 * rate * rng.beta(0.2, 0.6, len(y))).clip(max=1)
    return 1.0 * (rng.random(len(y)) < risk), 1.0 * (rng.random(len(y)) < risk * (1 + lift * y))


def lapsing(rng, y, rate, priced=False):
    """Draw a subscription that few users end, which is all but equal to its covariate."""
    before = rng.gamma(5, 2, len(y)) if priced else 1.0 * (rng.random(len(y)) < 0.5)
    return before, before * (rng.random(len(y)) > rate)


def wild_covariate(rng, y):
    before, after = normal(rng, y)
    return before + rng.pareto(1.0, len(y)) / 10, after


def basket(rng, y, lift=0.0):
    """Draw revenue and orders."""
    habit, taste = rng.gamma(2, 1, len(y)), rng.gamma(4, 5, len(y))
    orders = rng.poisson(habit, (2, len(y)))
    revenue = rng.gamma(8 * orders, taste / 8)
    return (revenue[0], orders[0]), (revenue[1] * (1 + lift * y), orders[1])


def more_orders(rng, y):
    """Let the treatment add orders of the average size, which leaves the ratio as it is."""
    taste, added = rng.normal(20, 5, len(y)), 2 * y
    return taste, (taste + 20 * added + rng.normal(0, 1.5 * np.sqrt(1 + added)), 1.0 + added)


def experiment(rng, sizes, metrics, k=1, truth=0.0, **settings):
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    X, covariates, ratios, own = {}, {}, {}, {}
    for number, metric in enumerate(metrics):
        before, after = metric(rng, y)
        ratios[f"m{number}"] = _stored(after, X, f"x{number}")
        top, bottom = _stored(before, covariates, f"z{number}")
        own[f"m{number}"] = top if bottom is None else (top, bottom)
    return Study(pd.DataFrame(X), y, pd.DataFrame(covariates), ratios, own, settings, {}, k, truth)


def _stored(values, columns, name):
    if not isinstance(values, tuple):
        columns[name] = values
        return name, None
    columns[name], columns[f"{name} per"] = values
    return name, f"{name} per"


def with_noise(rng, count, **options):
    """Add covariates that predict nothing."""
    study = experiment(rng, **options)
    noise = pd.DataFrame(rng.standard_normal((len(study.y), count))).add_prefix("noise")
    return replace(study, covariates=study.covariates.join(noise), own_covariates=None)


def with_new_users(rng, **options):
    study = experiment(rng, **options)
    new = pd.Series(rng.random(len(study.y)) < 0.3)
    return replace(study, X=study.X.mask(new, study.X / 2), covariates=study.covariates.mask(new))


def with_gaps(rng, **options):
    """Lose the outcome in half of the rows whose covariate is low."""
    study = experiment(rng, **options)
    low = study.covariates["z0"] < study.covariates["z0"].median()
    return replace(study, X=study.X.mask(low & (rng.random(len(low)) < 0.5)))


def with_design(rng, **options):
    """Add weights, and subgroups of a fifth and four fifths of the rows."""
    study = experiment(rng, **options)
    size = len(study.y)
    return replace(study, design={"weights": rng.gamma(3, 1, size), "by": rng.random(size) < 0.2})


def clustered(rng, sizes, effect=0.0, **settings):
    """Draw unequal clusters, whose covariate predicts much between them and little within."""
    arms = rng.permutation(np.repeat([0, 1], sizes))
    groups = np.repeat(np.arange(len(arms)), 1 + rng.geometric(0.1, len(arms)))
    level, rest = rng.standard_normal((2, len(arms)))[:, groups]
    noise, y = rng.standard_normal((2, len(groups))), arms[groups]
    X = pd.DataFrame({"x": 4 + effect * y + level + 0.3 * rest + noise[0]})
    before = pd.DataFrame({"z": level + noise[1]})
    study = Study(X, y, before, {"m": ("x", None)}, {"m": "z"}, settings, {"groups": groups})
    return replace(study, lift=effect / 4)


def long_experiment(rng):
    return experiment(rng, (500_000, 500_000), [partial(amount, share=0.2)] * 20)


def _case(sizes, *metrics, draw=experiment, **options):
    return partial(draw, sizes=sizes, metrics=metrics, **options)


def _tested(case, **how):
    return lambda rng: replace(case(rng), **how)


_RARE, _SPEND = partial(event, rate=0.02), partial(amount, share=0.2)
_SLOPES = partial(normal, slopes=(0.9, -0.5))
NULLS = {
    "normal, 10 v 10": _case((10, 10), normal),
    "normal, 95 v 5": _case((95, 5), normal),
    "normal, 30 v 30, 10 covariates": _case((30, 30), normal, draw=with_noise, count=9),
    "10 covariates, a margin of 2 residual SDs, 30 v 30": _case(
        (30, 30), partial(normal, effect=0.9), draw=with_noise, count=9, null=0.9
    ),
    "opposite slopes, 950 v 50": _case((950, 50), _SLOPES),
    "a Pareto covariate, 190 v 10": _case((190, 10), wild_covariate),
    "2% events, 1,900 v 100": _case((1900, 100), _RARE),
    "10% events, 2,850 v 150": _case((2850, 150), partial(event, rate=0.1)),
    "2% lapse, 1,900 v 100": _case((1900, 100), partial(lapsing, rate=0.02)),
    "8% lapse, with prices, 1,800 v 200": _case(
        (1800, 200), partial(lapsing, rate=0.08, priced=True)
    ),
    "lognormal, 950 v 50": _case((950, 50), amount),
    "lognormal in a fifth of the rows, 4,750 v 250": _case((4750, 250), _SPEND),
    "revenue an order, 475 v 25": _case((475, 25), basket),
    "a ratio whose denominator triples, 200 v 200": _case((200, 200), more_orders),
    "a lift against its true 100%, 200 v 200": _case(
        (200, 200), partial(normal, effect=2.0), relative=True, null=1.0
    ),
    "2% events among 4 normal, 950 v 50": _case((950, 50), _RARE, *[normal] * 4),
    "lognormal among 4 normal, 950 v 50": _case((950, 50), amount, *[normal] * 4),
    "k=2: 4 of the above kinds, 950 v 50": _case((950, 50), _RARE, _SPEND, amount, basket, k=2),
    "three arms, subgroups and weights": _case(
        (300, 100, 100), normal, draw=with_design, control=0
    ),
    "lognormal, 30% new users, 450 v 50": _case((450, 50), amount, draw=with_new_users),
    "clusters, 10 v 10": partial(clustered, sizes=(10, 10)),
    "clusters, 90 v 10": partial(clustered, sizes=(90, 10)),
    "normal, a quarter of the outcomes missing, 180 v 20": _case((180, 20), normal, draw=with_gaps),
    "one-sided for a fall, lognormal, 950 v 50": _tested(
        _case((950, 50), amount), alternative="less"
    ),
    "one-sided for a rise, lognormal, 950 v 50": _tested(
        _case((950, 50), amount), alternative="greater"
    ),
    "one-sided for a fall, 10% events, 2,850 v 150": _tested(
        _case((2850, 150), partial(event, rate=0.1)), alternative="less"
    ),
    "permutation, lognormal, 95 v 5": _tested(_case((95, 5), amount), resampler="permutation"),
    "100 buckets, lognormal in a fifth of the rows, 1,500 v 1,500": _tested(
        _case((1500, 1500), _SPEND), resampler=Bootstrap(buckets=100)
    ),
}
#: Cases in which the covariate leaves a few large residuals.
FEW_CHANGES = {
    "very skewed, 1,800 v 200": _case((1800, 200), spending),
    "very skewed, 200 v 200": _case((200, 200), spending),
    "very skewed, a weak covariate, 1,800 v 200": _case((1800, 200), partial(spending, rho=0.5)),
    "4% lapse, with prices, 400 v 100": _case((400, 100), partial(lapsing, rate=0.04, priced=True)),
}
#: The highest rates of those, to be run again with more experiments and other seeds.
HIGHEST = {
    name: NULLS[name]
    for name in (
        "normal, 95 v 5",
        "10 covariates, a margin of 2 residual SDs, 30 v 30",
        "clusters, 90 v 10",
        "100 buckets, lognormal in a fifth of the rows, 1,500 v 1,500",
    )
}


def _lift(sizes, metric, lift):
    return _case(sizes, partial(metric, lift=lift), truth=lift, relative=True)


COVERED = {
    "+100%, added to each row, 200 v 200": _case(
        (200, 200), partial(normal, effect=2.0), truth=1.0, relative=True
    ),
    "+25%, 10 covariates, 50 v 50": _case(
        (50, 50), partial(normal, effect=0.5), draw=with_noise, count=9, truth=0.25, relative=True
    ),
    "+50%, lognormal, 500 v 500": _lift((500, 500), amount, 0.5),
    "+10%, lognormal in a fifth of the rows, 2,700 v 300": _lift((2700, 300), _SPEND, 0.1),
    "+20%, 10% events, 1,000 v 1,000": _lift((1000, 1000), partial(event, rate=0.1), 0.2),
    "-20%, revenue an order, 450 v 50": _lift((450, 50), basket, -0.2),
    "+50%, clusters, 20 v 20": partial(clustered, sizes=(20, 20), effect=2.0, relative=True),
}
POWERED = {
    "5 normal, 200 v 200": _case((200, 200), *[partial(normal, effect=0.12)] * 5),
    "lognormal in a fifth of the rows, 2,000 v 2,000": _lift((2000, 2000), _SPEND, 0.2),
    "the same, 3,600 v 400": _lift((3600, 400), _SPEND, 0.35),
    "revenue an order, 500 v 500": _lift((500, 500), basket, 0.08),
    "2% events, 2,000 v 2,000": _lift((2000, 2000), _RARE, 0.6),
    "opposite slopes, 950 v 50": _case((950, 50), partial(_SLOPES, effect=0.3)),
    "clusters, 20 v 20": partial(clustered, sizes=(20, 20), effect=0.5),
    "very skewed, +35%, 1,800 v 200": _lift((1800, 200), spending, 0.35),
    "very skewed, +35%, 200 v 200": _lift((200, 200), spending, 0.35),
}
