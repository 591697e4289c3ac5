"""The time that `explore` takes to make its view of 20,000 hypotheses, and the view's size."""

import argparse
import warnings
from time import process_time

import numpy as np
import pandas as pd

from benchmarks.common import hardware, markdown, progress, publish
from mtest import MTestWarning, StepDown

N_ROWS, N_COLUMNS = 100, 20_000
#: The number of real effects, and the correlation within blocks of 500 columns.
CASES = (0, 0.0), (300, 0.0), (300, 0.5), (4000, 0.0), (4000, 0.5), (10_000, 0.5)


def measure(n_effects, rho):
    rng, y = np.random.default_rng(0), np.arange(N_ROWS) % 2
    shared = np.tile(rng.standard_normal((N_ROWS, N_COLUMNS // 500)), 500)
    X = np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.standard_normal((N_ROWS, N_COLUMNS))
    X[:, :n_effects] += np.outer(y, rng.uniform(0.3, 1.3, n_effects))
    names = [f"ENSG{number:011}" for number in range(N_COLUMNS)]
    test = StepDown(random_state=0, n_jobs=1).fit(pd.DataFrame(X, columns=names), y)
    start = process_time()
    html = test.explore()._repr_html_()
    took = process_time() - start
    return f"{n_effects:,}", f"{rho:g}", f"{took:.1f}", f"{len(html.encode()) / 1e6:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", MTestWarning)
    rows = [measure(*case) for case in progress(CASES, "Views")]
    table = markdown(["Real effects", "Correlation", "CPU seconds", "MB"], rows)
    publish("speed.md", "explore", f"Measured on {hardware()}.\n\n{table}", arguments.write)


if __name__ == "__main__":
    main()
