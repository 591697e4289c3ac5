"""Measure realised error rates, power and warnings, and write them to calibration.csv."""

import argparse
import re
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, staged_rates
from benchmarks.error_rates.calibration_cells import BLOCKS
from benchmarks.error_rates.scenarios import SCENARIOS
from benchmarks.error_rates.studies import Cell, draw_study
from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.resampling import BlockBootstrap, ParametricBootstrap, Subsampling
from mtest.statistics import (
    Correlation,
    FunctionStatistic,
    MeanDifference,
    Ranks,
    Ratio,
    Regression,
)

RESULTS = Path(__file__).with_suffix(".csv")
#: The runs so far, and the silent rate above which a cell gets the next number of them.
STAGES = {100: 0.06, 400: 0.068, 1600: 1}
SCENARIO_STAGES = {400: 0.06, 2000: 1}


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


def procedure(cell, rng):
    if "holm" in cell.method:
        return GeneralizedHolm(statistic=statistic_of(cell))
    test = StepDown(n_resamples=199, random_state=rng)
    if cell.method == "scenario":
        return test.set_params(**SCENARIOS[cell.design][1])
    settings = SETTINGS.get(cell.method, {"resampler": cell.method})
    return test.set_params(**{"statistic": statistic_of(cell)} | settings)


def following(advice, test, X, arguments):
    """Return the rejections after doing what a warning about Holm's extra discoveries says."""
    if "GeneralizedHolm" in advice:
        return holms_rejections(test)
    if flags := re.findall(r"(balance|drop_inferior)=True", advice):
        return test.set_params(**dict.fromkeys(flags, True)).decision_.rejected
    settings = dict(re.findall(r"(resampler|statistic)='(\w+)'", advice))
    if "resampler" in settings:  # which comes first, if ranks are named too
        settings = {name: value for name, value in settings.items() if value != "ranks"}
    elif "Correlation('spearman')" in advice:
        settings = {"statistic": Correlation("spearman")}
    elif "Ranks statistic" in advice:
        shared = (
            {own: vars(test.statistic).get(own) for own in ("control", "contrasts")}
            if test.statistic != "auto"
            else {}
        )
        settings = {"statistic": Ranks(**shared), "resampler": "auto"}
    return test.set_params(**settings).fit(X, **arguments).decision_.rejected


def holms_rejections(test):
    return GeneralizedHolm(alternative=test.alternative).fit(test.resamples_).decision_.rejected


def one_run(cell, rng):
    draw = SCENARIOS[cell.design][0] if cell.method == "scenario" else partial(draw_study, cell)
    (X, arguments, false), test = draw(rng), procedure(cell, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        try:
            own = test.fit(X, **arguments).decision_.rejected
        except ValueError as error:
            if "nothing to test" not in str(error):
                raise
            return dict.fromkeys(["fwer", "k_fwer", "fdp", "warned", "silent"], False)
        messages = [str(warning.message) for warning in caught]
        # Neither a shortfall nor a column that is left out says anything of the error rate.
        advice = [words for words in messages if "procedure would reject" in words]
        warned = any("Left out" not in words and words not in advice for words in messages)
        k_fwer = test.decide(k=3).rejected if (~np.isnan(test.statistics_)).sum() >= 3 else own
        fdp = test.decide(gamma=0.1).rejected if own.sum() >= 9 or test.k > 1 else own
        wrong = own[~false].sum() >= test.k
        measures = {
            "fwer": wrong,
            "k_fwer": k_fwer[~false].sum() >= 3,
            "fdp": 10 * fdp[~false].sum() > fdp.sum(),
            "warned": warned,
            "silent": wrong and not warned,
            "shortfall": bool(advice),
        }
        if not false.any():
            return measures
        holm = own if "holm" in cell.method else holms_rejections(test)
        advised = following(advice[0], test, X, arguments) if advice else own
    return measures | {
        "power": own[false].mean(),
        "advised_fwer": advised[~false].any(),
        "advised_power": advised[false].mean(),
        "holm_fwer": holm[~false].any(),
        "holm_power": holm[false].mean(),
    }


def measure(block, cell):
    key = zlib.crc32(repr(tuple(cell)).encode())
    stages = SCENARIO_STAGES if cell.method == "scenario" else STAGES
    rates = staged_rates(lambda run: one_run(cell, np.random.default_rng([key, run])), stages)
    return {"block": block} | cell._asdict() | {"bad": cell.bad or cell.s} | rates


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", default="", help="a pattern for the cells to run; the others keep their rows"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    only, jobs = vars(parser.parse_args()).values()
    cells = [(block.__name__.replace("_", " "), cell) for block in BLOCKS for cell in block()]
    chosen = [own for own in cells if re.search(only, " ".join(map(str, (own[0], *own[1]))))]
    table = (
        pd.read_csv(RESULTS, keep_default_na=False) if only and RESULTS.exists() else pd.DataFrame()
    )
    for row in in_parallel(measure, chosen, "Cells", jobs):
        table = pd.concat([table, pd.DataFrame([row])]).drop_duplicates(
            list(Cell._fields), keep="last"
        )
        table.to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
