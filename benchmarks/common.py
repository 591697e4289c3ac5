"""What the benchmark scripts share: progress, timing, parallel runs, and tables for the docs."""

import os
import platform
import re
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from mtest import MTestWarning

DOCS = Path(__file__).resolve().parent.parent / "docs"
#: The runs that a process makes between two reports of progress. Results do not depend on it.
BATCH = 20


def progress(steps, task, total=None):
    """Iterate over `steps`, and show on stderr how far `task` is and how long the rest may take."""
    pause = 0.1 if sys.stderr.isatty() else 5  # a log file keeps every state of the bar
    return tqdm(steps, task, total, miniters=1, mininterval=pause)


def say(line):
    """Print a line at once, above any bar of progress."""
    tqdm.write(line, file=sys.stderr)


def in_parallel(function, calls, task, n_jobs):
    """Yield ``function(*arguments)`` for each tuple in `calls`, in order, and show the progress."""
    results = Parallel(n_jobs, return_as="generator")(delayed(function)(*own) for own in calls)
    return progress(results, task, len(calls))


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def hardware():
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        processor = found[1]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {packages}"


def one_sample(n, s, share_false=0.1, shift=0.35, rho=0.0, seed=0):
    """Return normal data with a common correlation, whose first columns have a positive mean."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, s))
    if rho:
        X *= np.sqrt(1 - rho)
        X += np.sqrt(rho) * rng.standard_normal((n, 1))
    X[:, : round(s * share_false)] += shift
    return X


def _run_batch(function, cell, key, runs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MTestWarning)
        return [function(cell, np.random.default_rng([key, run])) for run in runs]


def simulate(function, cells, repetitions, n_jobs=-1):
    """Return, for each cell, the array of ``function(cell, rng)`` over its own seeded runs."""
    counts = np.broadcast_to(repetitions, len(cells))
    batches = [
        (key, range(start, min(start + BATCH, count)))
        for key, count in enumerate(counts)
        for start in range(0, count, BATCH)
    ]
    calls = [(function, cells[key], key, runs) for key, runs in batches]
    finished = in_parallel(_run_batch, calls, f"Batches of {BATCH} runs", n_jobs)
    results = [[] for _ in cells]
    for (key, _), batch in zip(batches, finished, strict=True):
        results[key] += batch
    return [np.array(own, dtype=float) for own in results]


def staged_rates(one_run, stages):
    """Return the mean of each measure of ``one_run(number)`` in percent, and the number of runs.

    `stages` maps the runs so far to the "silent" rate above which the next stage follows.
    """
    runs = []
    for count, limit in stages.items():
        runs += map(one_run, range(len(runs), count))
        if (rates := pd.DataFrame(runs, dtype=float).mean())["silent"] <= limit:
            break
    return {"runs": len(runs)} | (100 * rates).round(1).to_dict()


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(page, name, text, write):
    """Print a result, and with `write` put it between its markers in a docs page."""
    print(f"\n{text}\n", flush=True)
    if write:
        path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
        before, rest = path.read_text("utf-8").split(start)
        path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", "utf-8")
