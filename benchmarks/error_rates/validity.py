"""Simulate the joint intervals, the post hoc bound, and the fixed-scale variant."""

import argparse
from importlib.util import find_spec
from itertools import product

import numpy as np
from scipy import stats

from benchmarks.common import markdown, one_sample, publish, simulate
from mtest import StepDown, Studentizer, make_pipeline


def intervals_cover(cell, rng):
    n, rho = cell
    test = StepDown(n_resamples=499, random_state=rng).fit(one_sample(n, 50, 1, 1.0, rho, rng))
    tables = (test.confidence_intervals(k=k) for k in (1, 3))
    misses = [((own["lower"] > 1) | (own["upper"] < 1)).sum() for own in tables]
    return misses[0] < 1, misses[1] < 3


def sanssouci_bounds(X, selections, rng):
    import sanssouci

    null = sanssouci.get_permuted_p_values_one_sample(X, B=499, seed=int(rng.integers(2**31)))
    level = np.quantile(sanssouci.get_pivotal_stats(null), 0.05)
    thresholds = sanssouci.linear_template(level, X.shape[1], X.shape[1])
    pvalues = stats.ttest_1samp(X, 0).pvalue
    return [sanssouci.max_fp(pvalues[own], thresholds) for own in selections]


def post_hoc(cell, rng):
    # Some set is under-bounded exactly when the set of all true nulls is.
    rho, n_false, peer = cell
    X = one_sample(50, 200, n_false / 200, 0.5, rho, rng)
    test = StepDown(resampler="sign_flip", n_resamples=499, random_state=rng).fit(X)
    selections = [np.arange(n_false, 200), np.argsort(-abs(test.statistics_))[:50]]
    nulls, top = (
        sanssouci_bounds(X, selections, rng) if peer else map(test.max_false_positives, selections)
    )
    return nulls == 200 - n_false, top


def rejects_after_studentizer(cell, rng):
    n, studentize = cell
    test = StepDown(studentize=studentize, n_resamples=499, random_state=rng)
    return (
        make_pipeline(Studentizer(), test).fit(one_sample(n, 100, 0, seed=rng)).decide().n_rejected
        > 0
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--write", action="store_true", help="update the docs")
    arguments = parser.parse_args()

    def means(function, cells, count=arguments.runs):
        return [runs.mean(axis=0) for runs in simulate(function, cells, count)]

    cells = list(product([30, 100], [0, 0.5]))
    found = zip(cells, means(intervals_cover, cells), strict=True)
    rows = [(*cell, *(f"{share:.1%}" for share in shares)) for cell, shares in found]
    publish(
        "procedures.md", "intervals", markdown(["n", "rho", "k=1", "k=3"], rows), arguments.write
    )

    cells = list(product([0, 0.5], [0, 50]))
    rows = [list(cell) for cell in cells]
    for peer in (False, True):
        results = [None] * len(cells)
        if not peer or find_spec("sanssouci"):
            results = means(
                post_hoc, [(*cell, peer) for cell in cells], arguments.runs // (4 if peer else 1)
            )
        for row, own in zip(rows, results, strict=True):
            row += ["not run"] * 2 if own is None else [f"{own[0]:.1%}", f"{own[1]:.1f}"]
    header = ["rho", "False nulls", "mtest: coverage", "bound", "sanssouci: coverage", "bound"]
    publish("post-hoc.md", "bound", markdown(header, rows), arguments.write)

    rates = [means(rejects_after_studentizer, [(n, True), (n, False)]) for n in (20, 100)]
    rows = [(n, *(f"{rate:.1%}" for rate in own)) for n, own in zip((20, 100), rates, strict=True)]
    header = ["n", "`studentize=True`", "`studentize=False`"]
    publish("procedures.md", "fixed-scale", markdown(header, rows), arguments.write)


if __name__ == "__main__":
    main()
