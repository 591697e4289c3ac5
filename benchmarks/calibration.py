"""Measure realised error rates, power and warnings for the statistics and resamplers."""

import argparse
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
from common import markdown, publish, simulate
from scipy.signal import lfilter

from mtest import MTestWarning, StepDown
from mtest.resampling import BlockBootstrap, ParametricBootstrap, Subsampling
from mtest.statistics import FunctionStatistic

INDEPENDENT = ["normal", "skewed", "heavy-tailed", "binary", "heteroskedastic"]
#: The small and the moderate size, in rows or clusters.
SIZES = dict.fromkeys(INDEPENDENT, (30, 100)) | {
    "clustered": (12, 40),
    "autocorrelated": (100, 300),
}
PAIRS = {
    "mean": ["bootstrap", "subsampling", "sign_flip", "wild", "gaussian"],
    "mean_difference": ["bootstrap", "subsampling", "permutation", "wild", "gaussian"],
    "anova": ["bootstrap", "subsampling", "permutation", "wild", "gaussian"],
    "correlation": ["bootstrap", "subsampling", "permutation"],
    "regression": ["bootstrap", "subsampling", "permutation", "sign_flip", "wild", "gaussian"],
    "function": [],
}


def normal_model(X, rng):
    return rng.normal(X.mean(axis=0), X.std(axis=0), X.shape)


def column_means(X):
    return X.mean(axis=0)


OBJECTS = {
    "function": FunctionStatistic(column_means),
    "moving block": BlockBootstrap("moving"),
    "stationary block": BlockBootstrap("stationary"),
    "contiguous subsampling": Subsampling(contiguous=True),
    "parametric": ParametricBootstrap(normal_model),
}


class Row(NamedTuple):
    statistic: str
    resampler: str
    data: str
    s: int = 50


def is_recommended(row):
    """Follow the advice at the top of docs/choosing.md."""
    advice = "block" if row.data == "autocorrelated" else "bootstrap"
    if row.data == "clustered" and row.statistic != "mean":
        advice = "sign_flip" if row.statistic == "regression" else "permutation"
    return row.resampler == advice and row.statistic != "function"


def all_rows():
    rows = [
        Row(statistic, resampler, data)
        for statistic, resamplers in PAIRS.items()
        for resampler, data in product(resamplers, [*INDEPENDENT, "clustered"])
    ]
    # A function is called once a resample, so it gets fewer cells.
    rows += [Row("function", "bootstrap", data) for data in ("normal", "skewed", "clustered")]
    rows += [Row("function", "sign_flip", "normal")]
    rows += [Row("mean", "parametric", data) for data in ("normal", "skewed")]
    rows += [Row("mean", "block", data) for data in INDEPENDENT]
    for_series = ["bootstrap", "moving block", "stationary block", "contiguous subsampling"]
    rows += [Row("mean", resampler, "autocorrelated") for resampler in for_series]
    rows += [
        Row(statistic, "block", "autocorrelated") for statistic in PAIRS if statistic != "anova"
    ]
    return [*rows, Row("mean", "bootstrap", "skewed", s=100)]


def noise(data, shape, groups, rng):
    """Return independent columns of mean 0 and variance 1."""
    if data == "skewed":
        return rng.exponential(size=shape) - 1
    if data == "heavy-tailed":
        return rng.standard_t(3, shape) / np.sqrt(3)
    if data == "binary":
        return ((rng.random(shape) < 0.3) - 0.3) / np.sqrt(0.21)
    if data == "clustered":
        shared = rng.standard_normal((groups[-1] + 1, shape[1]))[groups]
        return np.sqrt(0.3) * shared + np.sqrt(0.7) * rng.standard_normal(shape)
    if data == "autocorrelated":
        innovations = rng.standard_normal((shape[0] + 50, shape[1]))
        return lfilter([np.sqrt(0.75)], [1, -0.5], innovations, axis=0)[50:]
    return rng.standard_normal(shape)


