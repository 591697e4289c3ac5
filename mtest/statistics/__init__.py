"""What is estimated for each hypothesis, and its standard error."""

from mtest.statistics._anova import Anova
from mtest.statistics._auc import Auc
from mtest.statistics._correlation import Correlation
from mtest.statistics._function import FunctionStatistic
from mtest.statistics._logrank import LogRank
from mtest.statistics._means import Mean, MeanDifference
from mtest.statistics._ranks import Ranks
from mtest.statistics._ratio import Ratio
from mtest.statistics._regression import Regression
from mtest.statistics._sharpe import Sharpe

__all__ = [
    "Anova",
    "Auc",
    "Correlation",
    "FunctionStatistic",
    "LogRank",
    "Mean",
    "MeanDifference",
    "Ranks",
    "Ratio",
    "Regression",
    "Sharpe",
]
