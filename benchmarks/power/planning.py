"""Plans beside statsmodels' and beside studies that mtest really analyses, and their speed.

    python -m benchmarks.power.planning [textbook designs trials features thin speed]
        [--runs N] [--write]

A pilot of the usual size misjudges its standard errors, which no method can mend. So that only the
plan's own error shows, the pilots here are large. They have no effects.
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
from statsmodels.stats.power import TTestIndPower

from benchmarks.common import hardware, markdown, progress, publish, simulate
from benchmarks.power.planning_cases import DESIGNS, FEATURES, TRIALS, some, trial
from benchmarks.power.planning_thin import thin_studies
from mtest import GeneralizedHolm, MTestWarning, StepDown

RATES = {"k=1": {"k": 1}, "k=3": {"k": 3}, "gamma=0.1": {"gamma": 0.1}}
GOALS = ["any", "all", "average"]
PILOT_UNITS, N_RESAMPLES = 6000, 499


def one_study(rates, case, rng):
    """Return whether any and all effects were found, and what share, at each error rate."""
    test = case.fit(case.n, case.effects, rng, N_RESAMPLES)
    directions = np.array([test.decide(**own).direction for own in rates])
    wanted = case.effects > 0 if case.wanted is None else case.wanted
    found = directions[:, wanted.repeat(directions.shape[1] // len(wanted))] > 0
    return np.column_stack([found.any(axis=1), found.all(axis=1), found.mean(axis=1)])


def planned(rates, case):
    """Return the same from a pilot, and whether the plan warns."""
    pilot = case.fit(PILOT_UNITS, 0 * case.effects, np.random.default_rng(0), 1999)
    truth = case.truth(case.effects).repeat(len(pilot.statistics_) // len(case.effects))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        plans = [pilot.power(truth, case.n, **own)[GOALS] for own in rates]
    return np.vstack(plans), bool(caught)


def beside_studies(cases, rates, runs, n_jobs):
    settings, rows = list(rates.values()), []
    results = simulate(partial(one_study, settings), cases, runs, n_jobs)
    for case, studies in zip(progress(cases, "Plans"), results, strict=True):
        (plan, warns), real = planned(settings, case), studies.mean(axis=0)
        cells = [f"{a:.0%} / {b:.0%}" for a, b in zip(plan[:, 2], real[:, 2], strict=True)]
        gap = 100 * max((plan - real).ravel(), key=abs)
        rows.append([case.title, *cells, f"{gap:+.1f}", "yes" if warns else "no"])
    return markdown(["Study", *rates, "Largest gap", "Warns"], rows) + (
        f"\n\nEach row is {runs:,} studies with {N_RESAMPLES} resamples, so a real power has a "
        f"standard error of up to\n{50 / runs**0.5:.1f} points."
    )


def textbook():
    x, arm = np.random.default_rng(0).normal(size=100), np.arange(100) % 2
    deviation = np.sqrt((x[::2].var(ddof=1) + x[1::2].var(ddof=1)) / 2)
    pilots = [own.fit(x[:, None], arm) for own in (StepDown(random_state=0), GeneralizedHolm())]
    rows = [
        [
            size,
            f"{2 * TTestIndPower().solve_power(size, power=0.8, alpha=0.05):,.1f}",
            *(f"{own.sample_size(size * deviation):,}" for own in pilots),
        ]
        for size in (0.1, 0.3, 0.5, 0.8, 1.2)
    ]
    tools = ["`TTestIndPower`", "`StepDown`", "`GeneralizedHolm`"]
    return markdown(["Effect, in standard deviations", *tools], rows)


def speed():
    rows, questions = [], [(0.2, "any"), (0.2, "average"), (1, "average")]
    for size, (share, goal) in progress(list(product((50, 1000), questions)), "Questions"):
        count, cells = round(share * size), []
        for rate in RATES.values():
            data = trial(100, np.zeros(size), np.random.default_rng(0))
            pilot, start = StepDown(random_state=0).fit(**data), time.perf_counter()
            pilot.sample_size(some(0.3, count, size), goal=goal, **rate)
            cells.append(f"{time.perf_counter() - start:.2f} s")
        rows.append([f"{size:,}", f"{count:,}", goal, *cells])
    table = markdown(["Hypotheses", "Effects", "Goal", *RATES], rows)
    return f"{table}\n\nThe time of a fit's first `sample_size`, on\n{hardware()}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["textbook", "designs", "trials", "features", "thin", "speed"]
    )
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", MTestWarning)
    effort = asked.runs, asked.n_jobs
    parts = {
        "textbook": textbook,
        "designs": partial(beside_studies, DESIGNS, RATES, *effort),
        "trials": partial(beside_studies, TRIALS, RATES, *effort),
        "features": partial(beside_studies, FEATURES, {"Power": {}}, *effort),
        "thin": partial(thin_studies, asked.runs),
        "speed": speed,
    }
    for part in asked.parts:
        publish("planning.md", f"plan-{part}", parts[part](), asked.write)
