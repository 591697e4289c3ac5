"""What is estimated for each hypothesis, and its standard error."""

from mtest._pickles import publish as _publish
from mtest.statistics._anova import Anova
from mtest.statistics._correlation import Correlation
from mtest.statistics._function import FunctionStatistic
from mtest.statistics._means import Mean, MeanDifference
from mtest.statistics._regression import Regression

__all__ = ["Anova", "Correlation", "FunctionStatistic", "Mean", "MeanDifference", "Regression"]
_publish(__name__)