def draw_study(row, size, n_false, rng):
    groups = np.repeat(np.arange(size), rng.integers(3, 31, size) if row.data == "clustered" else 1)
    arguments = {"groups": groups} if row.data == "clustered" else {}
    latent = noise(row.data if row.data == "autocorrelated" else "normal", (size, 1), None, rng)[
        :, 0
    ]
    share_below = latent.argsort().argsort() / size
    y = {
        "mean_difference": share_below < 0.3,
        "regression": share_below < 0.3,
        "anova": np.digitize(share_below, [0.25, 0.6]),
        "correlation": latent,
    }.get(row.statistic)
    X = noise(row.data, (len(groups), row.s), groups, rng)
    if row.data == "heteroskedastic":
        spread = np.where(share_below < 0.25, 3.0, 1.0)
        X *= spread[:, None] / np.sqrt(np.mean(spread**2))
    signal = np.ones(len(groups))
    if y is not None:
        arguments["y"] = y[groups]
        signal = (y[groups] - y.mean()) / y.std()
    if row.statistic == "regression":
        arguments["covariates"] = 0.5 * signal + rng.standard_normal(len(groups))
        X += arguments["covariates"][:, None]
    worth = {"clustered": 2.5, "autocorrelated": 1 / 3}.get(row.data, 1)
    X[:, :n_false] += 3.5 / np.sqrt(worth * size) * signal[:, None]
    return X, arguments


def one_run(cell, rng):
    row, size, n_false = cell
    X, arguments = draw_study(row, size, n_false, rng)
    statistic, resampler = (OBJECTS.get(name, name) for name in row[:2])
    test = StepDown(statistic=statistic, resampler=resampler, n_resamples=199, random_state=rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        test.fit(X, **arguments)
    fwer, k_fwer, fdp = (
        own.rejected for own in (test.decision_, test.decide(k=3), test.decide(gamma=0.1))
    )
    errors = fwer[n_false:].any(), k_fwer[n_false:].sum() >= 3, 10 * fdp[n_false:].sum() > fdp.sum()
    return *errors, fwer[:n_false].sum() / max(1, n_false), bool(caught)


def cells_of(row):
    return [(row, size, n_false) for size in SIZES[row.data] for n_false in (0, row.s // 5)]


def describe(null, mixed):
    rates = [
        " / ".join(f"**{rate:.1f}**" if round(rate, 1) > 7 else f"{rate:.1f}" for rate in own[:3])
        for own in (null, mixed)
    ]
    return [*rates, f"{mixed[3]:.0f}", f"{(null[4] + mixed[4]) / 2:.1f}"]


def table(rows, percent):
    header = ["Statistic", "Resampler", "Data"]
    for size in ("Small", "Moderate"):
        header += [f"{size}: all null", "some false", "power", "warned"]
    lines = []
    for row in rows:
        found = [percent[cell] for cell in cells_of(row)]
        data = row.data + (f", s={row.s}" if row.s != 50 else "")
        lines.append([*row[:2], data, *describe(*found[:2]), *describe(*found[2:])])
    return markdown(header, lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="runs in each cell")
    parser.add_argument("--write", action="store_true", help="update docs/choosing.md")
    arguments = parser.parse_args()
    rows = all_rows()
    cells = [cell for row in rows for cell in cells_of(row)]
    results = simulate(one_run, cells, arguments.runs)
    percent = {cell: 100 * runs.mean(axis=0) for cell, runs in zip(cells, results, strict=True)}
    rows.sort(key=lambda row: list(PAIRS).index(row.statistic))
    advised = list(filter(is_recommended, rows))
    publish("choosing.md", "recommended", table(advised, percent), arguments.write)
    others = [row for row in rows if row not in advised]
    publish("choosing.md", "others", table(others, percent), arguments.write)


if __name__ == "__main__":
    main()
