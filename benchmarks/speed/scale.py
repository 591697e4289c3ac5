"""Measure how time and memory grow, up to a million hypotheses and a million rows."""

import argparse
import time
import tracemalloc

import numpy as np

from benchmarks.common import markdown, one_sample, progress, publish, seconds
from mtest import StepDown


def fit(X, n_resamples=1999, **options):
    return StepDown(alternative="greater", n_resamples=n_resamples, random_state=0, **options).fit(
        X
    )


def traced(function):
    """Return the result, and the peak of allocated memory in bytes."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stages(X, n_resamples, gamma):
    start = time.perf_counter()
    test = fit(X, n_resamples)
    fitted = time.perf_counter()
    decisions = test.decide(k=10), test.decide(gamma=gamma)
    decided = time.perf_counter()
    return (
        fitted - start,
        decided - fitted,
        seconds(lambda: [own.adjusted_pvalues for own in decisions]),
    )


def growth():
    cases = {
        "base": {},
        "n x 10": {"n": 2000, "shift": 0.35 / np.sqrt(10)},
        "s x 10": {"s": 100_000},
        "B x 10": {"n_resamples": 19_999},
    }
    for name, deep in (
        ("correlation 0.9", {"rho": 0.9}),
        ("all nulls false", {"share_false": 1}),
        ("gamma=0.5, half false", {"gamma": 0.5, "share_false": 0.5}),
    ):
        cases |= {name: deep, f"{name}, s x 10": deep | {"s": 100_000}}
    rows = []
    for name, changes in progress(cases.items(), "Growth"):
        case = {"n": 200, "s": 10_000, "n_resamples": 1999, "gamma": 0.1} | changes
        n_resamples, gamma = case.pop("n_resamples"), case.pop("gamma")
        X = one_sample(**case)
        times = stages(X, n_resamples, gamma)
        peak = traced(lambda: stages(X, n_resamples, gamma))[1]  # noqa: B023
        rows.append(
            [name, *(f"{own:.2f}" for own in times), f"{peak / (8 * n_resamples * case['s']):.2f}"]
        )
    return markdown(
        ["Case", "Fit (s)", "Two decisions (s)", "Their adjusted p-values (s)", "Peak / cache"],
        rows,
    )


def extremes():
    rows = []
    for n, s in progress([(200, 1_000_000), (1_000_000, 20)], "Extremes"):
        X = one_sample(n, s)
        times, peak = traced(lambda: stages(X, 1999, 0.1))  # noqa: B023
        rows.append([f"{n:,}", f"{s:,}", *(f"{own:.1f}" for own in times), f"{peak / 1e9:.2f}"])
    return markdown(
        ["n", "s", "Fit (s)", "Two decisions (s)", "Their adjusted p-values (s)", "Peak (GB)"], rows
    )


def single_precision():
    changed = moved = 0
    for seed in progress(range(20), "Single precision"):
        X = one_sample(100, 10_000, seed=seed)
        tests = fit(X), fit(X, dtype="float32")
        for settings in ({"k": 1}, {"k": 10}, {"gamma": 0.1}):
            double, single = (test.decide(**settings) for test in tests)
            changed += (double.rejected != single.rejected).sum()
            moved = max(moved, abs(double.adjusted_pvalues - single.adjusted_pvalues).max())
    return (
        f"Over 20 data sets with n=100 and s=10,000, at k=1, k=10 and gamma=0.1, it changed "
        f"{changed} of 600,000 decisions, and no adjusted p-value by more than {moved:.4f}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the docs")
    write = parser.parse_args().write
    for page, name, measure in (
        ("speed.md", "growth", growth),
        ("memory.md", "float32", single_precision),
        ("memory.md", "extremes", extremes),
    ):
        publish(page, name, measure(), write)


if __name__ == "__main__":
    main()
