"""The real power of plans for lifts and counts, whose variances change with the effect.

Each study has the n that a large pilot plans for a power of 80%. The table goes to
planning_spreads.csv.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import progress, say
from mtest import MTestWarning, StepDown
from mtest.statistics import Mean, MeanDifference, Ratio

PILOT_ROWS, N_RESAMPLES = 200_000, 399


def mixed_poisson(shape):
    return lambda means, rng: rng.poisson(means * rng.gamma(shape, 1 / shape, len(means)))


#: From each row's mean to its value.
SHAPES = {
    "gamma(1.5)": lambda means, rng: means * rng.gamma(1.5, 1 / 1.5, len(means)),
    "gamma(20)": lambda means, rng: means * rng.gamma(20, 1 / 20, len(means)),
    "lognormal(1)": lambda means, rng: means * rng.lognormal(-0.5, 1, len(means)),
    "80% zeros": lambda means, rng: (
        means * rng.gamma(2, 2.5, len(means)) * (rng.random(len(means)) < 0.2)
    ),
    "Poisson": lambda means, rng: rng.poisson(means),
    "negative binomial(1)": mixed_poisson(1),
    "0 or 1": lambda means, rng: rng.random(len(means)) < means,
}


@dataclass(frozen=True)
class Case:
    shape: str
    mean: float
    #: The treated rows' mean over the others'.
    factor: float
    kind: str = "lift"
    treated_share: float = 0.5
    cluster_size: int = 1

    @property
    def effect(self):
        true = self.mean * self.factor
        return {"difference": true - self.mean, "one sample": true}.get(self.kind, self.factor - 1)

    def fit(self, n, factor, rng):
        groups = np.arange(n).repeat(self.cluster_size)
        treated = (rng.permutation(n) < self.treated_share * n)[groups]
        means, data = self.mean * np.where(treated, factor, 1), {"y": treated}
        if self.cluster_size > 1:
            means, data["groups"] = means * rng.gamma(10, 0.1, n)[groups], groups
        draw, statistic = SHAPES[self.shape], MeanDifference(relative=self.kind == "lift")
        if self.kind == "one sample":
            X, data = draw(np.full(n, self.mean * factor), rng)[:, None], {}
            statistic = Mean(null=self.mean)
        elif self.kind == "lift of a ratio":
            visits = 1 + rng.poisson(3, n)
            X = np.column_stack([draw(means * visits, rng), visits])
            statistic = Ratio({"per visit": (0, 1)}, relative=True)
        else:
            X = draw(means, rng)[:, None]
        test = StepDown(statistic=statistic, n_resamples=N_RESAMPLES, random_state=rng)
        return test.fit(X * 1.0, **data)


CASES = [
    Case("gamma(1.5)", 10, 1.3),
    Case("gamma(1.5)", 10, 0.7),
    Case("gamma(1.5)", 10, 1.3, treated_share=0.2),
    Case("gamma(20)", 10, 1.1),
    Case("lognormal(1)", 10, 1.3),
    Case("lognormal(1)", 10, 0.7),
    Case("80% zeros", 10, 1.5),
    Case("Poisson", 2, 1.3),
    Case("0 or 1", 0.1, 1.5),
    Case("Poisson", 0.2, 1.4, "lift of a ratio"),
    Case("Poisson", 0.5, 1.5, "difference"),
    Case("Poisson", 3, 0.75, "difference"),
    Case("Poisson", 1, 1.5, "difference", treated_share=0.2),
    Case("Poisson", 1, 1.4, "difference", cluster_size=5),
    Case("negative binomial(1)", 2, 1.5, "difference"),
    Case("negative binomial(1)", 2, 0.6, "difference"),
    Case("Poisson", 1, 1.3, "one sample"),
    Case("negative binomial(1)", 2, 1.3, "one sample"),
    Case("negative binomial(1)", 2, 0.75, "one sample"),
    Case("gamma(1.5)", 10, 0.7, treated_share=0.2),
    Case("negative binomial(1)", 2, 1.5, "difference", treated_share=0.8),
]


def measured(case, runs):
    rng = np.random.default_rng(0)
    pilot = case.fit(PILOT_ROWS // case.cluster_size, 1, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MTestWarning)
        n = pilot.sample_size(case.effect)
    found = [case.fit(n, case.factor, rng).decision_.rejected[0] for _ in range(runs)]
    row = vars(case) | {"n": n, "runs": runs, "power": round(100 * np.mean(found), 1)}
    say(" ".join(map(str, row.values())))
    return row | {"warns": bool(caught)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--write", action="store_true")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", MTestWarning)
    table = pd.DataFrame([measured(case, asked.runs) for case in progress(CASES, "Plans")])
    print(table.to_string())
    if asked.write:
        table.to_csv(Path(__file__).with_suffix(".csv"), index=False)
