"""Trading strategies against a benchmark. The daily returns are simulated."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from mtest import StepDown

rng = np.random.default_rng(0)
benchmark = pd.Series(rng.normal(0.03, 1, 1500), pd.bdate_range("2015-01-01", periods=1500))
edge = np.where(np.arange(40) < 4, 0.1, 0)
tracking_error = lfilter([0.5], [1, -0.3], rng.normal(size=(1500, 40)), axis=0)
returns = pd.DataFrame(edge + tracking_error, benchmark.index).add(benchmark, axis=0)

# Paired data: test the mean of the differences. Blocks keep the dependence over time.
excess = returns.sub(benchmark, axis=0).add_prefix("strategy")
test = StepDown(resampler="block", alternative="greater", random_state=0).fit(excess)
print("Simulated data: the first four strategies have an edge.")
print(test.decision_)
