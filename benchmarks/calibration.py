"""Measure realised error rates, power and warnings, and write them to calibration.csv."""

import argparse
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from calibration_cells import BLOCKS
from joblib import Parallel, delayed
from studies import Cell, draw_study
from tqdm import tqdm

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.resampling import BlockBootstrap, ParametricBootstrap, Subsampling
from mtest.statistics import FunctionStatistic, MeanDifference, Ranks, Ratio, Regression

RESULTS = Path(__file__).with_suffix(".csv")
MEASURES = ["fwer", "k_fwer", "fdp", "power", "warned", "silent"]
#: The runs so far, and the silent rate above which a cell gets the next number of them.
STAGES = {200: 0.05, 800: 0.068, 2400: 1}


def normal_model(X, rng):
    return rng.normal(X.mean(axis=0), X.std(axis=0), X.shape)


def column_means(X):
    return X.mean(axis=0)


SETTINGS = {
    "function": {"statistic": FunctionStatistic(column_means)},
    "moving block": {"resampler": BlockBootstrap("moving")},
    "stationary block": {"resampler": BlockBootstrap("stationary")},
    "contiguous subsampling": {"resampler": Subsampling(contiguous=True)},
    "parametric": {"resampler": ParametricBootstrap(normal_model)},
    "prepivot": {"prepivot": True, "n_resamples": 1999},
    "ranks": {},
}


def statistic_of(cell):
    keywords = {"control": {"control": 0}, "pairwise": {"contrasts": "pairwise"}}.get(
        cell.design, {}
    )
    if "ranks" in cell.method:
        return Ranks(**keywords)
    if keywords:
        return (Regression if "fixed effects" in cell.extra else MeanDifference)(**keywords)
    if cell.design == "ratio":
        return Ratio(
            {own: (own, cell.s + own) for own in range(cell.s)}, relative="lifts" in cell.extra
        )
    return cell.design if cell.design in ("correlation", "sharpe") else "auto"


def one_run(cell, rng):
    X, arguments, false = draw_study(cell, rng)
    test = GeneralizedHolm(statistic=statistic_of(cell))
    if "holm" not in cell.method:
        test = StepDown(statistic=test.statistic, n_resamples=199, random_state=rng)
        test.set_params(**SETTINGS.get(cell.method, {"resampler": cell.method}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        try:
            fwer = test.fit(X, **arguments).decision_.rejected
        except ValueError as error:
            if "nothing to test" not in str(error):
                raise
            return np.zeros(len(MEASURES))
        # That a column without any event is left out says nothing of the error rate.
        warned = any("Left out" not in str(own.message) for own in caught)
        k_fwer = test.decide(k=3).rejected if (~np.isnan(test.statistics_)).sum() >= 3 else fwer
        fdp = test.decide(gamma=0.1).rejected if fwer.sum() >= 9 else fwer
    wrong = fwer[~false].any()
    power = fwer[false].sum() / max(1, false.sum())
    return (
        wrong,
        k_fwer[~false].sum() >= 3,
        10 * fdp[~false].sum() > fdp.sum(),
        power,
        warned,
        wrong and not warned,
    )


def measure(block, cell):
    key, runs = zlib.crc32(repr(tuple(cell)).encode()), []
    for count, limit in STAGES.items():
        runs += [
            one_run(cell, np.random.default_rng([key, run])) for run in range(len(runs), count)
        ]
        rates = dict(zip(MEASURES, np.mean(runs, axis=0), strict=True))
        if rates["silent"] <= limit:
            break
    percent = {name: round(100 * rate, 1) for name, rate in rates.items()}
    return (
        {"block": block} | cell._asdict() | {"bad": cell.bad or cell.s, "runs": len(runs)} | percent
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", default="", help="a pattern for the cells to run; the others keep their rows"
    )
    only = parser.parse_args().only
    cells = [(block.__name__.replace("_", " "), cell) for block in BLOCKS for cell in block()]
    chosen = [own for own in cells if re.search(only, " ".join(map(str, (own[0], *own[1]))))]
    table = (
        pd.read_csv(RESULTS, keep_default_na=False) if only and RESULTS.exists() else pd.DataFrame()
    )
    for row in tqdm(
        Parallel(-1, return_as="generator")(delayed(measure)(*own) for own in chosen),
        total=len(chosen),
    ):
        table = pd.concat([table, pd.DataFrame([row])]).drop_duplicates(
            list(Cell._fields), keep="last"
        )
        table.to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
