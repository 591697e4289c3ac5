"""Time the comparison of every pair of models: on HumanEval beside arch, and on a large board."""

import argparse
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from arch.bootstrap import MCS
from scipy import stats

from benchmarks.common import hardware, markdown, progress, publish, seconds
from benchmarks.speed.speed import best, unit
from mtest import MTestWarning, StepDown, decide_pvalues
from mtest.statistics import Mean

N_ROWS, N_MODELS = 10_000, 200
SCORES = {"0 and 1": lambda z: z > 0, "normal": np.asarray, "lognormal": np.exp}


def fit(scores):
    return StepDown(statistic=Mean(contrasts="pairwise"), random_state=0).fit(scores)


def confidence_set(solved):
    MCS(1.0 - solved, size=0.05, reps=1999, block_size=1, method="R", seed=0).compute()


def separated_by_mcnemar(solved):
    """Count the pairs that Holm's procedure separates on exact McNemar tests."""
    values = solved.to_numpy(float)
    wins = values.T @ (1 - values)
    upper = np.triu_indices(len(wins), 1)
    tails = stats.binom.cdf(np.minimum(wins, wins.T)[upper], (wins + wins.T)[upper], 0.5)
    return decide_pvalues(np.minimum(1, 2 * tails)).n_rejected


def humaneval(path):
    solved = pd.read_csv(path, index_col=0)
    ours, theirs = best(lambda: fit(solved)), best(lambda: confidence_set(solved), 3)
    decision = fit(solved).decision_
    return (
        f"On HumanEval's {solved.shape[1]} models and {len(solved)} problems, the fit takes "
        f"{ours:.2f} s and arch's `MCS` {theirs:.2f} s, which is {theirs / ours:.1f} times as "
        f"long.\nIt separates {decision.n_rejected} of the {len(decision.names):,} pairs, and "
        f"Holm's procedure on exact McNemar tests {separated_by_mcnemar(solved)}."
    )


def large_board(kind):
    """Return the seconds of one fit, and the most gigabytes that the whole process has held."""
    warnings.simplefilter("ignore", MTestWarning)
    rng = np.random.default_rng(0)
    latent = rng.standard_normal((N_ROWS, N_MODELS)) + rng.standard_normal((N_ROWS, 1))
    scores = SCORES[kind](latent + np.linspace(0, 1, N_MODELS))
    took = seconds(lambda: fit(scores))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return took, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def large_boards():
    rows = []
    for kind in progress(SCORES, "Large boards"):
        one = unit()
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as fresh:
            took, peak = fresh.submit(large_board, kind).result()
        one = min(one, unit())
        rows.append((kind, f"{took:.1f}", f"{took / one:.0f}", f"{peak:.2f}"))
    header = [f"Scores of {N_MODELS} models on {N_ROWS:,} rows", "Seconds", "Units", "Peak GB"]
    return markdown(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("humaneval", help="a CSV file of problems by models, with 1 for solved")
    parser.add_argument("--write", action="store_true", help="update docs/speed.md")
    arguments = parser.parse_args()
    parts = [f"Measured on {hardware()}.", humaneval(arguments.humaneval), large_boards()]
    publish("speed.md", "leaderboards", "\n\n".join(parts), arguments.write)


if __name__ == "__main__":
    main()
