"""Error rates and power of `Auc`, beside Holm's procedure on DeLong's tests.

python -m benchmarks.error_rates.areas [--runs 1000] [--jobs -1] [--only WORD] [--write]
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from benchmarks.common import markdown, publish, simulate
from mtest import StepDown, decide_pvalues
from mtest.statistics import Auc


class Cell(NamedTuple):
    name: str
    positives: int
    #: The true area of each column.
    areas: list[float]
    scores: Callable
    statistic: Auc = Auc()
    cluster_size: int = 1
    negatives: int = 150


def normal(spread=1.0, rho=0.0, cluster_size=1):
    """Draw normal scores with a common correlation, `spread` times as spread in positive rows."""

    def draw(rng, y, areas):
        shape = len(y), len(areas)
        noise = (
            np.sqrt(1 - rho) * rng.normal(size=shape)
            + np.sqrt(rho) * rng.normal(size=y.shape)[:, None]
        )
        if cluster_size > 1:
            noise = (noise + rng.normal(size=shape)[np.arange(len(y)) // cluster_size]) / np.sqrt(2)
        return np.where(y[:, None], spread * noise + ndtri(areas) * np.hypot(1, spread), noise)

    return draw


def misses(rng, y, areas):
    """Draw scores that are perfect for most positive rows, and say nothing about the others."""
    seen = rng.random((len(y), len(areas))) < 2 * areas - 1
    return rng.normal(size=seen.shape) + 20 * (seen & y[:, None])


def unlike(rng, y, areas):
    """Draw one column that misses a few cases outright, and others that are a little off in all."""
    return np.column_stack([misses(rng, y, areas[:1]), normal()(rng, y, areas[1:])])


def alike_but_for_misses(rng, y, areas):
    """Draw two all but equal columns. The first is better, except that it misses a few cases."""
    X = normal(rho=0.95)(rng, y, np.array([0.98, areas[1]]))
    missed = y & (rng.random(len(y)) < (0.98 - areas[0]) / (0.98 - 0.5))
    X[missed, 0] = rng.normal(size=missed.sum())
    return X


def binary(rng, y, areas):
    """Draw predicted classes, from the cautious to the eager, with the same area."""
    false_alarms = np.linspace(0.1, 0.25, len(areas))
    return 1.0 * (rng.random((len(y), 1)) < false_alarms + (2 * areas - 1) * y[:, None])


def cells():
    pairs, high, some = Auc(contrasts="pairwise"), Auc(null=0.95), [0.85] * 5 + [0.5] * 15
    perfect, two_kinds = [1 - 1e-12] * 5 + [0.5] * 15, [0.97] * 3 + [0.8] * 3
    clustered = normal(cluster_size=5)
    for name, counts, *rest in (
        ("one column", (5, 20, 50), [0.5], normal()),
        ("one column, positives twice as spread", (5, 10), [0.5], normal(2)),
        ("20 columns, 5 of them at 0.85", (5, 10, 20, 40), some, normal()),
        ("the same, correlated at 0.7", (10, 40), some, normal(rho=0.7)),
        ("the same, independent and twice as spread", (5, 10, 20, 40), some, normal(2)),
        ("the same, equally spread, in clusters of 5", (25, 100), some, clustered, Auc(), 5),
        ("5 perfect columns among 20", (5, 20), perfect, normal()),
        ("one column at `null=0.95`", (10, 150), [0.95], normal(), high),
        ("5 at `null=0.95` that miss cases outright", (20, 150), [0.95] * 5, misses, high),
        ("one pair at 0.8", (5, 20), [0.8] * 2, normal(rho=0.5), pairs),
        ("one pair at 0.95, of which one misses cases", (10, 20, 50), [0.95] * 2, unlike, pairs),
        ("one pair of 0/1 predictions", (5, 20), [0.8] * 2, binary, pairs),
        ("all pairs of 3 at 0.97 and 3 at 0.8", (10, 20, 50), two_kinds, normal(rho=0.5), pairs),
    ):
        yield from (Cell(name, count, *rest) for count in counts)
    close, alike = normal(rho=0.95), "one pair at 0.97, correlated at 0.95"
    for name, count, areas, scores in (
        ("0.98 against 0.97, correlated at 0.95", 100, [0.98, 0.97], close),
        (alike, 20, [0.97] * 2, close),
        (alike, 100, [0.97] * 2, close),
        ("the same, but one misses 2% of the cases", 20, [0.97] * 2, alike_but_for_misses),
        ("the same, but one misses 2% of the cases", 100, [0.97] * 2, alike_but_for_misses),
    ):
        yield Cell(name, count, areas, scores, pairs, negatives=9 * count)


def one_run(cell, rng):
    y, truth = np.arange(cell.positives + cell.negatives) < cell.positives, np.array(cell.areas)
    X, null = cell.scores(rng, y, truth), cell.statistic.null or 0.5
    if cell.statistic.contrasts:
        earlier, later = np.triu_indices(len(truth), 1)
        truth, null = truth[later] - truth[earlier], 0.0
    groups = np.arange(len(y)) // cell.cluster_size if cell.cluster_size > 1 else None
    test = StepDown(statistic=cell.statistic, n_resamples=199, random_state=rng)
    observed = test.fit(X, y, groups=groups)._state.family.observed
    with np.errstate(all="ignore"):
        z = np.nan_to_num((observed.estimates - null) / observed.errors)
    ours, holm = test.decision_.rejected, decide_pvalues(2 * ndtr(-abs(z))).rejected
    true, ends = truth == null, test.confidence_intervals()
    missed = ((ends["lower"] > truth) | (ends["upper"] < truth)).any()
    twice = test.decide(k=2).rejected[true].sum() > 1 if true.sum() > 1 else np.nan
    power = [np.nan if true.all() else own[~true].mean() for own in (ours, holm)]
    wrong, holm_wrong = (own[true].any() if true.any() else np.nan for own in (ours, holm))
    return wrong, twice, missed, holm_wrong, *power


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    chosen = [own for own in cells() if options.only in own.name]
    rows = [
        [
            cell.name,
            cell.positives,
            *("" if np.isnan(own) else f"{own:.1f}" for own in 100 * found.mean(axis=0)),
        ]
        for cell, found in zip(
            chosen, simulate(one_run, chosen, options.runs, options.jobs), strict=True
        )
    ]
    header = [
        "Data",
        "Positives",
        "FWER",
        "2-FWER",
        "An interval misses",
        "Holm's FWER",
        "Power",
        "Holm's power",
    ]
    text = f"In percent, from {options.runs:,} runs each.\n\n{markdown(header, rows)}"
    publish("auc.md", "calibration", text, options.write)


if __name__ == "__main__":
    main()
