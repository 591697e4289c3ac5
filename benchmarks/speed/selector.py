"""Time, memory and pickles of SelectStepDown, and the time of a search. It writes selector.csv.

Times are CPU time on one thread, taken in turns with their reference. Each ratio is a median.
"""

import argparse
import pickle
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.feature_selection import SelectFdr, SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from benchmarks.common import hardware, progress
from mtest import SelectStepDown, StepDown

RESULTS = Path(__file__).with_suffix(".csv")
RATES = {"select__k": [1, 2, 5, 10], "select__gamma": [0.0, 0.05, 0.1, 0.2]}


def study(n_rows, n_columns):
    """Return normal data, of which 50 columns differ between two classes."""
    X, y = np.random.default_rng(0).standard_normal((n_rows, n_columns)), np.arange(n_rows) % 2
    X[:, :50] += y[:, None]
    return X, y


def in_turns(reference, functions, turns):
    """Return each function's time over that of the reference."""
    times = np.empty((turns, 1 + len(functions)))
    for turn in progress(times, "Turns"):
        for place, function in enumerate([reference, *functions.values()]):
            start = time.process_time()
            function()
            turn[place] = time.process_time() - start
    return dict(zip(functions, np.median(times[:, 1:] / times[:, :1], axis=0), strict=True))


def sizes():
    """Measure these first, since a process's peak never falls. Linux counts it in KiB."""
    selector = SelectStepDown(random_state=0)
    selector.fit(*study(200, 200_000))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    pickled = pickle.dumps(selector.fit(*study(100, 20_000)))
    return {
        "MB at the peak of a process that fits 200 x 200,000, with its 320 MB of data": peak / 1e6,
        "MB of the pickle of a fit on 100 x 20,000": len(pickled) / 1e6,
    }


def fits(turns):
    X, y = study(200, 10_000)
    measured = y + np.random.default_rng(1).standard_normal(200)
    weights, out = np.random.default_rng(2).standard_normal((1999, 200)), np.ones((1999, 10_000))
    selector, ranks = SelectStepDown(random_state=0), StepDown(statistic="ranks", balance=True)
    functions = {
        "two classes": lambda: selector.fit(X, y),
        "a measured y": lambda: selector.fit(X, measured),
        "two classes, by StepDown with ranks and balance": lambda: ranks.fit(X, y),
    }
    # Into an array that exists, so that the product is not slowed by page faults.
    ratios = in_turns(lambda: np.matmul(weights, X, out=out), functions, turns)
    return {f"fit on 200 x 10,000 over the bare product: {name}": ratios[name] for name in ratios}


def searches(title, X, y, peer, peer_grid, turns):
    def search(selector, grid):
        steps = [("select", selector), ("scale", StandardScaler()), ("model", LogisticRegression())]
        return lambda: GridSearchCV(Pipeline(steps), grid, error_score="raise").fit(X, y)

    functions = {"SelectStepDown": search(SelectStepDown(random_state=0), RATES)}
    if X.shape[1] < len(X):  # on the genes it selects nothing
        functions["StepDown"] = search(StepDown(random_state=0), RATES)
    ratios = in_turns(search(peer, peer_grid), functions, turns)
    words = f"search of 16 x 5 on {title} over that with {type(peer).__name__}"
    return {f"{words}: {name}": ratios[name] for name in ratios}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("golub", help="CSV with a 'class' column and a column for each gene")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    genes = pd.read_csv(options.golub)
    golub = genes.drop(columns="class").to_numpy(), genes["class"].to_numpy()
    cancer = load_breast_cancer(return_X_y=True)
    alphas, counts = np.linspace(0.01, 0.2, 16), range(50, 850, 50)
    with threadpool_limits(1):
        found = sizes() | fits(options.turns)
        found |= searches("cancer", *cancer, SelectFdr(), {"select__alpha": alphas}, options.turns)
        found |= searches("Golub", *golub, SelectKBest(), {"select__k": counts}, options.turns)
    table = pd.Series(found, name=hardware()).round(2).rename_axis("measure")
    table.to_csv(RESULTS)
    print(table.to_string())


if __name__ == "__main__":
    main()
