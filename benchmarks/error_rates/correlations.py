"""Error rates, power and speed of matrices of correlations, beside Holm's on Pearson's t tests.

python -m benchmarks.error_rates.correlations [--runs 1000] [--jobs -1] [--only WORD]
    [--speed] [--write]
"""

import argparse
import time
import tracemalloc
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.common import hardware, markdown, progress, publish, simulate
from mtest import StepDown, decide_pvalues
from mtest.statistics import Correlation


class Cell(NamedTuple):
    kind: str
    n_rows: int
    n_columns: int = 10
    method: str = "pearson"
    #: If set, the odd columns are y, and this resampler is used.
    two_tables: str | None = None

    @property
    def name(self):
        layout = f"{self.n_columns} columns"
        if self.two_tables:
            layout = f"{self.n_columns // 2} by {self.n_columns // 2}, {self.two_tables}"
        return f"{self.kind}; {layout}" + (", Spearman's" if self.method == "spearman" else "")


def draw(cell, rng):
    """Return columns that are uncorrelated, but for three neighbouring pairs among ten or more."""
    shape, rho = (cell.n_rows, cell.n_columns), {30: 0.7, 100: 0.45, 400: 0.25}[cell.n_rows]
    X = rng.exponential(size=shape) if cell.kind == "exponential" else rng.normal(size=shape)
    linked = np.zeros((cell.n_columns,) * 2, dtype=bool)
    for first in (0, 2, 4) if cell.n_columns >= 10 else ():
        X[:, first + 1] = rho * X[:, first] + np.sqrt(1 - rho**2) * X[:, first + 1]
        linked[first, first + 1] = True
    if cell.kind == "common scale, t(5)":
        X /= np.sqrt(rng.chisquare(5, (cell.n_rows, 1)))
    elif cell.kind == "common scale, lognormal":
        X *= rng.lognormal(0, 0.7, (cell.n_rows, 1))
    elif cell.kind == "events in 10% of rows":
        X = 1.0 * (stats.norm.isf(0.1) < X)
        X[rng.integers(cell.n_rows, size=cell.n_columns), np.arange(cell.n_columns)] = 1.0
    return X, linked


def cells():
    scales = "common scale, t(5)", "common scale, lognormal"
    for kind in ("normal", *scales, "exponential"):
        yield from (Cell(kind, 30, 2), Cell(kind, 30), Cell(kind, 100))
    yield from (Cell(scales[0], 30, 3), Cell(scales[0], 400), Cell("events in 10% of rows", 100))
    yield from (Cell(scales[1], 30, width, "spearman") for width in (2, 10))
    for resampler in ("bootstrap", "permutation"):
        yield from (Cell(kind, 30, two_tables=resampler) for kind in ("normal", scales[0]))


def one_run(cell, rng):
    X, linked = draw(cell, rng)
    data, pairs = (X,), np.triu_indices(cell.n_columns, 1)
    if cell.two_tables:
        data = X[:, ::2], X[:, 1::2]
        pairs = tuple(2 * np.indices((cell.n_columns // 2,) * 2).reshape(2, -1) + [[0], [1]])
    settings = {"resampler": cell.two_tables or "auto", "n_resamples": 199, "random_state": rng}
    test = StepDown(statistic=Correlation(cell.method), **settings).fit(*data)
    r = np.corrcoef((stats.rankdata(X, axis=0) if cell.method == "spearman" else X).T)[pairs]
    with np.errstate(all="ignore"):
        t = abs(r) * np.sqrt((cell.n_rows - 2) / (1 - r**2))
    holm = decide_pvalues(2 * stats.t.sf(t, cell.n_rows - 2)).rejected
    ours, true = test.decision_.rejected, ~linked[pairs]
    twice = test.decide(k=2).rejected[true].sum() > 1 if true.sum() > 1 else np.nan
    power = [np.nan if true.all() else own[~true].mean() for own in (ours, holm)]
    return ours[true].any(), twice, holm[true].any(), *power


def calibration(options):
    chosen = [own for own in cells() if options.only in own.name]
    rows = [
        [
            cell.name,
            cell.n_rows,
            *("" if np.isnan(own) else f"{own:.1f}" for own in 100 * found.mean(axis=0)),
        ]
        for cell, found in zip(
            chosen, simulate(one_run, chosen, options.runs, options.jobs), strict=True
        )
    ]
    header = ["Data", "Rows", "FWER", "2-FWER", "Holm's FWER", "Power", "Holm's power"]
    text = f"In percent, from {options.runs:,} runs each.\n\n{markdown(header, rows)}"
    publish("correlations.md", "calibration", text, options.write)


def speed(options):
    rng, rows = np.random.default_rng(0), []
    shapes = (200, 20), (500, 100), (100, 2000, 10), (10_000, 50)
    for n_rows, *widths in progress(shapes, "Tables"):
        data = [rng.normal(size=(n_rows, own)) for own in widths]
        tracemalloc.start()
        start = time.process_time()
        test = StepDown(statistic="correlation", random_state=0).fit(*data)
        spent, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = (
            f"{n_rows:,}",
            " by ".join(f"{own:,}" for own in widths),
            f"{len(test.statistics_):,}",
        )
        rows.append([*sizes, f"{spent:.1f}", f"{peak / 1e6:,.0f}"])
    table = markdown(["Rows", "Columns", "Pairs", "CPU seconds", "Peak MB"], rows)
    publish("correlations.md", "speed", f"{table}\n\nMeasured on {hardware()}.", options.write)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    (speed if options.speed else calibration)(options)
