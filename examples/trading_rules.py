"""Trading rules: 24 ways to time the market, each against the Sharpe ratio of holding it."""

import pandas as pd
from arch.data import frenchdata

from mtest import StepDown

market = frenchdata.load()["Mkt-RF"] / 100  # monthly returns above the risk-free rate
price = (1 + market).cumprod()
signals = {f"above {n}-month mean": price > price.rolling(n).mean() for n in range(2, 14)}
signals |= {f"up over {n} months": price > price.shift(n) for n in range(1, 13)}
# Each month's position follows the signal of the month before.
rules = pd.DataFrame(signals).shift(1, fill_value=False).mul(market, axis=0)

test = StepDown(statistic="sharpe", resampler="block", alternative="greater", random_state=0)
test.fit(rules[13:], market[13:])
print(test.decision_)

table = test.summary().nlargest(6, "statistic")
columns = ["estimate", "lower", "pvalue", "adjusted_pvalue", "holm_pvalue"]
print(table[columns].round(3).to_string())
