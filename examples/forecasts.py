"""Forecasts: 22 ways to predict tomorrow's variance of the S&P 500, each against a benchmark."""

import numpy as np
import pandas as pd
from arch.data import sp500

from mtest import StepDown
from mtest.statistics import Mean

squares = sp500.load()["Adj Close"].pct_change().dropna() ** 2
windows = 5, 10, 15, 22, 30, 44, 66, 90, 125, 250, 500
decays = 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.96, 0.98, 0.99, 0.995
models = {f"{days}-day mean": squares.rolling(days).mean() for days in windows}
models |= {f"decay {decay}": squares.ewm(alpha=1 - decay).mean() for decay in decays}
forecasts = pd.DataFrame(models).shift(1).dropna()

losses = np.log(forecasts) + forecasts.rdiv(squares[forecasts.index], axis=0)  # QLIKE

test = StepDown(
    statistic=Mean(control="22-day mean"),
    resampler="block",
    alternative="less",
    drop_inferior=True,
    random_state=0,
)
print(test.fit(losses).decision_)
print("Without drop_inferior:", test.set_params(drop_inferior=False).decision_.rejected_names)
