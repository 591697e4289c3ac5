"""Plans beside statsmodels' and beside studies that mtest really analyses, and their speed.

    python benchmarks/planning.py [textbook] [studies] [speed] [--runs 1000] [--write]

A pilot of the usual size misjudges its standard errors, which no method can mend. So that only the
plan's own error shows, the pilots here are large.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
from common import hardware, markdown, publish, simulate
from statsmodels.stats.power import TTestIndPower

from mtest import GeneralizedHolm, MTestWarning, StepDown
from mtest.statistics import MeanDifference

PAGE = "planning.md"
RATES = {"k=1": {"k": 1}, "k=3": {"k": 3}, "gamma=0.1": {"gamma": 0.1}}
GOALS = ["any", "all", "average"]
PILOT_UNITS, N_RESAMPLES = 6000, 499


@dataclass(frozen=True)
class Trial:
    """Normal outcomes of variance 1, of which the first have an effect in every treated arm."""

    title: str
    n: int
    n_outcomes: int
    n_effects: int
    effect: float
    rho: float = 0.5
    n_arms: int = 2
    #: A fifth of the variance lies between clusters.
    cluster_size: int = 1
    settings: dict = field(default_factory=dict)
    procedure: type = StepDown

    @property
    def effects(self):
        return {f"x{own}": self.effect for own in range(self.n_effects)}

    def _noise(self, count, rng):
        common, own = rng.normal(size=(count, 1)), rng.normal(size=(count, self.n_outcomes))
        return np.sqrt(self.rho) * common + np.sqrt(1 - self.rho) * own

    def fit(self, n, effect, rng, n_resamples):
        units = np.arange(n).repeat(self.cluster_size)
        X, arm, design = self._noise(len(units), rng), units % self.n_arms, {}
        if self.cluster_size > 1:
            X, design = 0.8**0.5 * X + 0.2**0.5 * self._noise(n, rng)[units], {"groups": units}
        X[arm > 0, : self.n_effects] += effect
        settings = {"statistic": MeanDifference(control=0), **self.settings}
        if self.procedure is not GeneralizedHolm:
            settings |= {"n_resamples": n_resamples, "random_state": rng}
        return self.procedure(**settings).fit(X, arm, **design)


TRIALS = [
    Trial("30 outcomes, 15 with an effect", 200, 30, 15, 0.45),
    Trial("the same, correlated by 0.8", 200, 30, 15, 0.4, rho=0.8),
    Trial("the same, independent", 200, 30, 15, 0.45, rho=0.0),
    Trial("4 arms, 10 outcomes", 320, 10, 5, 0.5, n_arms=4),
    Trial("80 clusters of 10", 80, 30, 15, 0.38, cluster_size=10),
    Trial("60 rows", 60, 30, 15, 0.85),
    Trial("40 clusters of 10", 40, 30, 15, 0.55, cluster_size=10),
    Trial("24 rows", 24, 30, 15, 1.45),
    Trial("24 rows, permutation", 24, 30, 15, 1.45, settings={"resampler": "permutation"}),
    Trial("24 rows, `GeneralizedHolm`", 24, 30, 15, 1.45, procedure=GeneralizedHolm),
]


def one_study(trial, rng):
    test = trial.fit(trial.n, trial.effect, rng, N_RESAMPLES)
    with_effect = trial.n_effects * (trial.n_arms - 1)
    found = np.array([test.decide(**own).direction[:with_effect] > 0 for own in RATES.values()])
    return np.column_stack([found.any(axis=1), found.all(axis=1), found.mean(axis=1)])


def studies(runs, n_jobs):
    rows, results = [], simulate(one_study, TRIALS, runs, n_jobs)
    for trial, real in zip(TRIALS, results, strict=True):
        pilot = trial.fit(PILOT_UNITS, 0.0, np.random.default_rng(0), 1999)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MTestWarning)
            plans = [pilot.power(trial.effects, trial.n, **own) for own in RATES.values()]
        planned, real = 100 * np.vstack([own[GOALS] for own in plans]), 100 * real.mean(axis=0)
        cells = [f"{planned[own, 2]:.0f} / {real[own, 2]:.0f}" for own in range(len(RATES))]
        gap = max((planned - real).ravel(), key=abs)
        rows.append([trial.title, *cells, f"{gap:+.1f}", "yes" if caught else "no"])
    return markdown(["Study", *RATES, "Largest gap", "Warns"], rows) + (
        "\n\nEach entry is the planned and the real `average` power, in percent. The largest gap is "
        f"over\n`any`, `all` and `average` at the three error rates. Each row is {runs:,} studies with "
        f"{N_RESAMPLES} resamples,\nso a real power has a standard error of up to "
        f"{50 / runs**0.5:.1f} points."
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
    header = [
        "Effect, in standard deviations",
        "`TTestIndPower`",
        "`StepDown`",
        "`GeneralizedHolm`",
    ]
    return markdown(header, rows)


def speed():
    rows = []
    for size, share, goal in (
        (own, *case)
        for own in (50, 1000)
        for case in ((0.2, "any"), (0.2, "average"), (1, "average"))
    ):
        trial, row = Trial("", 100, size, round(share * size), 0.3), []
        for rate in RATES.values():
            pilot = trial.fit(trial.n, 0.0, np.random.default_rng(0), 1999)
            start = time.process_time()
            pilot.sample_size(trial.effects, goal=goal, **rate)
            row.append(f"{time.process_time() - start:.2f}")
        rows.append([f"{size:,}", f"{trial.n_effects:,}", goal, *row])
    table = markdown(["Hypotheses", "Effects", "Goal", *RATES], rows)
    return (
        f"{table}\n\nSeconds of processor time for a fit's first `sample_size`, on\n{hardware()}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["textbook", "studies", "speed"])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", MTestWarning)
    parts = {
        "textbook": textbook,
        "speed": speed,
        "studies": lambda: studies(asked.runs, asked.n_jobs),
    }
    for part in asked.parts:
        publish(PAGE, f"plan-{part}", parts[part](), asked.write)
