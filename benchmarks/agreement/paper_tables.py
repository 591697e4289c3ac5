"""Reproduce Tables 1 and 2 of Romano and Wolf (2007) through the public API."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import hardware, markdown, one_sample, publish, simulate
from mtest import Augmentation, EmpiricalBayes, GeneralizedHolm, StepDown, decide_pvalues

PRINTED = pd.read_csv(Path(__file__).with_name("printed_tables.csv"))
METHODS = ["1-Boot", "k-Aug", "k-gH", "k-Boot", "Aug", "EB", "LR", "Boot", "Boot-Med"]
#: The columns whose printed figures follow another rule than the text; marked with a star.
REREAD = ["k-gH", "Boot", "Boot-Med"]
COLUMNS = METHODS + [f"{method}*" for method in REREAD]
LIMIT = 3.5


def earlier_stop(test, alpha, s):
    """Run Algorithm 4.1 with the stopping rule N < k / gamma, at gamma = 0.1."""
    k = 1
    while (decision := test.decide(k=k, alpha=alpha)).n_rejected >= 10 * k:
        k = decision.n_rejected // 10 + 1  # rejections grow with k, so no earlier k can stop
        if decision.n_rejected == s:
            break
    return decision.rejected


def one_data_set(scenario, rng):
    """Return, for each column, whether its error occurred and how many false nulls it rejected."""
    s, k, rho, n_false = scenario
    X = one_sample(100, s, n_false / s, 0.25, rho, seed=rng)
    shared = {"alternative": "greater", "plus_one": False, "random_state": rng, "n_jobs": 1}
    boot = StepDown(n_resamples=500, reject_first=True, **shared).fit(X)
    augmented = Augmentation(k=k, **shared).fit(boot.resamples_)
    holm = GeneralizedHolm(k=k, alternative="greater", reject_first=True).fit(boot.resamples_)
    pvalues = holm.decision_.pvalues
    single_step = decide_pvalues(pvalues, method="bonferroni", k=k).rejected.copy()
    single_step[np.argsort(pvalues)[: k - 1]] = True
    rejections = {
        "1-Boot": boot.decision_.rejected,
        "k-Aug": augmented.decision_.rejected,
        "k-gH": holm.decision_.rejected,
        "k-Boot": boot.decide(k=k).rejected,
        "Aug": augmented.decide(gamma=0.1).rejected,
        "EB": EmpiricalBayes(gamma=0.1, **shared).fit(boot.resamples_).decision_.rejected,
        "LR": holm.decide(gamma=0.1).rejected,
        "Boot": boot.decide(gamma=0.1).rejected,
        "Boot-Med": boot.decide(gamma=0.1, alpha=0.5).rejected,
        "k-gH*": single_step,
        "Boot*": earlier_stop(boot, 0.05, s),
        "Boot-Med*": earlier_stop(boot, 0.5, s),
    }
    results = []
    for name in COLUMNS:
        true, false = rejections[name][:n_false].sum(), rejections[name][n_false:].sum()
        limit = {"1-": 1, "k-": k}.get(name[:2])
        results.append((100 * (false >= limit if limit else 10 * false > true + false), true))
    return results


def compare(scenarios, results):
    """Return a row for each cell, with its distance from the printed figure in standard errors."""
    printed, rows = PRINTED.set_index(["s", "k", "rho", "n_false", "method"]), []
    for scenario, runs in zip(scenarios, results, strict=True):
        for position, name in enumerate(COLUMNS):
            paper = printed.loc[(*scenario, name.rstrip("*"))]
            for measure, values, theirs in zip(
                ("control", "rejected"),
                runs[:, position].T,
                (paper.control_percent, paper.rejected),
                strict=True,
            ):
                counts, variance = np.array([len(values), paper.repetitions]), values.var()
                error = np.sqrt(variance / len(values))
                if measure == "control":
                    pooled = np.average([values.mean(), theirs], weights=counts)
                    variance = pooled * (100 - pooled)
                # The last term is the variance of rounding to one decimal.
                joint = np.sqrt((variance / counts).sum() + 0.1**2 / 12)
                z = (values.mean() - theirs) / joint
                rows.append((*scenario, name, measure, values.mean(), error, theirs, z))
    names = ["s", "k", "rho", "n_false", "method", "measure", "ours", "error", "printed", "z"]
    return pd.DataFrame(rows, columns=names)


def summary(cells, minutes):
    matching = cells[~cells.method.isin([*REREAD, "EB"])]
    as_in_text = cells[cells.method.isin(METHODS) & (cells.method != "EB")]
    readings = {
        "Without EB, starred readings": matching,
        "Without EB, as in the text": as_in_text,
        "EB": cells[cells.method == "EB"],
    }
    shares = [
        (name, len(own), (own.z.abs() <= LIMIT).sum(), f"{(own.z.abs() <= LIMIT).mean():.1%}")
        for name, own in readings.items()
    ]
    misses = [
        (c.s, c.rho, c.n_false, c.method, c.measure, f"{c.ours:.2f}", c.printed, f"{c.z:+.1f}")
        for c in matching[matching.z.abs() > LIMIT].itertuples()
    ]
    return "\n\n".join(
        [
            f"The run took {minutes:.1f} minutes on {hardware()}.",
            markdown(["Columns", "Cells", f"Within {LIMIT} standard errors", "Share"], shares),
            "The cells of the first row that are further off:",
            markdown(["s", "rho", "False", "Method", "Measure", "mtest", "Printed", "z"], misses),
        ]
    ).replace("*", r"\*")


def table(cells):
    rows = [
        (
            rho,
            n_false,
            measure,
            *(f"{c.ours:.1f}±{c.error:.2f} ({c.printed})" for c in own.itertuples()),
        )
        for (rho, n_false, measure), own in cells.groupby(["rho", "n_false", "measure"])
        if n_false or measure == "control"
    ]
    return markdown(["rho", "False", "", *COLUMNS], rows).replace("*", r"\*")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the repetitions")
    parser.add_argument("--write", action="store_true", help="update docs/paper-tables.md")
    arguments = parser.parse_args()
    plan = PRINTED.groupby(["s", "k", "rho", "n_false"])["repetitions"].first()
    start = time.perf_counter()
    results = simulate(one_data_set, list(plan.index), plan // (100 if arguments.quick else 1))
    cells, minutes = compare(plan.index, results), (time.perf_counter() - start) / 60
    publish("paper-tables.md", "summary", summary(cells, minutes), arguments.write)
    for s, own in cells.groupby("s"):
        publish("paper-tables.md", f"s={s}", table(own), arguments.write)


if __name__ == "__main__":
    main()
