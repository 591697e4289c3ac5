"""Check ranking(): its coverage, its agreement with csranks and arch, and its speed."""

import argparse
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch.bootstrap import MCS
from scipy.special import ndtri

from benchmarks.common import hardware, markdown, progress, publish, seconds, simulate
from mtest import Estimates, GeneralizedHolm, StepDown
from mtest.statistics import Mean, MeanDifference, Ranks

RUNS, N_RESAMPLES, N_SEEDS = 1000, 199, 10
COLUMNS, CLASSES = Mean(contrasts="pairwise"), MeanDifference(contrasts="pairwise")
ENDS = ["best_rank", "worst_rank"]
PAGE = "rankings.md"


def scores(truth, rng, n_rows=100):
    """Return columns that share each row's difficulty, with spreads from 0.5 to 2."""
    noise = rng.normal(size=(n_rows, len(truth))) * rng.permutation(
        np.geomspace(0.5, 2, len(truth))
    )
    return {"X": truth + noise + rng.normal(size=(n_rows, 1))}, COLUMNS


def right_or_wrong(truth, rng, n_rows=200):
    """Return whether models of these accuracies solve problems, of which some are hard for all."""
    luck = np.sqrt(0.5) * (rng.normal(size=(n_rows, len(truth))) + rng.normal(size=(n_rows, 1)))
    return {"X": luck < ndtri(truth)}, COLUMNS


def classes(truth, rng, statistic=CLASSES, n_subgroups=1):
    """Return classes of 20 to 80 rows a subgroup. For means, the smaller are the more spread."""
    sizes = np.linspace(20, 80, len(truth)).astype(int) * n_subgroups
    y = np.repeat(np.arange(len(truth)), sizes)
    spreads = np.linspace(2, 1, len(truth))[y] if statistic is CLASSES else 1
    data = {"X": rng.normal(truth[y], spreads)[:, None], "y": y}
    return data | ({"by": np.arange(len(y)) % n_subgroups} if n_subgroups > 1 else {}), statistic


def estimates(truth, rng):
    errors = rng.permutation(np.geomspace(0.3, 3, len(truth)))
    pairs = Estimates(rng.normal(truth, errors), se=errors).compare(contrasts="pairwise")
    return {"X": pairs}, "auto"


TIERS = np.repeat([0.0, 0.6], 5)
CLASS_TIERS = np.repeat([0.0, 1], 3)
#: The words, the true values, the data, and any other settings.
CASES = [
    ("10 columns, all tied", np.zeros(10), scores, {}),
    ("10 columns, in two tiers of ties", TIERS, scores, {}),
    ("the same, by sign flips", TIERS, scores, {"resampler": "sign_flip"}),
    ("the same, by subsampling", TIERS, scores, {"resampler": "subsampling"}),
    ("the same, by `GeneralizedHolm`", TIERS, scores, None),
    ("10 columns, nearly tied", np.linspace(0, 0.02, 10), scores, {}),
    ("20 columns, evenly spaced", np.linspace(0, 1, 20), scores, {}),
    ("10 accuracies, all 80%", np.full(10, 0.8), right_or_wrong, {}),
    ("10 accuracies, all 99%", np.full(10, 0.99), right_or_wrong, {}),
    ("10 accuracies, 95% or 99.5%", np.repeat([0.95, 0.995], 5), right_or_wrong, {}),
    ("10 accuracies, from 97% to 99.9%", np.linspace(0.97, 0.999, 10), right_or_wrong, {}),
    ("2 accuracies, both 96%", np.full(2, 0.96), right_or_wrong, {}),
    ("6 classes, in two tiers of ties", CLASS_TIERS, classes, {}),
    ("the same, by permutation", CLASS_TIERS, classes, {"resampler": "permutation"}),
    ("the same, in 3 subgroups", CLASS_TIERS, partial(classes, n_subgroups=3), {}),
    (
        "the same with equal spreads, by `Ranks`",
        CLASS_TIERS,
        partial(classes, statistic=Ranks(contrasts="pairwise")),
        {},
    ),
    ("30 estimates, nearly tied", np.linspace(0, 0.1, 30), estimates, {}),
    ("30 estimates, evenly spaced", np.linspace(0, 6, 30), estimates, {}),
]


def one_run(case, rng):
    """Return whether all intervals hold, whether the set holds the best, and the sizes of both."""
    _, truth, make, options = case
    data, statistic = make(truth, rng)
    test = GeneralizedHolm(statistic=statistic)
    if options is not None:
        test = StepDown(statistic=statistic, n_resamples=N_RESAMPLES, random_state=rng, **options)
    table = test.fit(**data).ranking()
    own = truth[[int(str(item).lstrip("x")) for item in table.index.get_level_values("item")], None]
    # An interval must hold every place that a tied item could be given.
    first, last = 1 + (truth > own).sum(axis=1), (truth >= own).sum(axis=1)
    best, worst = table[ENDS].to_numpy().T
    kept = table["could_be_best"].to_numpy()
    covered = (best <= first).all() and (last <= worst).all()
    return covered, kept[first == 1].all(), (worst - best + 1).mean(), kept.mean() * len(truth)


