"""Two groups and thousands of features. The data are simulated."""

import numpy as np
import pandas as pd

from mtest import StepDown

rng = np.random.default_rng(0)
group = np.repeat(["control", "treated"], [45, 35])
changed = np.arange(5000) < 300
X = pd.DataFrame(rng.normal(size=(80, 5000)) + np.outer(group == "treated", changed)).add_prefix(
    "gene"
)

test = StepDown(gamma=0.1, random_state=0).fit(X, group)
print("Simulated data: 300 of 5,000 genes differ.")
print(test.decision_)
print("False rejections:", (test.decision_.rejected & ~changed).sum())
