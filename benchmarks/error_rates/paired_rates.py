"""Measure the error rates and the power of comparisons between columns, beside Holm's."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import signal, special

from benchmarks.common import markdown, publish, simulate
from mtest import GeneralizedHolm, StepDown
from mtest.statistics import Mean, Ranks, Sharpe

N_RESAMPLES = 199


def normal(rng, n, m):
    """Return standard normal columns with a correlation of one half."""
    return (rng.standard_normal((n, m)) + rng.standard_normal((n, 1))) / np.sqrt(2)


def shifted(X, gain):
    """Add to the last column, which is the only one that ever differs."""
    X[:, -1] += gain
    return X


def scores(n, m, rng, gain):
    return {"X": shifted(normal(rng, n, m), gain)}


def solved(n, m, accuracy, rng, gain):
    """Return scores of 0 and 1, where the gain is in accuracy."""
    accuracies = shifted(np.full((1, m), accuracy), gain)
    return {"X": normal(rng, n, m) < special.ndtri(accuracies)}


def variants(n, m, changed, rng, gain):
    """Return copies of one model, each of which answers about `changed` rows afresh."""
    afresh = rng.random((n, m)) < shifted(np.full((1, m), 0.5), gain)
    return {"X": np.where(rng.random((n, m)) < changed / n, afresh, rng.random((n, 1)) < 0.5)}


def one_variant(rng, gain):
    X = solved(200, 5, 0.5, rng, gain)["X"]
    X[:, :2] = np.where(rng.random((200, 2)) < 0.03, rng.random((200, 2)) < 0.5, X[:, :1])
    return {"X": X}


def squared_errors(n, m, rng, gain):
    return {"X": normal(rng, n, m) ** 2 * shifted(np.ones((1, m)), gain)}


def one_skewed(n, m, rng, gain):
    """Return losses with a mean of 1, of which the first is exponential and the others steady."""
    X = 1 + 0.3 * normal(rng, n, m)
    X[:, 0] = rng.exponential(size=n)
    return {"X": shifted(X, gain)}


def clustered(n_clusters, m, rng, gain):
    groups = np.repeat(np.arange(n_clusters), rng.integers(2, 15, n_clusters))
    latent = normal(rng, n_clusters, m)[groups] + normal(rng, len(groups), m)
    return {"X": shifted(latent, gain) > 0, "groups": groups}


def incomplete(rng, gain):
    X = scores(60, 5, rng, gain)["X"]
    return {"X": np.where(rng.random(X.shape) < 0.25, np.nan, X), "by": np.arange(60) % 2}


def series(n, m, rng, gain):
    X = signal.lfilter([1], [1, -0.5], normal(rng, n + 50, m), axis=0)[50:]
    return {"X": shifted(X, gain)}


def returns(n, m, rng, gain):
    """Return heavy-tailed returns with one Sharpe ratio and unequal volatilities."""
    X = normal(rng, n, m) / np.sqrt(rng.chisquare(6, (n, 1)) / 4) + 0.15
    return {"X": shifted(X, gain) * np.arange(1, m + 1)}


def rarely_switching(rng, gain):
    """Return two strategies that hold the same asset but on about six days."""
    own = shifted(rng.normal(0.1, 1, (250, 2)), gain)
    return {"X": np.where(rng.random((250, 1)) < 6 / 250, own, rng.normal(0.1, 1, (250, 1)))}


def rarely_trading(rng, gain):
    """Return a strategy that trades on about six days, and a steady one of the same ratio."""
    share, mean = 6 / 250, 0.5
    rare = rng.normal(mean, 1, 250) * (rng.random(250) < share)
    if not rare.any():  # it would have no ratio
        return rarely_trading(rng, gain)
    ratio = mean * np.sqrt(share / (1 + mean**2 * (1 - share)))
    return {"X": np.column_stack([rare, rng.normal(ratio + gain, 1, 250)])}


def at_the_margin(n, rng, gain):
    """Return a model that solves 2% fewer of the rows than a nearly perfect one."""
    return {"X": rng.random((n, 2)) < [0.98, 0.96 + gain]}


@dataclass(frozen=True)
class Case:
    words: str
    data: Callable
    gain: float
    statistic: object = field(default_factory=lambda: Mean(contrasts="pairwise"))
    options: dict = field(default_factory=dict)


FLIPS, BLOCKS, GREATER = (
    {"resampler": "sign_flip"},
    {"resampler": "block"},
    {"alternative": "greater"},
)
SHARPE, RANKS, NO_WORSE = (
    Sharpe(contrasts="pairwise"),
    Ranks(contrasts="pairwise"),
    Mean(-0.02, control=0),
)
CASES = [
    Case("one pair, 15 rows", partial(scores, 15, 2), 0.8),
    Case("10 columns, 30 rows", partial(scores, 30, 10), 0.7),
    Case("the same, k=2", partial(scores, 30, 10), 0.7, options={"k": 2}),
    Case("the same, signed ranks", partial(scores, 30, 10), 0.7, RANKS),
    Case(
        "5 columns, 2 subgroups of 30, 25% missing", incomplete, 0.9, options={"nan_policy": "omit"}
    ),
    Case("0/1: one pair at 70%, 50 rows", partial(solved, 50, 2, 0.7), 0.2),
    Case("0/1: 10 models at 70%, 164 rows", partial(solved, 164, 10, 0.7), 0.15),
    Case("0/1: one pair at 98%, 200 rows", partial(solved, 200, 2, 0.98), -0.06),
    Case("0/1: 10 models at 98%, 200 rows", partial(solved, 200, 10, 0.98), -0.08),
    Case("the same, k=2", partial(solved, 200, 10, 0.98), -0.08, options={"k": 2}),
    Case("the same, sign flips", partial(solved, 200, 10, 0.98), -0.08, options=FLIPS),
    Case("0/1: one pair that differs on about 6 rows", partial(variants, 300, 2, 6), 0.5),
    Case("the same on 15 rows, one-sided", partial(variants, 300, 2, 15), 0.5, options=GREATER),
    Case("0/1: 8 models that differ on about 25 rows", partial(variants, 300, 8, 25), 0.5),
    Case("0/1: 5 models, of which two nearly agree", one_variant, 0.15),
    Case(
        "0/1: a margin of 2% near 100%, 60 rows",
        partial(at_the_margin, 60),
        0.02,
        NO_WORSE,
        GREATER,
    ),
    Case("the same, sign flips", partial(at_the_margin, 60), 0.04, NO_WORSE, GREATER | FLIPS),
    Case("the same, 500 rows, bootstrap", partial(at_the_margin, 500), 0.02, NO_WORSE, GREATER),
    Case("squared errors: 8 models, 100 rows", partial(squared_errors, 100, 8), 1.0),
    Case("an exponential loss and a steady one, 50 rows", partial(one_skewed, 50, 2), 0.4),
    Case("an exponential loss among 5 steady ones", partial(one_skewed, 50, 6), 0.15),
    Case("0/1: one pair, 20 clusters", partial(clustered, 20, 2), 0.8),
    Case("0/1: 6 models, 30 clusters", partial(clustered, 30, 6), 0.8),
    Case("series: 6 columns, 200 rows, blocks", partial(series, 200, 6), 0.5, options=BLOCKS),
    Case("Sharpe: one pair, 120 rows", partial(returns, 120, 2), 0.25, SHARPE),
    Case("Sharpe: 6 columns, 120 rows, blocks", partial(returns, 120, 6), 0.3, SHARPE, BLOCKS),
    Case("Sharpe: one pair that differs on about 6 rows", rarely_switching, 3.0, SHARPE),
    Case("Sharpe: one column that is 0 on all but about 6 rows", rarely_trading, 0.25, SHARPE),
]


def decisions(case, gain, rng):
    """Return the step-down's decision and Holm's, and which hypotheses involve the last column."""
    data = case.data(rng, gain)
    test = StepDown(statistic=case.statistic, n_resamples=N_RESAMPLES, random_state=rng)
    test.set_params(**case.options).fit(**data)
    shared = {name: getattr(test, name) for name in ("k", "gamma", "alternative")}
    holm = GeneralizedHolm(**shared).fit(test.resamples_)
    last = f"x{data['X'].shape[1] - 1} - "
    return (
        test.decision_,
        holm.decision_,
        np.array([last in str(own) for own in test.decision_.names]),
    )


def errors(case, rng):
    """Return whether each procedure errs, where all columns are equal."""
    return [own.n_rejected >= own.k for own in decisions(case, 0.0, rng)[:2]]


def power(case, rng):
    """Return the share of the last column's contrasts that each procedure finds."""
    *both, differs = decisions(case, case.gain, rng)
    return [own.rejected[differs].mean() for own in both]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="update docs/paired-error-rates.md")
    arguments = parser.parse_args()
    counts = {errors: arguments.runs, power: arguments.runs // 5}
    means = [
        [runs.mean(axis=0) for runs in simulate(measure, CASES, count, arguments.jobs)]
        for measure, count in counts.items()
    ]
    rows = [
        (case.words, *(f"{own:.1%}" for own in rates), *(f"{own:.0%}" for own in found))
        for case, rates, found in zip(CASES, *means, strict=True)
    ]
    table = markdown(["Case", "Error rate", "Holm's", "Power", "Holm's"], rows)
    runs = (
        f"Each error rate is from {counts[errors]:,} runs and each power from {counts[power]:,}, "
        f"with {N_RESAMPLES} resamples and a nominal 5%."
    )
    publish("paired-error-rates.md", "rates", f"{table}\n\n{runs}", arguments.write)


if __name__ == "__main__":
    main()