def coverage(n_jobs):
    means = [runs.mean(axis=0) for runs in simulate(one_run, CASES, RUNS, n_jobs)]
    rows = [
        (case[0], f"{ranks:.1%}", f"{best:.1%}", f"{width:.1f}", f"{kept:.1f}")
        for case, (ranks, best, width, kept) in zip(CASES, means, strict=True)
    ]
    header = ["Truth", "All ranks covered", "All the best kept", "Ranks in an interval", "Kept"]
    return (
        f"{markdown(header, rows)}\n\nEach row is {RUNS:,} runs with {N_RESAMPLES} resamples, at a "
        "nominal 95%, so a share has a standard error of 0.7 points.\nColumns have 100 rows, "
        "accuracies 200, and classes 20 to 80. Spreads and errors are unequal."
    )


def rank_models(solved, seed=0):
    return StepDown(statistic=COLUMNS, random_state=seed).fit(solved).ranking()


def arch_pvalues(solved, seed=0):
    found = MCS(1.0 - solved, 0.05, reps=1999, block_size=1, method="R", seed=seed)
    found.compute()
    return found.pvalues["Pvalue"]


def beside_csranks(folder):
    pisa = pd.read_csv(folder / "pisa_2018.csv", index_col="country")
    theirs = pd.read_csv(folder / "pisa_rank_answers.csv", index_col="country")[ENDS]
    pairs = Estimates(pisa["math_score"], se=pisa["math_se"]).compare(contrasts="pairwise")
    for count in (1999, 20_000):
        seeds = progress(range(N_SEEDS), f"PISA, {count:,} resamples")
        tests = (StepDown(n_resamples=count, random_state=seed) for seed in seeds)
        gaps = np.array([abs(test.fit(pairs).ranking()[ENDS] - theirs) for test in tests])
        yield (
            f"PISA's {theirs.size} bounds with {count:,} resamples, against csranks 1.2.2",
            f"{(gaps == 0).mean():.1%} equal; the largest gap is {gaps.max()}",
        )


def beside_arch(solved):
    seeds = range(N_SEEDS)
    ours = pd.DataFrame({seed: rank_models(solved, seed)["best_pvalue"] for seed in seeds})
    theirs = pd.DataFrame({seed: arch_pvalues(solved, seed) for seed in progress(seeds, "arch")})
    yield (
        "HumanEval's `best_pvalue` against arch's `MCS`, each averaged over the seeds",
        f"the largest gap is {abs((ours - theirs).mean(axis=1)).max():.3f}",
    )
    for words, gaps in (
        ("the same, seed by seed", ours - theirs),
        ("arch against itself with another seed", theirs.diff(axis=1)),
    ):
        largest = abs(gaps).max()
        yield words, f"the largest gap is {largest.min():.3f} to {largest.max():.3f}"
    kept = [(own > 0.05).sum() for own in (ours, theirs)]
    yield (
        "the models kept",
        "{} to {}; arch keeps {} to {}".format(
            *(end for own in kept for end in (own.min(), own.max()))
        ),
    )


def agreement(folder, solved):
    rows = [*beside_csranks(folder), *beside_arch(solved)]
    return markdown(["Comparison", f"Result of {N_SEEDS} seeds"], rows)


def speed(solved):
    turns = [
        [seconds(partial(function, solved)) for function in (rank_models, arch_pvalues)]
        for _ in progress(range(9), "Turns")
    ]
    ours, theirs = np.min(turns, axis=0)
    data, _ = right_or_wrong(np.linspace(0.7, 0.9, 200), np.random.default_rng(0), n_rows=1000)
    test = StepDown(statistic=COLUMNS, random_state=0).fit(**data)
    wide = seconds(test.ranking)
    tracemalloc.start()
    test.ranking()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rows = [
        (
            "`fit` and `ranking` on HumanEval: 49 models, 164 problems",
            f"{ours:.2f} s",
            f"{theirs / ours:.1f} times as fast as arch's `MCS`, at {theirs:.2f} s",
        ),
        (
            "`ranking` of 200 models: 19,900 pairs",
            f"{wide:.2f} s",
            f"{peak / 1e6:.0f} MB, beside the cache's {test.null_statistics_.nbytes / 1e6:.0f} MB",
        ),
    ]
    return f"{markdown(['Work', 'Time', 'Remark'], rows)}\n\nWith 1,999 resamples, on {hardware()}."


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="holds humaneval.csv, pisa_2018.csv and pisa_rank_answers.csv"
    )
    parser.add_argument("--only", choices=["coverage", "agreement", "speed"])
    parser.add_argument("--jobs", type=int, default=-1, help="processes for the simulation")
    parser.add_argument("--write", action="store_true", help="update the docs")
    given = parser.parse_args()
    solved = pd.read_csv(given.folder / "humaneval.csv", index_col=0)
    parts = {
        "speed": partial(speed, solved),
        "agreement": partial(agreement, given.folder, solved),
        "coverage": partial(coverage, given.jobs),
    }
    for name in [given.only] if given.only else parts:
        publish(PAGE, name, parts[name](), given.write)


if __name__ == "__main__":
    main()
