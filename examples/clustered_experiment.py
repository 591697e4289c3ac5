"""A programme assigned to whole schools, with many outcomes. The data are simulated."""

import numpy as np
import pandas as pd

from mtest import StepDown

rng = np.random.default_rng(0)
school = np.repeat(np.arange(60), rng.integers(10, 40, 60))
treated = rng.permutation(np.arange(60) % 2)[school]
covariates = pd.DataFrame(
    {"baseline": rng.normal(size=len(school)), "region": rng.choice(["north", "south"], 60)[school]}
)
effects = np.array([0.7, 0.6, 0.5] + [0] * 9)
noise = 0.5 * rng.normal(size=(60, 12))[school] + rng.normal(size=(len(school), 12))
outcomes = pd.DataFrame(np.outer(treated, effects) + covariates[["baseline"]].to_numpy() + noise)
outcomes = outcomes.add_prefix("outcome")

test = StepDown(random_state=0).fit(outcomes, treated, covariates=covariates, groups=school)
print("Simulated data: the programme moves the first three outcomes.")
print(test.decision_)
print(test.confidence_intervals().round(2))
