"""Time this checkout against an earlier commit, in turns, so that both meet the same machine.

Each case is timed once in each round. Its figures so far are printed every time, and the table of
all cases at the end.
"""

import argparse
import io
import multiprocessing
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

CHECKOUT = Path(__file__).resolve().parents[2]
#: BLAS's threads spin for a while after a product, and would slow the other side's turn.
PAUSE = 0.1
#: One process can be 5% faster than its twin for as long as it lives, so each round has new ones.
ROUNDS = 4


# Whatever imports mtest is imported late, since each worker first chooses which mtest it runs.
def fit(X, design=None, **options):
    from mtest import StepDown

    return StepDown(**{"random_state": 0} | options).fit(X, **design or {})


@cache
def means(n, s):
    from benchmarks.common import one_sample

    return one_sample(n, s)


def fitting(n, s, design=None, **options):
    return partial(fit, means(n, s), design, **options)


def asking(question, n=200, s=50_000):
    return partial(question, fit(means(n, s), alternative="greater"))


def tabulating(n, s, design, **options):
    return lambda: fit(means(n, s), design, **options).decision_.to_frame()


def recoded(recode, design):
    return partial(fit, recode(means(200, 2000)), design)


def cases():
    """Return, by name, what prepares each piece of work. All use only the first release's API."""
    rows, clusters = np.arange(200), np.arange(1000) // 25
    golub, grid = {"y": rows[:38] < 11}, {"k": range(1, 11), "gamma": np.arange(1, 11) / 100}
    clustered = {"y": clusters % 2, "covariates": np.sin(np.arange(1000)), "groups": clusters}
    found = {
        "fit, n=200, s=50,000": partial(fitting, 200, 50_000, alternative="greater"),
        "first `decide(k=10)`": partial(asking, lambda test: test.decide(k=10)),
        "first `decide(gamma=0.1)`": partial(asking, lambda test: test.decide(gamma=0.1)),
        "`decide_grid`, 100 points": partial(asking, lambda test: test.decide_grid(**grid)),
        "HTML view of a decision": partial(asking, lambda test: test.decision_._repr_html_()),
        "fit, n=100, s=10,000": partial(fitting, 100, 10_000, alternative="greater"),
        "fit, n=100, s=10,000, sign flips": partial(
            fitting, 100, 10_000, alternative="greater", resampler="sign_flip"
        ),
        "50 regressions in 40 clusters": partial(
            tabulating, 1000, 50, clustered, resampler="sign_flip"
        ),
        "27 v 11 rows, s=3,051, 10,000 permutations": partial(
            tabulating, 38, 3051, golub, resampler="permutation", n_resamples=10_000
        ),
        "27 v 11 rows, s=3,051, bootstrap, B=1000": partial(
            tabulating, 38, 3051, golub, n_resamples=1000
        ),
    }
    pairs = {
        "mean": ({}, "sign_flip wild block gaussian"),
        "mean_difference": ({"y": rows % 2}, "permutation wild block gaussian"),
        "anova": ({"y": rows % 3}, "permutation wild gaussian"),
        "correlation": ({"y": np.sin(rows)}, "permutation block"),
        "regression": (
            {"y": rows % 2, "covariates": np.sin(rows)},
            "permutation sign_flip wild block gaussian",
        ),
    }
    for statistic, (design, others) in pairs.items():
        for resampler in ["bootstrap", "subsampling", *others.split()]:
            options = {"statistic": statistic, "resampler": resampler}
            found[f"{statistic}, {resampler}"] = partial(fitting, 200, 2000, design, **options)
    for name, make in {"3% events": lambda X: X > 1.88, "whole numbers": np.rint}.items():
        found[f"{name}, two classes"] = partial(recoded, make, {"y": rows % 2})
    return found


def start_worker(folder):
    sys.path.insert(0, str(folder))
    import mtest

    assert Path(mtest.__file__).is_relative_to(folder)
    warnings.simplefilter("ignore", mtest.MTestWarning)


def take_turn(name):
    work = cases()[name]()
    start = time.perf_counter()
    result = work()  # held, so that freeing it is not timed
    took = time.perf_counter() - start
    del result
    return took


def take_turns(name, workers, seconds):
    """Return pairs of times, the earlier commit's first."""
    turns, deadline = [], time.monotonic() + seconds
    while len(turns) < 3 or time.monotonic() < deadline:
        took = {}
        for side in (0, 1) if len(turns) % 2 else (1, 0):
            time.sleep(PAUSE)
            took[side] = workers[side].submit(take_turn, name).result()
        turns.append((took[0], took[1]))
    return turns[1:]  # the first turn warms up


def figures(turns):
    """Return the median times, the number of turns, and the quartiles of the ratios."""
    earlier, now = np.transpose(turns)
    low, middle, high = np.quantile(now / earlier, [0.25, 0.5, 0.75])
    ratios = f"{middle:.2f} ({low:.2f} to {high:.2f})"
    return f"{np.median(earlier):.3f}", f"{np.median(now):.3f}", len(now), ratios


def compare(folder, names, seconds):
    from benchmarks.common import progress, say

    turns, spawn = {name: [] for name in names}, multiprocessing.get_context("spawn")
    worker = partial(ProcessPoolExecutor, 1, spawn, start_worker)
    for number in range(1, ROUNDS + 1):
        with worker((folder,)) as earlier, worker((CHECKOUT,)) as now:
            for name in progress(names, f"Round {number} of {ROUNDS}"):
                turns[name] += take_turns(name, (earlier, now), seconds / ROUNDS)
                before, after, count, ratios = figures(turns[name])
                say(f"{name}: {before} s then, {after} s now, ratio {ratios} in {count} turns")
    return [(name, *figures(turns[name])) for name in names]


def main():
    from benchmarks.common import hardware, markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD", help="the default is HEAD")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--list", action="store_true", help="name the cases, and time nothing")
    parser.add_argument("--seconds", type=float, default=10, help="the time to give each case")
    arguments = parser.parse_args()
    names = [name for name in cases() if arguments.only in name or re.search(arguments.only, name)]
    if not names:
        parser.error(f"no case matches {arguments.only!r}; --list without --only names them all")
    if arguments.list:
        print(*names, sep="\n")
        return
    command = ["git", "archive", arguments.commit, "mtest"]
    archive = subprocess.run(command, cwd=CHECKOUT, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        lines = compare(folder, names, arguments.seconds)
    header = ["Work", f"{arguments.commit} (s)", "Now (s)", "Turns", "Median ratio (quartiles)"]
    print(f"Measured on {hardware()}.\n\n{markdown(header, lines)}")


if __name__ == "__main__":
    main()
