"""From the `statistic` parameter to a statistic."""

from sklearn.base import clone

from mtest._common.checks import check_component
from mtest._input.design import Design
from mtest._primitives.traits import Traits
from mtest.statistics._anova import Anova
from mtest.statistics._auc import Auc
from mtest.statistics._base import Statistic
from mtest.statistics._correlation import Correlation
from mtest.statistics._logrank import LogRank
from mtest.statistics._means import Mean, MeanDifference
from mtest.statistics._ranks import Ranks
from mtest.statistics._regression import Regression
from mtest.statistics._sharpe import Sharpe

STATISTICS: dict[str, type[Statistic]] = {
    "mean": Mean,
    "mean_difference": MeanDifference,
    "anova": Anova,
    "correlation": Correlation,
    "regression": Regression,
    "ranks": Ranks,
    "sharpe": Sharpe,
    "logrank": LogRank,
    "auc": Auc,
}


def choose_statistic(statistic: str | Statistic, design: Design) -> Statistic:
    """Return a private copy, so that later changes to the user's object alter no fit."""
    known = {"auto": lambda: STATISTICS[_automatic_name(design)]()} | STATISTICS
    return clone(check_component(statistic, "statistic", Statistic, known, "FunctionStatistic"))


def traits_of(statistic: object) -> Traits:
    """Return the traits of what the parameter asks for; the usual ones, if that depends on y."""
    if isinstance(statistic, str) and statistic in STATISTICS:
        statistic = STATISTICS[statistic]()
    return statistic._traits if isinstance(statistic, Statistic) else Traits()


def _automatic_name(design: Design) -> str:
    if design.target is not None and design.target.censored:
        return "logrank"
    if design.covariates is not None:
        return "regression"
    if design.target is None:
        return "mean"
    n_levels = len(design.target.labels)
    holds_classes = design.target.holds_classes
    if holds_classes is None:
        raise ValueError(
            f"y has {n_levels} distinct numbers in {design.n_rows} rows, which could be classes or "
            "a measurement. Say which with statistic='anova' or statistic='correlation'. A count, "
            "such as a number of visits, is a measurement and needs 'correlation'."
        )
    if not holds_classes:
        return "correlation"
    return "anova" if n_levels > 2 else "mean_difference"
